//! Creating, opening and closing a store.

use std::collections::BTreeMap;
use std::ops::ControlFlow::Continue;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::Ordering;

use parking_lot::{Mutex, RwLock};

use super::admit::Look;
use super::{Access, Env, Lookup, Place, Setup, Volume, txn};
use crate::disk::{Dir, Disk};
use crate::error::{Error, ErrorKind, Result};
use crate::format::codec::{self, malformed};
use crate::format::ids::{DiskId, Epoch, Ino, Position, SegmentId, Shard, StoreId};
use crate::format::key::{Key, is_derived};
use crate::format::label::{Label, State};
use crate::format::record::ChangesWriter;
use crate::format::roster::{ErrorsKey, LayoutId, Member, Roster, StoredLayout};
use crate::format::segment::{ExtentKey, LiveKey, SegmentKey, StagedKey};
use crate::format::tree::{Counters, CountersKey, EntryKey, Inode, InodeKey};
use crate::index::Index;
use crate::journal::{self, Journal};
use crate::lrc::Code;
use crate::shards::{
    Batch, Drive, Finding, Identity, Lane, Members, PROBE_PATIENCE, Shards, Standing,
    WRITE_PATIENCE, fill_reserve, probe_all, write_label, write_state,
};
use crate::stripe::{Reader, Segment, Segments, Tail, Writer};

/// Lets go of the disks when dropped, unless it has been emptied.
struct Attached(Vec<Arc<Drive>>);

impl Attached {
    fn new(places: &[Place], env: &Env) -> Self {
        let drive =
            |place: &Place| Drive::new(place.path.clone(), place.disk.clone(), env.threading);
        Self(places.iter().map(drive).collect())
    }
}

impl Drop for Attached {
    fn drop(&mut self) {
        let mut batch = Batch::default();
        for drive in self.0.iter().filter(|d| d.longest_stall() < PROBE_PATIENCE) {
            batch.start((), drive, Lane::Upkeep, |disk| {
                disk.detach();
                Ok(())
            });
        }
        batch.finish(PROBE_PATIENCE).for_each(drop);
    }
}

impl Volume {
    /// Makes a store with an empty root directory that `owner`, a user and a group, owns.
    pub fn create(places: &[Place], code: &Code, owner: (u32, u32), env: &Env) -> Result<StoreId> {
        assert_eq!(places.len(), code.n(), "a store has a disk for each shard");
        let id = u128::from(env.random()) << 64 | u128::from(env.random());
        let (store, drives) = (StoreId(id.to_le_bytes()), Attached::new(places, env));
        let failed = |drive: &Drive, error| Error::io(format!("set up {:?}", drive.path), &error);
        let mut members = Vec::new();
        for (shard, drive) in (0..).map(Shard).zip(&drives.0) {
            let make = |disk: &dyn Disk| disk.make().and_then(|()| disk.home());
            let home = drive.call(Lane::Upkeep, WRITE_PATIENCE, make);
            members.push(Member {
                shard,
                disk: DiskId(env.random()),
                home: home.map_err(|error| failed(drive, error))?,
                path: drive.path.as_os_str().as_bytes().to_vec().into(),
                dead: false,
                successor: None,
                former_paths: Vec::new(),
            });
        }
        let shards = members.iter().map(|member| member.shard).collect();
        let layouts = vec![StoredLayout::new(LayoutId(0), code, shards)];
        let roster = Roster {
            members,
            layouts,
            planned: None,
        };
        let (number, nonce, sequence) = (1, env.random(), 1);
        let epoch = Epoch { number, nonce };
        let start = Position { epoch, sequence };
        let root = root_record(owner, env);
        let files = Arc::new(Journal::first_files(
            store,
            start,
            roster.clone(),
            root.body(),
        ));

        let mut batch = Batch::default();
        for (&Member { shard, disk, .. }, drive) in roster.members.iter().zip(&drives.0) {
            let (label, files) = (Label { store, disk, shard }, files.clone());
            let (promises, closed) = (vec![epoch], Some(start));
            batch.start(drive, drive, Lane::Upkeep, move |disk| {
                for (file, bytes) in &*files {
                    disk.create(file)?;
                    disk.write(file, 0, bytes)?;
                    disk.sync(file)?;
                }
                disk.sync_dir(Dir::Meta)?;
                write_state(disk, &label, &State { promises, closed })?;
                write_label(disk, &label)?;
                fill_reserve(disk)
            });
        }
        let results: Vec<_> = batch.finish(4 * WRITE_PATIENCE).collect();
        for (drive, result) in results {
            result.map_err(|error| failed(drive, error))?;
        }
        Ok(store)
    }

    pub fn open(setup: Setup) -> Result<Arc<Self>> {
        let mut attached = Attached::new(&setup.places, &setup.env);
        let drives = attached.0.clone();
        let findings = probe_all(&drives.iter().map(|d| (d.clone(), true)).collect::<Vec<_>>());
        let store = which_store(setup.store, &findings)?;
        let found: Vec<_> = drives.iter().zip(&findings).collect();
        let witnesses = journal::witnesses(store, &found);
        let recovered = journal::recover(store, &found, &witnesses)?;
        let members = Members::new(recovered.header.roster.clone())?;
        let shards = Arc::new(Shards::new(store, members, drives));
        let journal = Journal::new(shards.clone(), recovered);
        let look = Look::new(&shards, &journal, findings, &witnesses);

        let tail = Arc::<Tail>::default();
        let index = open_index(setup.index.as_deref(), store, &journal, &tail)?;
        let segments = Arc::<Segments>::default();
        let volume = Self {
            reader: Reader::new(shards.clone(), segments.clone(), tail.clone()),
            writer: Mutex::new(Writer::new(shards.clone(), segments.clone(), tail.clone())),
            index: RwLock::new(index),
            env: setup.env,
            access: setup.access,
            shards,
            segments,
            journal,
            tail,
            commits: Mutex::default(),
            changes: 0.into(),
            committed: 0.into(),
            emptied: Mutex::default(),
            gauge: Mutex::default(),
            schedule: Mutex::default(),
            tend_bell: Default::default(),
            looking: Mutex::default(),
            mending: Default::default(),
            compacting: Mutex::default(),
            small_writes: Mutex::default(),
            failure: Default::default(),
            closed: false.into(),
        };
        let end = volume.journal.end();
        if let Err(error) = volume.load_tables().and_then(|()| volume.start(look)) {
            volume.close_index(volume.journal.end() == end && error.kind() != ErrorKind::Damaged);
            return Err(error);
        }
        attached.0.clear();
        Ok(Arc::new(volume))
    }

    /// The members of the store that `places` hold, without opening it.
    pub(super) fn roster_on(places: &[Place], env: &Env) -> Result<Roster> {
        let attached = Attached::new(places, env);
        let drives = &attached.0;
        let findings = probe_all(&drives.iter().map(|d| (d.clone(), true)).collect::<Vec<_>>());
        let store = which_store(None, &findings)?;
        let found: Vec<_> = drives.iter().zip(&findings).collect();
        let witnesses = journal::witnesses(store, &found);
        Ok(journal::recover(store, &found, &witnesses)?.header.roster)
    }

    fn load_tables(&self) -> Result<()> {
        let (view, members) = (self.view(), self.shards.members());
        let (mut records, mut errors) = (Vec::new(), BTreeMap::new());
        view.scan_all(&SegmentKey::default(), |key, record| {
            records.push((key.segment, record));
            Continue(())
        })?;
        view.scan_all(&ErrorsKey::default(), |key, counts| {
            errors.insert(Shard(key.shard as u16), counts);
            Continue(())
        })?;
        self.shards.load_errors(errors);
        for (id, record) in records {
            let segment = Segment::new(self.shards.store, id, record, &members)?;
            self.segments.insert(segment, false);
        }
        Ok(())
    }

    /// Begins an epoch, if the store is opened for writing and enough of it is there.
    fn start(&self, look: Look) -> Result<()> {
        if self.is_read_only() {
            return Ok(());
        }
        let present = look.present();
        let members = self.shards.members();
        let (force, accept_loss) = match self.access {
            Access::AcceptLoss { force } => (force, true),
            access => (access == Access::Force, false),
        };
        let gives_up = (force && !members.are_majority(&present))
            || (accept_loss && members.are_majority(&present) && !members.decode(&present));
        let mut roster = members.roster.clone();
        for (member, seen) in roster.members.iter_mut().zip(&look.members) {
            match &seen.place {
                Some((drive, finding)) if seen.standing == Standing::Present => {
                    member.welcome(finding.label().map_or(member.disk, |label| label.disk));
                    if member.is_moving_to(&drive.path) {
                        // The old disk is back where its successor was to be.
                        member.successor = None;
                    }
                    member.path = drive.path.as_os_str().as_bytes().to_vec().into();
                    member.home = finding.home.unwrap_or(member.home);
                }
                _ if gives_up => {
                    (member.disk, member.dead) = (DiskId(self.env.random()), true);
                    member.successor = None;
                }
                _ => {}
            }
        }
        self.shards.set_members(Members::new(roster)?);
        self.require_enough(&present)?;
        if !accept_loss {
            self.require_pieces()?;
        }

        let newcomers = look.newcomers(&self.shards, |seen| seen.standing == Standing::Present);
        let enough = || self.require_enough(&self.shards.serving());
        (self.journal).begin_epoch(&newcomers, self.env.random(), enough)?;
        self.writer.lock().begin_epoch(self.journal.end().epoch);
        self.sweep(&self.shards.in_service());
        let every_segment = self.segments.all().into_iter().map(|segment| segment.id);
        self.emptied.lock().extend(every_segment);
        self.note_activity();
        self.unstage()
    }

    /// Commits what is left, and lets go of the disks and the index.
    pub fn close(&self) -> Result<()> {
        let _quiet = (
            self.looking.lock(),
            self.mending.each_ref().map(Mutex::lock),
        );
        if self.closed.load(Ordering::SeqCst) {
            return Ok(());
        }
        let result = match self.is_read_only() {
            true => Ok(()),
            false => self.close_journal(),
        };
        self.closed.store(true, Ordering::SeqCst);
        let is_committed =
            self.changes.load(Ordering::SeqCst) == self.committed.load(Ordering::SeqCst);
        self.close_index(result.is_ok() && is_committed);
        for tenure in self.shards.in_service() {
            drop(tenure.drive.drain(WRITE_PATIENCE));
        }
        drop(Attached(self.shards.drives()));
        // With nothing left to write, disks that have gone are no failure of the unmount.
        result.or_else(|error| match error.kind() {
            ErrorKind::Lost | ErrorKind::NoMajority if is_committed => Ok(()),
            _ => Err(error),
        })
    }

    fn close_journal(&self) -> Result<()> {
        self.close_segment()?;
        self.checkpoint_if_due(false);
        self.journal.close()
    }

    /// An index that is not sealed costs the next opening a rebuild, and nothing else.
    fn close_index(&self, matches_journal: bool) {
        let stamp = stamp(self.shards.store, &self.journal);
        let mut index = self.index.write();
        if !matches_journal || !self.tail.staged.read().is_empty() {
            index.close();
        } else if let Err(error) = index.seal(&stamp) {
            log::warn!("the index will be rebuilt at the next mount: {error}");
        }
    }
}

fn root_record((uid, gid): (u32, u32), env: &Env) -> ChangesWriter {
    let (now, ino) = (env.now(), Ino::ROOT);
    let root = Inode {
        mode: libc::S_IFDIR | 0o755,
        uid,
        gid,
        links: 2,
        accessed: now,
        modified: now,
        changed: now,
        born: now,
        parent: ino,
        next_cookie: 3,
        ..Inode::default()
    };
    let (next_ino, inodes) = (2, 1);
    let counters = codec::encode(&Counters { next_ino, inodes });
    let mut record = ChangesWriter::default();
    record.push(&CountersKey {}.encode(), Some(&counters));
    record.push(&InodeKey { ino }.encode(), Some(&codec::encode(&root)));
    record
}

fn which_store(named: Option<StoreId>, findings: &[Finding]) -> Result<StoreId> {
    let locked = findings.iter().filter(|f| f.identity == Identity::Locked);
    let (locked, mut labels) = (locked.count(), BTreeMap::<StoreId, usize>::new());
    for finding in findings {
        if let Identity::Labelled {
            label: Label { store, .. },
            ..
        }
        | Identity::Newer { store, .. } = &finding.identity
        {
            *labels.entry(*store).or_default() += 1;
        }
    }
    if locked > 0 && locked >= labels.values().sum() {
        let message = "another process has this store's disks open. Unmount it there first";
        return Err(Error::new(ErrorKind::InUse, message));
    }
    let commonest = labels.iter().max_by_key(|(_, count)| **count);
    let store = named.or(commonest.map(|(&store, _)| store));
    let store = store.ok_or_else(|| {
        let message = "none of the store's disks is present. Mount them, or correct lrcfs.toml";
        Error::new(ErrorKind::Lost, message)
    })?;
    for finding in findings {
        if let Identity::Newer { store: own, needs } = &finding.identity
            && *own == store
        {
            let message =
                format!("the store needs {needs}, which this lrcfs lacks. Use a newer one");
            return Err(Error::new(ErrorKind::Unsupported, message));
        }
    }
    Ok(store)
}

fn stamp(store: StoreId, journal: &Journal) -> Vec<u8> {
    codec::encode(&(store, journal.end()))
}

fn open_index(dir: Option<&Path>, store: StoreId, journal: &Journal, tail: &Tail) -> Result<Index> {
    if let Some(index) = dir.and_then(|dir| Index::trusted(dir, &stamp(store, journal))) {
        return Ok(index);
    }
    log::debug!("rebuilding the index from the shards");
    let (mut index, mut live) = (Index::empty(dir), BTreeMap::<SegmentId, u64>::new());
    let mut extents_end = ExtentKey::default();
    journal.replay(&mut |key, value| {
        match key[0] {
            _ if is_derived(key) => return Ok(()),
            StagedKey::TAG => {
                let (key, bytes) = txn::decode::<StagedKey>(key, value)?;
                let at = (key.segment, key.address);
                tail.staged.write().insert(at, bytes.into_vec());
                return Ok(());
            }
            EntryKey::TAG => {
                let (key, entry) = txn::decode::<EntryKey>(key, value)?;
                let (key, listed) = entry.listed(key);
                index.load(key.encode(), codec::encode(&listed))?;
            }
            ExtentKey::TAG => {
                let (key, extent) = txn::decode::<ExtentKey>(key, value)?;
                if !extent.is_plausible(key.offset) || key < extents_end {
                    return Err(malformed("an extent"));
                }
                (extents_end.ino, extents_end.offset) = (key.ino, key.offset + extent.len);
                index.load(extent.use_key(&key).encode(), codec::encode(&extent.len))?;
                for segment in [extent.segment, SegmentId::default()] {
                    let sum = live.entry(segment).or_default();
                    *sum = sum.saturating_add(extent.len);
                }
            }
            _ => {}
        }
        index.load(key.to_vec(), value.to_vec())
    })?;
    for (segment, bytes) in live {
        index.load(LiveKey { segment }.encode(), codec::encode(&bytes))?;
    }
    Ok(index)
}
