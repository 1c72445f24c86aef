//! The code of the fuzz targets in `fuzz/`, and the seed inputs that they start from.
//!
//! Each public module is one target. Its `run` function accepts any bytes, and panics only if it
//! finds a bug. The first byte of an input is its *mode*, which selects how the rest is used: for
//! example as it is, or wrapped in valid checksums so that it reaches the code behind them.
//!
//! The private modules are shared by the targets. `specimen.rs` builds a small sample store,
//! `damage.rs` and `records.rs` change its files as an input directs, and `tour.rs` then exercises
//! the changed store.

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
pub mod stream;
#[cfg(test)]
mod tests;
mod tour;

/// Returns the name of each fuzz target, with the seed inputs that it starts from.
pub fn seeds() -> [(&'static str, Vec<Vec<u8>>); 9] {
    [
        ("label", label::seeds()),
        ("piece", piece::seeds()),
        ("journal", journal::seeds()),
        ("checkpoint", checkpoint::seeds()),
        ("chunk", chunk::seeds()),
        ("bucket", bucket::seeds()),
        ("code_file", code_file::seeds()),
        ("control", control::seeds()),
        ("stream", stream::seeds()),
    ]
}

/// Builds a fuzz input from `mode`, the first byte, which selects how the target uses the rest.
fn input_with_mode_byte(mode: u8, rest: &[u8]) -> Vec<u8> {
    [&[mode], rest].concat()
}
