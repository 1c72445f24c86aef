//! A simple reference for [`Fs`](super::Fs), and random operations to compare the two by.
//!
//! [`Op::random`] draws an operation that suits a [`Model`]. [`Op::run`] on a filesystem and
//! [`Model::apply`] must give the same outcome, after which [`Tree::read`] must give the model's
//! tree. An error of the store is returned, so a caller that injects faults can judge it.

mod generate;
mod operation;
mod reference;
mod tree;

pub(crate) use operation::Op;
pub(crate) use reference::Model;
pub(crate) use tree::Tree;

type Name = Vec<u8>;

/// The mask under which every inode is made.
const UMASK: u32 = 0o022;
