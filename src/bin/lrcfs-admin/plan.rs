//! `lrcfs-admin code plan`, which compares parity layouts by their space, protection and repairs.
//!
//! With `--n` alone it compares codes that span all of that many equal disks. With `--sizes` it
//! compares stripes of different widths by how much they hold on those disks.

use std::num::NonZeroU64;
use std::time::Duration;

use anyhow::Result;
use bytesize::ByteSize;
use clap::Args;
use lrcfs::lrc::{self, Code, MAX_SHARDS, Outlook, Shape};
use lrcfs::{Durability, FailureModel, Fit};
use serde::Serialize;

use crate::args::parse_rate;
use crate::code::percent_bar;
use crate::print::{Report, ReportText};
use crate::table::{Align, row_of};
use crate::{CommandOutput, render_report};

/// The largest disk size that `--sizes` accepts, in bytes (64 PiB). It is far larger than any real
/// disk, and small enough that the sum of 64 disks fits in a `u64`.
const MAX_DISK_SIZE_ARG_BYTES: u64 = 1 << 56;
/// The size of each disk when `--sizes` is not given.
const ASSUMED_DISK_BYTES: u64 = 8_000_000_000_000;

#[derive(Args)]
pub struct PlanArgs {
    /// The number of disks that each stripe spans, data and parity together
    #[arg(long, required_unless_present = "sizes")]
    n: Option<usize>,
    /// The size of each disk, to compare the usable space of the layouts
    #[arg(long, value_name = "SIZE,...", value_delimiter = ',', value_parser = parse_disk_size)]
    sizes: Vec<u64>,
    /// Show the layout that holds the most and survives the loss of any N disks
    #[arg(long, value_name = "N", conflicts_with = "k")]
    parity: Option<usize>,
    /// How many of those disks hold data; the rest hold parity
    #[arg(long, requires = "n")]
    k: Option<usize>,
    /// Rebuild a disk by reading at most R others; R=K gives plain Reed-Solomon
    #[arg(long, requires = "k")]
    r: Option<usize>,
    /// Let each local group of disks repair DELTA-1 failures by itself [default: 2]
    #[arg(long, requires = "r")]
    delta: Option<usize>,
    /// The share of the disks that fails in a year [default: 2%]
    #[arg(long, value_name = "PERCENT", value_parser = parse_failure_rate)]
    failure_rate: Option<f64>,
    /// How much a rebuild reads per second from all disks together [default: 150MB]
    #[arg(long, value_name = "SIZE", value_parser = parse_speed)]
    speed: Option<NonZeroU64>,
}

/// Parses one disk size of `--sizes`, such as "4TB" or "1TiB", into bytes.
fn parse_disk_size(text: &str) -> Result<u64, &'static str> {
    let size = text.trim().parse().map(|size: ByteSize| size.as_u64()).ok();
    size.filter(|bytes| (1 << 20..=MAX_DISK_SIZE_ARG_BYTES).contains(bytes))
        .ok_or("write sizes such as 4TB,500GB,1TiB, each from 1 MiB to 64 PiB")
}

fn parse_speed(text: &str) -> Result<NonZeroU64, &'static str> {
    let speed = parse_rate(text).ok().filter(|speed| speed.get() >= 1000);
    speed.ok_or("write a size with its unit, such as 150MB")
}

/// Parses a percentage, such as "2%", into a fraction. The sign is required, because "0.5" could
/// mean a half or a half percent.
fn parse_failure_rate(text: &str) -> Result<f64, &'static str> {
    let number = text
        .trim()
        .strip_suffix('%')
        .and_then(|number| number.trim().parse().ok());
    let percent = number.filter(|percent| (0.001..=100.0).contains(percent));
    percent
        .map(|percent: f64| percent / 100.0)
        .ok_or("write a percentage such as 2%, from 0.001% to 100%")
}

/// The report of `code plan`. `Facts` is what is known of each layout apart from its durability.
#[derive(Serialize)]
struct Plan<Facts> {
    shapes: Vec<Layout<Facts>>,
    model: FailureModel,
}

#[derive(Serialize)]
struct Layout<Facts> {
    #[serde(flatten)]
    facts: Facts,
    #[serde(flatten)]
    durability: Durability,
}

impl PlanArgs {
    pub fn run(&self, json: bool) -> Result<CommandOutput> {
        match self.n {
            Some(n) if self.sizes.is_empty() => render_report(&self.plan_for_equal_disks(n)?, json),
            _ => render_report(&self.plan_for_sizes()?, json),
        }
    }

    fn model(&self) -> FailureModel {
        let mut model = FailureModel::default();
        model.failure_rate = self.failure_rate.unwrap_or(model.failure_rate);
        model.speed = self.speed.unwrap_or(model.speed);
        model
    }

    fn plan_for_equal_disks(&self, n: usize) -> lrcfs::Result<Plan<Outlook>> {
        let sizes = vec![ASSUMED_DISK_BYTES; n.min(MAX_SHARDS)];
        let shapes = match self.parity {
            Some(parity) => vec![Fit::for_parity(&sizes, parity, Some(n))?.shape],
            None => self.shapes_to_compare(n)?,
        };
        let model = self.model();
        let describe = |shape| {
            let code = Code::build(shape, 1)?;
            Ok(Layout {
                facts: code.outlook(),
                durability: model.estimate(&code, &sizes),
            })
        };
        let shapes = shapes
            .into_iter()
            .map(describe)
            .collect::<lrcfs::Result<_>>()?;
        Ok(Plan { shapes, model })
    }

    fn plan_for_sizes(&self) -> lrcfs::Result<Plan<Fit>> {
        let fits = match (self.parity, self.n) {
            (Some(parity), n) => vec![Fit::for_parity(&self.sizes, parity, n)?],
            (None, Some(n)) => Fit::compare(&self.sizes, &self.shapes_to_compare(n)?)?,
            (None, None) => Fit::compare(&self.sizes, &[])?,
        };
        let model = self.model();
        let describe = |facts: Fit| {
            let durability = model.estimate(&Code::build(facts.shape, 1)?, &self.sizes);
            Ok(Layout { facts, durability })
        };
        let shapes = fits
            .into_iter()
            .map(describe)
            .collect::<lrcfs::Result<_>>()?;
        Ok(Plan { shapes, model })
    }

    /// Returns the parameters of the codes to compare for stripes that span `n` disks.
    ///
    /// Without `--k`, these are all the recommended ones. With it, the first is Reed-Solomon with
    /// that `k`. It is followed by the requested parameters if `r` is less than `k`, and otherwise
    /// by the recommended locally repairable codes with that `k`.
    fn shapes_to_compare(&self, n: usize) -> Result<Vec<Shape>, lrc::Error> {
        let Some(k) = self.k else {
            return Shape::worth_choosing(n);
        };
        let r = self.r.unwrap_or(k);
        let delta = self.delta.unwrap_or(2);
        let asked = Shape { n, k, r, delta };
        // Called only for its error, which rejects parameters for which no erasure code exists.
        asked.promised_distance()?;
        let mut shapes = vec![asked.reed_solomon()];
        if r < k {
            shapes.push(asked);
        }
        if r == k {
            let offered = Shape::worth_choosing(n)?.into_iter();
            shapes.extend(offered.filter(|shape| shape.k == k && shape.r < k));
        }
        Ok(shapes)
    }
}

/// Returns the cells for the time to rebuild a disk, and for the yearly chance of losing data.
fn durability_cells(durability: Durability) -> [String; 2] {
    let time = Duration::try_from_secs_f64(durability.rebuild_seconds).unwrap_or(Duration::MAX);
    let time = match time.as_secs() {
        seconds @ ..6000 => format!("{} min", seconds.div_ceil(60)),
        seconds => format!("{:.0} h", seconds as f64 / 3600.0),
    };
    let chance = match 1.0 / durability.yearly_loss_chance {
        odds @ ..100_000.0 => format!("1 in {odds:.0}"),
        odds => format!("1 in {odds:.0e}"),
    };
    [time, chance]
}

/// Writes what the estimates assume. `disks` describes the disks.
fn write_assumptions(model: FailureModel, disks: &str, out: &mut ReportText) {
    let percent = (model.failure_rate * 1e5).round() / 1e3;
    out.append_line("");
    out.append_line(format!(
        "Rebuild time and yearly loss come from a model: {disks} are full, {percent}% of them fail"
    ));
    out.append_line(format!(
        "each year, independently, and a rebuild starts at once and reads {} a second in all.",
        ByteSize(model.speed.get()).display().si()
    ));
}

impl Report for Plan<Outlook> {
    fn write_text(&self, out: &mut ReportText) {
        use Align::{Left, Right};
        let mut rows = vec![
            row_of(&[
                "k",
                "r",
                "delta",
                "groups",
                "usable",
                "repair",
                "always",
                "one loss more",
                "rebuild",
                "yearly",
            ]),
            row_of(&["", "", "", "", "", "reads", "survives", "", "time", "loss"]),
        ];
        let mut previous_k = None;
        for Layout { facts, durability } in &self.shapes {
            let Shape { n, k, r, delta } = facts.shape;
            if previous_k.replace(k).is_some_and(|previous| previous != k) {
                rows.push(Vec::new());
            }
            let sizes: Vec<_> = facts.group_sizes.iter().map(usize::to_string).collect();
            let mut row = Vec::from([k, r, delta].map(|number| number.to_string()));
            row.extend([
                if r >= k {
                    "Reed-Solomon".to_owned()
                } else {
                    sizes.join("+")
                },
                percent_bar(facts.usable),
                facts.repair_reads.to_string(),
                facts.always_survives.to_string(),
                match facts.larger_losses.first() {
                    Some(next) => percent_bar(next.survived as f64 / next.patterns as f64),
                    None if facts.always_survives == n - k => percent_bar(0.0),
                    None => "too many to count".to_owned(),
                },
            ]);
            row.extend(durability_cells(*durability));
            rows.push(row);
        }
        out.write_table(
            &rows,
            &[
                Right, Right, Right, Left, Left, Right, Right, Left, Right, Right,
            ],
        );
        let size = ByteSize(ASSUMED_DISK_BYTES).display().si();
        write_assumptions(self.model, &format!("disks of {size}"), out);
        let n = self.shapes.first().map_or(0, |layout| layout.facts.shape.n);
        out.append_line(format!(
            "Create one with: lrcfs-admin init STORE --n {n} --k K --r R --delta D"
        ));
    }

    fn exit_code(&self) -> u8 {
        0
    }
}

impl Report for Plan<Fit> {
    fn write_text(&self, out: &mut ReportText) {
        let mut rows = vec![
            row_of(&[
                "n", "k", "r", "delta", "usable", "unusable", "always", "repair", "rebuild",
                "yearly",
            ]),
            row_of(&["", "", "", "", "", "", "survives", "reads", "time", "loss"]),
        ];
        for Layout { facts, durability } in &self.shapes {
            let Shape { n, k, r, delta } = facts.shape;
            let mut row = Vec::from([n, k, r, delta].map(|number| number.to_string()));
            // Show decimal units such as TB, because those are the units in which drives are sold.
            row.extend(
                [facts.room_bytes, facts.stranded_bytes]
                    .map(|bytes| ByteSize(bytes).display().si().to_string()),
            );
            row.extend(
                [facts.always_survives, facts.repair_reads].map(|number| number.to_string()),
            );
            row.extend(durability_cells(*durability));
            row.extend(facts.chosen.then(|| "<- init picks this".to_owned()));
            rows.push(row);
        }
        out.write_table(&rows, &[Align::Right; 11]);
        write_assumptions(self.model, "the disks", out);
        out.append_line(
            "Create one with: lrcfs-admin init STORE --n N --k K --r R --delta D --disk DIR...",
        );
    }

    fn exit_code(&self) -> u8 {
        0
    }
}
