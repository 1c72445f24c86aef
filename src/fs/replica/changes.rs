//! Lists the changes that turn one snapshot into another.
//!
//! There are two passes over the inodes that may differ, both in the order of their numbers. The
//! first lists the changes to each inode's attributes and data. The second lists the changes to
//! directory entries, whose inodes all exist by then. The listing can stop anywhere, and resume
//! from a [`Position`], even in another process.

use std::cell::Cell;
use std::collections::{BTreeSet, VecDeque};
use std::ops::ControlFlow;
use std::time::Duration;

use libc::S_IFMT;
use serde::{Deserialize, Serialize};

use crate::error::Result;
use crate::format::codec;
use crate::format::ids::{Ino, SnapshotGeneration};
use crate::format::policy::PolicyKey;
use crate::format::segment::{Extent, ExtentKey};
use crate::format::stream::{Change, CloneSource, InodeAttributes, MAX_DATA_BYTES};
use crate::format::tree::{AttributeKey, EntryKey, Inode, ListingKey, SymlinkTargetKey};
use crate::fs::{Fs, InMemoryInode, xattr};
use crate::metadata::{ChangedRange, MetadataLookup, SnapshotPair, SnapshotReader};

/// A batch ends after this many steps, since it holds the index's lock. The unit tests use few, so
/// that they stop and resume at every kind of position.
const MAX_STEPS_PER_BATCH: usize = if cfg!(test) { 5 } else { 2048 };
/// A batch also ends once it has this many bytes of data. After a broken transfer, up to one batch
/// is sent again.
const MAX_BYTES_PER_BATCH: u64 = 4 << 20;
/// A batch also ends after this long, since a search for the source of a clone can be slow.
const MAX_TIME_PER_BATCH: Duration = Duration::from_millis(10);
/// How many entries of a directory one step lists.
const ENTRIES_PER_STEP: usize = if cfg!(test) { 2 } else { 128 };

/// A change between two snapshots.
pub(crate) enum FoundChange {
    Complete(Change),
    /// New data for the file and offset in the key, which has yet to be read from the extent.
    Data(ExtentKey, Extent),
}

/// How far a listing has come.
#[derive(Clone, Default, Serialize, Deserialize)]
struct Position {
    pass: Pass,
    /// The inodes with lower numbers are done, in this pass.
    ino: Ino,
    step: Step,
}

#[derive(Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
enum Pass {
    #[default]
    Contents,
    Names,
    Done,
}

/// What to list next about one inode.
#[derive(Clone, Default, Serialize, Deserialize)]
enum Step {
    #[default]
    Start,
    AttributesAfter(Vec<u8>),
    DataFrom(u64),
    /// The changed entries of a directory whose entries both snapshots have.
    EntriesAfter(Vec<u8>),
    /// All the entries of a directory whose entries only one snapshot has, from this cookie on.
    ListingFrom(u64),
    /// All the names of an inode that was removed and made anew.
    OwnNames,
}

/// Lists the changes between two snapshots, in batches.
pub(crate) struct ChangeFinder {
    from: Option<SnapshotGeneration>,
    to: Option<SnapshotGeneration>,
    /// The files that the receiver's copy of `from` may have in any state. They are listed whole.
    unreliable: BTreeSet<Ino>,
    /// The files that `to` lacks because their data was lost.
    omitted: BTreeSet<Ino>,
    position: Position,
    /// The next inodes that may differ, and the number at which the search for more continues.
    queue: VecDeque<Ino>,
    unsearched: Option<Ino>,
    /// The source of the latest clone, and that clone's offset. The next clone tends to come from
    /// the same file, at the same distance.
    last_clone: Cell<Option<(CloneSource, u64)>>,
}

/// One inode in both snapshots.
struct Versions<'a> {
    ino: Ino,
    /// The inode in the first snapshot, unless it is new or replaced.
    old: Option<(SnapshotReader<'a>, Inode)>,
    new: Option<(SnapshotReader<'a>, Inode)>,
    /// Whether the receiver must first remove what it has under this number.
    is_replaced: bool,
}

#[derive(Default)]
struct Batch {
    changes: Vec<FoundChange>,
    steps: usize,
    bytes: u64,
}

impl Batch {
    fn push(&mut self, change: Change) {
        self.changes.push(FoundChange::Complete(change));
    }

    fn push_entry(&mut self, key: EntryKey, ino: Option<Ino>) {
        self.push(Change::Entry {
            directory: key.directory,
            name: key.name.into(),
            ino,
        });
    }

    fn is_full(&self) -> bool {
        self.steps.max(self.changes.len()) >= MAX_STEPS_PER_BATCH
            || self.bytes >= MAX_BYTES_PER_BATCH
    }
}

impl ChangeFinder {
    /// Starts a listing for a receiver whose copy of `from` omits the files in
    /// `omitted_by_receiver`. `None` stands for a tree with no inodes.
    pub fn new(
        fs: &Fs,
        from: Option<SnapshotGeneration>,
        to: Option<SnapshotGeneration>,
        omitted_by_receiver: BTreeSet<Ino>,
    ) -> Result<Self> {
        let mut unreliable = fs.omitted_files(from)?;
        unreliable.extend(omitted_by_receiver);
        Ok(Self {
            from,
            to,
            unreliable,
            omitted: fs.omitted_files(to)?,
            position: Position::default(),
            queue: VecDeque::new(),
            unsearched: Some(Ino::default()),
            last_clone: Cell::default(),
        })
    }

    /// Returns where the listing is, for [`Self::resume_at`].
    pub fn position(&self) -> Vec<u8> {
        codec::encode(&self.position)
    }

    /// Skips what an earlier listing had covered. One that is not understood skips nothing, which
    /// is always safe.
    pub fn resume_at(&mut self, position: &[u8]) {
        self.position = codec::decode(position).unwrap_or_default();
        self.unsearched = Some(self.position.ino);
    }

    pub fn is_done(&self) -> bool {
        self.position.pass == Pass::Done
    }

    /// Returns the next changes, which may be none even though the listing is not done.
    pub fn next_batch(&mut self, fs: &Fs) -> Result<Vec<FoundChange>> {
        let view = fs.volume.metadata_view();
        let pair = SnapshotPair::new(view.index(), self.from, self.to)?;
        let mut batch = Batch::default();
        let env = fs.volume.env();
        let deadline = env.elapsed() + MAX_TIME_PER_BATCH;
        let is_full =
            |batch: &Batch| batch.is_full() || (batch.steps > 0 && env.elapsed() > deadline);
        while !self.is_done() && !is_full(&batch) {
            let Some(ino) = self.next_inode(&pair)? else {
                let pass = if self.position.pass == Pass::Contents {
                    Pass::Names
                } else {
                    Pass::Done
                };
                self.position = Position {
                    pass,
                    ..Position::default()
                };
                self.unsearched = Some(Ino::default());
                continue;
            };
            if ino != self.position.ino {
                (self.position.ino, self.position.step) = (ino, Step::Start);
            }
            let versions = self.load_versions(&pair, ino)?;
            while self.position.ino == ino && !is_full(&batch) {
                batch.steps += 1;
                match self.take_step(&pair, &versions, &mut batch)? {
                    Some(step) => self.position.step = step,
                    None => {
                        (self.position.ino, self.position.step) =
                            (Ino(ino.0.saturating_add(1)), Step::Start);
                        self.queue.pop_front();
                    }
                }
            }
        }
        Ok(batch.changes)
    }

    fn next_inode(&mut self, pair: &SnapshotPair) -> Result<Option<Ino>> {
        while let Some(first) = self.unsearched.filter(|_| self.queue.is_empty()) {
            let (mut found, next) = pair.next_changed_inodes(first)?;
            let searched = first..next.unwrap_or(Ino::FIRST_SNAPSHOT_INO).max(first);
            found.extend(
                self.unreliable
                    .range(searched.clone())
                    .chain(self.omitted.range(searched)),
            );
            (self.queue, self.unsearched) = (found.into_iter().collect(), next);
        }
        Ok(self.queue.front().copied())
    }

    fn load_versions<'a>(&self, pair: &SnapshotPair<'a>, ino: Ino) -> Result<Versions<'a>> {
        let load = |side: Option<SnapshotReader<'a>>| -> Result<_> {
            Ok(side.zip(side.map_or(Ok(None), |side| side.inode(ino))?))
        };
        let (old, new) = (load(pair.from)?, load(pair.to)?);
        let kind =
            |version: &Option<(_, Inode)>| version.as_ref().map(|(_, inode)| inode.mode & S_IFMT);
        let is_replaced =
            self.unreliable.contains(&ino) || (old.is_some() && kind(&old) != kind(&new));
        Ok(Versions {
            ino,
            old: old.filter(|_| !is_replaced),
            new,
            is_replaced,
        })
    }

    /// Adds the changes of the current step to `batch`. Returns the inode's next step, if it has
    /// one.
    fn take_step(
        &self,
        pair: &SnapshotPair,
        versions: &Versions,
        batch: &mut Batch,
    ) -> Result<Option<Step>> {
        let ino = versions.ino;
        match &self.position.step {
            Step::Start if self.position.pass == Pass::Names => versions.first_step_for_names(),
            Step::Start if self.omitted.contains(&ino) && versions.new.is_none() => {
                batch.push(Change::Omit(ino));
                Ok(None)
            }
            Step::Start => versions.list_inode(batch),
            Step::AttributesAfter(name) => versions.list_next_attribute(name, batch),
            &Step::DataFrom(offset) => self.list_next_range(pair, versions, offset, batch),
            Step::EntriesAfter(name) => versions.list_next_entry(pair, name, batch),
            &Step::ListingFrom(cookie) => versions.list_whole_directory(cookie, batch),
            Step::OwnNames => {
                if let Some((to, _)) = versions.new.as_ref().filter(|_| versions.is_replaced) {
                    to.directory_entries_for_inode(ino)?
                        .into_iter()
                        .for_each(|key| batch.push_entry(key, Some(ino)));
                }
                Ok(None)
            }
        }
    }

    fn list_next_range(
        &self,
        pair: &SnapshotPair,
        versions: &Versions,
        offset: u64,
        batch: &mut Batch,
    ) -> Result<Option<Step>> {
        let ino = versions.ino;
        if versions
            .each()
            .all(|(_, inode)| inode.filled == 0 || offset >= inode.size)
        {
            return Ok(None);
        }
        let (changed, mut next) = pair.compare_range(ino, offset, versions.old.is_none())?;
        match changed {
            None => {}
            Some(ChangedRange {
                range,
                extent: None,
            }) => batch.push(Change::Hole {
                ino,
                offset,
                len: range.end - offset,
            }),
            Some(ChangedRange {
                extent: Some(extent),
                ..
            }) => {
                let at = ExtentKey { ino, offset };
                let is_usable = |source: CloneSource| {
                    !(source.is_in_base && self.unreliable.contains(&source.ino))
                };
                let likely = self.last_clone.get().and_then(|(source, cloned_to)| {
                    let offset = (source.offset + offset).checked_sub(cloned_to)?;
                    Some(CloneSource { offset, ..source })
                });
                let len = match pair.find_clone_source(&at, extent, likely, is_usable)? {
                    Some((part, source)) if part.start == 0 => {
                        self.last_clone.set(Some((source, offset)));
                        batch.push(Change::Clone {
                            ino,
                            offset,
                            len: part.end,
                            source,
                        });
                        part.end
                    }
                    later => {
                        let len = later
                            .map_or(extent.len, |(part, _)| part.start)
                            .min(MAX_DATA_BYTES as u64);
                        batch
                            .changes
                            .push(FoundChange::Data(at, extent.slice(0..len)));
                        batch.bytes += len;
                        len
                    }
                };
                next = Some(offset + len);
            }
        }
        Ok(next.map(Step::DataFrom))
    }
}

/// Returns the attributes of `inode` in the form for a stream.
pub(super) fn attributes_of(
    snapshot: SnapshotReader,
    ino: Ino,
    inode: &Inode,
) -> Result<InodeAttributes> {
    let is_link = inode.mode & S_IFMT == libc::S_IFLNK;
    let link_target = is_link
        .then(|| snapshot.get(&SymlinkTargetKey { ino }))
        .transpose()?;
    Ok(InodeAttributes {
        mode: inode.mode,
        uid: inode.uid,
        gid: inode.gid,
        size: if inode.mode & S_IFMT == libc::S_IFREG {
            inode.size
        } else {
            0
        },
        device: inode.device,
        accessed: inode.accessed,
        modified: inode.modified,
        changed: inode.changed,
        born: inode.born,
        flags: inode.extras.flags,
        link_target: link_target.flatten().unwrap_or_default(),
    })
}

impl<'a> Versions<'a> {
    fn each(&self) -> impl Iterator<Item = &(SnapshotReader<'a>, Inode)> {
        self.old.iter().chain(&self.new)
    }

    /// Returns what `read` finds in the old version and in the new one.
    fn read_both<T>(
        &self,
        read: impl Fn(SnapshotReader<'a>, &Inode) -> Result<Option<T>>,
    ) -> Result<[Option<T>; 2]> {
        let read = |version: &Option<_>| {
            version
                .as_ref()
                .map_or(Ok(None), |(side, inode)| read(*side, inode))
        };
        Ok([read(&self.old)?, read(&self.new)?])
    }

    fn list_inode(&self, batch: &mut Batch) -> Result<Option<Step>> {
        let ino = self.ino;
        if self.is_replaced {
            batch.push(Change::Remove(ino));
        }
        let [old, new] = self.read_both(|side, inode| attributes_of(side, ino, inode).map(Some))?;
        let Some(new) = new else { return Ok(None) };
        if old.as_ref() != Some(&new) {
            batch.push(Change::Inode(ino, new));
        }
        let [old, new] = self.read_both(|side, inode| {
            let policy = inode
                .is_directory()
                .then(|| side.get(&PolicyKey { folder: ino }));
            Ok(policy.transpose()?.flatten())
        })?;
        if old != new {
            batch.push(Change::Policy(ino, new));
        }
        let has_attributes = self.each().any(|(_, inode)| inode.attributes > 0);
        Ok(Some(if has_attributes {
            Step::AttributesAfter(Vec::new())
        } else {
            Step::DataFrom(0)
        }))
    }

    fn list_next_attribute(&self, after: &[u8], batch: &mut Batch) -> Result<Option<Step>> {
        let in_snapshot = |side: SnapshotReader| self.ino.as_seen_in_snapshot(side.generation);
        let names = self.read_both(|side, _| {
            let mut next = None;
            let from = AttributeKey {
                ino: in_snapshot(side),
                name: after.to_vec(),
                part: u64::MAX,
            };
            MetadataLookup::scan(side.index, &from, |key, _| {
                next = Some(key.name);
                ControlFlow::Break(())
            })?;
            Ok(next)
        })?;
        let Some(name) = names.into_iter().flatten().min() else {
            return Ok(Some(Step::DataFrom(0)));
        };
        let [old, new] = self.read_both(|side, inode| {
            xattr::get(
                side.index,
                &InMemoryInode {
                    ino: in_snapshot(side),
                    inode: inode.clone(),
                },
                &name,
            )
        })?;
        batch.bytes += [&old, &new]
            .into_iter()
            .flatten()
            .map(|value| value.len() as u64)
            .sum::<u64>();
        if old != new {
            batch.push(Change::Attribute {
                ino: self.ino,
                name: name.clone().into(),
                value: new.map(Into::into),
            });
        }
        Ok(Some(Step::AttributesAfter(name)))
    }

    /// Returns the snapshots, old and new, that have the entries of this inode.
    fn snapshots_with_entries(&self) -> Result<[Option<SnapshotReader<'a>>; 2]> {
        self.read_both(|side, inode| {
            Ok((inode.is_directory() && side.has_entries_of(self.ino)?).then_some(side))
        })
    }

    fn first_step_for_names(&self) -> Result<Option<Step>> {
        Ok(match self.snapshots_with_entries()? {
            [Some(_), Some(_)] => Some(Step::EntriesAfter(Vec::new())),
            [None, None] => self.is_replaced.then_some(Step::OwnNames),
            _ => Some(Step::ListingFrom(0)),
        })
    }

    fn list_next_entry(
        &self,
        pair: &SnapshotPair,
        after: &[u8],
        batch: &mut Batch,
    ) -> Result<Option<Step>> {
        let Some(key) = pair.next_changed_entry(&EntryKey {
            directory: self.ino,
            name: after.to_vec(),
        })?
        else {
            return Ok(None);
        };
        let [old, new] = self.read_both(|side, _| Ok(side.get(&key)?.map(|entry| entry.ino)))?;
        let next = Step::EntriesAfter(key.name.clone());
        if old != new {
            batch.push_entry(key, new);
        }
        Ok(Some(next))
    }

    /// Lists the next entries as added if the new snapshot has them, and otherwise as removed.
    fn list_whole_directory(&self, cookie: u64, batch: &mut Batch) -> Result<Option<Step>> {
        let [old, new] = self.snapshots_with_entries()?;
        let directory = self.ino;
        let mut next = Step::OwnNames;
        let mut left = ENTRIES_PER_STEP;
        if let Some(side) = new.or(old) {
            side.scan_directory(&ListingKey { directory, cookie }, &mut |cookie, listed| {
                if left == 0 {
                    next = Step::ListingFrom(cookie);
                    return ControlFlow::Break(());
                }
                left -= 1;
                batch.push_entry(
                    EntryKey {
                        directory,
                        name: listed.name,
                    },
                    new.map(|_| listed.ino),
                );
                ControlFlow::Continue(())
            })?;
        }
        Ok(Some(next))
    }
}
