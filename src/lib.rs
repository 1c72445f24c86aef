//! lrcfs

pub mod gf;
pub mod lrc;
