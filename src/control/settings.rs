//! The methods of [`Store`] that read and change its settings, and test its alerts.

use std::path::Path;

use serde::{Serialize, Serializer};
use serde_json::{Value, json};

use super::Store;
use super::client::ControlConnection;
use crate::error::Result;
use crate::maintain::{
    ChangeSettings, GetSettings, HasJobKind, Observer, SendTestAlert, SettingsChangeReport,
    TestAlertReport, text,
};
use crate::settings::{SETTINGS_FILE_NAME, SettingKey, SettingValue, Settings};
use crate::store_dir::StoreDir;

/// Some or all of a store's settings, including those that have their default values.
///
/// It serializes in the shape of `lrcfs.toml`, with `null` for a setting that is not set.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct StoreSettings(Vec<(&'static str, Value)>);

impl StoreSettings {
    fn new(settings: &Settings) -> Self {
        let disks = settings
            .disks
            .iter()
            .map(|disk| text::path_to_escaped_string(disk.as_path_or_url()));
        let mut values = vec![
            ("store", json!(settings.store.map(|id| id.to_string()))),
            ("disks", disks.collect()),
        ];
        values.extend(
            SettingKey::ALL
                .iter()
                .map(|key| match key.value_in(settings) {
                    SettingValue::Unset => (key.name, Value::Null),
                    SettingValue::Text(text) => (key.name, text.into()),
                    SettingValue::Number(number) => (key.name, number.into()),
                    SettingValue::Boolean(value) => (key.name, value.into()),
                }),
        );
        Self(values)
    }

    /// Returns each key with its value, as [`Store::set`] takes them. A setting that is not set has
    /// an empty value, and `disks` comes once for each disk.
    pub fn values(&self) -> Vec<(&str, String)> {
        let as_text = |value: &Value| match value {
            Value::Null => String::new(),
            Value::String(text) => text.clone(),
            other => other.to_string(),
        };
        let mut values = Vec::new();
        for (key, value) in &self.0 {
            let items = value
                .as_array()
                .map_or(std::slice::from_ref(value), Vec::as_slice);
            values.extend(items.iter().map(|item| (*key, as_text(item))));
        }
        values
    }

    /// Keeps only the setting `key`, or all the settings in the table of that name.
    ///
    /// # Errors
    /// Fails if there is no such setting or table.
    pub fn select(mut self, key: &str) -> Result<Self> {
        let is_wanted = |name: &str| name.eq_ignore_ascii_case(key.trim());
        self.0.retain(|(name, _)| {
            is_wanted(name)
                || name
                    .split_once('.')
                    .is_some_and(|(table, _)| is_wanted(table))
        });
        if self.0.is_empty() {
            // This fails, and suggests a similar key.
            SettingKey::named(key)?;
        }
        Ok(self)
    }
}

impl Serialize for StoreSettings {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let mut document = json!({});
        for (name, value) in &self.0 {
            *name
                .split('.')
                .fold(&mut document, |table, key| &mut table[key]) = value.clone();
        }
        document.serialize(serializer)
    }
}

impl Store {
    /// Returns the settings that are in effect, or those in `lrcfs.toml` if the store is not open.
    /// Needs neither the disks nor the passphrase.
    ///
    /// # Errors
    /// Fails if the store is not open and its `lrcfs.toml` is invalid.
    pub fn settings(&self) -> Result<StoreSettings> {
        let folder = self.store_dir.path();
        Ok(match settings_of_running_store(folder)? {
            Some(settings) => StoreSettings::new(&settings),
            None => StoreSettings::new(StoreDir::open(folder)?.settings()),
        })
    }

    /// Gives each key in `values` its new value in `lrcfs.toml`, and then does what
    /// [`reload`](Self::reload) does. A key in a table is written like `snapshots.hourly`, and an
    /// empty value selects the default.
    ///
    /// # Errors
    /// Fails without changing anything if a key or a value is invalid, or if a setting needs a
    /// feature that the store lacks.
    pub fn set(
        &self,
        values: &[(&str, &str)],
        observer: &mut dyn Observer,
    ) -> Result<SettingsChangeReport> {
        let values = values
            .iter()
            .map(|&(key, value)| (key.to_owned(), value.to_owned()))
            .collect();
        let request = ChangeSettings { values };
        request.checked_assignments()?;
        self.run_command(&request, observer)
    }

    /// Puts the settings in `lrcfs.toml` into effect if the store is mounted, and copies them to
    /// the disks.
    ///
    /// # Errors
    /// Fails if `lrcfs.toml` is invalid. The earlier settings then stay in effect.
    pub fn reload(&self, observer: &mut dyn Observer) -> Result<SettingsChangeReport> {
        self.set(&[], observer)
    }

    /// Runs the store's alert command for the event `test`, in the daemon if the store is mounted.
    ///
    /// # Errors
    /// Fails with the reason if no command is set, if it is not safe to run, or if it fails.
    pub fn test_alert(&self, observer: &mut dyn Observer) -> Result<TestAlertReport> {
        self.run_command(&SendTestAlert {}, observer)
    }
}

/// Returns the settings of the process that has the store in `folder` open, or `None` if no process
/// answers.
pub(super) fn settings_of_running_store(folder: &Path) -> Result<Option<Settings>> {
    let Some(owner) = ControlConnection::open(folder, &mut ())? else {
        return Ok(None);
    };
    let text: Option<String> = owner.send_command_and_await_report(
        GetSettings::KIND.name,
        &GetSettings {},
        None,
        &mut (),
    )?;
    text.map(|text| Settings::parse(text.as_bytes(), &folder.join(SETTINGS_FILE_NAME)))
        .transpose()
}
