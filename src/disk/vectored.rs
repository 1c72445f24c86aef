//! Moving several buffers in one system call, and going on where that stops short.

use std::fs::File;
use std::io::{self, IoSlice, IoSliceMut};

use rustix::io::{preadv, pwritev, retry_on_intr};

/// Reads until the buffers are full or the file ends.
pub(super) fn fill(file: &File, offset: u64, buffers: &mut [&mut [u8]]) -> io::Result<usize> {
    let mut slices: Vec<_> = buffers.iter_mut().map(|it| IoSliceMut::new(it)).collect();
    let (mut left, mut filled) = (&mut slices[..], 0);
    while !left.is_empty() {
        let count = retry_on_intr(|| preadv(file, left, offset + filled as u64))?;
        if count == 0 {
            break;
        }
        IoSliceMut::advance_slices(&mut left, count);
        filled += count;
    }
    Ok(filled)
}

pub(super) fn write_all(file: &File, mut offset: u64, parts: &[&[u8]]) -> io::Result<()> {
    let parts = parts.iter().filter(|part| !part.is_empty());
    let mut slices: Vec<_> = parts.map(|part| IoSlice::new(part)).collect();
    let mut left = &mut slices[..];
    while !left.is_empty() {
        let count = retry_on_intr(|| pwritev(file, left, offset))?;
        if count == 0 {
            return Err(io::ErrorKind::WriteZero.into());
        }
        IoSlice::advance_slices(&mut left, count);
        offset += count as u64;
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn parts_follow_one_another_and_a_read_stops_at_the_end() {
        let file = tempfile::tempfile().unwrap();
        write_all(&file, 2, &[b"ab", b"", b"cde"]).unwrap();
        let (mut first, mut second) = ([9; 4], [9; 4]);
        assert_eq!(fill(&file, 1, &mut [&mut first, &mut second]).unwrap(), 6);
        assert_eq!([&first, &second], [b"\0abc", b"de\x09\x09"]);
    }
}
