//! The text report and the exit status of most of the commands that work on a store.
//!
//! The library returns a report type for each command, and this file implements [`Report`] for
//! those types. Many reports have an *obstacle*: the reason, if there is one, why the command could
//! not do its work. Such a report still describes the store's health.

use bytesize::ByteSize;
use lrcfs::lrc::CodeFile;
use lrcfs::{
    ClearReport, CompactReport, ExtractReport, InitReport, LocateReport, OfflineReport,
    OnlineReport, RebuildReport, ReplaceReport, ReshapeReport, ScrubReport, UnmountReport,
    UpgradeReport, Verdict,
};

use crate::print::{
    Report, ReportText, describe_erasure_code, format_disk_count, format_shard_numbers,
};

impl Report for InitReport {
    fn write_text(&self, out: &mut ReportText) {
        let status = &self.status;
        let distance = status.code.distance;
        out.append_line(format!("Created {}.", status.store));
        out.append_line("");
        out.write_disk_table(status, true);
        out.append_line("");
        out.write_erasure_code_and_space(status);
        if status.encrypted {
            out.append_warning("the store is encrypted, and cannot be recovered without its passphrase. Keep a copy of that elsewhere.");
        }
        if let Some(speed) = self.software_encryption_speed {
            out.append_warning(&format!(
                "encryption cannot use AES instructions on this processor, so expect each core to \
                 read or write at most {} a second. If the processor has AES-NI but no AVX, a \
                 build with the feature aes-without-avx is much faster.",
                ByteSize(speed)
            ));
        }
        write_fault_tolerance(status.disks.len(), &status.code, out);
        out.write_failure_domain_summary(status);
        out.warn_of_disks_sharing_any_device(status);
        out.warn_if_nearly_full(status);
        if distance < self.promised_distance {
            out.append_warning(&format!(
                "this layout can lose any {}, where in theory it could lose {}. Another --seed or a \
                 smaller --n may do better.",
                format_disk_count(distance - 1),
                self.promised_distance - 1
            ));
        }
        out.write_lost_files_health_and_advice(&status.verdict);
        out.append_line(if status.encrypted {
            "Mount it with `lrcfs STORE MOUNTPOINT [-o key_file=FILE]`."
        } else {
            "Mount it with `lrcfs STORE MOUNTPOINT`."
        });
    }

    fn exit_code(&self) -> u8 {
        self.status.verdict.health.exit_code()
    }
}

/// Writes how many of its `n` disks a new store can lose, and warns if it turns read-only sooner.
/// Reading needs only enough disks to decode, but writing also needs more than half of the disks.
fn write_fault_tolerance(n: usize, code: &CodeFile, out: &mut ReportText) {
    let readable = code.distance - 1;
    let writable = readable.min((n - 1) / 2);
    let both = if writable == readable {
        ", and the store stays writable"
    } else {
        ""
    };
    out.append_line(format!(
        "Safety: every file survives the loss of any {readable} of the {n} disks{both}"
    ));
    if writable < readable {
        out.append_warning(&format!(
            "writing needs more than half of the disks. With {} of the {n} lost, the store is \
             read-only until a disk returns or `lrcfs-admin rebuild --force` declares the missing ones dead.",
            writable + 1
        ));
    }
}

impl Report for ScrubReport {
    fn write_text(&self, out: &mut ReportText) {
        if let Some(obstacle) = &self.obstacle {
            out.append_line(format!("Nothing was scrubbed: {obstacle}."));
        } else {
            let plural = if self.segments == 1 { "" } else { "s" };
            let how = match (self.dry_run, self.resumed) {
                (true, _) => ", and wrote nothing",
                (_, true) => ", continuing an interrupted scrub",
                _ => "",
            };
            let count = self.segments;
            out.append_line(format!(
                "Verified the metadata and {count} segment{plural} of data{how}."
            ));
        }
        out.write_disk_activity_summary(&self.readmitted, &self.traffic);
        out.write_file_list("Files that had a bad block", &self.damaged_files);
        // A scrub takes long and may be a dry run, so it names every lost file that it found.
        out.write_file_list("Lost files", &self.verdict.lost_files);
        out.write_health("The store", &self.verdict, None);
        out.write_advice(&self.verdict);
    }

    fn exit_code(&self) -> u8 {
        exit_code_for_health_or_failure(&self.verdict, &self.obstacle)
    }
}

impl Report for RebuildReport {
    fn write_text(&self, out: &mut ReportText) {
        let is_idle = self.readmitted.is_empty() && self.traffic.disks.is_empty();
        match &self.obstacle {
            Some(obstacle) => out.append_line(format!("Nothing was rebuilt: {obstacle}.")),
            None if is_idle && self.removed_files.is_empty() => {
                out.append_line("Nothing was rebuilt.")
            }
            None => {}
        }
        out.write_disk_activity_summary(&self.readmitted, &self.traffic);
        out.write_file_list("Removed files", &self.removed_files);
        out.write_lost_files_health_and_advice(&self.verdict);
    }

    fn exit_code(&self) -> u8 {
        exit_code_for_health_or_failure(&self.verdict, &self.obstacle)
    }
}

impl Report for ReplaceReport {
    fn write_text(&self, out: &mut ReportText) {
        let Self { shard, folder, .. } = self;
        out.append_line(match &self.obstacle {
            Some(obstacle) => format!("Nothing was replaced: {obstacle}."),
            None if self.dry_run => format!(
                "Would write up to {} to {folder}, and use it for shard {shard}.",
                ByteSize(self.shard_bytes)
            ),
            None if self.moved => format!("Shard {shard} is now in {folder}."),
            None => format!("Shard {shard} was already in {folder}."),
        });
        for former in &self.former_folders {
            out.append_line(format!(
                "The store no longer uses {former}, and has left any files there."
            ));
        }
        out.write_disk_activity_summary(&[], &self.traffic);
        out.write_lost_files_health_and_advice(&self.verdict);
    }

    fn exit_code(&self) -> u8 {
        exit_code_for_health_or_failure(&self.verdict, &self.obstacle)
    }
}

impl Report for UpgradeReport {
    fn write_text(&self, out: &mut ReportText) {
        let all = self.features.join(", ");
        let added = self.added_features.join(", ");
        match &self.obstacle {
            Some(obstacle) => out.append_line(format!("Nothing was upgraded: {obstacle}.")),
            None if added.is_empty() => {
                out.append_line(format!("The store already has every feature: {all}."))
            }
            None => {
                out.append_line(format!("Turned on: {added}. No data was rewritten."));
                out.append_line(
                    "This cannot be undone: older releases of lrcfs now refuse the store.",
                );
            }
        }
        out.write_lost_files_health_and_advice(&self.verdict);
    }

    fn exit_code(&self) -> u8 {
        exit_code_for_health_or_failure(&self.verdict, &self.obstacle)
    }
}

impl Report for OfflineReport {
    fn write_text(&self, out: &mut ReportText) {
        let Self { shard, folder, .. } = self;
        out.append_line(format!(
            "Shard {shard} is offline, and {folder} can be unmounted."
        ));
        out.write_lost_files_health_and_advice(&self.verdict);
    }

    fn exit_code(&self) -> u8 {
        self.verdict.health.exit_code()
    }
}

impl Report for OnlineReport {
    fn write_text(&self, out: &mut ReportText) {
        out.append_line(format!(
            "Shard {} is online in {}.",
            self.shard, self.folder
        ));
        if let Some(obstacle) = &self.obstacle {
            out.append_line(format!("It was not brought up to date: {obstacle}."));
        }
        out.write_disk_activity_summary(&[], &self.traffic);
        out.write_lost_files_health_and_advice(&self.verdict);
    }

    fn exit_code(&self) -> u8 {
        exit_code_for_health_or_failure(&self.verdict, &self.obstacle)
    }
}

impl Report for ReshapeReport {
    fn write_text(&self, out: &mut ReportText) {
        let rewrote = if self.dry_run {
            "Would rewrite"
        } else {
            "Rewrote"
        };
        let added = if self.dry_run { "Would add" } else { "Added" };
        if let Some(folder) = &self.added_folder {
            out.append_line(format!("{added} {folder}."));
        }
        let bytes = ByteSize(self.rewritten_bytes);
        let code = describe_erasure_code(&self.code);
        out.append_line(match (self.code == self.old_code, self.rewritten_bytes) {
            (true, 0) => format!("The layout stays {code}."),
            (true, _) => format!("{rewrote} the remaining {bytes} under {code}."),
            _ => format!(
                "{rewrote} {bytes} from {} to {code}.",
                describe_erasure_code(&self.old_code)
            ),
        });
        out.write_removed_disk_folders(&self.former_folders);
        if let Some(obstacle) = &self.obstacle {
            out.append_line(format!("Not done: {obstacle}."));
        }
        out.write_lost_files_health_and_advice(&self.verdict);
    }

    fn exit_code(&self) -> u8 {
        exit_code_for_health_or_failure(&self.verdict, &self.obstacle)
    }
}

impl Report for ExtractReport {
    fn write_text(&self, out: &mut ReportText) {
        let entries = self.entries;
        let size = ByteSize(self.bytes);
        out.append_line(match entries {
            1 => format!("Extracted 1 file or directory, {size}."),
            _ => format!("Extracted {entries} files and directories, {size}."),
        });
        if self.kept > 0 {
            out.append_line(format!("An earlier run had copied {} of them.", self.kept));
        }
        if self.owners_not_kept > 0 {
            let count = self.owners_not_kept;
            out.append_line(format!(
                "Owners not kept: {count}. Only root can give files away."
            ));
        }
        for (title, list) in [
            ("Incomplete", &self.incomplete),
            ("Not created", &self.failed),
        ] {
            for file in list {
                out.append_line(format!("{title}: {}: {}", file.path, file.why));
            }
        }
        for path in &self.lost_files {
            out.append_line(format!("Lost: {path}"));
        }
        if !self.lost_files.is_empty() {
            out.append_line(
                "The lost files were left out. Reconnect the missing disks and extract again.",
            );
        }
        if self.exit_code() != 0 {
            out.append_line(
                "Run the same command again to continue. That works for as long as the hidden \
                 .lrcfs-extract-* stays in the folder.",
            );
        }
    }

    /// Returns 4 if any file is lost, or else 1 if any file could not be created, or else 0.
    fn exit_code(&self) -> u8 {
        if !self.lost_files.is_empty() {
            4
        } else if !self.failed.is_empty() {
            1
        } else {
            0
        }
    }
}

impl Report for LocateReport {
    fn write_text(&self, out: &mut ReportText) {
        let list = |shards: &Vec<u16>| Vec::from_iter(shards.iter().map(u16::to_string)).join(",");
        out.append_line(format!("{}: {}", self.path, ByteSize(self.size)));
        if self.stripes.is_empty() {
            return out.append_line("No stripe holds any of it.");
        }
        out.append_line("        offset      bytes  segment       row  shards (their groups)");
        for part in &self.stripes {
            let groups = Vec::from_iter(part.groups.iter().map(list)).join(" and ");
            let place = match part.row {
                Some(row) => format!("{row:>7}  {} ({groups})", list(&part.shards)),
                None => "      -  its stripe is still being filled".to_owned(),
            };
            let offset = part.offset;
            let bytes = part.bytes;
            let segment = &part.segment;
            out.append_line(format!("{offset:>14} {bytes:>10}  {segment:<9} {place}"));
        }
        if let Some(offset) = self.next_offset {
            out.append_line(format!("There is more; continue with --offset {offset}."));
        }
        out.append_line("");
        for disk in &self.disks {
            out.append_line(format!("shard {:>2}  {}", disk.shard, disk.path));
        }
    }

    fn exit_code(&self) -> u8 {
        0
    }
}

impl Report for CompactReport {
    fn write_text(&self, out: &mut ReportText) {
        let freed = ByteSize(self.reclaimed_bytes);
        let left = ByteSize(self.reclaimable_bytes);
        out.append_line(format!("Freed {freed}; {left} of deleted data is left."));
        if let Some(obstacle) = &self.obstacle {
            out.append_line(format!("Nothing was copied: {obstacle}."));
        }
        out.write_lost_files_health_and_advice(&self.verdict);
    }

    fn exit_code(&self) -> u8 {
        exit_code_for_health_or_failure(&self.verdict, &self.obstacle)
    }
}

impl Report for ClearReport {
    fn write_text(&self, out: &mut ReportText) {
        let shards = format_shard_numbers(self.shards.iter().copied());
        out.append_line(format!("Reset the counts of errors of {shards}."));
        out.write_lost_files_health_and_advice(&self.verdict);
    }

    fn exit_code(&self) -> u8 {
        self.verdict.health.exit_code()
    }
}

impl Report for UnmountReport {
    fn write_text(&self, out: &mut ReportText) {
        out.append_line(match &self.mount_point {
            Some(point) if self.daemon_was_gone => {
                format!("Cleared {point}, whose lrcfs process had died. Everything that was synced is safe.")
            }
            Some(point) => format!("Unmounted {point}. Everything is on disk."),
            None => "The store is not mounted.".to_owned(),
        });
    }

    fn exit_code(&self) -> u8 {
        0
    }
}

/// Returns the exit status for the store's health, but at least 1 if there is an `obstacle` (a
/// reason why the command could not do its work), so that work left undone never looks like a
/// success.
pub fn exit_code_for_health_or_failure(verdict: &Verdict, obstacle: &Option<String>) -> u8 {
    let health_code = verdict.health.exit_code();
    if obstacle.is_some() {
        health_code.max(1)
    } else {
        health_code
    }
}
