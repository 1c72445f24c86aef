//! `grow`, `shrink` and `reshape`: their arguments and their report.

use std::path::PathBuf;

use anyhow::Result;
use bytesize::ByteSize;
use clap::Args;
use lrcfs::lrc::CodeFile;
use lrcfs::{Change, Reshape, ReshapeReport, Store};

use crate::args::PacedArgs;
use crate::print::{Page, Report};
use crate::terminal::{Watcher, complain};
use crate::{Output, render};

#[derive(Args)]
pub struct CommonArgs {
    #[command(flatten)]
    paced: PacedArgs,

    /// Make every check and say what would change, but write nothing
    #[arg(long)]
    dry_run: bool,
}

#[derive(Args)]
pub struct GrowArgs {
    #[command(flatten)]
    common: CommonArgs,

    /// An empty folder on the new disk [default: the next shard-NN in STORE]
    #[arg(long, value_name = "DIR")]
    disk: Option<PathBuf>,
}

#[derive(Args)]
pub struct ShrinkArgs {
    #[command(flatten)]
    common: CommonArgs,

    /// The shard to remove; its disk may be dead
    #[arg(long, value_name = "I")]
    shard: u16,
}

#[derive(Args)]
pub struct ReshapeArgs {
    #[command(flatten)]
    common: CommonArgs,

    /// How many disks' worth of data the disks hold
    #[arg(long)]
    k: Option<usize>,

    /// The most disks read to repair one
    #[arg(long)]
    r: Option<usize>,

    /// A group repairs DELTA-1 of its own disks
    #[arg(long)]
    delta: Option<usize>,
}

impl GrowArgs {
    pub fn run(self, json: bool, watcher: Watcher) -> Result<Output> {
        (self.common).run(Change::Grow { disk: self.disk }, json, watcher)
    }
}

impl ShrinkArgs {
    pub fn run(self, json: bool, watcher: Watcher) -> Result<Output> {
        (self.common).run(Change::Shrink { shard: self.shard }, json, watcher)
    }
}

impl ReshapeArgs {
    pub fn run(self, json: bool, watcher: Watcher) -> Result<Output> {
        let change = match (self.k, self.r, self.delta) {
            (None, None, None) => Change::Resume,
            (k, r, delta) => Change::Code { k, r, delta },
        };
        self.common.run(change, json, watcher)
    }
}

impl CommonArgs {
    fn run(self, change: Change, json: bool, mut watcher: Watcher) -> Result<Output> {
        let store = Store::open(self.paced.at.store)?;
        let mut request = Reshape::default();
        (request.change, request.rate) = (change, self.paced.pace.rate);
        if !self.dry_run && !json {
            request.dry_run = true;
            let plan = store.reshape(&request, &mut watcher)?;
            if plan.code != plan.old_code {
                let (from, to) = (describe(&plan.old_code), describe(&plan.code));
                let bytes = ByteSize(plan.rewritten_bytes);
                complain(&format!("rewriting {bytes} from {from} to {to}"));
            }
        }
        request.dry_run = self.dry_run;
        let report = store.reshape(&request, &mut watcher)?;
        drop(watcher);
        render(&report, json)
    }
}

fn describe(code: &CodeFile) -> String {
    let (n, k, r, delta, losses) = (code.n, code.k, code.r, code.delta, code.distance - 1);
    format!("n={n} k={k} r={r} delta={delta} (survives any {losses})")
}

impl Report for ReshapeReport {
    fn write(&self, page: &mut Page) {
        let [rewrote, added] = match self.dry_run {
            true => ["Would rewrite", "Would add"],
            false => ["Rewrote", "Added"],
        };
        if let Some(folder) = &self.added_folder {
            page.line(format!("{added} {folder}."));
        }
        let (bytes, code) = (ByteSize(self.rewritten_bytes), describe(&self.code));
        page.line(match (self.code == self.old_code, self.rewritten_bytes) {
            (true, 0) => format!("The code stays {code}."),
            (true, _) => format!("{rewrote} the remaining {bytes} under {code}."),
            _ => format!(
                "{rewrote} {bytes} from {} to {code}.",
                describe(&self.old_code)
            ),
        });
        for folder in &self.former_folders {
            page.line(format!(
                "{folder} is no longer part of the store, and may be removed."
            ));
        }
        if let Some(obstacle) = &self.obstacle {
            page.line(format!("Not done: {obstacle}."));
        }
        page.outcome(&self.verdict);
    }

    fn exit_code(&self) -> u8 {
        let by_health = self.verdict.health.exit_code();
        by_health.max(self.obstacle.is_some().into())
    }
}
