//! `import`, `extract` and `locate`: their arguments and their reports.

use std::ffi::OsString;
use std::path::PathBuf;

use anyhow::Result;
use bytesize::ByteSize;
use clap::Args;
use lrcfs::{Extract, ExtractReport, Locate, LocateReport, Store};

use crate::args::{RateArg, StoreArg};
use crate::print::{Page, Report};
use crate::terminal::Watcher;
use crate::{Output, render};

#[derive(Args)]
pub struct ImportArgs {
    #[command(flatten)]
    at: StoreArg,

    /// A folder that holds a shard; give all there are, in any order
    #[arg(long = "disk", value_name = "DIR", required = true, num_args = 1..)]
    disks: Vec<PathBuf>,
}

#[derive(Args)]
pub struct ExtractArgs {
    #[command(flatten)]
    at: StoreArg,

    /// A new or empty folder
    #[arg(value_name = "DEST")]
    destination: OsString,

    #[command(flatten)]
    pace: RateArg,
}

#[derive(Args)]
pub struct LocateArgs {
    #[command(flatten)]
    at: StoreArg,

    /// A file, from the mount's root or as an absolute path inside the mount
    path: OsString,

    /// Start at this byte of the file
    #[arg(long, value_name = "BYTES", default_value_t = 0)]
    offset: u64,
}

impl ImportArgs {
    pub fn run(self, json: bool) -> Result<Output> {
        render(&Store::import(self.at.store, &self.disks)?, json)
    }
}

impl ExtractArgs {
    pub fn run(self, json: bool, mut watcher: Watcher) -> Result<Output> {
        let mut request = Extract::new(self.destination);
        request.rate = self.pace.rate;
        render(
            &Store::open(self.at.store)?.extract(&request, &mut watcher)?,
            json,
        )
    }
}

impl LocateArgs {
    pub fn run(self, json: bool, mut watcher: Watcher) -> Result<Output> {
        let mut request = Locate::new(self.path);
        request.offset = self.offset;
        render(
            &Store::open(self.at.store)?.locate(&request, &mut watcher)?,
            json,
        )
    }
}

impl Report for ExtractReport {
    fn write(&self, page: &mut Page) {
        let (entries, size) = (self.entries, ByteSize(self.bytes));
        page.line(format!(
            "Extracted {entries} files and directories, {size}."
        ));
        if self.owners_not_kept > 0 {
            let count = self.owners_not_kept;
            page.line(format!(
                "Owners not kept: {count}. Only root can give files away."
            ));
        }
        for (title, list) in [
            ("Incomplete", &self.incomplete),
            ("Not created", &self.failed),
        ] {
            for it in list {
                page.line(format!("{title}: {}: {}", it.path, it.why));
            }
        }
        for path in &self.lost_files {
            page.line(format!("Lost: {path}"));
        }
        if !self.lost_files.is_empty() {
            page.line("The lost files were left out. Bring absent disks back and extract again.");
        }
    }

    fn exit_code(&self) -> u8 {
        match self.lost_files.is_empty() {
            true => u8::from(!self.failed.is_empty()),
            false => 4,
        }
    }
}

impl Report for LocateReport {
    fn write(&self, page: &mut Page) {
        let list = |shards: &Vec<u16>| Vec::from_iter(shards.iter().map(u16::to_string)).join(",");
        page.line(format!("{}: {}", self.path, ByteSize(self.size)));
        if self.stripes.is_empty() {
            return page.line("No stripe holds any of it.");
        }
        page.line("        offset      bytes  segment       row  shards (their groups)");
        for part in &self.stripes {
            let groups = Vec::from_iter(part.groups.iter().map(list)).join(" and ");
            let place = match part.row {
                Some(row) => format!("{row:>7}  {} ({groups})", list(&part.shards)),
                None => "      -  its stripe is still being filled".to_owned(),
            };
            let (offset, bytes, segment) = (part.offset, part.bytes, &part.segment);
            page.line(format!("{offset:>14} {bytes:>10}  {segment:<9} {place}"));
        }
        if let Some(offset) = self.next_offset {
            page.line(format!("There is more; go on with --offset {offset}."));
        }
        page.line("");
        for disk in &self.disks {
            page.line(format!("shard {:>2}  {}", disk.shard, disk.path));
        }
    }

    fn exit_code(&self) -> u8 {
        0
    }
}
