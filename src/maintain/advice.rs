//! Suggests the commands that would bring a degraded or damaged store back to health.
//!
//! The advice is derived from a survey, which says what condition each disk is in and what data it
//! lacks. The least drastic step is listed first. A step that destroys anything, such as deleting
//! lost files or declaring disks dead, is never suggested while a missing disk might still be
//! recoverable, for example because it is only unmounted.

use serde::{Deserialize, Serialize};

use super::verdict::{disk_health_allows_writes, has_unrepaired_damage};
use super::{Heal, Health, OpenStore, text};
use crate::format::feature::Feature;
use crate::format::location::DiskLocation;
use crate::volume::{
    DiskCondition, DiskHealthReport, RecoverableDiskAbsenceCause, RepairTotals, StoreHealthReport,
};

/// One suggested step towards making the store healthy again.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Advice {
    /// Why the command is suggested, and anything that the user must do before running it.
    pub reason: String,
    /// The command line to run, quoted for a shell.
    pub command: String,
}

/// Builds the list of commands that a user should run to make a store healthy, from the condition
/// of its disks.
struct RecoveryAdviceBuilder<'a> {
    store: &'a OpenStore,
    survey: &'a StoreHealthReport,
    advice: Vec<Advice>,
}

/// Returns the commands that would improve the store's health, best first. `survey` gives each
/// disk's condition, and `damage_found` adds any corruption that the running command met while
/// reading.
pub(super) fn suggest_recovery_commands(
    store: &OpenStore,
    survey: &StoreHealthReport,
    health: Health,
    damage_found: &RepairTotals,
) -> Vec<Advice> {
    let mut adviser = RecoveryAdviceBuilder {
        store,
        survey,
        advice: Vec::new(),
    };
    match health {
        Health::Healthy => {}
        Health::Lost => adviser.advise_on_data_loss(),
        Health::Degraded if !survey.has_majority => adviser.advise_on_lost_disk_quorum(),
        Health::Degraded => {
            adviser.advise_on_reduced_redundancy(damage_found);
            adviser.advise_removing_full_or_dead_disks();
        }
    }
    adviser.advice
}

impl<'a> RecoveryAdviceBuilder<'a> {
    /// Adds a suggestion that the user run `lrcfs-admin <command> STORE <options>`, shown with
    /// `reason`.
    fn suggest_admin_command(&mut self, reason: impl Into<String>, command: &str, options: &str) {
        let store = text::shell_quote(&self.store.path);
        let command = format!("lrcfs-admin {command} {store} {options}");
        self.advice.push(Advice {
            reason: reason.into(),
            command: command.trim_end().to_owned(),
        });
    }

    /// Returns text such as "shards 1, 4" that names the disks whose condition satisfies
    /// `is_selected`, or `None` if there are none.
    fn format_shards_in_condition(
        &self,
        is_selected: impl Fn(&DiskCondition) -> bool,
    ) -> Option<String> {
        let disks = self.survey.disks.iter();
        let mut chosen = disks.filter(|disk| is_selected(&disk.condition)).peekable();
        chosen.peek()?;
        Some(text::format_shard_list(chosen.map(|disk| disk.shard.0)))
    }

    /// Returns the disks that are missing for a reason that the user might fix, such as being
    /// unmounted. `is_selected` chooses which of those reasons to include.
    fn disks_missing_for_fixable_reason(
        &self,
        is_selected: impl Fn(&RecoverableDiskAbsenceCause) -> bool,
    ) -> Vec<&'a DiskHealthReport> {
        let disks = self.survey.disks.iter();
        disks
            .filter(|disk| disk.recoverable_cause.as_ref().is_some_and(&is_selected))
            .collect()
    }

    /// For each missing disk that might be recoverable, adds advice that says why the disk is
    /// missing and how to get it back.
    fn advise_on_recoverable_missing_disks(&mut self) {
        let names = |disks: &[&DiskHealthReport]| {
            text::format_shard_list(disks.iter().map(|disk| disk.shard.0))
        };
        let denied = self.disks_missing_for_fixable_reason(|cause| {
            *cause == RecoverableDiskAbsenceCause::Denied
        });
        if !denied.is_empty() {
            let folders = denied.iter().filter_map(|disk| disk.location.as_ref());
            let folders = folders.map(|path| {
                text::shell_quote(
                    path.resolved_against_store_dir(&self.store.path)
                        .as_path_or_url(),
                )
            });
            let user = rustix::process::geteuid();
            let folders = Vec::from_iter(folders);
            self.advice.push(Advice {
                reason: format!(
                    "This user may not read {}. Run lrcfs as their owner or as root, or change \
                     their owner",
                    names(&denied)
                ),
                command: format!("sudo chown -R {} {}", user.as_raw(), folders.join(" ")),
            });
        }
        for disk in self.disks_missing_for_fixable_reason(|cause| {
            matches!(
                cause,
                RecoverableDiskAbsenceCause::Offline | RecoverableDiskAbsenceCause::Moved(_)
            )
        }) {
            let shard = disk.shard;
            let mut options = format!("--shard {}", disk.shard);
            let mut reason =
                format!("Shard {shard} is offline. Once its disk is connected and mounted, run");
            if let Some(RecoverableDiskAbsenceCause::Moved(folder)) = &disk.recoverable_cause {
                reason = format!(
                    "Shard {shard} was found elsewhere. Unless that is a backup copy, use it \
                     there"
                );
                options = format!("{options} {}", text::shell_quote(folder));
            }
            self.suggest_admin_command(reason, "online", &options);
        }
        for DiskHealthReport { shard, .. } in self.disks_missing_for_fixable_reason(|cause| {
            *cause == RecoverableDiskAbsenceCause::Unlisted
        }) {
            let reason = format!(
                "No disk in lrcfs.toml is shard {shard}. Once its disk is mounted at DIR, run"
            );
            self.suggest_admin_command(reason, "online", &format!("--shard {shard} DIR"));
        }
        for (recoverable_cause, remedy) in [
            (
                RecoverableDiskAbsenceCause::Locked,
                "is in use by another process. Stop that process",
            ),
            (
                RecoverableDiskAbsenceCause::SearchIncomplete,
                "is missing, and may have moved. Find it",
            ),
            (
                RecoverableDiskAbsenceCause::Refusing,
                "refuses this machine. Fix that, or if it is gone for good take it out of \
                 lrcfs.toml",
            ),
            (
                RecoverableDiskAbsenceCause::NotAnswering,
                "does not respond. Check it",
            ),
            (
                RecoverableDiskAbsenceCause::Unmounted,
                "is not mounted where lrcfs.toml says. Mount it there",
            ),
        ] {
            let disks = self.disks_missing_for_fixable_reason(|cause| *cause == recoverable_cause);
            if !disks.is_empty() {
                let reason = format!("The disk of {} {remedy}, then check again", names(&disks));
                self.suggest_admin_command(reason, "status", "");
            }
        }
    }

    /// Advises bringing back every absent disk. `benefit` completes the sentence "Bring back shard
    /// 3 to ...".
    fn advise_reconnecting_disks(&mut self, benefit: &str) {
        self.advise_on_recoverable_missing_disks();
        if let Some(absent) =
            self.format_shards_excluding_recoverable_disks(|condition| !condition.is_present())
        {
            let reason = format!("Bring back {absent} to {benefit}, then check again");
            self.suggest_admin_command(reason, "status", "");
        }
    }

    /// Returns text such as "shards 1, 4" that names the disks whose condition satisfies
    /// `is_selected`, or `None` if there are none. Leaves out disks that are missing for a known
    /// reason that the user might fix, because those get more specific advice.
    fn format_shards_excluding_recoverable_disks(
        &self,
        is_selected: impl Fn(&DiskCondition) -> bool,
    ) -> Option<String> {
        let disks = self.survey.disks.iter();
        let chosen =
            disks.filter(|disk| disk.recoverable_cause.is_none() && is_selected(&disk.condition));
        let chosen: Vec<_> = chosen.map(|disk| disk.shard.0).collect();
        if chosen.is_empty() {
            return None;
        }
        Some(text::format_shard_list(chosen))
    }

    /// Returns whether the user may be advised to give up on the missing disks for good, which is
    /// so only if none of them might still be recovered.
    ///
    /// Unless a missing disk is known to still exist, this also adds the preliminary advice: to
    /// unmount the store, and to read `rebuild --help` if a disk might be recovered.
    fn advise_and_decide_if_disks_may_be_abandoned(&mut self) -> bool {
        if !self
            .disks_missing_for_fixable_reason(RecoverableDiskAbsenceCause::proves_disk_exists)
            .is_empty()
        {
            return false;
        }
        self.advise_unmount_if_unwritable();
        let has_recoverable_disk = !self.disks_missing_for_fixable_reason(|_| true).is_empty();
        if has_recoverable_disk {
            let reason = "Only if those disks are gone for good, see how to go on without them";
            self.suggest_admin_command(reason, "rebuild", "--help");
        }
        !has_recoverable_disk
    }

    /// Advises unmounting if the store is mounted but accepts no writes, because such a mount
    /// blocks every repair.
    fn advise_unmount_if_unwritable(&mut self) {
        let is_stuck = self.store.volume.is_read_only() || !disk_health_allows_writes(self.survey);
        if is_stuck && self.store.mount_point.get().is_some() {
            let reason = "This mount cannot write, so unmount it before a repair";
            if self.store.volume.are_all_changes_committed() {
                self.suggest_admin_command(reason, "unmount", "");
            } else {
                let reason = format!("{reason}. That discards its last changes");
                self.suggest_admin_command(reason, "unmount", "--force");
            }
        }
    }

    /// Advises the user to run `lrcfs-admin replace` for each disk that satisfies `is_selected`,
    /// either to start its replacement or to finish an interrupted one.
    fn advise_replacing_disks(&mut self, is_selected: impl Fn(&DiskHealthReport) -> bool) {
        let store = self.store;
        let survey = self.survey;
        for shard in survey
            .disks
            .iter()
            .filter(|disk| is_selected(disk))
            .map(|disk| disk.shard)
        {
            let successor = store.volume.replacement_disk_location(shard);
            let reason = match successor {
                Some(_) => format!("Finish the replacement of shard {shard}"),
                None if store.volume.is_declared_dead(shard) => {
                    format!(
                        "Replace the disk of shard {shard} with an empty folder DIR on a new disk"
                    )
                }
                None => format!(
                    "If the disk of shard {shard} is dead, replace it with an empty folder DIR \
                     on a new disk"
                ),
            };
            let folder = successor.map_or("DIR".into(), |location| {
                text::shell_quote(
                    location
                        .resolved_against_store_dir(&store.path)
                        .as_path_or_url(),
                )
            });
            self.suggest_admin_command(reason, "replace", &format!("--shard {shard} {folder}"));
        }
    }

    /// Advises the user to run `lrcfs-admin remove` for each disk that is full or may be dead,
    /// provided that its data would fit on the other disks. Adds nothing while the erasure code is
    /// being changed, or if the store's format does not allow removing disks.
    fn advise_removing_full_or_dead_disks(&mut self) {
        let volume = &self.store.volume;
        let survey = self.survey;
        let may_be_dead = |disk: &&DiskHealthReport| {
            !disk.condition.is_present()
                && disk.condition != DiskCondition::Offline
                && !disk
                    .recoverable_cause
                    .as_ref()
                    .is_some_and(RecoverableDiskAbsenceCause::proves_disk_exists)
        };
        if volume.is_changing_erasure_code() || !volume.format_features().has(Feature::Pool) {
            return;
        }
        for disk in &survey.disks {
            let shard = disk.shard;
            let is_full = disk.condition == DiskCondition::Full;
            if !(is_full || may_be_dead(&disk)) || volume.plan_disk_removal(shard).is_err() {
                continue;
            }
            let reason = if volume
                .disk_pool()
                .roster
                .shards_being_removed()
                .contains(&shard)
            {
                format!("Finish the removal of shard {shard}")
            } else if is_full {
                format!("To do without the disk of shard {shard}, move its data to the others")
            } else {
                format!(
                    "To do without the disk of shard {shard}, rebuild its data in the free space \
                     of the others"
                )
            };
            self.suggest_admin_command(reason, "remove", &format!("--shard {shard}"));
        }
    }

    /// Adds the advice for a store in which some data cannot be read.
    fn advise_on_data_loss(&mut self) {
        let store = self.store;
        let is_declared_dead = |disk: &DiskHealthReport| store.volume.is_declared_dead(disk.shard);
        let mut absent = self
            .survey
            .disks
            .iter()
            .filter(|disk| !disk.condition.is_present());
        if !self.survey.decodes && self.survey.lost.is_empty() && absent.all(is_declared_dead) {
            self.advise_unmount_if_unwritable();
            return self.advise_replacing_disks(is_declared_dead);
        }
        self.advise_reconnecting_disks("recover the data");
        if !self.advise_and_decide_if_disks_may_be_abandoned() {
            return;
        }
        let options = if self.survey.has_majority {
            "--accept-loss"
        } else {
            "--accept-loss --force"
        };
        let reason = "As a last resort, permanently delete the lost files and keep the rest";
        self.suggest_admin_command(reason, "rebuild", options);
    }

    /// Adds the advice for a store that cannot be written because half of its disks or fewer are
    /// present.
    fn advise_on_lost_disk_quorum(&mut self) {
        self.advise_reconnecting_disks("make the store writable");
        if !self.advise_and_decide_if_disks_may_be_abandoned() {
            return;
        }
        let reason = "Only if the missing disks will never be used again, declare them dead";
        self.suggest_admin_command(reason, "rebuild", "--force");
    }

    /// Returns whether a disk has damaged blocks that a repair is unlikely to fix, because both
    /// reads from it and writes to it have failed.
    fn has_unrepairable_bad_sectors(&self, disk: &DiskHealthReport) -> bool {
        disk.errors.read > 0
            && disk.errors.write > 0
            && disk
                .location
                .as_ref()
                .and_then(DiskLocation::as_folder)
                .is_some()
            && matches!(
                disk.condition,
                DiskCondition::Damaged | DiskCondition::Failed(_)
            )
            && self
                .survey
                .degraded
                .iter()
                .any(|segment| segment.damaged.contains(&disk.shard))
    }

    /// Adds the advice for disks that have failed or gone missing: check them, or replace them.
    fn advise_on_failed_disks(&mut self) {
        let survey = self.survey;
        let worn_out = survey
            .disks
            .iter()
            .filter(|disk| self.has_unrepairable_bad_sectors(disk));
        let worn_out = Vec::from_iter(worn_out.map(|disk| disk.shard));
        for shard in &worn_out {
            let reason = format!(
                "The disk of shard {shard} has bad sectors, and writes to it fail. Replace it \
                 with an empty folder DIR on a new disk"
            );
            self.suggest_admin_command(reason, "replace", &format!("--shard {shard} DIR"));
        }
        if let Some(shards) = self.format_shards_excluding_recoverable_disks(|condition| {
            matches!(condition, DiskCondition::Failed(_))
        }) {
            let reason = format!(
                "Check that the disk of {shards} works. A filesystem that has met errors stays \
                 stopped or read-only: unmount it, check it with fsck, and mount it again. Then"
            );
            self.suggest_admin_command(reason, "rebuild", "");
        }
        if let Some(shards) = self.format_shards_excluding_recoverable_disks(|condition| {
            *condition == DiskCondition::Missing { recreatable: false }
        }) {
            let reason = format!(
                "Check that the disk of {shards} works, and is mounted where lrcfs.toml says, then"
            );
            self.suggest_admin_command(reason, "rebuild", "");
        }
        self.advise_replacing_disks(|disk| {
            !disk.condition.is_present()
                && disk.condition != DiskCondition::Missing { recreatable: true }
                && disk.condition != DiskCondition::Offline
                && !disk
                    .recoverable_cause
                    .as_ref()
                    .is_some_and(RecoverableDiskAbsenceCause::proves_disk_exists)
                && !worn_out.contains(&disk.shard)
        });
    }

    /// Adds the advice for a store whose data is all readable but short of redundancy.
    /// `damage_found` is the corruption that the running command met while reading.
    fn advise_on_reduced_redundancy(&mut self, damage_found: &RepairTotals) {
        self.advise_unmount_if_unwritable();
        let advice_count_before = self.advice.len();
        let mut foreign =
            self.disks_missing_for_fixable_reason(|cause| !cause.proves_disk_exists());
        foreign.retain(|disk| matches!(disk.condition, DiskCondition::Foreign(_)));
        if !foreign.is_empty() {
            let shards = text::format_shard_list(foreign.iter().map(|disk| disk.shard.0));
            let reason = format!("Move away the folder that stands in the place of {shards}, then");
            self.suggest_admin_command(reason, "rebuild", "");
        }
        self.advise_on_recoverable_missing_disks();
        if let Some(shards) =
            self.format_shards_in_condition(|condition| *condition == DiskCondition::Full)
        {
            let reason = format!("The disk of {shards} is full. Free some space on it, then");
            match self.store.settings.heal() {
                Some(Heal::Auto) => self.suggest_admin_command(
                    format!("{reason} check that it has come back"),
                    "status",
                    "",
                ),
                _ => self.suggest_admin_command(reason, "rebuild", ""),
            }
        }
        self.advise_on_failed_disks();
        if self
            .store
            .volume
            .needs_spreading_over_failure_domains(self.survey)
        {
            self.suggest_admin_command(
                "The loss of one failure domain would lose some data. Spread that data over the \
                 domains",
                "balance",
                "",
            );
        }
        let can_be_repaired = |disk: &DiskHealthReport| {
            (disk.condition == DiskCondition::Damaged
                || has_unrepaired_damage(damage_found, disk.shard))
                && disk.condition.is_present()
                && !self.has_unrepairable_bad_sectors(disk)
        };
        let has_corruption =
            !damage_found.lost.is_empty() || self.survey.disks.iter().any(can_be_repaired);
        let can_rebuild = |condition: &DiskCondition| {
            matches!(
                condition,
                DiskCondition::Stale | DiskCondition::Missing { recreatable: true }
            )
        };
        if has_corruption {
            self.suggest_admin_command("Verify everything and repair the damage", "scrub", "");
        } else if self.advice.len() == advice_count_before
            || self.format_shards_in_condition(can_rebuild).is_some()
        {
            if self.store.settings.heal() == Some(Heal::Auto)
                && disk_health_allows_writes(self.survey)
            {
                self.suggest_admin_command(
                    "The store is repairing itself. To watch its progress, run",
                    "status",
                    "",
                );
            } else {
                self.suggest_admin_command("Restore full redundancy", "rebuild", "");
            }
        }
    }
}
