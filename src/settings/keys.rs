//! The table of the settings that can be changed while a store is mounted, and their values as
//! `lrcfs.toml` and `lrcfs-admin get` show them.
//!
//! The table has every setting except `store` and `disks`. To add a setting, give it a field in
//! [`Settings`], a row here, and an arm in `Settings::read_item`.

use std::fmt;
use std::time::Duration;

use toml_edit::Value;

use super::parse::unknown_key_message;
use super::{Assignment, Settings, disk_location_as_utf8};
use crate::error::{Error, ErrorKind, Result};
use crate::format::feature::Feature;

/// A setting that `lrcfs-admin set` can change.
#[derive(Debug)]
pub(crate) struct SettingKey {
    /// The key. One in a table has the table's name and a dot before it.
    pub name: &'static str,
    /// The feature that a store needs before this key is written to its file. A release that lacks
    /// the feature would refuse the file for its unknown key.
    pub feature: Option<Feature>,
    /// Whether the value is a shell command, which `import` must not take from the disks.
    pub is_command: bool,
    value_in: fn(&Settings) -> SettingValue,
}

/// The value of one setting.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum SettingValue {
    /// The setting is not set, and has no fixed default.
    Unset,
    Text(String),
    Number(u64),
    Boolean(bool),
}

impl SettingKey {
    pub const ALL: &[Self] = &[
        Self::new("heal", None, |settings| {
            SettingValue::Text(settings.heal.to_string())
        }),
        Self::new("rate", None, |settings| {
            SettingValue::size(settings.rate.map(u64::from))
        }),
        Self::command("on_health_change", None, |settings| {
            SettingValue::text(&settings.alerts.on_health_change)
        }),
        Self::command("on_event", Some(Feature::Settings), |settings| {
            SettingValue::text(&settings.alerts.on_event)
        }),
        Self::new(
            "outage_timeout",
            Some(Feature::Settings),
            |settings| match settings.outage_timeout() {
                Duration::MAX => SettingValue::Text("forever".to_owned()),
                timeout => SettingValue::Number(timeout.as_secs()),
            },
        ),
        Self::new("compression", Some(Feature::Compression), |settings| {
            SettingValue::Text(settings.compression.to_string())
        }),
        Self::new("memory", Some(Feature::Settings), |settings| {
            SettingValue::size(settings.memory)
        }),
        Self::new("snapshot_folder", Some(Feature::Snapshots), |settings| {
            SettingValue::Text(settings.snapshot_folder().to_owned())
        }),
        Self::new("snapshot_access", Some(Feature::Settings), |settings| {
            SettingValue::Text(settings.snapshot_access.keyword().to_owned())
        }),
        Self::new(
            "snapshot_folder_listed",
            Some(Feature::Settings),
            |settings| SettingValue::Boolean(settings.is_snapshot_folder_listed),
        ),
        Self::snapshot_count::<0>("snapshots.hourly"),
        Self::snapshot_count::<1>("snapshots.daily"),
        Self::snapshot_count::<2>("snapshots.weekly"),
        Self::snapshot_count::<3>("snapshots.monthly"),
    ];

    const fn new(
        name: &'static str,
        feature: Option<Feature>,
        value_in: fn(&Settings) -> SettingValue,
    ) -> Self {
        Self {
            name,
            feature,
            is_command: false,
            value_in,
        }
    }

    const fn command(
        name: &'static str,
        feature: Option<Feature>,
        value_in: fn(&Settings) -> SettingValue,
    ) -> Self {
        Self {
            is_command: true,
            ..Self::new(name, feature, value_in)
        }
    }

    /// Describes the key for the count at `INDEX` in a
    /// [`SnapshotRetention`](super::SnapshotRetention).
    const fn snapshot_count<const INDEX: usize>(name: &'static str) -> Self {
        Self::new(name, Some(Feature::Snapshots), |settings| {
            SettingValue::Number(settings.snapshots.0[INDEX].into())
        })
    }

    /// Returns the setting called `name`, in any case. The error suggests a similar name.
    pub fn named(name: &str) -> Result<&'static Self> {
        let keyword = name.trim().to_ascii_lowercase();
        if let Some(key) = Self::ALL.iter().find(|key| key.name == keyword) {
            return Ok(key);
        }
        let message = match keyword.as_str() {
            "store" => "a store's id cannot be changed".to_owned(),
            "disks" => "change the disks with `add`, `remove`, `replace` or `online`".to_owned(),
            period @ ("hourly" | "daily" | "weekly" | "monthly") => {
                format!("write it as snapshots.{period}")
            }
            _ => unknown_key_message(name, &Vec::from_iter(Self::ALL.iter().map(|key| key.name))),
        };
        Err(Error::new(ErrorKind::Usage, message))
    }

    /// Returns the key, or the name of its table if it is in one.
    pub fn top_level_name(&self) -> &'static str {
        self.name
            .split_once('.')
            .map_or(self.name, |(table, _)| table)
    }

    /// Returns this setting's value in `settings`, which may be its default.
    pub fn value_in(&self, settings: &Settings) -> SettingValue {
        (self.value_in)(settings)
    }
}

impl SettingValue {
    fn text(text: &Option<String>) -> Self {
        text.clone().map_or(Self::Unset, Self::Text)
    }

    /// Writes a number of bytes in the largest unit that gives it exactly.
    fn size(bytes: Option<u64>) -> Self {
        const UNITS: [(u64, &str); 6] = [
            (1 << 30, "GiB"),
            (1_000_000_000, "GB"),
            (1 << 20, "MiB"),
            (1_000_000, "MB"),
            (1 << 10, "KiB"),
            (1000, "kB"),
        ];
        bytes.map_or(Self::Unset, |bytes| {
            let unit = UNITS
                .into_iter()
                .find(|(size, _)| bytes.is_multiple_of(*size));
            let (size, name) = unit.unwrap_or((1, "B"));
            Self::Text(format!("{}{name}", bytes / size))
        })
    }
}

/// Writes the value as `lrcfs-admin set` takes it.
impl fmt::Display for SettingValue {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Unset => Ok(()),
            Self::Text(text) => f.write_str(text),
            Self::Number(number) => write!(f, "{number}"),
            Self::Boolean(value) => write!(f, "{value}"),
        }
    }
}

impl Settings {
    /// Returns the assignments that turn `base` into these settings, apart from `store` and
    /// `disks`.
    pub fn changes_from(&self, base: &Self) -> Vec<Assignment> {
        let changed = SettingKey::ALL
            .iter()
            .filter(|key| key.value_in(self) != key.value_in(base));
        let assignment = |key: &'static SettingKey| Assignment {
            key,
            value: key.value_in(self).to_string(),
        };
        changed.map(assignment).collect()
    }

    /// Returns the text of a new settings file. It has `heal`, and every setting that differs from
    /// its default.
    pub fn render(&self) -> Result<String> {
        let mut text = String::from(
            "# An lrcfs store. After editing this file, run `lrcfs-admin reload`.\n\n",
        );
        if let Some(store) = self.store {
            text += "# Disks that carry another store's id are left alone.\n";
            text += &format!("store = \"{store}\"\n\n");
        }
        text +=
            "# The shards' folders, absolute or relative to this file. A disk is known by its\n";
        text += "# label, so if one moves, change its path here.\ndisks = [\n";
        for disk in &self.disks {
            text += &format!("    {},\n", Value::from(disk_location_as_utf8(disk)?));
        }
        text += "]\n\n# When to rewrite lost or damaged data: \"auto\" in the background, \"read\" once\n";
        text += "# it is read, or \"off\". The mount option heal= overrides this.\n";
        text += &format!("heal = \"{}\"\n", self.heal);
        let changes = self.changes_from(&Self::default());
        Ok(changes
            .iter()
            .fold(text, |text, change| change.apply_to(&text)))
    }
}
