//! The arguments and reports of `lrcfs-admin get`, `set`, `reload` and `test-alert`.

use clap::Args;
use lrcfs::{Observer, SettingsChangeReport, Store, StoreSettings, TestAlertReport};
use serde::Serialize;

use crate::args::StoreAndKeyFileArgs;
use crate::print::{Report, ReportText};

#[derive(Args)]
pub struct GetArgs {
    #[command(flatten)]
    pub at: StoreAndKeyFileArgs,

    /// Print only the value of this setting, or the settings in this table
    key: Option<String>,
}

/// The report of `lrcfs-admin get`.
#[derive(Serialize)]
#[serde(transparent)]
pub struct SelectedSettings {
    settings: StoreSettings,
    /// The key that the user asked for, if any.
    #[serde(skip)]
    key: Option<String>,
}

impl GetArgs {
    pub fn run(&self, store: &Store) -> lrcfs::Result<SelectedSettings> {
        let mut settings = store.settings()?;
        if let Some(key) = &self.key {
            settings = settings.select(key)?;
        }
        let key = self.key.clone();
        Ok(SelectedSettings { settings, key })
    }
}

impl Report for SelectedSettings {
    fn write_text(&self, out: &mut ReportText) {
        let wanted = self.key.as_deref().unwrap_or_default().trim();
        for (key, value) in self.settings.values() {
            // A setting that was asked for by name is printed alone, for use in scripts.
            out.append_line(if key.eq_ignore_ascii_case(wanted) {
                value
            } else {
                format!("{key}={value}")
            });
        }
    }

    fn exit_code(&self) -> u8 {
        0
    }
}

#[derive(Args)]
pub struct SetArgs {
    #[command(flatten)]
    pub at: StoreAndKeyFileArgs,

    /// A setting and its new value; an empty value selects the default
    #[arg(value_name = "KEY=VALUE", required = true, value_parser = split_assignment)]
    values: Vec<(String, String)>,
}

fn split_assignment(word: &str) -> Result<(String, String), &'static str> {
    let (key, value) = word
        .split_once('=')
        .ok_or("write KEY=VALUE, with no spaces around the =")?;
    Ok((key.to_owned(), value.to_owned()))
}

impl SetArgs {
    pub fn run(
        &self,
        store: &Store,
        observer: &mut dyn Observer,
    ) -> lrcfs::Result<SettingsChangeReport> {
        let values = self
            .values
            .iter()
            .map(|(key, value)| (key.as_str(), value.as_str()));
        store.set(&Vec::from_iter(values), observer)
    }
}

impl Report for SettingsChangeReport {
    fn write_text(&self, out: &mut ReportText) {
        if self.changed.is_empty() {
            out.append_line("No setting in effect has changed.");
        }
        for setting in &self.changed {
            out.append_line(format!("Set {setting}"));
        }
        for warning in &self.warnings {
            out.append_warning(&format!("{warning}."));
        }
    }

    fn exit_code(&self) -> u8 {
        0
    }
}

impl Report for TestAlertReport {
    fn write_text(&self, out: &mut ReportText) {
        out.append_line(format!(
            "The command in {} ran, and exited with status 0.",
            self.setting
        ));
    }

    fn exit_code(&self) -> u8 {
        0
    }
}
