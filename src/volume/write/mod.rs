//! The write path: from a change in memory to a durable commit.
//!
//! A change first reserves disk space (see `space`), and is then applied to the metadata in memory.
//! The bytes of a `write` wait in the write buffer. `commit` moves them into stripes, syncs the
//! stripes, and then appends one journal record that points to them. `checkpoint` replaces a long
//! journal with one copy of the metadata.

pub(super) mod checkpoint;
pub(super) mod commit;

use super::Volume;
use super::space::ledger::DiskSpaceReservation;
use super::waiting::{DiskAccessNeeded, begin_write_unless_request_cancelled};
use crate::coding::Compression;
use crate::error::{Error, Result};
use crate::format::ids::Ino;
use crate::metadata::{MetadataView, Txn};
use crate::pool::KindOfSpaceNeeded;

impl Volume {
    /// Returns a read-only view of the metadata. The view holds a lock, so never keep it across
    /// another call to the volume.
    pub fn metadata_view(&self) -> MetadataView<'_> {
        self.core.metadata.view()
    }

    /// Makes every change so far durable.
    pub fn commit(&self) -> Result<()> {
        self.retry_during_disk_outage(DiskAccessNeeded::Write, || self.commits.commit())
    }

    /// Makes every change so far durable, and also moves into stripes the small writes that are
    /// only in the journal, and frees empty segments.
    pub fn commit_with_all_data_in_stripes(&self) -> Result<()> {
        self.commits.commit_with_all_data_in_stripes()
    }

    /// Returns whether every change made so far is durable.
    pub fn are_all_changes_committed(&self) -> bool {
        self.core.metadata.is_everything_committed()
    }

    /// Moves data from the write buffer into stripes, for as long as the buffer has data that is
    /// ready to be flushed.
    pub fn flush_ready_buffered_writes(&self) -> Result<()> {
        self.commits.flush_ready_buffered_writes()
    }

    /// Reserves disk space for a change of the kind `need`, and runs `change` as an exclusive
    /// metadata transaction. If `change` fails, everything that it did is undone.
    pub fn update_metadata<T, E: From<Error>>(
        &self,
        need: KindOfSpaceNeeded,
        change: impl FnOnce(&mut Txn) -> Result<T, E>,
    ) -> Result<T, E> {
        let reservation =
            self.retry_during_disk_outage(DiskAccessNeeded::Write, || self.reserve_space(need))?;
        self.transact_unless_cancelled(&reservation, change)
    }

    /// Like [`update_metadata`](Self::update_metadata), but first flushes the write buffer and
    /// holds new writes back, so that `change` finds an extent for every byte that has been
    /// written.
    pub fn flush_writes_and_update_metadata<T, E: From<Error>>(
        &self,
        need: KindOfSpaceNeeded,
        change: impl FnOnce(&mut Txn) -> Result<T, E>,
    ) -> Result<T, E> {
        let (reservation, _drained) =
            self.retry_during_disk_outage(DiskAccessNeeded::Write, || {
                let reservation = self.reserve_space(need)?;
                Ok((reservation, self.commits.flush_buffer_and_pause_writes()?))
            })?;
        self.transact_unless_cancelled(&reservation, change)
    }

    /// Like [`update_metadata`](Self::update_metadata), but never refused for lack of space. This
    /// is for work that must be finished, and whose space was checked before it began.
    pub fn update_metadata_even_if_full<T, E: From<Error>>(
        &self,
        change: impl FnOnce(&mut Txn) -> Result<T, E>,
    ) -> Result<T, E> {
        let reservation = self
            .checkpoints
            .reserve_metadata_space(KindOfSpaceNeeded::Nothing)?;
        self.transact(&reservation, change)
    }

    /// Runs `change` as one metadata transaction. If it succeeds, the store no longer counts as
    /// idle.
    pub(super) fn transact<T, E: From<Error>>(
        &self,
        reservation: &DiskSpaceReservation,
        change: impl FnOnce(&mut Txn) -> Result<T, E>,
    ) -> Result<T, E> {
        let value = self.core.metadata.transact(reservation, change)?;
        self.core.schedule.restart_write_idle_timer();
        Ok(value)
    }

    /// Flushes the write buffer, so that every byte written so far has an extent. Does not commit.
    pub fn flush_write_buffer(&self) -> Result<()> {
        self.commits.flush_buffer_and_pause_writes().map(drop)
    }

    /// Runs `change` as one metadata transaction, unless this thread's request has been cancelled.
    fn transact_unless_cancelled<T, E: From<Error>>(
        &self,
        reservation: &DiskSpaceReservation,
        change: impl FnOnce(&mut Txn) -> Result<T, E>,
    ) -> Result<T, E> {
        self.transact(reservation, |txn| {
            begin_write_unless_request_cancelled()?;
            change(txn)
        })
    }

    /// Recounts which stored bytes the extents use, and the usage of the folders' policies. Fails
    /// if the counts in the index differ.
    pub fn verify_data_reference_counts(
        &self,
        between_steps: &mut dyn FnMut() -> Result<()>,
    ) -> Result<()> {
        self.core
            .metadata
            .audit_space_accounting(&|id| self.core.segments.get(id).is_some(), between_steps)
    }

    /// Writes `data` at `offset` of a file. On success, the data has its disk space and will be in
    /// the next commit. `then` runs in the same transaction, and is told how many of the written
    /// bytes were holes before.
    pub fn write<T, E: From<Error>>(
        &self,
        ino: Ino,
        offset: u64,
        data: &[u8],
        then: impl FnMut(&mut Txn, u64) -> Result<T, E>,
    ) -> Result<T, E> {
        let need = self.kind_of_space_for_write(ino, offset..offset + data.len() as u64)?;
        self.write_into(need, ino, offset, data, then)
    }

    /// Like [`Self::write`], but the caller says which space the data may use.
    pub fn write_into<T, E: From<Error>>(
        &self,
        need: KindOfSpaceNeeded,
        ino: Ino,
        offset: u64,
        data: &[u8],
        mut then: impl FnMut(&mut Txn, u64) -> Result<T, E>,
    ) -> Result<T, E> {
        let bytes = self.core.coder.max_stored_bytes(data.len() as u64, 1);
        let mut record = |txn: &mut Txn, filled| {
            begin_write_unless_request_cancelled()?;
            then(txn, filled)
        };
        let (value, began_run) =
            self.retry_during_disk_outage(DiskAccessNeeded::Write, || {
                self.with_space_reserved_for_data(need, bytes, |reservation| {
                    let write = self
                        .core
                        .metadata
                        .buffer
                        .prepare_write_for_insert(ino, offset, data);
                    self.commits.buffer_write(reservation, write, &mut record)
                })
            })??;
        if began_run {
            self.count_write_for_defragmentation(ino, offset, data.len());
        }
        self.core.schedule.note_user_write();
        Ok(value)
    }

    /// Records that no program has the file open for writing any more, so its buffered bytes can be
    /// flushed without waiting for further writes.
    pub fn note_file_closed(&self, ino: Ino) {
        self.core.metadata.buffer.note_file_closed(ino);
    }

    /// Returns the compression that is applied to new data.
    pub fn compression(&self) -> Compression {
        self.commits.compression()
    }
}
