//! The verbs and the healer, on simulated disks.

mod healing;
mod replace;
mod verbs;

use std::sync::Arc;

use rand::{Rng, SeedableRng};

use super::{Health, Observer, Progress, Status, StatusReport, Verb, Workshop};
use crate::disk::simulated::SimDisk;
use crate::disk::{Dir, Disk};
use crate::error::Result;
use crate::format::ids::Ino;
use crate::fs::{Fs, NewNode, Writer};
use crate::lrc::{Code, Shape};
use crate::volume::{Access, Env, Place, Setup, Volume};

/// Each is written in an opening of its own, and so lies in a segment of its own.
const FILES: [(&str, usize); 3] = [("a", 3 << 20), ("b", 3 << 20), ("c", 3 << 20)];

/// A store of the default shape that holds [`FILES`].
struct Rig {
    pub disks: Vec<Arc<SimDisk>>,
    env: Env,
}

impl Rig {
    pub fn new() -> Self {
        let rig = Self {
            disks: (0..12).map(|seed| Arc::new(SimDisk::new(seed))).collect(),
            env: Env::simulated(1),
        };
        let code = Code::build(Shape::DEFAULT, 1).unwrap();
        Volume::create(&rig.places(), &code, (0, 0), &rig.env).unwrap();
        for (name, len) in FILES {
            rig.with(Access::ReadWrite, |shop| {
                put(shop, name, &contents(name, len))
            });
        }
        rig
    }

    fn places(&self) -> Vec<Place> {
        let place = |(at, disk): (usize, &Arc<SimDisk>)| Place {
            path: format!("shard-{at:02}").into(),
            disk: Arc::clone(disk) as Arc<dyn Disk>,
        };
        self.disks.iter().enumerate().map(place).collect()
    }

    pub fn open(&self, access: Access) -> Workshop {
        let setup = Setup {
            places: self.places(),
            store: None,
            index: None,
            access,
            env: self.env.clone(),
        };
        let volume = Volume::open(setup).unwrap();
        let fs = Arc::new(Fs::new(Arc::clone(&volume)).unwrap());
        Workshop::new(volume, fs, "/my store".into(), None)
    }

    pub fn with<T>(&self, access: Access, body: impl FnOnce(&Workshop) -> T) -> T {
        let shop = self.open(access);
        let outcome = body(&shop);
        shop.volume.close().unwrap();
        outcome
    }

    pub fn run<V: Verb>(&self, verb: &V) -> Result<V::Report> {
        self.with(verb.access(), |shop| shop.run(verb, &mut ()))
    }

    pub fn status(&self) -> StatusReport {
        self.run(&Status {}).unwrap()
    }

    pub fn wipe(&self, shards: &[usize]) {
        shards.iter().for_each(|&at| self.disks[at].wipe());
    }

    pub fn set_present(&self, shards: &[usize], present: bool) {
        (shards.iter()).for_each(|&at| self.disks[at].set_present(present));
    }

    pub fn rot_first_file_past_repair(&self) {
        for disk in &self.disks[..6] {
            let first = disk.files(Dir::Data).into_keys().next().unwrap();
            disk.rot_at(&first, 100);
        }
    }

    pub fn bytes_written(&self) -> u64 {
        self.disks.iter().map(|disk| disk.bytes_written()).sum()
    }

    pub fn bytes_read(&self) -> u64 {
        self.disks.iter().map(|disk| disk.bytes_read()).sum()
    }

    /// Checks that every file reads back whole while `shards` are away.
    pub fn survives(&self, shards: &[usize]) {
        self.set_present(shards, false);
        self.with(Access::ReadOnly, |shop| {
            for (name, len) in FILES {
                assert!(read(shop, name, len) == Ok(contents(name, len)), "{name}");
            }
        });
        self.set_present(shards, true);
    }
}

fn contents(name: &str, len: usize) -> Vec<u8> {
    let mut bytes = vec![0; len];
    let seed = name.bytes().map(u64::from).sum();
    rand_chacha::ChaCha8Rng::seed_from_u64(seed).fill_bytes(&mut bytes);
    bytes
}

pub(crate) fn put(shop: &Workshop, name: &str, bytes: &[u8]) {
    let new = NewNode {
        mode: libc::S_IFREG | 0o644,
        ..NewNode::default()
    };
    let file = shop.fs.create(Ino::ROOT, name.as_bytes(), &new).unwrap();
    shop.fs.write(file.ino, 0, bytes, Writer::Cache).unwrap();
    shop.fs.forget(file.ino, 1);
}

fn read(shop: &Workshop, name: &str, len: usize) -> Result<Vec<u8>> {
    let ino = shop.fs.resolve(name.as_bytes()).unwrap();
    let mut bytes = vec![0; len];
    shop.volume.read(ino, 0, &mut bytes).map(|()| bytes)
}

fn health(shop: &Workshop) -> Health {
    shop.run(&Status {}, &mut ()).unwrap().verdict.health
}

/// An observer that asks a function whether to stop.
struct StopIf<F>(F);

impl<F: FnMut() -> bool> Observer for StopIf<F> {
    fn should_stop(&mut self) -> bool {
        self.0()
    }
}

/// An observer that passes progress to a function.
pub(crate) struct OnProgress<F>(pub F);

impl<F: FnMut(&Progress)> Observer for OnProgress<F> {
    fn progress(&mut self, progress: &Progress) {
        self.0(progress);
    }
}
