//! A thread panics. Its callers get an error, no lock stays held, and the store stays whole.

use std::io;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use super::*;
use crate::disk::simulated::SimDisk;
use crate::disk::{Dir, DirEntry, FileName, Space};
use crate::format::ids::{Home, Ino};
use crate::lrc::Shape;
use crate::shards::Threading;

const FILE: Ino = Ino(7);
const LEN: usize = 1 << 20;

/// A disk whose calls panic while it is armed.
struct Panicky {
    disk: SimDisk,
    armed: AtomicBool,
}

macro_rules! panic_or_forward {
    ($($name:ident($($argument:ident: $kind:ty),*) -> $output:ty;)*) => {$(
        fn $name(&self, $($argument: $kind),*) -> $output {
            assert!(!self.armed.load(SeqCst), "a planted bug");
            self.disk.$name($($argument),*)
        }
    )*};
}

impl Disk for Panicky {
    panic_or_forward! {
        attach() -> io::Result<()>;
        detach() -> ();
        home() -> io::Result<Home>;
        make() -> io::Result<()>;
        check() -> io::Result<()>;
        space() -> io::Result<Space>;
        list(dir: Dir) -> io::Result<Vec<DirEntry>>;
        len(file: &FileName) -> io::Result<u64>;
        read(file: &FileName, offset: u64, buffer: &mut [u8]) -> io::Result<usize>;
        evict(file: &FileName) -> ();
        create(file: &FileName) -> io::Result<()>;
        write(file: &FileName, offset: u64, bytes: &[u8]) -> io::Result<()>;
        allocate(file: &FileName, offset: u64, len: u64) -> io::Result<()>;
        truncate(file: &FileName, len: u64) -> io::Result<()>;
        sync(file: &FileName) -> io::Result<()>;
        sync_dir(dir: Dir) -> io::Result<()>;
        rename(from: &FileName, to: &FileName) -> io::Result<()>;
        remove(file: &FileName) -> io::Result<()>;
    }

    fn read_cached(&self, _: &FileName, _: u64, _: &mut [u8]) -> bool {
        false
    }
}

/// A store with real threads, in which `FILE` holds ones.
struct Rig {
    disks: Vec<Arc<Panicky>>,
    env: Env,
}

impl Rig {
    fn places(&self) -> Vec<Place> {
        let place = |(at, disk): (usize, &Arc<Panicky>)| Place {
            path: at.to_string().into(),
            disk: disk.clone(),
        };
        self.disks.iter().enumerate().map(place).collect()
    }

    fn open(&self) -> Arc<Volume> {
        let setup = Setup {
            places: self.places(),
            store: None,
            index: None,
            access: Access::ReadWrite,
            env: self.env.clone(),
        };
        Volume::open(setup).unwrap()
    }

    fn arm(&self, disks: std::ops::Range<usize>, armed: bool) {
        (self.disks[disks].iter()).for_each(|disk| disk.armed.store(armed, SeqCst));
    }
}

/// Runs `body`, which must end, and then opens the store afresh. `FILE` must hold `wanted`.
fn leaves(wanted: u8, body: fn(&Rig, &Volume)) {
    let (done, ended) = std::sync::mpsc::channel();
    std::thread::spawn(move || {
        let disk = |seed| {
            let (disk, armed) = (SimDisk::new(seed), false.into());
            Arc::new(Panicky { disk, armed })
        };
        let (disks, mut env) = ((0..12).map(disk).collect(), Env::simulated(1));
        env.threading = Threading::Lanes;
        let rig = Rig { disks, env };
        let code = Code::build(Shape::DEFAULT, 1).unwrap();
        Volume::create(&rig.places(), &code, (0, 0), &rig.env).unwrap();
        let volume = rig.open();
        save(&volume, 1).unwrap();
        volume.close().unwrap();

        let volume = rig.open();
        body(&rig, &volume);
        drop(volume.close());
        let volume = rig.open();
        done.send(holds(&volume, wanted)).unwrap();
    });
    assert_eq!(ended.recv_timeout(Duration::from_secs(90)), Ok(true));
}

fn write(volume: &Volume, byte: u8) -> Result<()> {
    volume.write(FILE, 0, &vec![byte; LEN], |_, _| Ok(()))
}

fn save(volume: &Volume, byte: u8) -> Result<()> {
    write(volume, byte).and_then(|()| volume.commit())
}

fn holds(volume: &Volume, byte: u8) -> bool {
    let mut found = vec![0; LEN];
    volume.read(FILE, 0, &mut found).is_ok() && found == vec![byte; LEN]
}

fn assert_panics<T>(body: impl FnOnce() -> Result<T>) {
    assert!(catch_unwind(AssertUnwindSafe(body)).is_err());
}

#[test]
fn a_panic_in_a_transaction_undoes_it() {
    leaves(1, |_, volume| {
        assert_panics::<()>(|| volume.write(FILE, 0, &vec![2; LEN], |_, _| panic!("planted")));
        assert_panics::<()>(|| {
            volume.update(Need::Nothing, |txn| {
                txn.punch(FILE, 0..LEN as u64)?;
                panic!("planted")
            })
        });
        assert!(holds(volume, 1));
        save(volume, 1).unwrap();
    });
}

#[test]
fn a_panic_on_a_disks_thread_takes_that_disk_out_until_it_rejoins() {
    leaves(2, |rig, volume| {
        rig.arm(0..2, true);
        assert!(holds(volume, 1));
        save(volume, 2).unwrap();
        assert_eq!(volume.shards.serving().len(), 10);
        rig.arm(0..2, false);
        let returned = volume.readmit(Readmit::Returned).unwrap();
        assert_eq!(returned, [Shard(0), Shard(1)]);
    });
}

#[test]
fn panics_on_every_disk_fail_reads_and_commits() {
    leaves(1, |rig, volume| {
        rig.arm(0..12, true);
        assert!(volume.read(FILE, 0, &mut vec![0; LEN]).is_err());
        assert!(save(volume, 2).is_err());
        drop(volume.close());
        rig.arm(0..12, false);
    });
}

#[test]
fn a_panic_in_a_commit_stops_all_writing_and_keeps_the_last_commit() {
    leaves(1, |_, volume| {
        write(volume, 2).unwrap();
        assert_panics::<()>(|| {
            let _as_a_commit_does = (volume.commits.lock(), Tripwire(volume));
            panic!("planted")
        });
        assert!(volume.commit().is_err() && write(volume, 3).is_err());
        assert!(holds(volume, 2));
        assert!(volume.survey().unwrap().failure.is_some());
    });
}

#[test]
fn a_panic_in_a_scrub_leaves_its_segment_free_for_the_next() {
    leaves(2, |_, volume| {
        let (segment, how) = (volume.segments()[0].id, Mend::Scrub { repair: true });
        assert_panics(|| volume.mend(segment, how, &mut |_| panic!("planted")));
        let mended = volume.mend(segment, how, &mut |_| Ok(())).unwrap();
        assert!(mended.damaged.is_empty() && !mended.read.is_empty());
        save(volume, 2).unwrap();
    });
}
