//! The [`Report`] trait, and the building blocks of reports in text for people.
//!
//! A report writes itself into a [`ReportText`], which has a method for each part that several
//! reports share, such as the health or the free space. File names and other text can contain
//! control characters, so each line is escaped with [`printable`] before colour is added.

use bytesize::ByteSize;
use clap::builder::styling::AnsiColor;
use lrcfs::lrc::CodeFile;
use lrcfs::{DiskTraffic, Health, StatusReport, StoreSpace, Traffic, Verdict, printable};
use serde::Serialize;

use crate::terminal::TextColourer;

/// A store counts as nearly full when its free space is at most its capacity divided by this (2%).
/// Free space that is unusable because the disks are unevenly filled is reported once it exceeds
/// the same fraction.
const CAPACITY_TO_FREE_RATIO_WHEN_NEARLY_FULL: u64 = 50;

/// How many lost files a report names, unless the user asks for all of them.
pub const MAX_LOST_FILES_TO_NAME: usize = 5;

/// The result of a command, which can be printed as text for people or serialized as JSON.
pub trait Report: Serialize {
    /// Writes the report as text for people.
    fn write_text(&self, out: &mut ReportText);
    /// Returns the status with which the program exits after printing this report.
    fn exit_code(&self) -> u8;
}

/// The text of a report, built up line by line and then printed on standard output.
pub struct ReportText {
    palette: TextColourer,
    pub text: String,
}

impl ReportText {
    pub fn new(palette: TextColourer) -> Self {
        let text = String::new();
        Self { palette, text }
    }

    /// Appends one line, with its control characters escaped and trailing blanks removed.
    pub fn append_line(&mut self, line: impl AsRef<str>) {
        self.append_highlighted_line("", None, "", line.as_ref());
    }

    /// Appends one line made of `before`, `highlight` and `after`, with `highlight` in `colour`.
    /// Control characters are escaped in `before` and `after`, but not in `highlight`.
    pub fn append_highlighted_line(
        &mut self,
        before: &str,
        colour: Option<AnsiColor>,
        highlight: &str,
        after: &str,
    ) {
        let highlight = colour.map_or_else(
            || highlight.to_owned(),
            |colour| self.palette.paint(colour, highlight),
        );
        let line = printable(before) + &highlight + &printable(after);
        self.text += line.trim_end();
        self.text.push('\n');
    }

    /// Appends a line that starts with a yellow "Warning: ".
    pub fn append_warning(&mut self, warning: &str) {
        self.append_highlighted_line("", Some(AnsiColor::Yellow), "Warning: ", warning);
    }

    /// Writes one line with the store's health, its `cause` if that is known, and how many more
    /// disks the store can lose. `subject` names the store at the start of a sentence. The line
    /// starts with a word in capitals unless the store is healthy.
    pub fn write_health(&mut self, subject: &str, verdict: &Verdict, cause: Option<String>) {
        let redundancy = match verdict.failure_margin {
            None => "lacks too much to read every file".to_owned(),
            Some(0) => "has no redundancy left: one more failed disk can lose data".to_owned(),
            Some(count) if verdict.health == Health::Healthy => {
                format!("can lose any {}", format_disk_count(count))
            }
            Some(count) => format!("can still lose any {}", format_disk_count(count)),
        };
        let (colour, alarm) = match verdict.health {
            Health::Healthy => {
                let before = format!("{subject} is ");
                let after = format!(". It {redundancy}.");
                return self.append_highlighted_line(
                    &before,
                    Some(AnsiColor::Green),
                    "healthy",
                    &after,
                );
            }
            Health::Degraded => (AnsiColor::Yellow, "DEGRADED"),
            Health::Lost => (AnsiColor::Red, "DATA LOST"),
        };
        let cause = cause.map(|cause| format!("{cause}. ")).unwrap_or_default();
        self.append_highlighted_line(
            "",
            Some(colour),
            alarm,
            &format!(": {cause}{subject} {redundancy}."),
        );
    }

    /// Writes how many files are lost and the first `max_paths` of their paths, or nothing if no
    /// file is lost.
    pub fn write_lost_files(&mut self, verdict: &Verdict, max_paths: usize) {
        let paths = &verdict.lost_files;
        if paths.is_empty() {
            return;
        }
        // A daemon of an older release does not count the files.
        let count = Some(verdict.lost_file_count as usize)
            .filter(|&count| count > 0)
            .unwrap_or(paths.len());
        self.append_line("");
        self.append_line(format!("Lost files ({count}):"));
        for path in paths.iter().take(max_paths) {
            self.append_line(format!("  {path}"));
        }
        if count.max(paths.len()) > max_paths {
            self.append_line(
                "  ... and more. `lrcfs-admin status --all` lists every path, in snapshots too.",
            );
        }
        self.append_line("");
    }

    /// Writes a list of files under `title`, or nothing if `paths` is empty.
    pub fn write_file_list(&mut self, title: &str, paths: &[String]) {
        if !paths.is_empty() {
            self.append_line("");
            self.append_line(format!("{title} ({}):", paths.len()));
            paths
                .iter()
                .for_each(|path| self.append_line(format!("  {path}")));
            self.append_line("");
        }
    }

    /// Writes each command that `verdict` advises the user to run next, with the reason for it.
    pub fn write_advice(&mut self, verdict: &Verdict) {
        for advice in &verdict.advice {
            self.append_line(format!("{}:", advice.reason));
            self.append_line(format!("  {}", advice.command));
        }
    }

    /// Writes the usual end of a report: the lost files if there are any, the store's health, and
    /// what to do next.
    pub fn write_lost_files_health_and_advice(&mut self, verdict: &Verdict) {
        self.write_lost_files(verdict, MAX_LOST_FILES_TO_NAME);
        self.write_health("The store", verdict, None);
        self.write_advice(verdict);
    }

    /// Writes how many data and parity disks the store's erasure code has, and then the store's
    /// used and free space.
    pub fn write_erasure_code_and_space(&mut self, status: &StatusReport) {
        let so_far = if status.reshape_unfinished {
            ", for part of the data so far"
        } else {
            ""
        };
        self.append_line(format!(
            "Layout: {}{so_far}",
            describe_erasure_code(&status.code)
        ));
        self.write_space_usage(&status.space);
    }

    /// Writes the store's used and free space. If some free space is unusable because the disks are
    /// unevenly filled, also writes how much, and what rebalancing or adding a disk would gain.
    pub fn write_space_usage(&mut self, space: &StoreSpace) {
        let reserved = match space.reserved_bytes {
            0 => String::new(),
            bytes => format!(" {} reserved,", ByteSize(bytes)),
        };
        let mut line = format!(
            "Space:  {} used,{reserved} {} free of {}",
            ByteSize(space.live_bytes),
            ByteSize(space.free_bytes),
            ByteSize(space.total_bytes)
        );
        if space.reclaimable_bytes > 0 {
            let reclaimable = ByteSize(space.reclaimable_bytes);
            line += &format!("; the free space includes {reclaimable} of deleted data");
        }
        self.append_line(line);
        let mut remedies = Vec::new();
        if space.unbalanced_bytes > 0 {
            remedies.push(format!(
                "`lrcfs-admin balance` would free {}",
                ByteSize(space.unbalanced_bytes)
            ));
        }
        if let Some(disk) = space.next_disk {
            let size = ByteSize(disk.size_bytes);
            let gain = ByteSize(disk.gain_bytes);
            remedies.push(format!("adding a disk of {size} would give {gain} more"));
        }
        if !remedies.is_empty()
            || space.stranded_bytes > space.total_bytes / CAPACITY_TO_FREE_RATIO_WHEN_NEARLY_FULL
        {
            remedies.insert(
                0,
                format!(
                    "{} cannot be used because the disks' free space is uneven",
                    ByteSize(space.stranded_bytes)
                ),
            );
            self.append_line(format!("        {}", remedies.join("; ")));
        }
    }

    /// Tells the user that each of `folders` has left the store and may be removed.
    pub fn write_removed_disk_folders(&mut self, folders: &[String]) {
        for folder in folders {
            self.append_line(format!(
                "{folder} is no longer part of the store, and may be removed."
            ));
        }
    }

    /// Warns about each set of disks that are on the same device, and so would fail together.
    pub fn warn_of_disks_sharing_any_device(&mut self, status: &StatusReport) {
        for set in &status.shared_devices {
            self.warn_of_disks_on_same_device(set, set.len() == status.disks.len());
        }
    }

    /// Warns that the disks with the shard numbers in `set` are on one device. `is_every_disk` says
    /// that they are all of the store's disks, which shortens the message.
    pub fn warn_of_disks_on_same_device(&mut self, set: &[u16], is_every_disk: bool) {
        let who = if is_every_disk {
            format!("all {} shards", set.len())
        } else {
            format_shard_numbers(set.iter().copied())
        };
        self.append_warning(&format!("{who} are on one device, and will fail together."));
    }

    /// Warns if the store is nearly full, and names the disk with the least free space. Metadata
    /// is written to every disk, so the fullest disk alone can stop all writing.
    pub fn warn_if_nearly_full(&mut self, status: &StatusReport) {
        let least_free = status.disks.iter().filter_map(|disk| disk.free_bytes).min();
        if let Some(least_free) = least_free
            && status.space.free_bytes
                <= status.space.total_bytes / CAPACITY_TO_FREE_RATIO_WHEN_NEARLY_FULL
        {
            let fullest = status
                .disks
                .iter()
                .filter(|disk| disk.free_bytes == Some(least_free));
            let has_pool_feature = status.features.iter().any(|feature| feature == "pool");
            let add = if !has_pool_feature {
                ""
            } else if status.reshape_unfinished {
                " `add` a disk,"
            } else {
                " `add` a disk and `balance`,"
            };
            self.append_warning(&format!(
                "the store is nearly full. The fullest disk is {}, with {} free; free some space \
                 there,{add} or `replace` it with a larger one.",
                format_shard_numbers(fullest.map(|disk| disk.shard).take(1)),
                ByteSize(least_free)
            ));
            if status.snapshots > 0 {
                self.append_warning("snapshots keep the space of deleted files; `lrcfs-admin snapshot list` says how much.");
            }
        }
    }

    /// Writes which shards a command put back into service (`readmitted`), and how many bytes it
    /// read, found damaged and rewrote, and on which shards. Leaves out totals that are zero.
    pub fn write_disk_activity_summary(&mut self, readmitted: &[u16], traffic: &Traffic) {
        if !readmitted.is_empty() {
            let shards = format_shard_numbers(readmitted.iter().copied());
            self.append_line(format!("Brought {shards} back into service."));
        }
        let mut write_total = |action: &str, link: &str, bytes: fn(&DiskTraffic) -> u64| {
            let disks = || traffic.disks.iter().filter(|disk| bytes(disk) > 0);
            if disks().next().is_some() {
                let size = ByteSize(disks().map(bytes).sum());
                let shards = format_shard_numbers(disks().map(|disk| disk.shard));
                self.append_line(format!("{action} {size} {link} {shards}."));
            }
        };
        write_total("Read", "from", |disk| disk.read_bytes);
        write_total("Found", "damaged or missing on", |disk| disk.damaged_bytes);
        write_total("Rewrote", "on", |disk| disk.repaired_bytes);
    }
}

/// Formats a number of disks, such as "1 disk" or "3 disks".
pub fn format_disk_count(count: usize) -> String {
    let plural = if count == 1 { "" } else { "s" };
    format!("{count} disk{plural}")
}

/// Describes an erasure code in RAID's terms, as in "4 data + 2 parity (can lose any 2 disks)".
/// Says how many disks a rebuild reads only if that is fewer than the number of data disks.
pub fn describe_erasure_code(code: &CodeFile) -> String {
    let data = code.k;
    let parity = code.n - code.k;
    let survives = format_disk_count(code.distance - 1);
    let mut text = format!("{data} data + {parity} parity (can lose any {survives}");
    if code.r < code.k {
        text += &format!("; a rebuild reads {}", format_disk_count(code.r));
    }
    if code.r < code.k && code.delta > 2 {
        text += &format!("; each group repairs {} by itself", code.delta - 1);
    }
    text + ")"
}

/// Formats a list of shard numbers, such as "shard 3" or "shards 1, 4".
pub fn format_shard_numbers(numbers: impl Iterator<Item = u16>) -> String {
    let numbers: Vec<_> = numbers.map(|number| number.to_string()).collect();
    let plural = if numbers.len() == 1 { "" } else { "s" };
    format!("shard{plural} {}", numbers.join(", "))
}
