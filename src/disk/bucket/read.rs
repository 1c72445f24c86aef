//! Reading a file from its parts.

use std::io;
use std::ops::Range;

use bytes::Bytes;

use super::Bucket;
use super::catalogue::{final_name, key};
use super::objects::{Fault, Request};
use super::parts::{self, Span};
use crate::disk::FileName;

/// How often a read starts again because its parts are no longer those that were listed.
const MOST_LISTINGS: u32 = 4;

impl Bucket {
    /// Bytes that no part holds read as zeros, and so fail their checksum.
    pub(super) fn read_parts(
        &self,
        file: &FileName,
        offset: u64,
        buffers: &mut [&mut [u8]],
    ) -> io::Result<usize> {
        let wanted = buffers.iter().map(|it| it.len() as u64).sum();
        for _ in 0..MOST_LISTINGS {
            let (range, spans, unsent) = self.with(file.dir, |state| {
                let range = offset
                    ..offset
                        .saturating_add(wanted)
                        .min(state.end(file)?)
                        .max(offset);
                let unsent = state.open.get(file).into_iter().flat_map(|it| &it.unsent);
                let unsent: Vec<_> = unsent.filter_map(|it| within(it, &range)).collect();
                let spans = parts::spans(state.stored(file)?, range.clone());
                Ok((range, spans, unsent))
            })?;
            let Some(stored) = self.fetch(file, &spans)? else {
                // A merge has replaced them, or they are lost.
                self.refresh(file.dir, Some(final_name(file)))?;
                continue;
            };
            let len = (range.end - range.start) as usize;
            if stored.iter().map(|it| it.1.len()).sum::<usize>() < len {
                buffers.iter_mut().for_each(|it| it.fill(0));
            }
            for (at, bytes) in stored.iter().chain(&unsent) {
                scatter(buffers, (at - offset) as usize, bytes);
            }
            return Ok(len);
        }
        Err(Fault::Passing("it lists objects that it does not give".to_owned()).into())
    }

    /// The bytes of `spans`, with their offsets. `None` if a part is absent or too short.
    pub(super) fn fetch(
        &self,
        file: &FileName,
        spans: &[Span],
    ) -> io::Result<Option<Vec<(u64, Bytes)>>> {
        let replies = self.link.send_each(spans.len(), |at| {
            let (range, part) = &spans[at];
            let inside = range.start - part.offset..range.end - part.offset;
            Request::Get(key(file, part), Some(inside))
        })?;
        let mut found = Vec::new();
        for ((range, _), reply) in spans.iter().zip(replies) {
            let mut at = range.start;
            for bytes in reply.into_iter().flat_map(|it| it.body) {
                let len = bytes.len() as u64;
                found.push((at, bytes));
                at += len;
            }
            if at != range.end {
                return Ok(None);
            }
        }
        Ok(Some(found))
    }

    /// A part never changes, so a file is read again only once it has others.
    pub(super) fn read_small(&self, file: &FileName, buffer: &mut [u8]) -> io::Result<usize> {
        let (parts, known) = self.with(file.dir, |state| {
            let parts = state.stored(file)?.to_vec();
            let known = state.recalled.get(file).filter(|it| it.0 == parts);
            Ok((parts, known.map(|it| it.1.clone())))
        })?;
        if let Some(bytes) = known.filter(|it| it.len() <= buffer.len()) {
            buffer[..bytes.len()].copy_from_slice(&bytes);
            return Ok(bytes.len());
        }
        let len = self.read_parts(file, 0, &mut [&mut *buffer])?;
        if len as u64 == parts::end(&parts) {
            let known = (parts, buffer[..len].to_vec());
            self.state.lock().recalled.insert(file.clone(), known);
        }
        Ok(len)
    }
}

fn within((at, bytes): &(u64, Bytes), range: &Range<u64>) -> Option<(u64, Bytes)> {
    let (start, end) = (range.start.max(*at), range.end.min(at + bytes.len() as u64));
    (start < end).then(|| {
        (
            start,
            bytes.slice((start - at) as usize..(end - at) as usize),
        )
    })
}

/// Copies `bytes` into the buffers, which count as one, from `at` on.
fn scatter(buffers: &mut [&mut [u8]], mut at: usize, mut bytes: &[u8]) {
    for buffer in buffers {
        let skipped = at.min(buffer.len());
        let len = bytes.len().min(buffer.len() - skipped);
        buffer[skipped..][..len].copy_from_slice(&bytes[..len]);
        (at, bytes) = (at - skipped, &bytes[len..]);
    }
}
