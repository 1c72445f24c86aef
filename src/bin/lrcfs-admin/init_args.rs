//! The command line of `lrcfs-admin init`.
//!
//! Most options are derived by clap. STORE, `--disk` and `--domain` are parsed by hand, in
//! [`StoreAndDiskArgs`], because their meaning depends on their order: `--disk` takes any number of
//! folders, and each `--domain` names the failure domain of the disks that follow it.

use std::path::PathBuf;

use anyhow::Result;
use clap::error::ErrorKind;
use clap::{Arg, ArgAction, ArgMatches, Args, Command, FromArgMatches, value_parser};
use lrcfs::{CodeChoice, Compression, Init};

use crate::args::CodeParameterArgs;
use crate::code;
use crate::key::KeyFileArg;

/// The clap id of the STORE argument.
const STORE_ARG_ID: &str = "store";
/// The clap id of the `--disk` option.
const DISKS_ARG_ID: &str = "disks";
/// The clap id of the `--domain` option.
const FAILURE_DOMAINS_ARG_ID: &str = "domains";

#[derive(Args)]
pub struct InitArgs {
    #[command(flatten)]
    pub folders: StoreAndDiskArgs,

    /// Pick the layout that holds the most and survives the loss of any N disks
    #[arg(long, value_name = "N", conflicts_with_all = ["k", "r", "delta", "code"])]
    parity: Option<usize>,

    #[command(flatten)]
    shape: CodeParameterArgs,

    /// The seed for the erasure code's random choices
    #[arg(long, value_name = "S", default_value_t = 1)]
    seed: u64,

    /// Use the erasure code in this JSON file, after verifying it
    #[arg(long, value_name = "FILE", conflicts_with_all = ["n", "k", "r", "delta", "seed"])]
    code: Option<PathBuf>,

    /// How to compress data: off, zstd, or zstd-1 to zstd-19
    #[arg(long, value_name = "HOW", default_value_t)]
    compression: Compression,

    /// Encrypt contents, names and attributes; without the passphrase, nothing can be recovered
    #[arg(long)]
    encrypt: bool,

    /// A file that holds the passphrase for --encrypt [default: $LRCFS_KEY_FILE, or ask]
    #[arg(long, value_name = "FILE", requires = "encrypt")]
    key_file: Option<PathBuf>,
}

impl InitArgs {
    /// Converts these arguments into the library's request to create a store. Fails if the file
    /// given with `--code` cannot be read or parsed.
    pub fn to_request(&self) -> Result<Init> {
        let shape = self.shape.to_code_parameters();
        let seed = self.seed;
        let mut request = Init::default();
        (request.disks, request.domains) = self.folders.disks.iter().cloned().unzip();
        let key_file = self.key_file.clone();
        let passphrase = KeyFileArg { key_file }.passphrase_source();
        request.compression = self.compression;
        request.encryption = self.encrypt.then_some(passphrase);
        request.code = match (&self.code, self.parity) {
            (Some(path), _) => CodeChoice::File(code::read_erasure_code_file(path)?),
            (None, Some(parity)) => CodeChoice::Parity {
                parity,
                n: self.shape.n,
                seed,
            },
            (None, None) if self.shape.is_any_given() => CodeChoice::Build { shape, seed },
            (None, None) => CodeChoice::ForDisks { seed },
        };
        Ok(request)
    }
}

/// The STORE argument of `init`, and the disks given with `--disk`. They are parsed together
/// because `--disk` takes every word up to the next option, and STORE may be one of those words.
pub struct StoreAndDiskArgs {
    pub store: PathBuf,
    disks: Vec<DiskWithFailureDomain>,
}

/// A disk's folder or bucket, and the name of its failure domain if it was given one.
type DiskWithFailureDomain = (PathBuf, Option<String>);

impl StoreAndDiskArgs {
    /// Separates STORE from the disks. `store` is the positional argument if clap found one, and
    /// `lists` holds the words after each `--disk`.
    ///
    /// If `store` is `None`, a `--disk` has swallowed it, as in `--disk a --disk b STORE`. STORE
    /// can then be identified only if one list has two words and all the others have one: it is the
    /// second of the two. Otherwise this returns `None`.
    fn separate_store_from_disk_args(
        store: Option<PathBuf>,
        mut lists: Vec<Vec<DiskWithFailureDomain>>,
    ) -> Option<Self> {
        let store = store.or_else(|| {
            let mut longer = lists.iter_mut().filter(|list| list.len() > 1);
            match (longer.next(), longer.next()) {
                (Some(list), None) if list.len() == 2 => list.pop().map(|(path, _)| path),
                _ => None,
            }
        })?;
        let disks = lists.concat();
        Some(Self { store, disks })
    }
}

impl Args for StoreAndDiskArgs {
    fn augment_args(command: Command) -> Command {
        let store = Arg::new(STORE_ARG_ID)
            .value_name("STORE")
            .value_parser(value_parser!(PathBuf))
            .required_unless_present(DISKS_ARG_ID)
            .help("A new folder for the store's settings, log and metadata cache");
        let disks = Arg::new(DISKS_ARG_ID)
            .long("disk")
            .value_name("DIR")
            .value_parser(value_parser!(PathBuf))
            .num_args(1..)
            .action(ArgAction::Append)
            .help("An empty folder on each disk, or a bucket, 2 to 64 in all [default: 12 folders inside STORE]");
        let domains = Arg::new(FAILURE_DOMAINS_ARG_ID)
            .long("domain")
            .value_name("NAME")
            .action(ArgAction::Append)
            .help("A failure domain: the disks that follow can fail together, as in one machine or enclosure");
        command.arg(store).arg(disks).arg(domains)
    }

    fn augment_args_for_update(command: Command) -> Command {
        Self::augment_args(command)
    }
}

impl FromArgMatches for StoreAndDiskArgs {
    fn from_arg_matches(matches: &ArgMatches) -> Result<Self, clap::Error> {
        let positions = |id| Vec::from_iter(matches.indices_of(id).into_iter().flatten());
        let names = matches
            .get_many::<String>(FAILURE_DOMAINS_ARG_ID)
            .into_iter()
            .flatten();
        let domains: Vec<_> = positions(FAILURE_DOMAINS_ARG_ID)
            .into_iter()
            .zip(names)
            .collect();
        // A disk belongs to the last `--domain` before it on the command line.
        let domain_of = |disk_position: usize| {
            domains
                .iter()
                .rposition(|&(position, _)| position < disk_position)
        };
        // For each disk, the index of its domain in `domains`.
        let disk_domains: Vec<_> = positions(DISKS_ARG_ID).into_iter().map(domain_of).collect();
        if let Some(unused) = (0..domains.len()).find(|&index| !disk_domains.contains(&Some(index)))
        {
            let (_, name) = domains[unused];
            let message = format!("no --disk follows --domain {name:?}; name the domain first\n");
            return Err(clap::Error::raw(
                ErrorKind::MissingRequiredArgument,
                message,
            ));
        }
        let mut names = disk_domains
            .iter()
            .map(|domain| domain.map(|index| domains[index].1.clone()));
        let lists = matches.get_occurrences(DISKS_ARG_ID).into_iter().flatten();
        let lists = lists
            .map(|list| list.cloned().zip(&mut names).collect())
            .collect();
        Self::separate_store_from_disk_args(matches.get_one(STORE_ARG_ID).cloned(), lists)
            .ok_or_else(|| {
                let message = "cannot tell which folder is STORE; \
                           name it first: lrcfs-admin init STORE --disk DIR...\n";
                clap::Error::raw(ErrorKind::MissingRequiredArgument, message)
            })
    }

    fn update_from_arg_matches(&mut self, matches: &ArgMatches) -> Result<(), clap::Error> {
        Self::from_arg_matches(matches).map(|folders| *self = folders)
    }
}
