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
use crate::crypt::{DEFAULT_ARGON2_COST, EncryptionKeys, Passphrase, plain_form};
use crate::disk::FilesystemSpace;
use crate::error::{Error, ErrorKind, Result};
use crate::format::location::DiskLocation;
use crate::lrc::{Code, CodeFile, MAX_SHARDS, Shape};
use crate::pool::{
    FailureDomainId, Fit, choose_code_shape_for_parity, choose_default_code_shape,
    failure_domain_ids_from_names, require_survives_domain_loss,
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
    /// Build the erasure code that holds the most on the [disks](Init::disks), and survives the
    /// loss of any `parity` of them.
    Parity {
        /// How many disks may fail.
        parity: usize,
        /// How many disks each stripe spans. `None` chooses that too.
        n: Option<usize>,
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
            CodeChoice::Parity { parity, n, seed } => Code::build(
                self.choose_code_parameters_for_parity(&domains, *parity, *n)?,
                *seed,
            ),
        };
        let code = code?;
        if domains.len() >= code.n() {
            require_survives_domain_loss(&code, &domains)?;
        }
        let generate_keys = |passphrase: &Passphrase| {
            let secret = plain_form(&passphrase.read_new_passphrase()?);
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
        let has_too_few_disks = given == 1
            && matches!(
                self.code,
                CodeChoice::ForDisks { .. } | CodeChoice::Parity { .. }
            );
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

    /// Returns the filesystem of each disk. One whose free space cannot be read counts as having
    /// none here. Creating the store rejects it later, with a proper error.
    fn disk_filesystems(&self) -> Vec<FilesystemSpace> {
        let measure = |disk: &PathBuf| FilesystemSpace::of_folder(disk).unwrap_or_default();
        self.disks.iter().map(measure).collect()
    }

    /// Chooses the parameters of the erasure code from the disks' free space and failure domains.
    fn choose_code_parameters_for_disks(&self, domains: &[FailureDomainId]) -> Result<Shape> {
        if self.disks.is_empty() {
            return Ok(Shape::DEFAULT);
        }
        let spaces = self.disk_filesystems();
        // Folders that share a device have no meaningful sizes of their own. So if there are as
        // many as the default erasure code has shards, and no failure domains were given, use the
        // default code.
        let fits_default_shape =
            domains.len() == Shape::DEFAULT.n && self.domains.iter().all(Option::is_none);
        if fits_default_shape && spaces.iter().any(|space| count_sharing(space, &spaces) > 1) {
            return Ok(Shape::DEFAULT);
        }
        choose_default_code_shape(&domains_and_sizes(domains, &spaces, |space| space.free))
    }

    /// Chooses the parameters of an erasure code that survives the loss of any `parity` disks.
    fn choose_code_parameters_for_parity(
        &self,
        domains: &[FailureDomainId],
        parity: usize,
        n: Option<usize>,
    ) -> Result<Shape> {
        if self.disks.is_empty() {
            // The shards will be folders of equal size inside the store's own.
            let n = n.unwrap_or(Shape::DEFAULT.n);
            let sizes = vec![0; n.min(MAX_SHARDS)];
            return Ok(Fit::for_parity(&sizes, parity, Some(n))?.shape);
        }
        // Go by the whole sizes, because the files that fill a disk now may be about to be adopted.
        let disks = domains_and_sizes(domains, &self.disk_filesystems(), |space| space.total);
        choose_code_shape_for_parity(&disks, parity, n)
    }
}

/// Returns how many of `spaces` share their free space with `space`, which is one of them.
fn count_sharing(space: &FilesystemSpace, spaces: &[FilesystemSpace]) -> u64 {
    spaces
        .iter()
        .filter(|other| other.shares_free_space_with(space))
        .count() as u64
}

/// Pairs each disk's failure domain with its share of the `bytes` of its filesystem.
fn domains_and_sizes(
    domains: &[FailureDomainId],
    spaces: &[FilesystemSpace],
    bytes: fn(&FilesystemSpace) -> u64,
) -> Vec<(FailureDomainId, u64)> {
    let shares = spaces
        .iter()
        .map(|space| bytes(space) / count_sharing(space, spaces));
    domains.iter().copied().zip(shares).collect()
}
