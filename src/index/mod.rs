//! The index: an ordered map of all metadata, and the only user of sled.
//!
//! A lookup takes the first layer that knows the key:
//!
//! 1. *pending*, the changes that no commit has taken yet;
//! 2. *frozen*, those that commits took, merged into one map however many commits there were;
//! 3. *settling*, those on their way into sled;
//! 4. sled, or a map in memory where no disk can hold it.
//!
//! Only keys of the settling layer ever change in sled, and that layer hides them until it is
//! done. So readers see one consistent map, although sled's iterators are not snapshots.
//!
//! Nothing here is the only copy. An index that was not sealed is thrown away.

mod bundle;
mod database;
mod files;
mod layer;
#[cfg(test)]
mod tests;

use std::collections::BTreeMap;
use std::mem;
use std::ops::{Bound, ControlFlow};
use std::path::Path;
use std::sync::Arc;

use self::database::{Batch, Database};
use self::layer::{Direction, Layer, Span, footprint};
use crate::error::{Error, ErrorKind, Result};
use crate::lock::{RwLock, rank};

/// New values by key. `None` deletes the key.
pub(crate) type Changes = BTreeMap<Vec<u8>, Option<Vec<u8>>>;

/// Takes a key and its value, and says whether to go on.
pub(crate) type Visit<'a> = dyn FnMut(&[u8], &[u8]) -> ControlFlow<()> + 'a;

/// How much [`Index::load`] gathers before it writes to sled.
const LOAD_STEP: usize = 16 << 20;

/// The lowest layer.
enum Base {
    Sled(Database),
    /// Used where no disk can hold sled. Every value is `Some`, since there is nothing below to hide.
    Memory(Changes),
    Closed,
}

/// What the pending layer said about a key before a `set`.
struct Undo {
    key: Vec<u8>,
    before: Option<Option<Vec<u8>>>,
}

pub(crate) struct Index {
    pending: Layer,
    undo: Vec<Undo>,
    frozen: Layer,
    settling: Option<Arc<Batch>>,
    base: Base,
    /// Bytes loaded since the last attempt to settle them.
    loaded: usize,
}

impl Index {
    fn on(base: Base) -> Self {
        Self {
            pending: Layer::default(),
            undo: Vec::new(),
            frozen: Layer::default(),
            settling: None,
            base,
            loaded: 0,
        }
    }

    /// Opens the index in `dir` if it was sealed with `stamp` and no byte has changed since. The
    /// seal is durably gone before sled may write.
    pub fn trusted(dir: &Path, stamp: &[u8]) -> Option<Self> {
        Database::unseal(dir, stamp)
            .inspect_err(|why| log::debug!("not using the index in {dir:?}: {why}"))
            .ok()
            .map(|database| Self::on(Base::Sled(database)))
    }

    /// An empty index in place of the one in `dir`. Where `dir` is unusable or full it lives in a
    /// temporary folder, or failing that in memory. With no `dir` it lives in memory.
    pub fn empty(dir: Option<&Path>) -> Self {
        let database = dir.and_then(|dir| {
            Database::create(dir)
                .or_else(|why| {
                    log::warn!("cannot keep the index in {dir:?}: {why}; using a temporary folder");
                    Database::temporary()
                })
                .inspect_err(|why| log::warn!("keeping the index in memory: {why}"))
                .ok()
        });
        Self::on(database.map_or(Base::Memory(Changes::new()), Base::Sled))
    }

    /// Adds an entry during a rebuild. Memory stays bounded for as long as the disk has room.
    pub fn load(&mut self, key: Vec<u8>, value: Vec<u8>) -> Result<()> {
        self.ensure_open()?;
        let value = Some(value);
        self.loaded += footprint(&key, &value);
        self.frozen.insert(key, value);
        if self.loaded < LOAD_STEP {
            return Ok(());
        }
        self.loaded = 0;
        match self.settle_in_place() {
            Err(error) if error.kind() == ErrorKind::NoSpace => Ok(()),
            outcome => outcome,
        }
    }

    pub fn get<T>(&self, key: &[u8], read: impl FnOnce(&[u8]) -> T) -> Result<Option<T>> {
        let database = self.database()?;
        if let Some(value) = self.layers().iter().find_map(|layer| layer.get(key)) {
            return Ok(value.as_deref().map(read));
        }
        let Some(database) = database else {
            return Ok(None);
        };
        Ok(database.get(key)?.map(|value| read(&value)))
    }

    /// Visits in order the keys that start with `prefix` and are not below `from`.
    pub fn scan(&self, prefix: &[u8], from: &[u8], visit: &mut Visit<'_>) -> Result<()> {
        let start = from.max(prefix);
        if !start.starts_with(prefix) {
            return self.ensure_open();
        }
        let past = past_prefix(prefix);
        let end = past.as_deref().map_or(Bound::Unbounded, Bound::Excluded);
        self.walk((Bound::Included(start), end), Direction::Up, visit)
    }

    /// The greatest key that starts with `prefix` and is not above `at`, with its value.
    pub fn floor(&self, prefix: &[u8], at: &[u8]) -> Result<Option<(Vec<u8>, Vec<u8>)>> {
        if at < prefix {
            return self.ensure_open().map(|()| None);
        }
        let past = (!at.starts_with(prefix)).then(|| past_prefix(prefix));
        let past = past.flatten();
        let end = past.as_deref().map_or(Bound::Included(at), Bound::Excluded);
        let mut found = None;
        let mut take = |key: &[u8], value: &[u8]| {
            found = Some((key.to_vec(), value.to_vec()));
            ControlFlow::Break(())
        };
        self.walk((Bound::Included(prefix), end), Direction::Down, &mut take)?;
        Ok(found)
    }

    /// Puts or deletes a key, as part of the transaction that `keep` or `undo` ends.
    pub fn set(&mut self, key: Vec<u8>, value: Option<Vec<u8>>) {
        let before = self.pending.insert(key.clone(), value);
        self.undo.push(Undo { key, before });
    }

    /// Ends a transaction, keeping its changes.
    pub fn keep(&mut self) {
        self.undo.clear();
    }

    /// Ends a transaction, reverting its changes.
    pub fn undo(&mut self) {
        while let Some(Undo { key, before }) = self.undo.pop() {
            match before {
                Some(value) => drop(self.pending.insert(key, value)),
                None => self.pending.forget(&key),
            }
        }
    }

    /// About how much memory the pending changes take. Zero only if there are none.
    pub fn pending_bytes(&self) -> usize {
        self.pending.bytes
    }

    /// Hands the pending changes to a commit. Lookups go on seeing them.
    pub fn freeze(&mut self) -> Arc<Changes> {
        self.keep();
        let taken = mem::take(&mut self.pending);
        taken.assert_counted();
        let changes = Arc::clone(&taken.changes);
        if self.frozen.changes.is_empty() {
            self.frozen = taken;
        } else {
            self.frozen
                .extend(changes.iter().map(|(k, v)| (k.clone(), v.clone())));
        }
        changes
    }

    /// Adds changes that a commit wrote without their having been pending. They go in the frozen
    /// layer, so a pending change to the same key hides them.
    pub fn note(&mut self, changes: Changes) {
        self.frozen.extend(changes);
    }

    /// About how much memory `settle` would free.
    pub fn backlog_bytes(&self) -> usize {
        let settling = self.settling.as_ref();
        self.frozen.bytes + settling.map_or(0, |batch| batch.layer.bytes)
    }

    /// Moves all that is frozen into sled, holding the lock only briefly. After an error, which is
    /// `NoSpace` when the disk is nearly full, lookups still see every change.
    pub fn settle(index: &RwLock<Self, rank::Index>) -> Result<()> {
        // The first round may only finish a batch that another call began.
        for _ in 0..2 {
            if index.read().backlog_bytes() == 0 {
                break;
            }
            let (batch, fresh, writer) = {
                let mut index = index.write();
                let fresh = index.settling.is_none();
                let Base::Sled(database) = &index.base else {
                    return index.settle_in_place();
                };
                let writer = database.writer();
                (index.begin_batch(), fresh, writer)
            };
            writer.write(&batch)?;
            let done = |current: &mut Arc<Batch>| Arc::ptr_eq(current, &batch);
            index.write().settling.take_if(done);
            if fresh {
                break;
            }
        }
        Ok(())
    }

    /// Closes the index so that [`Index::trusted`] will open it again with `stamp`. It is closed
    /// after an error too. One that is not in its own folder is only closed.
    pub fn seal(&mut self, stamp: &[u8]) -> Result<()> {
        let outcome = self.try_seal(stamp);
        self.close();
        outcome
    }

    /// Closes the index with no seal. Every later lookup fails.
    pub fn close(&mut self) {
        *self = Self::on(Base::Closed);
    }

    fn try_seal(&mut self, stamp: &[u8]) -> Result<()> {
        if self.pending_bytes() != 0 {
            let message = "cannot seal the index: it holds changes that were never committed";
            return Err(Error::new(ErrorKind::Io, message));
        }
        if self.database()?.is_none_or(Database::is_temporary) {
            return Ok(());
        }
        self.settle_in_place()?;
        assert_eq!(self.backlog_bytes(), 0, "a sealed index holds every change");
        match mem::replace(&mut self.base, Base::Closed) {
            Base::Sled(database) => database.seal(stamp),
            _ => Ok(()),
        }
    }

    /// The batch that is settling, made from the frozen layer if there is none.
    fn begin_batch(&mut self) -> Arc<Batch> {
        assert!(
            matches!(self.base, Base::Sled(_)),
            "only sled takes batches"
        );
        self.frozen.assert_counted();
        let frozen = &mut self.frozen;
        let begin = || Arc::new(Batch::new(mem::take(frozen)));
        Arc::clone(self.settling.get_or_insert_with(begin))
    }

    fn settle_in_place(&mut self) -> Result<()> {
        if let Base::Memory(map) = &mut self.base {
            for (key, value) in Arc::unwrap_or_clone(mem::take(&mut self.frozen).changes) {
                match value {
                    Some(_) => map.insert(key, value),
                    None => map.remove(&key),
                };
            }
        }
        if let Some(writer) = self.database()?.map(Database::writer) {
            while self.backlog_bytes() != 0 {
                writer.write(&self.begin_batch())?;
                self.settling = None;
            }
        }
        Ok(())
    }

    /// `None` for an index in memory.
    fn database(&self) -> Result<Option<&Database>> {
        match &self.base {
            Base::Sled(database) => Ok(Some(database)),
            Base::Memory(_) => Ok(None),
            Base::Closed => Err(closed()),
        }
    }

    fn ensure_open(&self) -> Result<()> {
        self.database().map(drop)
    }

    /// The layers that are in memory, newest first.
    fn layers(&self) -> [&Changes; 3] {
        static NONE: Changes = Changes::new();
        debug_assert!(self.settling.is_none() || matches!(self.base, Base::Sled(_)));
        let third = match (&self.base, &self.settling) {
            (Base::Memory(map), _) => map,
            (_, Some(batch)) => &*batch.layer.changes,
            (_, None) => &NONE,
        };
        [&self.pending.changes, &self.frozen.changes, third]
    }

    fn walk(&self, span: Span<'_>, direction: Direction, visit: &mut Visit<'_>) -> Result<()> {
        let database = self.database()?;
        let below = database.map(|database| database.range(span, direction));
        let below = below.into_iter().flatten();
        layer::merge(self.layers(), below, span, direction, visit)
    }
}

fn closed() -> Error {
    Error::new(ErrorKind::Io, "the store is closed")
}

/// The least key above all that start with `prefix`, if there is one.
fn past_prefix(prefix: &[u8]) -> Option<Vec<u8>> {
    let last = prefix.iter().rposition(|&byte| byte != u8::MAX)?;
    let mut past = prefix[..=last].to_vec();
    past[last] += 1;
    Some(past)
}
