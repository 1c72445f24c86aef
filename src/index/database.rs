//! sled, kept away from what it handles badly.
//!
//! - It can panic, so every call is guarded, and a database that ever failed is never sealed.
//! - One failed write stops it for good, so writing pauses while the disk is nearly full.
//! - Its batches take memory without bound, so entries go in one by one.
//! - Its flusher thread syncs even when idle, so there is none. Only the seal needs durability.

use std::borrow::Cow;
use std::fmt::Display;
use std::io;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use parking_lot::Mutex;
use sled::IVec;

use super::files::Files;
use super::layer::{Direction, Layer, Span, footprint};
use crate::error::{Error, ErrorKind, Result};

/// sled counts pages as they are on disk. In memory they take several times as much.
const CACHE_BYTES: u64 = 24 << 20;

/// The footprint of the entries written between two looks at the free space.
const WRITE_STEP: usize = 128 << 10;

/// Names a tree, and the one key in it, that holds the stamp. It is the last thing written, so
/// finding it shows that sled's recovery dropped nothing.
const STAMP: &str = "stamp";

/// A layer on its way into sled.
pub(super) struct Batch {
    pub layer: Layer,
    /// Keeps a slow thread from writing this batch again over a later one.
    written: AtomicBool,
}

impl Batch {
    pub fn new(layer: Layer) -> Self {
        let written = AtomicBool::new(false);
        Self { layer, written }
    }
}

/// Writes to a database without borrowing it, until that is closed.
pub(super) struct Writer {
    tree: Mutex<Option<sled::Tree>>,
    files: Files,
    failed: AtomicBool,
}

impl Writer {
    pub fn write(&self, batch: &Batch) -> Result<()> {
        let tree = self.tree.lock();
        if batch.written.load(Relaxed) {
            return Ok(());
        }
        let tree = tree.as_ref().ok_or_else(super::closed)?;
        let mut allowance = 0;
        for (key, value) in batch.layer.changes.iter() {
            if allowance == 0 {
                self.ensure_room()?;
                allowance = WRITE_STEP;
            }
            allowance = allowance.saturating_sub(footprint(key, value));
            self.call(|| match value {
                Some(value) => tree.insert(escape(key), value.as_slice()),
                None => tree.remove(escape(key)),
            })?;
        }
        batch.written.store(true, Relaxed);
        Ok(())
    }

    fn ensure_room(&self) -> Result<()> {
        let doing = format_args!("add to the index in {:?}", self.files.path());
        let room = self.files.ensure_room(0);
        room.map_err(|cause| Error::io(doing, &cause))
    }

    fn call<T>(&self, call: impl FnOnce() -> sled::Result<T>) -> Result<T> {
        guarded(call).map_err(|cause| self.fail(cause))
    }

    fn fail(&self, cause: impl Display) -> Error {
        self.failed.store(true, Relaxed);
        let message = format!(
            "the index in {:?} failed: {cause}; mount the store again to rebuild it",
            self.files.path()
        );
        Error::new(ErrorKind::Io, message)
    }
}

pub(super) struct Database {
    /// `None` once it is closed.
    db: Option<sled::Db>,
    writer: Arc<Writer>,
}

impl Database {
    pub fn unseal(dir: &Path, stamp: &[u8]) -> io::Result<Self> {
        let files = Files::at(dir)?;
        files.break_seal(stamp)?;
        let database = Self::open(files)?;
        let found = guarded(|| database.db().open_tree(STAMP)?.get(STAMP))?;
        if found.as_deref() != Some(stamp) {
            return Err(io::Error::other("sled lost its last changes"));
        }
        Ok(database)
    }

    pub fn create(dir: &Path) -> io::Result<Self> {
        let files = Files::make(dir)?;
        files.wipe()?;
        Self::open(files)
    }

    pub fn temporary() -> io::Result<Self> {
        Self::open(Files::temporary()?)
    }

    fn open(files: Files) -> io::Result<Self> {
        // Opening writes a table of all pages.
        files.ensure_room(files.bytes()? / 4)?;
        let config = sled::Config::new()
            .path(files.path())
            .cache_capacity(CACHE_BYTES)
            .flush_every_ms(None);
        let db = guarded(|| config.open())?;
        let writer = Arc::new(Writer {
            tree: Mutex::new(Some(sled::Tree::clone(&db))),
            files,
            failed: AtomicBool::new(false),
        });
        let db = Some(db);
        let database = Self { db, writer };
        database.writer.files.hand_over()?;
        Ok(database)
    }

    fn db(&self) -> &sled::Db {
        self.db.as_ref().expect("only its owner closes a database")
    }

    pub fn is_temporary(&self) -> bool {
        self.writer.files.is_temporary()
    }

    pub fn writer(&self) -> Arc<Writer> {
        Arc::clone(&self.writer)
    }

    pub fn get(&self, key: &[u8]) -> Result<Option<IVec>> {
        self.writer.call(|| self.db().get(escape(key)))
    }

    pub fn range(
        &self,
        (start, end): Span<'_>,
        direction: Direction,
    ) -> impl Iterator<Item = Result<(IVec, IVec)>> {
        let mut entries = self.db().range((start.map(escape), end.map(escape)));
        std::iter::from_fn(move || {
            let entry = self
                .writer
                .call(|| direction.step(&mut entries).transpose());
            let entry = entry.transpose()?;
            Some(entry.map(|(key, value)| (unescape(key), value)))
        })
    }

    pub fn seal(mut self, stamp: &[u8]) -> Result<()> {
        let writer = self.writer();
        writer.ensure_room()?;
        writer.call(|| {
            self.db().open_tree(STAMP)?.insert(STAMP, stamp)?;
            self.db().flush()
        })?;
        let doing = format_args!("seal the index in {:?}", writer.files.path());
        let failed = |cause| Error::io(doing, &cause);
        self.close().map_err(failed)?;
        if writer.failed.load(Relaxed) {
            return Err(writer.fail("sled gave an error earlier"));
        }
        writer.files.seal(stamp).map_err(failed)
    }

    /// Returns once sled has stopped writing.
    fn close(&mut self) -> io::Result<()> {
        let Some(db) = self.db.take() else {
            return Ok(());
        };
        let tree = self.writer.tree.lock().take();
        guarded(|| {
            drop((tree, db));
            Ok(())
        })?;
        self.writer.files.wait_for_sled()
    }
}

impl Drop for Database {
    fn drop(&mut self) {
        if let Err(cause) = self.close() {
            log::warn!("the index did not close cleanly: {cause}");
        }
    }
}

pub(super) fn guarded<T>(call: impl FnOnce() -> sled::Result<T>) -> io::Result<T> {
    match catch_unwind(AssertUnwindSafe(call)) {
        Ok(outcome) => outcome.map_err(io::Error::from),
        Err(_) => Err(io::Error::other("sled panicked")),
    }
}

/// Puts a zero after each 0xFF, which keeps order and prefixes. Walking down, sled guesses the key
/// before a page by appending four 0xFF bytes, and loops for ever if a whole page lies above that.
fn escape(key: &[u8]) -> Cow<'_, [u8]> {
    if !key.contains(&u8::MAX) {
        return Cow::Borrowed(key);
    }
    let mut escaped = Vec::with_capacity(key.len() + 4);
    for &byte in key {
        escaped.push(byte);
        if byte == u8::MAX {
            escaped.push(0);
        }
    }
    Cow::Owned(escaped)
}

fn unescape(key: IVec) -> IVec {
    if !key.contains(&u8::MAX) {
        return key;
    }
    let mut after_max = false;
    let kept = |byte: &u8| !std::mem::replace(&mut after_max, *byte == u8::MAX);
    key.iter().copied().filter(kept).collect()
}
