//! lrcfs

mod error;

pub mod gf;
pub mod lrc;

mod format;

mod disk;

mod shards;

mod stripe;

mod journal;

mod index;

mod volume;

mod fs;

pub use error::{Error, ErrorKind, Result};
