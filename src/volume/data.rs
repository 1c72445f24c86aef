//! Writing and reading the bytes of files.

use super::extents::within;
use super::{Need, Tripwire, Txn, Volume};
use crate::error::{Error, ErrorKind, Result};
use crate::format::ids::{Ino, SegmentId};
use crate::format::segment::Extent;
use crate::shards::Repairs;

impl Volume {
    /// Stores `data` at `offset` of a file. `then` runs in the same transaction, and is told how
    /// many of the bytes were holes.
    pub fn write<T, E: From<Error>>(
        &self,
        ino: Ino,
        mut offset: u64,
        data: &[u8],
        then: impl FnOnce(&mut Txn, u64) -> Result<T, E>,
    ) -> Result<T, E> {
        self.require_writable()?;
        self.bound_memory(Need::Room)?;
        self.small_writes.lock().note(ino, offset, data.len());
        let mut may_retry = true;
        // The writer stays locked until the extents are in, so no commit can find their segment
        // empty and free it.
        let (_writer, extents) = loop {
            let limit = self.require_room(data.len() as u64)?;
            let (mut writer, _tripwire) = (self.writer.lock(), Tripwire(self));
            match writer.append(data, limit) {
                Ok(extents) => break (writer, extents),
                // Another program has filled a disk since it was measured.
                Err(error) if error.kind() == ErrorKind::NoSpace && may_retry => may_retry = false,
                Err(error) => return Err(error.into()),
            }
            drop(writer);
            self.measure();
        };
        let value = self.transact(|txn| {
            let mut holes = 0;
            for extent in extents {
                holes += txn.place(ino, offset, extent)?;
                offset += extent.len;
            }
            then(txn, holes)
        })?;
        self.note_activity();
        self.schedule.lock().transfers += 1;
        Ok(value)
    }

    /// Fills `out` from `offset` of a file, with zeros wherever nothing is stored.
    pub fn read(&self, ino: Ino, offset: u64, out: &mut [u8]) -> Result<()> {
        let range = offset..offset.saturating_add(out.len() as u64);
        let mut extents = within(&self.view(), ino, range.clone())?;
        self.note_read();
        loop {
            let Err(error) = self.read_extents(&extents, offset, out) else {
                return Ok(());
            };
            // Readers pin nothing, so the data may just have moved.
            let now = within(&self.view(), ino, range.clone())?;
            if now == extents {
                return Err(error);
            }
            extents = now;
        }
    }

    fn read_extents(&self, extents: &[(u64, Extent)], offset: u64, out: &mut [u8]) -> Result<()> {
        let _announced = (extents.len() > 2).then(|| self.reader.announce(extents));
        let mut filled = 0;
        for (at, extent) in extents {
            let start = (at - offset) as usize;
            out[filled..start].fill(0);
            filled = start + extent.len as usize;
            (self.reader).read(extent.segment, extent.address, &mut out[start..filled])?;
        }
        out[filled..].fill(0);
        Ok(())
    }

    /// Grows with each read or write of a file, and not with work in the background.
    pub fn transfers(&self) -> u64 {
        self.schedule.lock().transfers
    }

    pub fn repairs(&self) -> Repairs {
        *self.shards.repairs.lock()
    }

    /// The segments short of protection that were read since the last call.
    pub fn take_read_segments(&self) -> Vec<SegmentId> {
        self.reader.take_weak_read()
    }
}
