//! sled, kept away from what it handles badly.
//!
//! - It can panic, so every call is guarded, and a database that ever failed is never sealed.
//! - One failed write stops it for good, so writing pauses while the disk is nearly full.
//! - Its batches take memory without bound, so bundles go in one by one.
//! - Its flusher thread syncs even when idle, so there is none. Only the seal needs durability.

use std::fmt::Display;
use std::io;
use std::ops::Bound;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use sled::IVec;

use super::bundle::Bundles;
use super::files::Files;
use super::layer::{Direction, Layer, Span};
use crate::error::{Error, ErrorKind, Result};
use crate::lock::{Mutex, rank};

const CACHE_BYTES: u64 = 64 << 20;

/// The bytes written between two looks at the free space.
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
pub(super) struct SledWriter {
    bundles: Mutex<Option<Arc<Bundles>>, rank::Settle>,
    files: Files,
    failed: AtomicBool,
}

impl SledWriter {
    pub fn write(&self, batch: &Batch) -> Result<()> {
        let bundles = self.bundles.lock();
        if batch.written.load(Relaxed) {
            return Ok(());
        }
        let bundles = bundles.as_ref().ok_or_else(super::closed)?;
        let (mut changes, mut allowance) = (batch.layer.changes.iter().peekable(), 0);
        while changes.peek().is_some() {
            if allowance == 0 {
                self.ensure_room()?;
                allowance = WRITE_STEP;
            }
            let written = self.call(|| bundles.change_one(&mut changes))?;
            allowance = allowance.saturating_sub(written);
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
    db: Option<(sled::Db, Arc<Bundles>)>,
    writer: Arc<SledWriter>,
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
        let bundles = Arc::new(Bundles::new(sled::Tree::clone(&db)));
        let writer = Arc::new(SledWriter {
            bundles: Mutex::new(Some(Arc::clone(&bundles))),
            files,
            failed: AtomicBool::new(false),
        });
        let db = Some((db, bundles));
        let database = Self { db, writer };
        database.writer.files.hand_over()?;
        Ok(database)
    }

    fn db(&self) -> &sled::Db {
        &self.open_parts().0
    }

    fn bundles(&self) -> &Bundles {
        &self.open_parts().1
    }

    fn open_parts(&self) -> &(sled::Db, Arc<Bundles>) {
        self.db.as_ref().expect("only its owner closes a database")
    }

    pub fn is_temporary(&self) -> bool {
        self.writer.files.is_temporary()
    }

    pub fn writer(&self) -> Arc<SledWriter> {
        Arc::clone(&self.writer)
    }

    pub fn get(&self, key: &[u8]) -> Result<Option<IVec>> {
        self.writer.call(|| self.bundles().get(key))
    }

    pub fn range(
        &self,
        span: Span<'_>,
        direction: Direction,
    ) -> impl Iterator<Item = Result<(IVec, IVec)>> {
        let (mut few, mut last) = (Vec::new(), None::<IVec>);
        std::iter::from_fn(move || {
            if few.is_empty() {
                let rest = match (last.as_deref(), direction) {
                    (None, _) => span,
                    (Some(last), Direction::Up) => (Bound::Excluded(last), span.1),
                    (Some(last), Direction::Down) => (span.0, Bound::Excluded(last)),
                };
                few = match self
                    .writer
                    .call(|| self.bundles().next_few(rest, direction))
                {
                    Ok(few) => few,
                    Err(error) => return Some(Err(error)),
                };
                last = Some(few.first()?.0.clone());
            }
            few.pop().map(Ok)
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
        let bundles = self.writer.bundles.lock().take();
        guarded(|| {
            drop((bundles, db));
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
