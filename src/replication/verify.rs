//! Compares a snapshot with a replica's copy of it, by the digests of its inodes.
//!
//! The sender sends each digest as soon as it has it, so both sides read at the same time. A file
//! that only the replica has shows in the digest of its directory.

use std::collections::BTreeSet;

use super::known_snapshots;
use super::sender::Sender;
use crate::error::{Error, Result};
use crate::format::history::Snapshot;
use crate::format::ids::Ino;
use crate::format::stream::Message;
use crate::metadata::MetadataLookup;
use crate::volume::JobSupervisor;

/// The digests are sent whenever this many bytes of files have been read.
const BYTES_READ_PER_FRAME: u64 = 16 << 20;

/// The result of a comparison.
pub(crate) struct VerifyOutcome {
    pub snapshot: Snapshot,
    /// How many files and folders were compared.
    pub compared: u64,
    /// Those that differ or could not be read, as they are numbered in the snapshot.
    pub differing: BTreeSet<Ino>,
}

impl<J: JobSupervisor> Sender<'_, J> {
    /// Compares the newest snapshot that both stores have.
    pub fn verify(mut self) -> Result<VerifyOutcome> {
        let fs = self.fs;
        let (_, received) = self.say_hello(true)?;
        let common = known_snapshots(fs)?
            .into_iter()
            .rfind(|snapshot| received.contains(&snapshot.id));
        let common =
            common.ok_or_else(|| Error::refused("the two stores have no snapshot in common"))?;
        let _in_use = fs.keep_snapshot_in_use(common.generation);
        let [uncompressed_bytes, _] = fs
            .volume()
            .metadata_view()
            .logical_bytes_and_compression_savings()?;
        self.job.announce_expected_read_bytes(uncompressed_bytes);
        self.push(&Message::Verify(common.id))?;
        let (mut compared, mut unsent_bytes) = (0, 0);
        fs.for_each_batch_of_changed_inodes(None, Some(common.generation), |inodes| {
            for ino in inodes {
                let digest = fs.digest_of_inode(common.generation, ino, &mut |bytes| {
                    unsent_bytes += bytes;
                    self.job.run_rate_limited_step(bytes, |_| Ok(()))?;
                    self.keep_alive()
                })?;
                let Some(digest) = digest else { continue };
                compared += 1;
                self.push(&Message::Digest(ino, digest))?;
                if unsent_bytes >= BYTES_READ_PER_FRAME {
                    unsent_bytes = 0;
                    self.flush()?;
                }
            }
            self.keep_alive()
        })?;
        let differing = self
            .ask(&Message::End)?
            .inodes
            .into_iter()
            .filter(|ino| ino.is_in_live_filesystem());
        let differing = differing
            .map(|ino| ino.as_seen_in_snapshot(common.generation))
            .collect();
        Ok(VerifyOutcome {
            snapshot: common.record,
            compared,
            differing,
        })
    }
}
