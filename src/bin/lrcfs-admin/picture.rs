//! The table of disks that `status` and `init` print, and their summary of failure domains.
//!
//! If every stripe spans all the disks, the disks are listed by the erasure code's local groups. In
//! a pool, each segment chooses its own disks and groups, so the disks are listed by failure domain
//! (a set of disks that can fail together) instead.

use std::collections::BTreeMap;

use bytesize::ByteSize;
use clap::builder::styling::AnsiColor;
use lrcfs::{DiskState, DiskStatus, StatusReport};

use crate::print::ReportText;
use crate::table::{Align, pad_cells, row_of};

/// Groups the disks for display, and returns each group with its heading. Groups by the erasure
/// code's local repair groups if the store has several fixed ones, and otherwise by failure domain.
fn group_disks_for_display(status: &StatusReport) -> Vec<(String, Vec<&DiskStatus>)> {
    if status.groups.len() > 1 {
        let group = |(number, shards): (usize, &Vec<u16>)| {
            let disks = status
                .disks
                .iter()
                .filter(|disk| shards.contains(&disk.shard));
            (format!("group {number}"), disks.collect())
        };
        return status.groups.iter().enumerate().map(group).collect();
    }
    let mut domains = BTreeMap::<_, Vec<_>>::new();
    for disk in &status.disks {
        let heading = disk.domain.as_ref().map(|name| format!("domain {name}"));
        domains
            .entry(heading.unwrap_or("disks".to_owned()))
            .or_default()
            .push(disk);
    }
    domains.into_iter().collect()
}

/// The most disks that `status` lists in full, so that it fits on a screen.
const MAX_DISKS_TO_LIST: usize = 24;

/// Returns whether a disk is in order, and has had no errors.
fn is_unremarkable(disk: &DiskStatus) -> bool {
    disk.state == DiskState::Ok && !disk.leaving && error_count(disk) == 0
}

fn error_count(disk: &DiskStatus) -> u64 {
    disk.read_errors + disk.write_errors + disk.checksum_errors
}

/// Returns the colour of a disk's state, and the cells of its row. The second cell is the state.
fn disk_row(disk: &DiskStatus, is_last_in_group: bool) -> (AnsiColor, Vec<String>) {
    let branch = if is_last_in_group { "└─" } else { "├─" };
    let (colour, sign) = match disk.state {
        DiskState::Ok => (AnsiColor::Green, '●'),
        DiskState::Stale | DiskState::Damaged | DiskState::Full => (AnsiColor::Yellow, '◐'),
        _ => (AnsiColor::Red, '✗'),
    };
    let size = |bytes: Option<u64>| {
        bytes.map_or("-".to_owned(), |bytes| {
            ByteSize(bytes).display().iec_short().to_string()
        })
    };
    let cells = vec![
        format!("  {branch} shard {}", disk.shard),
        if disk.rebuilding {
            format!("{sign} rebuilding")
        } else {
            format!("{sign} {}", disk.state)
        },
        size(disk.total_bytes),
        size(Some(disk.used_bytes)),
        size(disk.free_bytes),
        error_count(disk).to_string(),
        disk.device.as_deref().unwrap_or("-").to_owned(),
        disk.path.as_deref().unwrap_or("-").to_owned(),
        format_disk_status_remarks(disk),
    ];
    (colour, cells)
}

impl ReportText {
    /// Writes a row for each disk, under the heading of its group. Unless `is_complete` is set, a
    /// store with many disks gets rows only for those that need attention.
    pub fn write_disk_table(&mut self, status: &StatusReport, is_complete: bool) {
        use Align::{Left, Right};
        let is_shown = |disk: &DiskStatus| {
            is_complete || status.disks.len() <= MAX_DISKS_TO_LIST || !is_unremarkable(disk)
        };
        let mut rows = Vec::new();
        let mut colours = Vec::new();
        for (heading, mut disks) in group_disks_for_display(status) {
            disks.retain(|disk| is_shown(disk));
            if disks.is_empty() {
                continue;
            }
            let mut titles = vec![heading];
            if rows.is_empty() {
                titles.extend(row_of(&[
                    "state", "size", "used", "free", "errors", "device", "path",
                ]));
            }
            rows.push(titles);
            colours.push(None);
            for (index, disk) in disks.iter().enumerate() {
                let (colour, cells) = disk_row(disk, index + 1 == disks.len());
                rows.push(cells);
                colours.push(Some(colour));
            }
        }
        let aligns = [Left, Left, Right, Right, Right, Right, Left, Left, Left];
        for (cells, colour) in pad_cells(&rows, &aligns).into_iter().zip(colours) {
            match &cells[..] {
                [shard, state, rest @ ..] => self.append_highlighted_line(
                    &format!("{shard}  "),
                    colour,
                    state,
                    &format!("  {}", rest.join("  ")),
                ),
                heading => self.append_line(heading.concat()),
            }
        }
        let hidden = status.disks.iter().filter(|disk| !is_shown(disk)).count();
        if hidden > 0 {
            self.append_line(format!(
                "Disks that are ok and have had no errors: {hidden}. `lrcfs-admin status --all` lists them."
            ));
        }
    }

    /// Writes how many whole failure domains (sets of disks that can fail together) the store can
    /// lose. Warns if losing one could lose data or make the store read-only. Writes nothing if no
    /// disk has a domain.
    pub fn write_failure_domain_summary(&mut self, status: &StatusReport) {
        let domain_names = || status.disks.iter().filter_map(|disk| disk.domain.as_ref());
        let disks_in = |domain| domain_names().filter(|&name| name == domain).count();
        let Some((largest, margin)) = domain_names()
            .max_by_key(|&name| disks_in(name))
            .zip(status.domain_margin)
        else {
            return;
        };
        match margin {
            0 => self
                .append_warning("if one more failure domain fails as a whole, data can be lost."),
            1 => self.append_line("Domains: the store can lose any 1 failure domain"),
            count => self.append_line(format!(
                "Domains: the store can lose any {count} failure domains"
            )),
        }
        if margin > 0 && 2 * disks_in(largest) >= status.disks.len() {
            self.append_warning(&format!(
                "the domain {largest} has half of the disks or more, so without it the store is \
                 read-only."
            ));
        }
    }
}

/// Returns the remarks that end a disk's row, such as how much data it lacks and which kinds of
/// errors it has had.
fn format_disk_status_remarks(disk: &DiskStatus) -> String {
    let mut remarks = Vec::new();
    if let Some(traffic) = disk.bucket {
        remarks.push(format!(
            "{} requests, {} sent, {} received",
            traffic.gets + traffic.puts + traffic.lists + traffic.deletes,
            ByteSize(traffic.sent_bytes),
            ByteSize(traffic.received_bytes)
        ));
    }
    if disk.leaving {
        remarks.push("being removed".to_owned());
    }
    if let Some(detail) = &disk.detail {
        remarks.push(detail.clone());
    }
    if disk.missing_bytes > 0 {
        remarks.push(format!("lacks {}", ByteSize(disk.missing_bytes)));
    }
    let errors = [
        ("read", disk.read_errors),
        ("write", disk.write_errors),
        ("checksum", disk.checksum_errors),
    ];
    let errors = errors.into_iter().filter(|&(_, count)| count > 0);
    remarks.extend(errors.map(|(kind, count)| format!("{kind} errors: {count}")));
    remarks.join("; ")
}
