//! `lrcfs-admin iostat`: the throughput, requests and latency of the mount and of each disk.
//!
//! The library gives running totals. Each report here is the difference between two readings, or
//! with no interval, the totals since the store was opened.

use std::io::{self, Write};
use std::num::NonZeroU64;
use std::time::Duration;

use anyhow::{Context, Result};
use bytesize::ByteSize;
use clap::Args;
use lrcfs::{CallTotals, IoReport, IoTotals, Store};
use serde::Serialize;

use crate::args::StoreAndKeyFileArgs;
use crate::print::ReportText;
use crate::table::{Align, row_of};
use crate::terminal::TextColourer;

#[derive(Args)]
pub struct IostatArgs {
    #[command(flatten)]
    pub at: StoreAndKeyFileArgs,

    /// Report on each interval of this length [default: one report, on the time since the mount]
    #[arg(value_name = "SECONDS", value_parser = parse_interval)]
    interval: Option<Duration>,

    /// Stop after this many reports
    count: Option<NonZeroU64>,
}

fn parse_interval(text: &str) -> Result<Duration, &'static str> {
    let seconds = text
        .parse()
        .ok()
        .filter(|seconds| (0.1..=86_400.0).contains(seconds));
    seconds
        .map(Duration::from_secs_f64)
        .ok_or("write a number of seconds from 0.1 to 86400")
}

/// The I/O during one interval.
#[derive(Serialize)]
struct Interval {
    seconds: f64,
    mount: Option<Activity>,
    disks: Vec<DiskActivity>,
}

#[derive(Serialize)]
struct DiskActivity {
    shard: u16,
    path: Option<String>,
    oldest_call_seconds: f64,
    #[serde(flatten)]
    activity: Activity,
}

/// The calls that the mount or a disk finished during an interval, by their kind.
#[derive(Serialize)]
struct Activity {
    read: Rates,
    write: Rates,
    sync: Rates,
    other: Rates,
}

#[derive(Serialize)]
struct Rates {
    requests_per_second: f64,
    bytes_per_second: f64,
    /// The mean time that a call took. `None` if no call finished.
    latency_seconds: Option<f64>,
}

impl Interval {
    /// Returns the I/O between two readings, or up to `now` if there is no earlier one.
    fn between(before: Option<&IoReport>, now: &IoReport) -> Self {
        // The totals start again from zero when the store is opened again.
        let before = before.filter(|before| before.seconds < now.seconds);
        let seconds = now.seconds - before.map_or(0.0, |before| before.seconds);
        let disks = now.disks.iter().map(|disk| {
            let earlier = before
                .and_then(|before| before.disks.iter().find(|other| other.shard == disk.shard));
            DiskActivity {
                shard: disk.shard,
                path: disk.path.clone(),
                oldest_call_seconds: disk.oldest_call_seconds,
                activity: Activity::between(
                    earlier.map(|earlier| &earlier.totals),
                    &disk.totals,
                    seconds,
                ),
            }
        });
        let mount_before = before.and_then(|before| before.mount.as_ref());
        Self {
            seconds,
            mount: now
                .mount
                .as_ref()
                .map(|mount| Activity::between(mount_before, mount, seconds)),
            disks: disks.collect(),
        }
    }

    fn to_text(&self) -> String {
        let mut rows = vec![row_of(&[
            "",
            "reads/s",
            "read/s",
            "latency",
            "writes/s",
            "written/s",
            "latency",
            "syncs/s",
            "latency",
            "oldest call",
        ])];
        rows.extend(
            self.mount
                .as_ref()
                .map(|mount| mount.row("mount".to_owned())),
        );
        for disk in &self.disks {
            let mut row = disk.activity.row(format!("shard {}", disk.shard));
            row.push(format_latency(
                Some(disk.oldest_call_seconds).filter(|&seconds| seconds > 0.0),
            ));
            row.extend(disk.path.clone());
            rows.push(row);
        }
        let mut aligns = [Align::Right; 11];
        aligns[0] = Align::Left;
        aligns[10] = Align::Left;
        let mut out = ReportText::new(TextColourer::for_stdout());
        out.write_table(&rows, &aligns);
        out.append_line(match &self.mount {
            Some(mount) => format!(
                "The mount also answered {:.1} other requests a second, such as lookups.",
                mount.other.requests_per_second
            ),
            None => "The store is not mounted.".to_owned(),
        });
        out.text
    }
}

impl Activity {
    fn between(before: Option<&IoTotals>, now: &IoTotals, seconds: f64) -> Self {
        let rates = |kind: fn(&IoTotals) -> &CallTotals| {
            let now = kind(now);
            // The totals of a disk start again from zero when it is replaced.
            let before = before
                .map(kind)
                .filter(|before| before.requests <= now.requests);
            let before = before.cloned().unwrap_or_default();
            let requests = (now.requests - before.requests) as f64;
            Rates {
                requests_per_second: requests / seconds,
                bytes_per_second: now.bytes.saturating_sub(before.bytes) as f64 / seconds,
                latency_seconds: (requests > 0.0)
                    .then(|| (now.seconds - before.seconds).max(0.0) / requests),
            }
        };
        Self {
            read: rates(|totals| &totals.read),
            write: rates(|totals| &totals.write),
            sync: rates(|totals| &totals.sync),
            other: rates(|totals| &totals.other),
        }
    }

    fn row(&self, name: String) -> Vec<String> {
        let mut cells = vec![name];
        for (rates, has_bytes) in [(&self.read, true), (&self.write, true), (&self.sync, false)] {
            cells.push(format!("{:.1}", rates.requests_per_second));
            cells.extend(has_bytes.then(|| ByteSize(rates.bytes_per_second as u64).to_string()));
            cells.push(format_latency(rates.latency_seconds));
        }
        cells
    }
}

fn format_latency(seconds: Option<f64>) -> String {
    match seconds {
        None => "-".to_owned(),
        Some(seconds @ ..1.0) => format!("{:.2} ms", seconds * 1000.0),
        Some(seconds) => format!("{seconds:.1} s"),
    }
}

impl IostatArgs {
    /// Prints each report as soon as its interval ends. Returns after the last one, or when nobody
    /// reads standard output any more.
    pub fn print_reports(&self, store: &Store, json: bool) -> Result<()> {
        let mut before = self
            .interval
            .map(|_| store.io_totals(&mut ()))
            .transpose()?;
        let count = self
            .interval
            .map_or(1, |_| self.count.map_or(u64::MAX, NonZeroU64::get));
        for number in 0..count {
            std::thread::sleep(self.interval.unwrap_or_default());
            let now = store.io_totals(&mut ())?;
            let interval = Interval::between(before.as_ref(), &now);
            let text = match (json, number) {
                (true, _) => serde_json::to_string(&interval)? + "\n",
                (false, 0) => interval.to_text(),
                (false, _) => format!("\n{}", interval.to_text()),
            };
            match io::stdout().write_all(text.as_bytes()) {
                Err(cause) if cause.kind() == io::ErrorKind::BrokenPipe => break,
                written => written.context("cannot write the report")?,
            }
            before = Some(now);
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn totals(requests: u64, bytes: u64, seconds: f64) -> IoTotals {
        let mut totals = IoTotals::default();
        totals.write.requests = requests;
        totals.write.bytes = bytes;
        totals.write.seconds = seconds;
        totals
    }

    #[test]
    fn rates_are_the_difference_between_readings_unless_the_totals_started_again() {
        let rates = |before, now| {
            let write = Activity::between(Some(&before), &now, 2.0).write;
            (
                write.requests_per_second,
                write.bytes_per_second,
                write.latency_seconds,
            )
        };
        assert_eq!(
            rates(totals(10, 100, 1.0), totals(14, 500, 3.0)),
            (2.0, 200.0, Some(0.5))
        );
        assert_eq!(
            rates(totals(10, 100, 1.0), totals(10, 100, 1.0)),
            (0.0, 0.0, None)
        );
        assert_eq!(
            rates(totals(10, 100, 1.0), totals(2, 50, 0.5)),
            (1.0, 25.0, Some(0.25))
        );
    }
}
