//! The bodies of the fuzz targets in `fuzz/`, and the inputs that they start from.
//!
//! A body takes any bytes, and panics only on a defect. Its first byte picks how the rest is used:
//! as it is, or wrapped in valid checksums so that it reaches the code behind them.

pub mod bucket;
pub mod checkpoint;
pub mod chunk;
pub mod code_file;
pub mod control;
mod damage;
pub mod journal;
pub mod label;
pub mod piece;
mod records;
mod specimen;
#[cfg(test)]
mod tests;
mod tour;

/// Each target's name, and the inputs that it starts from.
pub fn seeds() -> [(&'static str, Vec<Vec<u8>>); 8] {
    [
        ("label", label::seeds()),
        ("piece", piece::seeds()),
        ("journal", journal::seeds()),
        ("checkpoint", checkpoint::seeds()),
        ("chunk", chunk::seeds()),
        ("bucket", bucket::seeds()),
        ("code_file", code_file::seeds()),
        ("control", control::seeds()),
    ]
}

fn with_mode(mode: u8, rest: &[u8]) -> Vec<u8> {
    [&[mode], rest].concat()
}
