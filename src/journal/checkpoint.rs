//! Folding the journal into a new checkpoint.

use super::chain::{Chain, MetaFile, file_name};
use super::draft::Draft;
use super::merge::merge;
use super::writer::Journal;
use crate::error::Result;
use crate::format::block::{BLOCK, PAYLOAD};
use crate::format::frame;
use crate::format::names::MetaName;
use crate::format::record::{ChangesWriter, END};

/// A frame is closed once it has this many bytes, which leaves its last block nearly full.
const FRAME_BYTES: usize = 256 * PAYLOAD - 512;

impl Journal {
    /// Writes a checkpoint to every disk in service, then removes what it replaces. Commits go on
    /// meanwhile, and `between` is called often so that this thread can make them too.
    pub fn checkpoint(&self, between: &mut dyn FnMut()) -> Result<()> {
        let Some(_upkeep) = self.upkeep.try_lock() else {
            return Ok(());
        };
        let mut old = {
            let mut head = self.head.lock();
            let (epoch, roster) = (head.end.epoch, head.header.roster.clone());
            self.start_file(&mut head, epoch, roster)?;
            head.chain.clone()
        };
        let start = old.journals.pop().expect("a file was started").name.start;
        let name = MetaName::checkpoint(start);
        let tenures = self.shards.in_service();
        let mut draft = Draft::new(file_name(self.shards.store, name), &tenures);
        let blocks = match self.write_merged(&old, name, &mut draft, between) {
            Ok(blocks) => blocks,
            Err(error) => {
                draft.discard();
                return Err(error);
            }
        };
        draft.finish();
        (self.shards.members()).require_majority(&self.shards.serving())?;

        let mut head = self.head.lock();
        head.chain.checkpoint = MetaFile { name, blocks };
        head.chain.journals.retain(|file| file.name.start >= start);
        let chain = head.chain.clone();
        self.count_bytes(&chain);
        drop(head);
        self.trim(&chain, &tenures);
        Ok(())
    }

    /// Returns the number of blocks written.
    fn write_merged(
        &self,
        old: &Chain,
        name: MetaName,
        draft: &mut Draft,
        between: &mut dyn FnMut(),
    ) -> Result<u64> {
        let (salt, mut blocks, mut frames) = (name.salt(self.shards.store), 0, 0);
        let mut write = |body: &[u8]| {
            let mut bytes = Vec::new();
            frame::write(&mut bytes, salt, blocks, frames, body);
            (blocks, frames) = (blocks + (bytes.len() / BLOCK) as u64, frames + 1);
            let full = draft.append(bytes);
            between();
            full.first().map_or(Ok(()), |tenure| Err(tenure.no_room()))
        };
        let mut changes = ChangesWriter::default();
        merge(&self.copies(), old, &mut |key, value| {
            changes.push(key, Some(value));
            match changes.body().len() >= FRAME_BYTES {
                true => write(std::mem::take(&mut changes).body()),
                false => Ok(()),
            }
        })?;
        if !changes.is_empty() {
            write(changes.body())?;
        }
        write(&END)?;
        Ok(blocks)
    }
}
