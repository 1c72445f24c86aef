//! A checkpoint on disks that have no room for it beside the files that it replaces.
//!
//! Every disk has the metadata, so they can take turns. Each in turn gives up its old files and
//! gets the new ones, while every other has a whole chain of its own, old or new. This is the way
//! out for a store whose disks another program has filled, or whose journal has.

use std::io;
use std::slice;
use std::sync::Arc;
use std::sync::atomic::Ordering;

use super::chain::{Chain, MetaFile, listed_bytes};
use super::checkpoint::Between;
use super::writer::{Files, Head, Journal};
use crate::disk::{Dir, DirEntry, Disk, FileName};
use crate::error::Result;
use crate::format::block::BLOCK;
use crate::format::ids::{Position, StoreId};
use crate::format::names::{MetaName, RESERVES, UNFINISHED};
use crate::shards::{Calls, Lane, Service, WRITE_PATIENCE, Writes};

/// What a disk needs besides the chain to begin an epoch: its state, and a journal file's header.
const SPARE: u64 = 8 * BLOCK as u64;

/// The room on one disk, and what is in its `meta/`.
struct Stock {
    service: Arc<Service>,
    /// With the reserve, which any write of metadata may take.
    free: u64,
    listing: Vec<DirEntry>,
}

impl Stock {
    /// The room that being given `files` takes. Each is written beside any copy that is there.
    fn cost(&self, store: StoreId, files: &[MetaFile]) -> u64 {
        let (mut taken, mut most) = (0, 0);
        for file in files {
            most = (taken + file.bytes()).max(most);
            let held = listed_bytes(store, file.name, &self.listing).unwrap_or(0);
            taken += file.bytes().saturating_sub(held);
        }
        most + SPARE
    }
}

/// Whether a checkpoint at `start` makes this entry of `meta/` useless.
fn is_replaced(store: StoreId, entry: &DirEntry, start: Position) -> bool {
    let draft = entry.name.strip_suffix(UNFINISHED);
    let name = MetaName::parse(draft.unwrap_or(&entry.name), store);
    name.is_some_and(|name| draft.is_some() || name.start < start)
}

impl Journal {
    /// As [`checkpoint`](Self::checkpoint). Fails with nothing removed if too few disks would fit it.
    pub fn checkpoint_in_turns(&self, _: &Files, between: Between) -> Result<()> {
        let (old, name) = self.start_after_checkpoint()?;
        self.turns.fetch_add(1, Ordering::SeqCst);
        let services = self.shards.in_service();
        let file = self.take_turns((&old, name), None, &services, between);
        let chain = file.map(|file| self.adopt_checkpoint(&mut self.head.lock(), file));
        self.turns.fetch_add(1, Ordering::SeqCst);
        self.trim(&chain?, &services);
        Ok(())
    }

    /// Runs `list`, and says whether disks in service may have lacked files on purpose meanwhile.
    pub fn notice_turns<T>(&self, list: impl FnOnce() -> T) -> (T, bool) {
        let before = self.turns.load(Ordering::SeqCst);
        let listed = list();
        let after = self.turns.load(Ordering::SeqCst);
        (listed, before != after || before % 2 == 1)
    }

    /// Before an epoch: if some disk has no room for the files that it `lacks`, gives each disk the
    /// shortest chain there is instead. Returns whether it did.
    pub(super) fn shorten_if_cramped(
        &self,
        head: &mut Head,
        lacks: &[(Arc<Service>, Vec<MetaName>)],
    ) -> bool {
        let services: Vec<_> = lacks.iter().map(|(service, _)| service.clone()).collect();
        let is_cramped = |stock: &Stock| {
            let its = lacks.iter().filter(|it| Arc::ptr_eq(&it.0, &stock.service));
            let lacked = |file: &MetaFile| its.clone().any(|it| it.1.contains(&file.name));
            let files: Vec<_> = head.chain.files().filter(lacked).collect();
            stock.free < stock.cost(self.shards.store, &files)
        };
        if !self.take_stock(&services).iter().any(is_cramped) {
            return false;
        }
        let (old, name) = head.chain.before_last_file();
        let last = Some(head.last_file());
        let file = self.take_turns((&old, name), last, &services, &mut || Ok(()));
        file.map(|file| self.adopt_checkpoint(head, file))
            .inspect_err(|error| log::debug!("the metadata cannot be shortened: {error}"))
            .is_ok()
    }

    /// Makes room on a disk that returns with files which `chain` has replaced, if it needs that.
    pub(super) fn make_room_for(&self, chain: &Chain, services: &[Arc<Service>]) {
        let files: Vec<_> = chain.files().collect();
        for stock in self.take_stock(services) {
            if stock.free < stock.cost(self.shards.store, &files) {
                self.remove_replaced(&stock, chain.checkpoint.name.start);
            }
        }
    }

    /// Gives each of `services` the checkpoint, after the journal file `last`, or takes it out.
    fn take_turns(
        &self,
        (old, name): (&Chain, MetaName),
        last: Option<MetaFile>,
        services: &[Arc<Service>],
        between: Between,
    ) -> Result<MetaFile> {
        let (store, mut exists) = (self.shards.store, old.checkpoint.name == name);
        let file = match exists {
            true => old.checkpoint,
            false => self.write_checkpoint(&self.copies(), (old, name), &[], between)?,
        };
        let files: Vec<_> = last.into_iter().chain([file]).collect();
        let mut stocks = self.take_stock(services);
        stocks.retain(|stock| {
            let replaced = stock
                .listing
                .iter()
                .filter(|it| is_replaced(store, it, name.start));
            stock.free + replaced.map(|it| it.allocated).sum::<u64>() >= stock.cost(store, &files)
        });
        let has_turn = |it: &Arc<Service>| stocks.iter().any(|own| Arc::ptr_eq(&own.service, it));
        let left_out: Vec<_> = services.iter().filter(|it| !has_turn(it)).collect();
        let (pool, fitting) = (self.shards.pool(), stocks.iter());
        let fitting: Vec<_> = fitting.map(|stock| stock.service.shard()).collect();
        if let Some(full) = left_out.first()
            && !pool.takes_commits(&fitting)
        {
            return Err(full.no_room());
        }
        // The disks that hold least go first, since the newest records may be on few.
        stocks.sort_by_key(|it| {
            old.files()
                .filter(|f| f.is_whole_in(store, &it.listing))
                .count()
        });
        for stock in &stocks {
            let source = (!exists).then_some(old);
            match self.take_turn(stock, source, last, file, between) {
                Ok(()) => exists |= stock.service.is_live(),
                Err(error) if !exists => return Err(error),
                Err(error) => stock.service.end(&interrupted(&error)),
            }
        }
        if !exists {
            return Err(services[0].no_room());
        }
        (left_out.iter()).for_each(|service| service.end(&io::ErrorKind::StorageFull.into()));
        Ok(file)
    }

    /// The checkpoint is merged from `source`, or else copied from a disk that has had its turn.
    fn take_turn(
        &self,
        stock: &Stock,
        source: Option<&Chain>,
        last: Option<MetaFile>,
        file: MetaFile,
        between: Between,
    ) -> Result<()> {
        let (service, mut others) = (&stock.service, self.copies());
        let files: Vec<_> = last.into_iter().chain([file]).collect();
        if stock.free < stock.cost(self.shards.store, &files) {
            // Nothing is removed before the other disks have shown that they can make up for it.
            others.drives.retain(|it| !Arc::ptr_eq(it, &service.drive));
            if let Some(old) = source {
                self.write_checkpoint(&others, (old, file.name), &[], between)?;
            }
            self.remove_replaced(stock, file.name.start);
        }
        let lacks = [(service.clone(), files.iter().map(|it| it.name).collect())];
        let written = (last.iter()).try_for_each(|&last| self.hand_over(last, None, &lacks));
        let written = written.and_then(|()| match source {
            Some(old) => {
                let (plan, services) = ((old, file.name), slice::from_ref(service));
                (self.write_checkpoint(&others, plan, services, &mut || Ok(()))).map(drop)
            }
            None => self.hand_over(file, None, &lacks),
        });
        written.inspect_err(|error| service.end(&interrupted(error)))
    }

    fn take_stock(&self, services: &[Arc<Service>]) -> Vec<Stock> {
        let mut calls = Calls::default();
        for service in services.iter().filter(|service| service.is_live()) {
            let look = |disk: &dyn Disk| Ok((disk.space()?, disk.list(Dir::Meta)?));
            calls.start(service.clone(), &service.drive, Lane::Upkeep, look);
        }
        let stock = |(service, found): (Arc<Service>, io::Result<_>)| {
            let (space, listing): (crate::disk::Space, Vec<DirEntry>) = found.ok()?;
            let reserves = listing.iter().filter(|it| RESERVES.contains(&&*it.name));
            let free = match (space.free_files).saturating_add(reserves.clone().count() as u64) {
                0..3 => 0,
                _ => space.free + reserves.map(|it| it.allocated).sum::<u64>(),
            };
            Some(Stock {
                service,
                free,
                listing,
            })
        };
        calls.finish(WRITE_PATIENCE).filter_map(stock).collect()
    }

    fn remove_replaced(&self, stock: &Stock, start: Position) {
        let replaced = stock.listing.iter();
        let replaced = replaced.filter(|entry| is_replaced(self.shards.store, entry, start));
        let files: Vec<_> = (replaced.map(|it| FileName::new(Dir::Meta, &it.name))).collect();
        Writes::each(slice::from_ref(&stock.service), Lane::Upkeep, move |disk| {
            files.iter().try_for_each(|file| disk.remove(file))?;
            // Some filesystems give the room back only once the removal is durable.
            disk.sync_dir(Dir::Meta)
        });
    }
}

/// Takes a disk out for a cause that is not its own.
fn interrupted(cause: &crate::error::Error) -> io::Error {
    io::Error::new(io::ErrorKind::Interrupted, cause.to_string())
}
