//! `lrcfs-admin folder`: the command line and the reports of the commands that set, remove and list
//! the policies of folders.

use std::path::PathBuf;

use anyhow::Result;
use bytesize::ByteSize;
use clap::builder::{PossibleValuesParser, TypedValueParser};
use clap::{Args, Subcommand};
use lrcfs::{FolderList, FolderPolicy, Quota, SetPolicy, Store, UnsetPolicyReport};

use crate::args::StoreAndKeyFileArgs;
use crate::print::{Report, ReportText};
use crate::table::{Align, row_of};
use crate::{CommandOutput, run_on_store, run_request_on_store};

#[derive(Subcommand)]
pub enum FolderCommand {
    /// Give a folder a quota, its own compression, or no snapshots
    #[command(after_help = "\
The policy applies to everything below the folder, including what is there already. Policies may nest,
and every quota above a file counts it. An option that you leave out stays as it is.

Examples:
  lrcfs-admin folder set /srv/store /backups/laptop --quota 500GiB
  lrcfs-admin folder set /srv/store /scratch --snapshots off --compression off")]
    Set(SetPolicyArgs),
    /// Take a folder's policy away
    #[command(after_help = "Example:\n  lrcfs-admin folder unset /srv/store /scratch")]
    Unset(FolderArgs),
    /// List the folders that have a policy, and how much each holds
    #[command(after_help = "Example:\n  lrcfs-admin folder list /srv/store")]
    List(StoreAndKeyFileArgs),
}

#[derive(Args)]
pub struct FolderArgs {
    #[command(flatten)]
    at: StoreAndKeyFileArgs,
    /// The folder, as a path from the root of the mount
    path: PathBuf,
}

#[derive(Args)]
pub struct SetPolicyArgs {
    #[command(flatten)]
    folder: FolderArgs,
    /// The most that its files may hold, before compression, such as 500GiB; or none
    #[arg(long, value_name = "SIZE", value_parser = parse_quota)]
    quota: Option<Quota>,
    /// How to compress new data: off, zstd, zstd-1 to zstd-19, or inherit
    #[arg(long, value_name = "C")]
    compression: Option<String>,
    /// Whether snapshots have its files; with off, they show the folder as empty
    #[arg(long, ignore_case = true, value_parser = on_or_off())]
    snapshots: Option<bool>,
}

fn on_or_off() -> impl TypedValueParser<Value = bool> {
    PossibleValuesParser::new(["on", "off"]).map(|word| word.eq_ignore_ascii_case("on"))
}

fn parse_quota(text: &str) -> Result<Quota, &'static str> {
    let text = text.trim();
    if text.eq_ignore_ascii_case("none") {
        return Ok(Quota::Unlimited);
    }
    let size = text
        .parse()
        .map_err(|_| "write a size such as 500GiB or 2TB, or none");
    size.map(|size: ByteSize| Quota::Bytes(size.as_u64()))
}

/// Runs a subcommand of `lrcfs-admin folder`, and returns its report as text or as JSON.
pub fn run_folder_command(command: FolderCommand, json: bool) -> Result<CommandOutput> {
    match command {
        FolderCommand::Set(args) => {
            let mut request = SetPolicy::new(args.folder.path);
            request.quota = args.quota;
            request.compression = args.compression;
            request.snapshots = args.snapshots;
            run_request_on_store(&args.folder.at, json, Store::set_policy, &request)
        }
        FolderCommand::Unset(FolderArgs { at, path }) => {
            run_on_store(&at, json, |store, observer| {
                store.unset_policy(&path, observer)
            })
        }
        FolderCommand::List(at) => run_on_store(&at, json, Store::folders),
    }
}

/// Returns whether a folder has reached its quota, or is within 1% of it.
pub fn is_full(folder: &FolderPolicy) -> bool {
    folder
        .quota_bytes
        .is_some_and(|quota| folder.used_bytes >= quota - quota / 100)
}

fn write_folder_table(folders: &[FolderPolicy], out: &mut ReportText) {
    use Align::{Left, Right};
    let size = |bytes| ByteSize(bytes).to_string();
    let mut rows = vec![row_of(&[
        "used",
        "quota",
        "compression",
        "snapshots",
        "folder",
    ])];
    rows.extend(folders.iter().map(|folder| {
        vec![
            size(folder.used_bytes),
            folder.quota_bytes.map_or("-".to_owned(), size),
            folder.compression.clone().unwrap_or("-".to_owned()),
            if folder.snapshots { "-" } else { "off" }.to_owned(),
            folder.path.clone(),
        ]
    }));
    out.write_table(&rows, &[Right, Right, Left, Left, Left]);
    for folder in folders.iter().filter(|folder| folder.counting) {
        out.append_warning(&format!(
            "the files in {} are still being counted; a mounted store finishes that by itself.",
            folder.path
        ));
    }
}

impl Report for FolderPolicy {
    fn write_text(&self, out: &mut ReportText) {
        write_folder_table(std::slice::from_ref(self), out);
        if self
            .quota_bytes
            .is_some_and(|quota| self.used_bytes > quota)
        {
            out.append_warning(
                "the folder is over its quota, so nothing can be added until files are deleted.",
            );
        }
    }

    fn exit_code(&self) -> u8 {
        0
    }
}

impl Report for FolderList {
    fn write_text(&self, out: &mut ReportText) {
        if self.folders.is_empty() {
            return out.append_line("No folder has a policy.");
        }
        write_folder_table(&self.folders, out);
    }

    fn exit_code(&self) -> u8 {
        0
    }
}

impl Report for UnsetPolicyReport {
    fn write_text(&self, out: &mut ReportText) {
        out.append_line(if self.had_policy {
            format!("Removed the policy of {}.", self.path)
        } else {
            format!("{} has no policy of its own.", self.path)
        });
    }

    fn exit_code(&self) -> u8 {
        0
    }
}
