//! Making a STORE folder anew for disks that hold a store already. The disks are only read.

use std::fs;
use std::io;
use std::path::{Path, PathBuf};

use super::checks::{check_apart, check_empty_store, check_place, names_in};
use super::made::Made;
use super::paths::{self, as_written};
use super::{
    CONFIG, INDEX, LABEL, LOG, OFFLINE, OLDER_LOG, SOCKET, StoreDir, StoreLock, places, read_small,
    unreadable,
};
use crate::crypt::Passphrase;
use crate::disk::{Bucket, Dir, Disk, FileName};
use crate::error::{Error, ErrorKind, Result};
use crate::format::address::Address;
use crate::format::ids::StoreId;
use crate::format::label::{self, Label, Unreadable};
use crate::volume::config::Config;
use crate::volume::{Env, Volume};

impl StoreDir {
    /// Writes an `lrcfs.toml` that lists exactly `disks`, in the order of their shards.
    pub fn import(store: &Path, disks: &[PathBuf], passphrase: &Passphrase) -> Result<()> {
        let is_empty = |path: &Path| path.as_os_str().is_empty();
        if is_empty(store) || disks.is_empty() || disks.iter().any(|disk| is_empty(disk)) {
            let message = "import needs the store's path, and the path of at least one disk";
            return Err(Error::new(ErrorKind::Usage, message));
        }
        let store = paths::resolve(store);
        refuse_existing(&store)?;
        let (id, disks) = identify(&store, disks)?;
        let is_expected = |entry: &Path| {
            let holds = |disk: &PathBuf| store.join(disk).starts_with(entry);
            let leftovers = [INDEX, OFFLINE, SOCKET, LOG, OLDER_LOG];
            disks.iter().any(holds) || leftovers.iter().any(|it| entry.ends_with(it))
        };
        check_empty_store(&store, is_expected)?;
        Volume::roster_on(&places(&store, &disks), &Env::real(), Some(passphrase))?;
        let config = Config {
            store: Some(id),
            disks,
            ..Config::default()
        };
        let mut made = Made::default();
        create(&store, &config.render()?, &mut made).inspect_err(|_| made.take_back())
    }

    /// Resolves a folder that is to receive files, which must lie outside the store and its disks.
    pub fn place_outside(&self, folder: &Path) -> Result<PathBuf> {
        if folder.as_os_str().is_empty() {
            return Err(Error::new(ErrorKind::Usage, "the destination is empty"));
        }
        let resolved = paths::resolve(folder);
        let mut own = paths::resolve_promptly(self.disk_paths());
        own.push(self.path.clone());
        match own.iter().find(|own| resolved.starts_with(own)) {
            None => Ok(resolved),
            Some(own) => Err(Error::refused(format!(
                "{folder:?} is inside {own:?}, which belongs to the store; choose another folder"
            ))),
        }
    }
}

fn create(store: &Path, settings: &str, made: &mut Made) -> Result<()> {
    made.folder(store, 0o700)?;
    made.lock = Some(StoreLock::take(store)?);
    refuse_existing(store)?;
    made.folder(&store.join(INDEX), 0o700)?;
    made.config(store, settings)
}

fn refuse_existing(store: &Path) -> Result<()> {
    if fs::symlink_metadata(store.join(CONFIG)).is_ok() {
        return Err(Error::refused(format!(
            "{store:?} already holds a store, which is never overwritten; \
             add disks to its {CONFIG}, or choose another folder"
        )));
    }
    Ok(())
}

/// The one store that all disks belong to, and their paths as `lrcfs.toml` will list them.
fn identify(store: &Path, disks: &[PathBuf]) -> Result<(StoreId, Vec<PathBuf>)> {
    let mut found: Vec<(Label, PathBuf, PathBuf)> = Vec::new();
    for disk in disks {
        let (label, resolved) = (label_on(disk)?, paths::resolve(disk));
        check_place(store, &resolved)?;
        for (other_label, other, _) in &found {
            check_apart(other, &resolved)?;
            if other_label.store != label.store {
                return Err(Error::refused(format!(
                    "{other:?} and {resolved:?} belong to different stores; give the disks of one"
                )));
            }
        }
        found.push((label, resolved, as_written(store, disk)));
    }
    found.sort_by_key(|(label, ..)| label.shard);
    let id = found[0].0.store;
    Ok((id, found.into_iter().map(|(.., path)| path).collect()))
}

fn label_on(disk: &Path) -> Result<Label> {
    let read = match Address::of(disk)?.map(Bucket::at) {
        Some(bucket) => names_in(&bucket, disk).map(|_| {
            let mut bytes = vec![0; label::MAX_LEN];
            let len = bucket.read(&FileName::new(Dir::Top, LABEL), 0, &mut bytes);
            len.map(|len| bytes[..len].to_vec())
        })?,
        None => read_small(&disk.join(LABEL)),
    };
    let problem = match read.map(|bytes| Label::decode(&bytes)) {
        Ok(Ok(label)) => return Ok(label),
        Ok(Err(Unreadable::Newer { needs, .. })) => {
            let message = format!("the disk {disk:?} needs {needs}; use a newer lrcfs");
            return Err(Error::new(ErrorKind::Unsupported, message));
        }
        Ok(Err(Unreadable::Damaged)) => "its label is damaged".to_owned(),
        Err(cause) if cause.kind() == io::ErrorKind::PermissionDenied => {
            return Err(unreadable(disk, &cause));
        }
        Err(cause) => format!("its label cannot be read: {cause}"),
    };
    Err(Error::refused(format!(
        "{disk:?} is not a shard: {problem}; check that the disk is mounted, or leave it out"
    )))
}
