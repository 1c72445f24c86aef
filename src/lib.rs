//! lrcfs

mod error;

pub mod gf;
pub mod lrc;

mod format;

mod disk;

mod index;

pub use error::{Error, ErrorKind, Result};
