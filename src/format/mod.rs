//! Every byte that reaches a disk. Nothing here does I/O.

pub(crate) mod codec;
pub(crate) mod ids;
pub(crate) mod key;
pub(crate) mod tree;
