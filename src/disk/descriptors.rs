//! The open files of one folder.
//!
//! The kernel reports a failed writeback once, and may forget it when the last descriptor closes.
//! So a written file stays open until it has been flushed, and a failed flush fails for ever. The
//! table's lock is never held across a system call, closing included.

use std::collections::HashMap;
use std::fs::{File, Metadata};
use std::io;
use std::ops::Deref;
use std::os::unix::fs::MetadataExt;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};

use rustix::io::Errno;

use super::FileName;
use crate::lock::Mutex;

/// Tells one file from another, whatever their names.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Identity {
    pub device: u64,
    pub inode: u64,
}

impl From<&Metadata> for Identity {
    fn from(metadata: &Metadata) -> Self {
        let (device, inode) = (metadata.dev(), metadata.ino());
        Self { device, inode }
    }
}

/// The error for a name that now leads to something else.
pub(super) fn replaced(what: &str) -> io::Error {
    let message = format!("{what} was removed or replaced while in use");
    io::Error::new(io::ErrorKind::NotFound, message)
}

/// What a descriptor is wanted for.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Purpose {
    Read,
    /// To write or to sync.
    Change,
}

pub(super) struct Handle {
    pub file: File,
    /// The same file opened with `O_DIRECT`, where that is of use.
    direct: Option<File>,
    pub identity: Identity,
    purpose: Purpose,
    /// How many [`Lease`]s are changing the file.
    changing: AtomicUsize,
    /// Changed since the last flush, or a flush has failed.
    dirty: AtomicBool,
    /// Changed since the last [`Handle::sync`].
    unsynced: AtomicBool,
    /// Held while flushing, because of two flushes at once only one would hear of an error.
    failure: Mutex<Option<Errno>>,
}

impl Handle {
    pub fn new(file: File, purpose: Purpose) -> io::Result<Self> {
        let metadata = file.metadata()?;
        if !metadata.is_file() {
            return Err(io::Error::other("not a regular file"));
        }
        Ok(Self {
            file,
            direct: None,
            identity: Identity::from(&metadata),
            purpose,
            changing: AtomicUsize::new(0),
            dirty: AtomicBool::new(false),
            unsynced: AtomicBool::new(false),
            failure: Mutex::new(None),
        })
    }

    /// Takes `direct` unless the name led to another file by the time that it was opened.
    pub fn with_direct(mut self, direct: Option<File>) -> Self {
        let is_same = |metadata: Metadata| Identity::from(&metadata) == self.identity;
        self.direct = direct.filter(|direct| direct.metadata().is_ok_and(is_same));
        self
    }

    /// The descriptor that moves these bytes past the cache, if they should.
    pub fn direct_for(&self, offset: u64, parts: &[impl AsRef<[u8]>]) -> Option<&File> {
        (self.direct.as_ref()).filter(|_| super::direct::suits(offset, parts))
    }

    /// Runs a call that changes the file, in part even if it fails.
    pub fn change(&self, call: impl FnOnce(&File) -> io::Result<()>) -> io::Result<()> {
        let outcome = call(&self.file);
        self.dirty.store(true, SeqCst);
        self.unsynced.store(true, SeqCst);
        outcome
    }

    pub fn sync(&self) -> io::Result<()> {
        self.unsynced.store(false, SeqCst);
        self.flush()
    }

    fn flush(&self) -> io::Result<()> {
        let mut failure = self.failure.lock();
        if failure.is_none() {
            self.dirty.store(false, SeqCst);
            *failure = rustix::io::retry_on_intr(|| rustix::fs::fdatasync(&self.file)).err();
        }
        failure.map_or(Ok(()), |errno| {
            self.dirty.store(true, SeqCst);
            Err(errno.into())
        })
    }

    fn is_idle(&self) -> bool {
        self.changing.load(SeqCst) == 0
    }

    fn may_close(&self) -> bool {
        self.is_idle() && !self.dirty.load(SeqCst)
    }
}

/// A handle in use. One that is leased for a change stays in the table meanwhile.
pub(super) struct Lease(Arc<Handle>, Purpose);

impl Lease {
    /// To be called with the table locked.
    fn new(handle: &Arc<Handle>, purpose: Purpose) -> Self {
        if purpose == Purpose::Change {
            handle.changing.fetch_add(1, SeqCst);
        }
        Self(Arc::clone(handle), purpose)
    }
}

impl Deref for Lease {
    type Target = Handle;

    fn deref(&self) -> &Handle {
        &self.0
    }
}

impl Drop for Lease {
    fn drop(&mut self) {
        if self.1 == Purpose::Change {
            self.0.changing.fetch_sub(1, SeqCst);
        }
    }
}

struct Slot {
    handle: Arc<Handle>,
    last_used: u64,
}

#[derive(Default)]
struct Table {
    open: HashMap<FileName, Slot>,
    /// Files that were flushed and closed to make room, and that their writer has yet to sync.
    owed: HashMap<FileName, Identity>,
    clock: u64,
    /// Counts the changes of names, which an `open` under way may have missed.
    generation: u64,
}

impl Table {
    fn lease(&mut self, name: &FileName, purpose: Purpose) -> Option<Lease> {
        let slot = self.open.get_mut(name)?;
        self.clock += 1;
        slot.last_used = self.clock;
        (purpose == Purpose::Read || slot.handle.purpose == Purpose::Change)
            .then(|| Lease::new(&slot.handle, purpose))
    }

    fn insert(&mut self, name: &FileName, handle: Arc<Handle>) -> Option<Slot> {
        self.clock += 1;
        let last_used = self.clock;
        self.open.insert(name.clone(), Slot { handle, last_used })
    }

    fn forget(&mut self, name: &FileName) -> Option<Slot> {
        self.generation += 1;
        self.owed.remove(name);
        self.open.remove(name)
    }

    /// Takes the file out of the table, unless an error could be lost that way.
    fn release(&mut self, name: &FileName) -> Option<Slot> {
        let handle = &self.open.get(name)?.handle;
        if !handle.may_close() {
            return None;
        }
        if handle.unsynced.load(SeqCst) {
            self.owed.insert(name.clone(), handle.identity);
        }
        self.open.remove(name)
    }

    fn oldest(&self, suits: impl Fn(&Handle) -> bool) -> Option<FileName> {
        let slots = self.open.iter().filter(|(_, slot)| suits(&slot.handle));
        let (name, _) = slots.min_by_key(|(_, slot)| slot.last_used)?;
        Some(name.clone())
    }
}

pub(super) struct Descriptors {
    table: Mutex<Table>,
    /// Asked at each opening, since the limit and the number of folders can change.
    capacity: fn() -> usize,
}

impl Descriptors {
    pub fn new(capacity: fn() -> usize) -> Self {
        let table = Mutex::default();
        Self { table, capacity }
    }

    /// The file, if it is open already.
    pub fn peek(&self, name: &FileName) -> Option<Lease> {
        self.table.lock().lease(name, Purpose::Read)
    }

    /// The file, opened with `open` if need be.
    pub fn get(
        &self,
        name: &FileName,
        purpose: Purpose,
        open: impl Fn() -> io::Result<Handle>,
    ) -> io::Result<Lease> {
        loop {
            let generation = {
                let mut table = self.table.lock();
                if let Some(lease) = table.lease(name, purpose) {
                    return Ok(lease);
                }
                table.generation
            };
            self.make_room();
            let handle = Arc::new(open()?);
            // Declared before the guard, like `handle`, so that it closes after the unlocking.
            let _displaced;
            let mut table = self.table.lock();
            if let Some(lease) = table.lease(name, purpose) {
                return Ok(lease);
            }
            if table.generation != generation {
                continue;
            }
            if table
                .owed
                .get(name)
                .is_some_and(|&owed| owed != handle.identity)
            {
                return Err(replaced(&name.name));
            }
            if purpose == Purpose::Change && table.owed.remove(name).is_some() {
                handle.unsynced.store(true, SeqCst);
            }
            _displaced = table.insert(name, Arc::clone(&handle));
            return Ok(Lease::new(&handle, purpose));
        }
    }

    /// Takes in a file that was just made.
    pub fn created(&self, name: &FileName, handle: Handle) {
        handle.unsynced.store(true, SeqCst);
        self.make_room();
        let _displaced = {
            let mut table = self.table.lock();
            (table.forget(name), table.insert(name, Arc::new(handle)))
        };
    }

    pub fn renamed(&self, from: &FileName, to: &FileName) {
        let _displaced;
        let mut table = self.table.lock();
        let (owed, slot) = (table.owed.remove(from), table.open.remove(from));
        _displaced = table.forget(to);
        table.owed.extend(owed.map(|owed| (to.clone(), owed)));
        table.open.extend(slot.map(|slot| (to.clone(), slot)));
    }

    pub fn removed(&self, name: &FileName) {
        let _displaced = self.table.lock().forget(name);
    }

    /// Closes the file, unless it has changes that were not flushed.
    pub fn release(&self, name: &FileName) {
        let _displaced = self.table.lock().release(name);
    }

    fn make_room(&self) {
        self.keep_fewer_than((self.capacity)());
    }

    /// Only files that are busy or have failed can prevent it.
    pub fn keep_fewer_than(&self, count: usize) {
        loop {
            let mut table = self.table.lock();
            if table.open.len() < count {
                return;
            }
            if let Some(name) = table.oldest(Handle::may_close) {
                let _displaced = table.release(&name);
                drop(table);
                continue;
            }
            let Some(name) = table.oldest(Handle::is_idle) else {
                return;
            };
            let lease = table.lease(&name, Purpose::Change);
            drop(table);
            // The handle keeps the error for whoever syncs the file.
            if lease.is_none_or(|lease| lease.flush().is_err()) {
                return;
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::disk::Dir;

    fn name(number: usize) -> FileName {
        FileName::new(Dir::Data, &number.to_string())
    }

    fn fresh() -> io::Result<Handle> {
        Handle::new(tempfile::tempfile()?, Purpose::Change)
    }

    fn dirty(descriptors: &Descriptors, number: usize) -> Lease {
        let lease = descriptors.get(&name(number), Purpose::Change, fresh);
        let lease = lease.unwrap();
        lease.change(|file| file.set_len(1)).unwrap();
        lease
    }

    #[test]
    fn the_table_stays_bounded_though_nothing_is_synced() {
        let descriptors = Descriptors::new(|| 4);
        for number in 0..20 {
            dirty(&descriptors, number);
            assert!(descriptors.table.lock().open.len() <= 4);
        }
    }

    #[test]
    fn a_failed_flush_outlives_pressure_and_fails_every_sync() {
        let descriptors = Descriptors::new(|| 2);
        *dirty(&descriptors, 0).failure.lock() = Some(Errno::IO);
        for number in 1..10 {
            dirty(&descriptors, number);
        }
        for _ in 0..2 {
            descriptors.release(&name(0));
            let lease = descriptors.get(&name(0), Purpose::Change, fresh).unwrap();
            assert_eq!(lease.sync().unwrap_err().raw_os_error(), Some(libc::EIO));
        }
    }

    #[test]
    fn a_file_closed_before_its_sync_is_not_mistaken_for_another() {
        let descriptors = Descriptors::new(|| 2);
        // Keeps the inode's number from being used again.
        let _original = dirty(&descriptors, 0).file.try_clone().unwrap();
        for number in 1..10 {
            dirty(&descriptors, number);
        }
        let error = descriptors.get(&name(0), Purpose::Change, fresh).err();
        assert_eq!(error.unwrap().kind(), io::ErrorKind::NotFound);
    }
}
