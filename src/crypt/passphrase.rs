//! Where a passphrase comes from.

use std::fmt;
use std::fs::File;
use std::io::{self, Read};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use rustix::process::{DumpableBehavior, set_dumpable_behavior};
use zeroize::Zeroizing;

use super::keys::{Keys, wrong_passphrase};
use crate::error::{Error, Result};
use crate::format::record::WrappedKey;
use crate::lock::Mutex;

const VARIABLE: &str = "LRCFS_KEY_FILE";
const LONGEST: usize = 64 << 10;

pub(crate) type Secret = Zeroizing<Vec<u8>>;

/// Where to find the passphrase of an encrypted store, once it is needed.
///
/// The default is the file that `LRCFS_KEY_FILE` names, or else the terminal. Any other is refused
/// by a store that is not encrypted. Reading one turns off the process's core dumps for good. Once
/// it has opened a store, it and its clones keep that store's key until they are dropped.
#[derive(Clone, Default)]
pub struct Passphrase {
    origin: Origin,
    known: Arc<Mutex<Option<Arc<Keys>>>>,
}

#[derive(Clone, Default, PartialEq, Eq)]
enum Origin {
    #[default]
    Environment,
    Terminal,
    File(PathBuf),
    Given(Secret),
}

impl fmt::Debug for Passphrase {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.debug_struct("Passphrase").finish_non_exhaustive()
    }
}

impl PartialEq for Passphrase {
    fn eq(&self, other: &Self) -> bool {
        self.origin == other.origin
    }
}

impl Eq for Passphrase {}

// Its one lock guards an `Option`, which a panic cannot leave half changed. The public types that
// hold one rely on these.
impl std::panic::UnwindSafe for Passphrase {}
impl std::panic::RefUnwindSafe for Passphrase {}

impl Passphrase {
    fn of(origin: Origin) -> Self {
        let known = Arc::default();
        Self { origin, known }
    }

    /// The contents of a file, without one final newline.
    pub fn in_file(path: impl Into<PathBuf>) -> Self {
        Self::of(Origin::File(path.into()))
    }

    /// These bytes, which are wiped when it is dropped.
    pub fn given(bytes: impl Into<Vec<u8>>) -> Self {
        Self::of(Origin::Given(Zeroizing::new(bytes.into())))
    }

    /// What is typed on the terminal, whatever the environment says.
    pub fn typed() -> Self {
        Self::of(Origin::Terminal)
    }

    /// `None` if it would have to be asked for.
    pub(crate) fn at_hand(&self) -> Result<Option<Secret>> {
        let undumped = set_dumpable_behavior(DumpableBehavior::NotDumpable);
        undumped.map_err(|errno| Error::io("keep keys out of core dumps", &errno.into()))?;
        let named = std::env::var_os(VARIABLE).filter(|it| !it.is_empty());
        match &self.origin {
            Origin::Environment => named.map(|it| read_file(it.as_ref())).transpose(),
            Origin::Terminal => Ok(None),
            Origin::File(path) => read_file(path).map(Some),
            Origin::Given(secret) => Ok(Some(secret.clone())),
        }
    }

    /// A new passphrase. One that is typed is typed twice.
    pub(crate) fn choose(&self) -> Result<Secret> {
        let typed = || {
            let secret = ask("New passphrase: ")?;
            match secret.is_empty() || secret == ask("The same again: ")? {
                true => Ok(secret),
                false => Err(Error::refused("the two passphrases differ; try again")),
            }
        };
        let secret = self.at_hand()?.map_or_else(typed, Ok)?;
        match secret.is_empty() {
            true => Err(Error::refused("the passphrase is empty; choose a long one")),
            false => Ok(secret),
        }
    }

    pub(crate) fn remember(&self, keys: &Arc<Keys>) {
        *self.known.lock() = Some(keys.clone());
    }

    /// The keys that it has already, if `are_right` says so, or else those in `wrapped`.
    pub(crate) fn unlock(
        &self,
        wrapped: &WrappedKey,
        are_right: impl Fn(&Keys) -> bool,
    ) -> Result<Arc<Keys>> {
        let known = self.known.lock().clone();
        if let Some(keys) = known.filter(|it| are_right(it)) {
            return Ok(keys);
        }
        let secret = self
            .at_hand()?
            .map_or_else(|| ask("Passphrase of the store: "), Ok)?;
        let keys = Arc::new(Keys::unwrap(wrapped, &secret)?.ok_or_else(wrong_passphrase)?);
        self.remember(&keys);
        Ok(keys)
    }

    /// Whoever gives a passphrase counts on encryption, and must not be handed a store without.
    pub(crate) fn require_none(&self) -> Result<()> {
        match self.origin {
            Origin::Environment => Ok(()),
            _ => Err(Error::refused(
                "a passphrase was given, but the store on these disks is not encrypted. If it \
                 never was, leave the key file out",
            )),
        }
    }
}

fn ask(prompt: &str) -> Result<Secret> {
    let typed = rpassword::prompt_password(prompt).map_err(|cause| {
        Error::refused(format!(
            "a passphrase is needed, and cannot be asked for on a terminal: {cause}. Name a file \
             that holds it, with --key-file, the mount option key_file= or {VARIABLE}"
        ))
    });
    typed.map(|it| Zeroizing::new(it.into_bytes()))
}

fn read_file(path: &Path) -> Result<Secret> {
    // It never grows, which would leave a copy behind.
    let (mut secret, mut len) = (Zeroizing::new(vec![0; LONGEST + 1]), 0);
    let mut read = || {
        let mut file = File::open(path)?;
        let found = file.metadata()?;
        if found.is_file() && found.mode() & 0o044 != 0 {
            log::warn!("other users can read the key file {path:?}; `chmod 600` it");
        }
        while len <= LONGEST {
            match file.read(&mut secret[len..])? {
                0 => return Ok(()),
                more => len += more,
            }
        }
        Err(io::Error::other("it has more than 64 KiB"))
    };
    read()
        .map_err(|cause| Error::refused(format!("cannot read the key file {path:?}: {cause}")))?;
    let newline = [&b"\r\n"[..], b"\n"]
        .into_iter()
        .find(|it| secret[..len].ends_with(it));
    secret.truncate(len - newline.map_or(0, <[u8]>::len));
    Ok(secret)
}
