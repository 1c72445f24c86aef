//! The index's folder: which files in it are ours, and the seal that vouches for them.

use std::fs::{self, DirBuilder, File, OpenOptions, Permissions, TryLockError};
use std::io::{self, Read, Write};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{DirBuilderExt, MetadataExt, OpenOptionsExt, PermissionsExt, lchown};
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use crc_fast::{CrcAlgorithm, Digest};

const SEAL: &str = "seal";
/// Changes whenever the same metadata would be stored differently.
const SEAL_MAGIC: &[u8] = b"lrcfs index 2\n";
const DB: &str = "db";
const BLOBS: &str = "blobs";

/// What must be free before sled writes: room for its buffers and the pages that it rewrites.
const SPARE_BYTES: u64 = 16 << 20;
const SPARE_FILES: u64 = 64;

const CLOSE_TIMEOUT: Duration = Duration::from_secs(30);

pub(super) struct Files {
    path: PathBuf,
    /// Removed on drop.
    temporary: bool,
}

impl Files {
    /// The folder at `path`, which exists.
    pub fn at(path: &Path) -> io::Result<Self> {
        let (link, folder) = (fs::symlink_metadata(path)?, fs::metadata(path)?);
        if !folder.is_dir() {
            return Err(io::ErrorKind::NotADirectory.into());
        }
        // Root, working on a user's store, must not be led to a folder that is not the user's.
        if ![folder.uid(), rustix::process::geteuid().as_raw()].contains(&link.uid()) {
            return Err(io::Error::other("it links to a folder of another user"));
        }
        if folder.mode() & 0o777 != 0o700 {
            fs::set_permissions(path, Permissions::from_mode(0o700))?;
        }
        Ok(Self {
            path: path.to_owned(),
            temporary: false,
        })
    }

    /// The folder at `path`. If it is missing it is made, for the owner of the folder above.
    pub fn make(path: &Path) -> io::Result<Self> {
        match DirBuilder::new().mode(0o700).create(path) {
            Ok(()) => give(&[path.to_owned()], &path.join(".."))?,
            Err(cause) if cause.kind() == io::ErrorKind::AlreadyExists => {}
            Err(cause) => return Err(cause),
        }
        Self::at(path)
    }

    pub fn temporary() -> io::Result<Self> {
        let name = format!("lrcfs-index-{:016x}", rand::random::<u64>());
        let path = std::path::absolute(std::env::temp_dir().join(name))?;
        DirBuilder::new().mode(0o700).create(&path)?;
        let temporary = true;
        Ok(Self { path, temporary })
    }

    pub fn path(&self) -> &Path {
        &self.path
    }

    pub fn is_temporary(&self) -> bool {
        self.temporary
    }

    /// What sled wrote, sorted, so that a directory comes before its files.
    fn list(&self) -> io::Result<Vec<PathBuf>> {
        let mut found = Vec::new();
        for entry in fs::read_dir(&self.path)? {
            let entry = entry?;
            let name = entry.file_name();
            if name == BLOBS && entry.file_type()?.is_dir() {
                for blob in fs::read_dir(entry.path())? {
                    let blob = blob?;
                    if blob.file_name().as_bytes().iter().all(u8::is_ascii_digit) {
                        found.push(blob.path());
                    }
                }
            }
            if is_sleds(name.as_bytes()) {
                found.push(entry.path());
            }
        }
        found.sort();
        Ok(found)
    }

    pub fn bytes(&self) -> io::Result<u64> {
        let len = |path| Ok(fs::symlink_metadata(path)?.len());
        self.list()?.into_iter().map(len).sum()
    }

    /// Fails with `StorageFull` unless sled can safely write `bytes` and a little more.
    pub fn ensure_room(&self, bytes: u64) -> io::Result<()> {
        let room = rustix::fs::statvfs(&self.path)?;
        let free = room.f_bavail.saturating_mul(room.f_frsize);
        // A total of zero means that the filesystem does not count.
        if (room.f_blocks != 0 && free < SPARE_BYTES + bytes)
            || (room.f_files != 0 && room.f_favail < SPARE_FILES)
        {
            let kind = io::ErrorKind::StorageFull;
            return Err(io::Error::new(kind, "its disk is nearly full"));
        }
        Ok(())
    }

    /// Removes the seal and sled's files, and nothing else.
    pub fn wipe(&self) -> io::Result<()> {
        match self.remove_seal() {
            Err(cause) if cause.kind() != io::ErrorKind::NotFound => return Err(cause),
            _ => {}
        }
        for path in self.list()? {
            if !fs::symlink_metadata(&path)?.is_dir() {
                fs::remove_file(path)?;
            }
        }
        Ok(())
    }

    /// Gives sled's files to the owner of the folder.
    pub fn hand_over(&self) -> io::Result<()> {
        give(&self.list()?, &self.path)
    }

    /// sled's threads may go on writing after its last handle is dropped. They hold its lock.
    pub fn wait_for_sled(&self) -> io::Result<()> {
        let db = match open(&self.path.join(DB)) {
            Err(cause) if cause.kind() == io::ErrorKind::NotFound => return Ok(()),
            db => db?,
        };
        let deadline = Instant::now() + CLOSE_TIMEOUT;
        loop {
            match db.try_lock() {
                Ok(()) => return db.unlock(),
                Err(TryLockError::WouldBlock) if Instant::now() < deadline => {
                    std::thread::sleep(Duration::from_millis(1));
                }
                Err(cause) => return Err(cause.into()),
            }
        }
    }

    /// Makes sled's files durable, and then vouches for them.
    pub fn seal(&self, stamp: &[u8]) -> io::Result<()> {
        self.hand_over()?;
        for path in self.list()? {
            open(&path)?.sync_all()?;
        }
        let contents = self.seal_for(stamp)?;
        let path = self.path.join(SEAL);
        let mut options = OpenOptions::new();
        options.write(true).create_new(true).mode(0o600);
        let mut seal = options.open(&path)?;
        seal.write_all(&contents)?;
        give(&[path], &self.path)?;
        seal.sync_all()?;
        File::open(&self.path)?.sync_all()
    }

    /// Durably removes the seal, or fails if it does not match `stamp` and the files.
    pub fn break_seal(&self, stamp: &[u8]) -> io::Result<()> {
        let head = [SEAL_MAGIC, stamp].concat();
        let mut found = Vec::new();
        let seal = open(&self.path.join(SEAL))?;
        seal.take(head.len() as u64 + 9).read_to_end(&mut found)?;
        if !found.starts_with(&head) {
            return Err(io::Error::other("it is not at the journal's position"));
        }
        if found != self.seal_for(stamp)? {
            return Err(io::Error::other("its files changed after it was sealed"));
        }
        self.remove_seal()
    }

    fn remove_seal(&self) -> io::Result<()> {
        fs::remove_file(self.path.join(SEAL))?;
        File::open(&self.path)?.sync_all()
    }

    /// The magic, the stamp, and a checksum of each file's name, length and bytes.
    fn seal_for(&self, stamp: &[u8]) -> io::Result<Vec<u8>> {
        let mut digest = Digest::new(CrcAlgorithm::Crc64Nvme);
        for path in self.list()? {
            let file = open(&path)?;
            let metadata = file.metadata()?;
            if !metadata.is_dir() {
                digest.update(path.file_name().unwrap_or_default().as_bytes());
                digest.update(&metadata.len().to_le_bytes());
                let mut bytes = io::BufReader::with_capacity(256 << 10, file.take(metadata.len()));
                io::copy(&mut bytes, &mut digest)?;
            }
        }
        Ok([SEAL_MAGIC, stamp, &digest.finalize().to_le_bytes()].concat())
    }
}

impl Drop for Files {
    fn drop(&mut self) {
        if self.temporary
            && let Err(cause) = fs::remove_dir_all(&self.path)
        {
            log::warn!("cannot remove {:?}: {cause}", self.path);
        }
    }
}

/// sled reads any file whose name starts with `snap.` as one of its snapshots.
fn is_sleds(name: &[u8]) -> bool {
    [DB, BLOBS, "conf"].map(str::as_bytes).contains(&name) || name.starts_with(b"snap.")
}

/// Opens for reading, without following a link or waiting on a pipe.
fn open(path: &Path) -> io::Result<File> {
    let flags = libc::O_NOFOLLOW | libc::O_NONBLOCK;
    OpenOptions::new().read(true).custom_flags(flags).open(path)
}

/// Gives `paths` to the owner of `like`, so that a user can still open a store that root opened.
fn give(paths: &[PathBuf], like: &Path) -> io::Result<()> {
    let like = fs::metadata(like)?;
    if rustix::process::geteuid().is_root() && like.uid() != 0 {
        for path in paths {
            if fs::symlink_metadata(path)?.uid() != like.uid() {
                lchown(path, Some(like.uid()), Some(like.gid()))?;
            }
        }
    }
    Ok(())
}
