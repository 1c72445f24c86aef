//! Gets the passphrase of an encrypted store from a key file, the terminal or the caller.
//!
//! A [`Passphrase`] only says where to look. Nothing is read until a store turns out to need it.
//! Passphrases are held in buffers that are wiped when dropped.

use std::fmt;
use std::fs::File;
use std::io::{self, Read};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use rustix::process::{DumpableBehavior, set_dumpable_behavior};
use zeroize::Zeroizing;

use super::keys::{EncryptionKeys, wrong_passphrase_error};
use crate::error::{Error, Result};
use crate::format::record::WrappedKey;
use crate::lock::Mutex;
use crate::needed_files;

/// The environment variable that names the default file to read the passphrase from.
const KEY_FILE_ENV_VAR: &str = "LRCFS_KEY_FILE";
const MAX_KEY_FILE_BYTES: usize = 64 << 10;

/// The bytes of a passphrase, which are wiped when dropped.
pub(crate) type PassphraseBytes = Zeroizing<Vec<u8>>;

/// Says where to get the passphrase of an encrypted store when it is needed.
///
/// The default is to read the file that `LRCFS_KEY_FILE` names, or else to ask on the terminal.
/// With any other source, opening a store that is not encrypted fails.
///
/// Reading a passphrase turns off core dumps for the rest of the process's life. After this value
/// has unlocked a store, it and its clones keep that store's keys until they are all dropped.
#[derive(Clone, Default)]
pub struct Passphrase {
    source: PassphraseSource,
    /// The keys of the store that this passphrase last unlocked, so that it need not be read and
    /// hashed again.
    cached_keys: Arc<Mutex<Option<Arc<EncryptionKeys>>>>,
}

/// Where a passphrase is read from.
#[derive(Clone, Default, PartialEq, Eq)]
enum PassphraseSource {
    /// The file that `LRCFS_KEY_FILE` names, or the terminal if that is not set.
    #[default]
    Environment,
    Terminal,
    File(PathBuf),
    /// Bytes that the caller supplied directly.
    Given(PassphraseBytes),
}

impl fmt::Debug for Passphrase {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.debug_struct("Passphrase").finish_non_exhaustive()
    }
}

impl PartialEq for Passphrase {
    fn eq(&self, other: &Self) -> bool {
        self.source == other.source
    }
}

impl Eq for Passphrase {}

// The only lock in a `Passphrase` guards an `Option`, which a panic cannot leave half changed. The
// public types that contain a `Passphrase` need these impls to stay unwind safe.
impl std::panic::UnwindSafe for Passphrase {}
impl std::panic::RefUnwindSafe for Passphrase {}

impl Passphrase {
    fn from_source(source: PassphraseSource) -> Self {
        let cached_keys = Arc::default();
        Self {
            source,
            cached_keys,
        }
    }

    /// Reads the passphrase from the file at `path`. One final newline is ignored.
    pub fn in_file(path: impl Into<PathBuf>) -> Self {
        Self::from_source(PassphraseSource::File(path.into()))
    }

    /// Uses `bytes` as the passphrase. They are wiped when this value is dropped.
    pub fn given(bytes: impl Into<Vec<u8>>) -> Self {
        Self::from_source(PassphraseSource::Given(Zeroizing::new(bytes.into())))
    }

    /// Asks for the passphrase on the terminal, even if `LRCFS_KEY_FILE` is set.
    pub fn typed() -> Self {
        Self::from_source(PassphraseSource::Terminal)
    }

    /// Returns the passphrase if it can be had without prompting, or `None` if the user would have
    /// to type it. Turns off core dumps first.
    pub(crate) fn read_without_prompting(&self) -> Result<Option<PassphraseBytes>> {
        let disabled_dumps = set_dumpable_behavior(DumpableBehavior::NotDumpable);
        disabled_dumps.map_err(|errno| Error::io("keep keys out of core dumps", &errno.into()))?;
        match &self.source {
            PassphraseSource::Given(secret) => Ok(Some(secret.clone())),
            _ => self.key_file().as_deref().map(read_key_file).transpose(),
        }
    }

    /// Returns the file from which the passphrase is read, if it is read from a file.
    pub(crate) fn key_file(&self) -> Option<PathBuf> {
        match &self.source {
            PassphraseSource::Environment => std::env::var_os(KEY_FILE_ENV_VAR)
                .filter(|path| !path.is_empty())
                .map(PathBuf::from),
            PassphraseSource::File(path) => Some(path.clone()),
            PassphraseSource::Terminal | PassphraseSource::Given(_) => None,
        }
    }

    /// Gets a new passphrase to set on a store. On the terminal, the user must type it twice. Fails
    /// if it is empty.
    pub(crate) fn read_new_passphrase(&self) -> Result<PassphraseBytes> {
        let typed = || {
            let secret = prompt_on_terminal("New passphrase: ")?;
            if secret.is_empty() || secret == prompt_on_terminal("The same again: ")? {
                Ok(secret)
            } else {
                Err(Error::refused("the two passphrases differ; try again"))
            }
        };
        let secret = self.read_without_prompting()?.map_or_else(typed, Ok)?;
        if super::plain_form(&secret).is_empty() {
            Err(Error::refused("the passphrase is empty; choose a long one"))
        } else {
            Ok(secret)
        }
    }

    /// Caches `keys`, so that [`unlock`](Self::unlock) can return them without reading the
    /// passphrase.
    pub(crate) fn cache_keys(&self, keys: &Arc<EncryptionKeys>) {
        *self.cached_keys.lock() = Some(keys.clone());
    }

    /// Returns the keys of a store. Uses the cached keys if `are_correct` accepts them. Otherwise
    /// gets the passphrase, decrypts `wrapped` with it, and caches the result.
    pub(crate) fn unlock(
        &self,
        wrapped: &WrappedKey,
        are_correct: impl Fn(&EncryptionKeys) -> bool,
    ) -> Result<Arc<EncryptionKeys>> {
        let cached_keys = self.cached_keys.lock().clone();
        if let Some(keys) = cached_keys.filter(|keys| are_correct(keys)) {
            return Ok(keys);
        }
        let secret = self
            .read_without_prompting()?
            .map_or_else(|| prompt_on_terminal("Passphrase of the store: "), Ok)?;
        let keys = Arc::new(
            EncryptionKeys::unwrap_with_passphrase(wrapped, &secret)?
                .ok_or_else(wrong_passphrase_error)?,
        );
        self.cache_keys(&keys);
        Ok(keys)
    }

    /// Fails if the caller explicitly chose a source for the passphrase. This is called when a
    /// store is not encrypted: a user who gives a passphrase expects encryption, and must not
    /// silently get a store without it.
    pub(crate) fn fail_if_explicitly_given(&self) -> Result<()> {
        match self.source {
            PassphraseSource::Environment => Ok(()),
            _ => Err(Error::refused(
                "a passphrase was given, but the store on these disks is not encrypted. If it \
                 never was, leave the key file out",
            )),
        }
    }
}

fn prompt_on_terminal(prompt: &str) -> Result<PassphraseBytes> {
    let typed = rpassword::prompt_password(prompt).map_err(|cause| {
        Error::refused(format!(
            "a passphrase is needed, and cannot be asked for on a terminal: {cause}. Name a file \
             that holds it, with --key-file, the mount option key_file= or {KEY_FILE_ENV_VAR}"
        ))
    });
    typed.map(|text| Zeroizing::new(text.into_bytes()))
}

/// Reads a passphrase from a file, without one final LF or CR LF. Warns if other users can read the
/// file.
fn read_key_file(path: &Path) -> Result<PassphraseBytes> {
    needed_files::note(path);
    // Allocate the largest size up front, because growing the buffer would leave an unwiped copy of
    // the secret in memory.
    let mut secret = Zeroizing::new(vec![0; MAX_KEY_FILE_BYTES + 1]);
    let mut len = 0;
    let mut read = || {
        let mut file = File::open(path)?;
        let metadata = file.metadata()?;
        if metadata.is_file() && metadata.mode() & 0o044 != 0 {
            log::warn!("other users can read the key file {path:?}; `chmod 600` it");
        }
        while len <= MAX_KEY_FILE_BYTES {
            match file.read(&mut secret[len..])? {
                0 => return Ok(()),
                count => len += count,
            }
        }
        Err(io::Error::other("it has more than 64 KiB"))
    };
    read()
        .map_err(|cause| Error::refused(format!("cannot read the key file {path:?}: {cause}")))?;
    let newline = [&b"\r\n"[..], b"\n"]
        .into_iter()
        .find(|newline| secret[..len].ends_with(newline));
    secret.truncate(len - newline.map_or(0, <[u8]>::len));
    Ok(secret)
}
