//! Gets a command to the process that has the store open, or opens the store for it.
//!
//! Whoever holds the lock on STORE for long listens on a socket in it: the daemon, or a long
//! command. A store that is locked and does not answer is opening or closing, and is waited for.

mod client;
pub(crate) mod mounts;
pub(crate) mod protocol;
mod server;
mod snapshots;
mod socket;
mod store;
#[cfg(test)]
mod tests;
mod tree;

pub(crate) use client::{acquire, acquire_for};
pub(crate) use server::Server;
pub use store::{Store, UnmountReport};
pub use tree::{FileKind, Metadata, Tree, TreeFile};
