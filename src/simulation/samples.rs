//! Makes the samples in `tests/samples` that have format features, which later releases must still
//! be able to read. `docs/format.md` describes them.
//!
//! Each test builds a store on simulated disks. It writes an archive of that store only if
//! `LRCFS_NEW_SAMPLES` is set.

use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::Arc;

use super::build_code;
use super::faults::FaultyDisk;
use super::objects::SimNetwork;
use crate::coding::Compression;
use crate::disk::DiskDirKind;
use crate::error::{Error, Result};
use crate::format::ids::{Ino, Shard};
use crate::format::policy::Policy;
use crate::format::stream::{Change, Message};
use crate::format::tree::ProtectionFlags;
use crate::fs::{FallocateMode, Fs, NewInodeSpec, PolicyEdit, WriteOrigin};
use crate::maintain::HasJobKind;
use crate::maintain::tests::StopIf;
use crate::maintain::tests::sample::make::{
    change_files, create_non_regular_files, create_pattern_file, create_sample_files, export_disk,
    set_xattr, write_pattern,
};
use crate::maintain::{MaintenanceJob, Observer, OpenStore, Remove, Replace, Scrub};
use crate::metadata::Txn;
use crate::replication::direct::{Unsupervised, replicate};
use crate::replication::{FramedLine, Sender};
use crate::settings::Settings;
use crate::store_dir::shard_folder_name;
use crate::volume::simulated::{NoOpDiskList, SimStore};
use crate::volume::{ConfiguredDisk, KindOfSpaceNeeded, NewStoreSpec, StoreAccessMode, Volume};

const SYSCALL_ORIGIN: WriteOrigin = WriteOrigin::Syscall;

/// Builds a store on simulated disks, to be archived in `tests/samples` as a fixture that later
/// releases must still read.
struct SampleStoreBuilder {
    sim: SimStore<FaultyDisk>,
    network: Arc<SimNetwork>,
    /// The indexes of the disks that are object-store buckets instead of local folders.
    buckets: &'static [usize],
    /// The indexes of the disks that the sample store's `lrcfs.toml` lists.
    listed: Vec<usize>,
}

impl SampleStoreBuilder {
    /// Makes `members` simulated disks for the store, and two more as replacements. The disks whose
    /// indexes are in `buckets` are object-store buckets. The store's id follows from `seed`.
    fn new(seed: u64, members: usize, buckets: &'static [usize]) -> Self {
        let disks = (0..members as u64 + 2).map(|at| FaultyDisk::new(at, Arc::default()));
        let mut sim = SimStore::with_blank_disks(seed, disks);
        let network = Arc::<SimNetwork>::default();
        let bucket_network = network.clone();
        let env = sim.env.clone();
        sim.wrap_disk = Box::new(move |at, disk| {
            if buckets.contains(&at) {
                bucket_network.open_bucket(disk, at as u64, &env)
            } else {
                disk.clone()
            }
        });
        let listed = (0..members).collect();
        Self {
            sim,
            network,
            buckets,
            listed,
        }
    }

    /// Returns the simulated disk number `index`, with the path or URL that it has in the sample's
    /// `lrcfs.toml`.
    fn disk_as_listed_in_settings(&self, index: usize) -> ConfiguredDisk {
        let path = if self.buckets.contains(&index) {
            format!("s3://shards/{index}?endpoint=http://127.0.0.1:9000&size=1GiB").into()
        } else {
            shard_folder_name(index)
        };
        ConfiguredDisk {
            location: path.into(),
            ..self.sim.listed_disk(index)
        }
    }

    fn disks_listed_in_settings(&self) -> Vec<ConfiguredDisk> {
        self.listed
            .iter()
            .map(|&at| self.disk_as_listed_in_settings(at))
            .collect()
    }

    fn create(&self, spec: &NewStoreSpec) {
        let spec = self.sim.spec_with_encryption_keys(spec);
        Volume::create(
            &self.disks_listed_in_settings(),
            &spec,
            (1000, 1000),
            &self.sim.env,
        )
        .unwrap();
    }

    fn open(&self, access: StoreAccessMode) -> OpenStore {
        let volume = self
            .sim
            .open_with_disks(self.disks_listed_in_settings(), access)
            .unwrap();
        OpenStore::simulated(volume, "store".into()).unwrap()
    }

    /// Runs the `replace` command to move `shard` onto the simulated disk number `new_disk`, and
    /// updates the list of disks for `lrcfs.toml`.
    fn replace_disk(
        &mut self,
        store: &OpenStore,
        shard: u16,
        new_disk: usize,
        observer: &mut dyn Observer,
    ) -> Result<()> {
        let request = Replace::new(shard, "");
        let place = self.disk_as_listed_in_settings(new_disk);
        self.listed.push(new_disk);
        store.run_job(Replace::KIND, true, observer, |job| {
            request.replace_disk(job, &place, &mut NoOpDiskList)
        })?;
        self.listed.retain(|&at| at != usize::from(shard));
        Ok(())
    }

    /// Copies out the store's folder and the buckets' objects, as a crash would leave them, and
    /// archives them.
    fn export_as_archive(&self, store: &OpenStore, name: &str) {
        let scratch = tempfile::tempdir().unwrap();
        let [folder, objects] = ["store", "objects"].map(|folder| scratch.path().join(folder));
        fs::create_dir(&objects).unwrap();
        for &at in &self.listed {
            let path = if self.buckets.contains(&at) {
                objects.join(at.to_string())
            } else {
                folder.join(shard_folder_name(at))
            };
            export_disk(&self.sim.disks[at].medium, &path);
        }
        let config = Settings {
            store: Some(store.volume.store_id()),
            disks: self
                .disks_listed_in_settings()
                .into_iter()
                .map(|disk| disk.location)
                .collect(),
            ..Settings::default()
        };
        fs::write(folder.join("lrcfs.toml"), config.render().unwrap()).unwrap();
        archive_if_asked(scratch.path(), name, ["store", "objects"]);
    }
}

/// If `LRCFS_NEW_SAMPLES` names a folder, writes these `members` of `folder` to a reproducible
/// archive `NAME.tar.gz` there, which must not exist yet.
fn archive_if_asked(folder: &Path, name: &str, members: [&str; 2]) {
    let Some(samples) = std::env::var_os("LRCFS_NEW_SAMPLES").map(PathBuf::from) else {
        return;
    };
    let mut tar = Command::new("tar");
    tar.args(["-cz", "--sort=name", "--mtime=@1700000000"]);
    tar.args(["--owner=0", "--group=0", "--numeric-owner"])
        .args(members);
    tar.stdout(File::create_new(samples.join(format!("{name}.tar.gz"))).unwrap());
    assert!(tar.current_dir(folder).status().unwrap().success());
}

/// Gives the sample store two snapshots, a third between them that is deleted but whose space is
/// not yet freed, and a file that is a clone (reflink) of the middle of another file.
fn add_snapshots_and_reflinked_file(store: &OpenStore) {
    let fs = &store.fs;
    let large = fs.resolve_path(b"large").unwrap();
    fs.take_snapshot(b"first", false).unwrap();
    let clone = create_pattern_file(fs, Ino::ROOT, b"clone", 0);
    fs.clone_range((large, 70_000), (clone, 4096), 200_000)
        .unwrap();
    fs.take_snapshot(b"deleted", false).unwrap();
    write_pattern(fs, large, 100_000, 9, 3000);
    fs.unlink(Ino::ROOT, b"attributes").unwrap();
    fs.take_snapshot(b"@GMT-2023.11.14-22.13.20", true).unwrap();
    fs.delete_snapshots(&[b"deleted"]).unwrap();
}

#[test]
fn a_sample_with_every_feature_can_be_made() {
    let mut sample = SampleStoreBuilder::new(1, 8, &[1, 2, 8]);
    sample.sim.compression = Compression::ZSTD;
    sample.sim.passphrase = Some("sample");
    let domains = [None, None, Some("far"), Some("box"), Some("box")];
    sample.create(&NewStoreSpec {
        domains: domains.map(|domain| domain.map(str::to_owned)).into(),
        ..NewStoreSpec::with_erasure_code(&build_code(6, 3, 2, 2))
    });
    let store = sample.open(StoreAccessMode::ReadWrite);
    create_sample_files(&store.fs);
    create_non_regular_files(&store.fs);
    store
        .volume
        .components_for_tests()
        .commits
        .close_segments_and_commit()
        .unwrap();
    // This data does not compress, so its chunk (the unit in which file data is encoded) is
    // encrypted page by page. The small overwrite below then splits the chunk in two.
    let noise =
        Vec::from_iter((1..=30_000u64).map(|at| crc_fast::crc64_nvme(&at.to_le_bytes()) as u8));
    let noisy = create_pattern_file(&store.fs, Ino::ROOT, b"noise", 0);
    store.fs.write(noisy, 0, &noise, SYSCALL_ORIGIN).unwrap();
    write_pattern(&store.fs, noisy, 9000, 1, 10);
    sample.replace_disk(&store, 0, 8, &mut ()).unwrap();
    for at in 0..9 {
        write_pattern(&store.fs, noisy, 30_000 + at, at, 1);
        store.volume.commit_with_all_data_in_stripes().unwrap();
    }
    sample.network.merge_small_objects_in_all_buckets();
    store
        .volume
        .components_for_tests()
        .checkpoints
        .checkpoint()
        .unwrap();
    store.volume.close().unwrap();

    let store = sample.open(StoreAccessMode::ReadWrite);
    let is_leaving = || {
        !store
            .volume
            .disk_pool()
            .roster
            .shards_being_removed()
            .is_empty()
    };
    let remove = |job: &mut MaintenanceJob| Remove::new(5).remove_disk(job, &mut NoOpDiskList);
    assert!(
        store
            .run_job(Remove::KIND, true, &mut StopIf(is_leaving), remove)
            .is_err()
    );
    add_snapshots_and_reflinked_file(&store);
    change_files(&store);
    assert!(is_leaving() && store.volume.is_encrypted());
    assert_eq!(
        Vec::<String>::from(store.volume.format_features()).len(),
        11
    );
    sample.export_as_archive(&store, "features");
}

#[test]
fn a_sample_store_with_damage_and_interrupted_operations_can_be_made() {
    let mut sample = SampleStoreBuilder::new(1, 4, &[]);
    sample.sim.compression = Compression::ZSTD;
    sample.create(&NewStoreSpec::with_erasure_code(&build_code(4, 2, 2, 3)));
    let store = sample.open(StoreAccessMode::ReadWrite);
    create_pattern_file(&store.fs, Ino::ROOT, b"lost", 3000);
    store
        .volume
        .components_for_tests()
        .commits
        .close_segments_and_commit()
        .unwrap();
    create_sample_files(&store.fs);
    add_snapshots_and_reflinked_file(&store);
    store.volume.close().unwrap();

    // Half of the disks die. One is replaced, and the replacement of the other is interrupted.
    sample.listed = vec![0, 1];
    sample.open(StoreAccessMode::Force).volume.close().unwrap();
    let store = sample.open(StoreAccessMode::Refill);
    sample.replace_disk(&store, 2, 4, &mut ()).unwrap();
    let member = || {
        store
            .volume
            .disk_pool()
            .roster
            .disk_for_shard(Shard(3))
            .cloned()
            .unwrap()
    };
    let has_begun = || member().successor.is_some();
    assert!(
        sample
            .replace_disk(&store, 3, 5, &mut StopIf(has_begun))
            .is_err()
    );

    for disk in [0, 1, 4].map(|at| &sample.sim.disks[at].medium) {
        disk.corrupt_byte(disk.files(DiskDirKind::Data).keys().next().unwrap(), 100);
    }
    let report = store.run_command(&Scrub::default(), &mut ()).unwrap();
    assert!(report.verdict.lost_files.contains(&"/lost".to_owned()));
    let mut steps = 0..2;
    let mut interrupt_third_step = |_| {
        steps
            .next()
            .map(drop)
            .ok_or(Error::refused("it is cut short"))
    };
    store
        .volume
        .purge_deleted_snapshots(&mut || Ok(()))
        .unwrap();
    assert!(
        store
            .fs
            .roll_back(b"first", &mut interrupt_third_step)
            .is_err()
    );
    store.volume.commit_with_all_data_in_stripes().unwrap();

    let has_lost_range = |id| !store.volume.segment(id).unwrap().record.lost.is_empty();
    assert!(
        store
            .volume
            .byte_counts_of_all_segments()
            .iter()
            .any(|segment| has_lost_range(segment.id))
    );
    assert!(member().dead && has_begun());
    sample.export_as_archive(&store, "scars");
}

/// Adds nested policies, a folder that snapshots leave out, a reservation, flags and a clone.
fn add_policies_and_flags(fs: &Fs) {
    let add_folder = |parent, name: &[u8], edit| {
        let spec = NewInodeSpec {
            mode: libc::S_IFDIR | 0o755,
            ..NewInodeSpec::default()
        };
        let folder = fs.create(parent, name, &spec).unwrap().ino;
        let file = create_pattern_file(fs, folder, b"file", 5000);
        fs.link(
            create_pattern_file(fs, folder, b"linked", 10),
            parent,
            &[b"link into ", name].concat(),
        )
        .unwrap();
        fs.set_policy(folder, Some(edit), &mut |_| Ok(())).unwrap();
        (folder, file)
    };
    let none = PolicyEdit::default();
    let (limited, file) = add_folder(
        Ino::ROOT,
        b"limited",
        PolicyEdit {
            quota: Some(Some(1 << 20)),
            ..none
        },
    );
    let (inner, log) = add_folder(
        limited,
        b"inner",
        PolicyEdit {
            compression: Some(Some(Compression::OFF)),
            ..none
        },
    );
    add_folder(
        Ino::ROOT,
        b"scratch",
        PolicyEdit {
            has_snapshots_off: Some(true),
            ..none
        },
    );
    create_pattern_file(fs, inner, b"uncompressed", 3000);
    add_folder(Ino::ROOT, b"unset", none);
    set_xattr(
        fs,
        create_pattern_file(fs, Ino::ROOT, b"tagged", 0),
        "user.note",
        b"gone later",
    );
    let reserve = FallocateMode {
        punch_hole: false,
        reserve: true,
        extend_size: false,
    };
    fs.fallocate(log, 0, 65_536, reserve).unwrap();
    fs.set_flags(
        file,
        ProtectionFlags {
            is_immutable: true,
            is_append_only: false,
        },
    )
    .unwrap();
    fs.set_flags(
        log,
        ProtectionFlags {
            is_immutable: false,
            is_append_only: true,
        },
    )
    .unwrap();
    let clone = create_pattern_file(fs, Ino::ROOT, b"early clone", 0);
    fs.clone_range((fs.resolve_path(b"large").unwrap(), 0), (clone, 0), 200_000)
        .unwrap();
}

#[test]
fn a_sample_source_with_its_replica_and_streams_can_be_made() {
    let [source_sample, replica_sample] = [2, 3].map(|seed| {
        let mut sample = SampleStoreBuilder::new(seed, 3, &[]);
        sample.sim.compression = Compression::ZSTD;
        sample.create(&NewStoreSpec::with_erasure_code(&build_code(3, 2, 2, 2)));
        sample
    });
    let [source, replica] =
        [&source_sample, &replica_sample].map(|sample| sample.open(StoreAccessMode::ReadWrite));
    let fs = &source.fs;
    create_sample_files(fs);
    create_non_regular_files(fs);
    add_policies_and_flags(fs);
    add_snapshots_and_reflinked_file(&source);
    source.volume.set_snapshot_hold(b"first", true).unwrap();
    create_pattern_file(fs, Ino::ROOT, b"late", 10);
    let base = replicate(fs, &replica.fs, false, &mut |_| true)
        .unwrap()
        .sent
        .pop()
        .unwrap();
    change_files(&source);
    fs.remove_xattr(fs.resolve_path(b"tagged").unwrap(), b"user.note")
        .unwrap();
    fs.set_policy(fs.resolve_path(b"unset").unwrap(), None, &mut |_| Ok(()))
        .unwrap();
    fs.take_snapshot(b"second", false).unwrap();
    let is_entry = |message: &Message| matches!(message, Message::Change(Change::Entry { .. }));
    replicate(fs, &replica.fs, false, &mut |message| !is_entry(message)).unwrap_err();
    assert!(
        replica
            .fs
            .replica_state()
            .unwrap()
            .unwrap()
            .unfinished
            .is_some()
    );
    replica_sample.export_as_archive(&replica, "replica");

    let streams = tempfile::tempdir().unwrap();
    for (name, from) in [("first", None), ("second", Some(&b"first"[..]))] {
        let file = File::create(streams.path().join(format!("{name}.stream"))).unwrap();
        Sender::new(
            fs,
            &mut FramedLine::new(std::io::empty(), file),
            &mut Unsupervised,
        )
        .send_plain_stream(name.as_bytes(), from)
        .unwrap();
    }
    archive_if_asked(streams.path(), "streams", ["first.stream", "second.stream"]);

    fs.delete_snapshots(&[base.name_bytes()]).unwrap();
    let settings = Settings {
        compression: Compression::at_level(7),
        ..Settings::default()
    };
    source.volume.save_settings(&settings).unwrap();
    let begin_policy_change = |txn: &mut Txn| txn.set_policy(Ino::ROOT, Some(Policy::default()));
    source
        .volume
        .update_metadata(KindOfSpaceNeeded::Metadata, begin_policy_change)
        .unwrap();
    source.volume.commit_with_all_data_in_stripes().unwrap();
    source_sample.export_as_archive(&source, "source");
}
