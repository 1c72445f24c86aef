//! The settings that are in effect for an open store, and the commands `get`, `set` and `reload`.
//!
//! Settings come into effect when the store is opened, and when `set` or `reload` reads
//! `lrcfs.toml` again. The background threads look them up each time that they need one, and are
//! woken after a change.

use std::num::NonZeroU64;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::{Command, Heal, MaintenanceJob, OpenStore, warnings};
use crate::error::Result;
use crate::lock::{Mutex, rank};
use crate::memory::set_memory_target;
use crate::settings::{AlertCommands, Assignment, Settings};
use crate::store_dir::StoreDir;
use crate::volume::StoreAccessMode;
use crate::worker::WakeupSignal;

/// What decides whether an open store repairs damage in the background.
#[derive(Clone, Copy)]
pub(super) enum HealingChoice {
    /// The store is read-only or not mounted.
    Never,
    Setting,
    /// The mount has the option `heal`, which overrides the setting.
    MountOption(Heal),
}

/// The settings that an open store follows.
pub(super) struct SettingsInEffect {
    /// The store's folder, as it was read when its settings last came into effect.
    store_dir: Mutex<StoreDir>,
    healing: HealingChoice,
    /// Held during a change, so that changes come into effect in the order in which they were
    /// written.
    changing: Mutex<(), rank::Settings>,
    /// Wakes the thread that takes scheduled snapshots.
    pub schedule_wakeup: WakeupSignal,
}

impl SettingsInEffect {
    pub fn new(store_dir: StoreDir, healing: HealingChoice) -> Self {
        Self {
            store_dir: Mutex::new(store_dir),
            healing,
            changing: Mutex::default(),
            schedule_wakeup: WakeupSignal::default(),
        }
    }

    pub fn get(&self) -> Settings {
        self.store_dir.lock().settings().clone()
    }

    /// Returns when to repair damage in the background, or `None` if the store is read-only or not
    /// mounted.
    pub fn heal(&self) -> Option<Heal> {
        match self.healing {
            HealingChoice::Never => None,
            HealingChoice::Setting => Some(self.store_dir.lock().settings().heal),
            HealingChoice::MountOption(heal) => Some(heal),
        }
    }

    /// Returns the most bytes that background repair may read per second.
    pub fn heal_rate(&self) -> Option<NonZeroU64> {
        self.store_dir.lock().settings().rate
    }

    /// Returns the commands to run for alerts, or why they are not safe to run.
    pub fn trusted_alert_commands(&self) -> Result<AlertCommands> {
        self.store_dir.lock().trusted_alert_commands()
    }
}

impl OpenStore {
    /// Returns the store's folder with the settings that `lrcfs.toml` has now, or with the last
    /// valid ones if it has a mistake. They are not necessarily in effect.
    pub(super) fn reread_store_dir(&self) -> StoreDir {
        let store_dir = self.settings.store_dir.lock().clone();
        store_dir.reread()
    }

    /// Copies the settings that are in effect to the disks, for `import`. The caller must commit to
    /// make the copy durable.
    pub(super) fn save_settings_on_disks(&self) -> Result<()> {
        let store_dir = self.settings.store_dir.lock().clone();
        // Settings that were made up for lack of a file must not replace the real ones.
        if !store_dir.has_read_settings_file() {
            return Ok(());
        }
        self.volume.save_settings(store_dir.settings())
    }

    /// Writes `assignments` to `lrcfs.toml`, and puts everything in that file into effect. Returns
    /// the settings that changed.
    fn change_settings(&self, assignments: &[Assignment]) -> Result<Vec<Assignment>> {
        let _changing = self.settings.changing.lock();
        let mut store_dir = self.reread_store_dir();
        if !assignments.is_empty() {
            store_dir.write_settings(assignments)?;
        }
        if let Some(problem) = store_dir.settings_file_problem() {
            return Err(problem.clone());
        }
        let settings = store_dir.settings().clone();
        let before = std::mem::replace(&mut *self.settings.store_dir.lock(), store_dir);
        set_memory_target(settings.memory);
        self.fs.apply_settings((&settings).into());
        if (settings.heal, settings.rate) != (before.settings().heal, before.settings().rate) {
            self.restart_healing();
        }
        self.settings.schedule_wakeup.notify();
        self.events.wakeup.notify();
        Ok(settings.changes_from(before.settings()))
    }
}

/// A request for the settings that are in effect, with the current list of disks. The report is
/// the text of a settings file that has them.
#[derive(Serialize, Deserialize)]
pub(crate) struct GetSettings {}

impl Command for GetSettings {
    type Report = String;

    fn required_store_access(&self) -> StoreAccessMode {
        StoreAccessMode::ReadOnly
    }

    fn run(&self, job: &mut MaintenanceJob<'_>) -> Result<String> {
        let mut settings = job.store.settings.get();
        settings
            .disks
            .clone_from(&job.store.reread_store_dir().settings().disks);
        settings.heal = job.store.settings.heal().unwrap_or(settings.heal);
        settings.render()
    }
}

/// A request to write new values to `lrcfs.toml`, and to put that file into effect.
#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct ChangeSettings {
    /// Each key with its new value. With none, the file is only read again.
    pub values: Vec<(String, String)>,
}

/// The result of changing or reloading the settings.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct SettingsChangeReport {
    /// The settings whose values changed, each written as `KEY=VALUE`.
    pub changed: Vec<String>,
    /// One sentence for each thing that did not take effect, or was not saved on the disks.
    pub warnings: Vec<String>,
}

impl ChangeSettings {
    /// Fails unless every key exists and accepts its value.
    pub fn checked_assignments(&self) -> Result<Vec<Assignment>> {
        self.values
            .iter()
            .map(|(key, value)| Assignment::new(key, value))
            .collect()
    }
}

impl Command for ChangeSettings {
    type Report = SettingsChangeReport;

    fn required_store_access(&self) -> StoreAccessMode {
        StoreAccessMode::ReadWrite
    }

    fn run(&self, job: &mut MaintenanceJob<'_>) -> Result<SettingsChangeReport> {
        let store = job.store;
        let volume = &store.volume;
        let assignments = self.checked_assignments()?;
        for assignment in assignments
            .iter()
            .filter(|assignment| !assignment.value().is_empty())
        {
            if let Some(feature) = assignment.key.feature {
                volume.require_format_feature(
                    feature,
                    &format!("the setting {}", assignment.key.name),
                )?;
            }
        }
        let changed = store.change_settings(&assignments)?;
        let mut warnings = warnings::about_settings(store);
        if let HealingChoice::MountOption(heal) = store.settings.healing
            && heal != store.settings.get().heal
            && (assignments.iter().chain(&changed)).any(|assignment| assignment.key.name == "heal")
        {
            warnings.push(format!(
                "the mount's option heal={heal} overrides the setting heal"
            ));
        }
        // A commit during an outage would wait for the disks, and the user may be changing a
        // setting because of that outage.
        let saved = if volume.is_in_disk_outage(Duration::ZERO) {
            Err("too few disks respond".to_owned())
        } else if volume.is_read_only() {
            Err("the store is read-only".to_owned())
        } else {
            let saved = store
                .save_settings_on_disks()
                .and_then(|()| volume.commit());
            saved.map_err(|error| error.to_string())
        };
        if let Err(why) = saved {
            warnings.push(format!(
                "the next mount will copy the settings to the disks, which failed now: {why}"
            ));
        }
        let changed = changed.iter().map(ToString::to_string).collect();
        Ok(SettingsChangeReport { changed, warnings })
    }
}
