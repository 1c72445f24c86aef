//! A simple in-memory reference implementation of [`Fs`](super::Fs), for tests that compare the two
//! under random operations.
//!
//! [`FsOperation::random`] picks an operation that suits a [`FsModel`]. Running it on a real
//! filesystem with [`FsOperation::run_with_errno_as_inner_result`] and on the model with
//! [`FsModel::apply`] must give the same result. Afterwards [`FilesystemContents::read_from_fs`]
//! must find the model's tree in the real filesystem. A failure of the store is returned
//! separately, so that a test which injects faults can decide whether it was expected.
//!
//! `operation` defines the operations, `generate` picks them at random, `reference` is the model,
//! and `tree` holds the state that is compared. `policies` is the model's part for policies, flags
//! and reservations. `restore` checks a restore, whose new inode numbers the model does not
//! predict.

mod generate;
mod operation;
mod policies;
mod reference;
mod restore;
mod tree;

pub(crate) use generate::OperationMix;
pub(crate) use operation::FsOperation;
pub(crate) use reference::FsModel;
pub(crate) use restore::RestoreOperation;
pub(crate) use tree::{FilesystemContents, InodeMap, read_snapshot};

/// The name of a file, an extended attribute or a snapshot.
type NameBytes = Vec<u8>;

/// The umask with which the tests create every inode.
const UMASK: u32 = 0o022;
