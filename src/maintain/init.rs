//! The `init` command, which creates a new store.
//!
//! It validates the disks and their failure domains, builds or loads the erasure code, generates
//! the keys if the store is to be encrypted, and then has [`StoreDir`] create the folders.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::StatusReport;
use super::add::validate_failure_domain_name;
use crate::coding::Compression;
use crate::crypt::{DEFAULT_ARGON2_COST, EncryptionKeys, Passphrase};
use crate::disk::FilesystemSpace;
use crate::error::{Error, ErrorKind, Result};
use crate::format::location::DiskLocation;
use crate::lrc::{Code, CodeFile, MAX_SHARDS, Shape};
use crate::pool::{
    FailureDomainId, choose_default_code_shape, failure_domain_ids_from_names,
    require_survives_domain_loss,
};
use crate::store_dir::StoreDir;
use crate::volume::NewStoreSpec;

/// A request to create a new store.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Init {
    /// How to choose the erasure code that protects the data.
    pub code: CodeChoice,
    /// One folder on each disk, and at least as many as the code has shards. If empty, the shards
    /// are created as subfolders of the store's folder. Here, and in every request that names a
    /// disk, a path that starts with `s3://` is the address of a bucket.
    pub disks: Vec<PathBuf>,
    /// The failure domain of each entry of `disks`, in the same order. Disks that can fail
    /// together, such as those in one enclosure, should be given the same name.
    pub domains: Vec<Option<String>>,
    /// The initial value of the store's `compression` setting.
    pub compression: Compression,
    /// The passphrase with which to encrypt the store, or `None` for no encryption. Encryption
    /// cannot be turned on or off later, and the data cannot be recovered without the passphrase.
    pub encryption: Option<Passphrase>,
}

/// How the erasure code of a new store is chosen.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum CodeChoice {
    /// Build an erasure code with the given parameters, using [`Code::build`].
    Build {
        /// The code's parameters: how many shards it has, how many shards' worth of data they hold,
        /// and how many shards a local repair reads.
        shape: Shape,
        /// The seed for the random choices made while building the code.
        seed: u64,
    },
    /// Use an existing code, which is verified first.
    File(CodeFile),
    /// Build an erasure code whose parameters suit the number, sizes and failure domains of the
    /// [disks](Init::disks), of which there may be 2 to 64. With five or more disks, the store
    /// survives the loss of any two. Twelve equal disks, or an empty list, get [`Shape::DEFAULT`].
    ForDisks {
        /// The seed for the random choices made while building the code.
        seed: u64,
    },
}

impl Default for CodeChoice {
    fn default() -> Self {
        Self::Build {
            shape: Shape::DEFAULT,
            seed: 1,
        }
    }
}

/// The result of creating a store.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct InitReport {
    /// The status of the new store.
    #[serde(flatten)]
    pub status: StatusReport,
    /// The minimum distance that theory promises for an erasure code with these parameters: see
    /// [`Shape::promised_distance`]. A code of distance `d` survives any `d - 1` lost shards. The
    /// code that was actually built may have a lower distance.
    pub promised_distance: usize,
    /// How many bytes a second one core can encrypt or decrypt. It is given only if the store is
    /// encrypted and the cipher cannot use AES instructions on this machine.
    #[serde(default)]
    pub software_encryption_speed: Option<u64>,
}

impl Init {
    /// Creates the store in the folder `store`. Returns the minimum distance that theory promises
    /// for its erasure code, so that the report can warn if the actual code survives fewer
    /// failures.
    pub(crate) fn create_store(&self, store: &Path) -> Result<usize> {
        let domains = self.validated_failure_domains()?;
        let code = match &self.code {
            CodeChoice::Build { shape, seed } => Code::build(*shape, *seed),
            CodeChoice::File(file) => Code::from_file(file),
            CodeChoice::ForDisks { seed } => {
                Code::build(self.choose_code_parameters_for_disks(&domains)?, *seed)
            }
        };
        let code = code?;
        if domains.len() >= code.n() {
            require_survives_domain_loss(&code, &domains)?;
        }
        let generate_keys = |passphrase: &Passphrase| {
            let secret = passphrase.read_new_passphrase()?;
            let keys = Arc::new(EncryptionKeys::generate());
            passphrase.cache_keys(&keys);
            keys.wrap_with_passphrase(&secret, DEFAULT_ARGON2_COST)
                .map(|wrapped| (keys, wrapped))
        };
        let spec = NewStoreSpec {
            compression: self.compression,
            encryption: self.encryption.as_ref().map(generate_keys).transpose()?,
            domains: self.domains.clone(),
            ..NewStoreSpec::with_erasure_code(&code)
        };
        StoreDir::init(store, &self.disks, &spec)?;
        Ok(code.shape().promised_distance().unwrap_or(code.distance()))
    }

    /// Returns the failure domain of each disk: which other disks it can fail together with. Fails
    /// if the number of disks, the number of domains or a domain's name is invalid.
    fn validated_failure_domains(&self) -> Result<Vec<FailureDomainId>> {
        let given = self.disks.len();
        let mut names = self.domains.clone();
        names
            .iter()
            .flatten()
            .try_for_each(|name| validate_failure_domain_name(name))?;
        let has_too_few_disks = given == 1 && matches!(self.code, CodeChoice::ForDisks { .. });
        let message = if given > MAX_SHARDS || has_too_few_disks {
            format!(
                "a store takes 2 to {MAX_SHARDS} disks, but the number given is {given}; \
                 name a folder on each after --disk, or none to keep the shards inside STORE"
            )
        } else if names.len() > given {
            format!("there are {} domains for {given} disks", names.len())
        } else {
            names.resize(given, None);
            for (name, disk) in names.iter_mut().zip(&self.disks) {
                *name = name
                    .take()
                    .or(DiskLocation::parse(disk)?.default_failure_domain());
            }
            return Ok(failure_domain_ids_from_names(&names));
        };
        Err(Error::new(ErrorKind::Usage, message))
    }

    /// Chooses the parameters of the erasure code from the disks' free space and failure domains.
    fn choose_code_parameters_for_disks(&self, domains: &[FailureDomainId]) -> Result<Shape> {
        if self.disks.is_empty() {
            return Ok(Shape::DEFAULT);
        }
        // A folder whose free space cannot be read counts as having none here. Creating the store
        // rejects it later, with a proper error.
        let spaces: Vec<FilesystemSpace> = self
            .disks
            .iter()
            .map(|disk| FilesystemSpace::of_folder(disk).unwrap_or_default())
            .collect();
        let folders_sharing = |space: &FilesystemSpace| {
            spaces
                .iter()
                .filter(|other| other.shares_free_space_with(space))
                .count()
        };
        // Folders that share a device have no meaningful sizes of their own. So if there are as
        // many as the default erasure code has shards, and no failure domains were given, use the
        // default code.
        let fits_default_shape =
            domains.len() == Shape::DEFAULT.n && self.domains.iter().all(Option::is_none);
        if fits_default_shape && spaces.iter().any(|space| folders_sharing(space) > 1) {
            return Ok(Shape::DEFAULT);
        }
        let sizes = spaces
            .iter()
            .map(|space| space.free / folders_sharing(space) as u64);
        choose_default_code_shape(&Vec::from_iter(domains.iter().copied().zip(sizes)))
    }
}
