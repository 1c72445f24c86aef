//! Sends a command to the process that has the store open, or opens the store to run it.
//!
//! Only one process can have a store open, which a lock on the store's folder enforces. A process
//! that holds the lock for long, such as the daemon or a long command, listens on a Unix socket in
//! that folder, and other processes send their commands there. A store that is locked but does not
//! answer is being opened or closed, so commands wait for it.
//!
//! - `store`, `settings`, `snapshots`, `folders` and `replication` define [`Store`], the public API
//!   for running commands. `remote` starts a receiver on another machine.
//! - `tree` defines [`Tree`], the public API for reading files without a mount.
//! - `client` and `server` are the two ends of the control socket, `protocol` has their messages,
//!   and `socket` creates the socket and checks who connects.
//! - `mounts` finds stores in the kernel's mount table, and `paths` resolves relative paths in
//!   them.

mod client;
mod folders;
pub(crate) mod mounts;
mod paths;
pub(crate) mod protocol;
mod remote;
mod replication;
mod server;
mod settings;
mod snapshots;
mod socket;
mod store;
#[cfg(test)]
mod tests;
mod tree;

pub(crate) use client::{lock_store, lock_store_cancellably};
pub use replication::Replicate;
pub(crate) use server::ControlServer;
pub use settings::StoreSettings;
pub use store::{ImportReport, Store, UnmountReport};
pub use tree::{FileKind, Metadata, Tree, TreeFile};
