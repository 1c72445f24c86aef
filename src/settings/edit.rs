//! Changes settings in the text of `lrcfs.toml`, and keeps the user's comments and layout.

use std::fmt;

use toml_edit::{Document, DocumentMut, Item, Table, TableLike, Value};

use super::parse::parse_boolean_word;
use super::{SettingKey, SettingValue, Settings};
use crate::error::{Error, ErrorKind, Result};

/// A new value for one setting, which the setting is known to accept.
#[derive(Clone, Debug)]
pub(crate) struct Assignment {
    pub key: &'static SettingKey,
    /// The value as the user would type it, with no quotes. An empty value selects the default.
    pub(super) value: String,
}

impl Assignment {
    /// Checks that there is a setting called `key`, and that it accepts `value`.
    pub fn new(key: &str, value: &str) -> Result<Self> {
        let assignment = Self {
            key: SettingKey::named(key)?,
            value: value.to_owned(),
        };
        let document: DocumentMut = assignment
            .apply_to("")
            .parse()
            .expect("edits give valid TOML");
        let mut settings = Settings::default();
        for (key, item) in document.iter() {
            settings
                .read_item(key, None, item)
                .map_err(|error| Error::new(ErrorKind::Usage, error.message))?;
        }
        if settings.rate.is_some_and(|rate| rate.get() < 1000) {
            return Err(Error::new(
                ErrorKind::Usage,
                "give the rate a unit, as in rate=20MiB",
            ));
        }
        Ok(assignment)
    }

    pub fn value(&self) -> &str {
        &self.value
    }

    /// Returns `text`, which must be a valid settings file or empty, with this setting changed.
    pub fn apply_to(&self, text: &str) -> String {
        let mut document: DocumentMut = text.parse().expect("the settings were parsed before");
        let top_key = spelling_of_key(&*document, self.key.top_level_name());
        match self.key.name.split_once('.') {
            None if self.value.is_empty() => return without_top_level_key(text, &top_key),
            None => set_keeping_comments(&mut *document, &top_key, self.toml_value()),
            Some(_) if self.value.is_empty() && !document.contains_key(&top_key) => {}
            Some((_, key)) => {
                let table = document
                    .entry(&top_key)
                    .or_insert(Item::Table(Table::new()));
                let table = table
                    .as_table_like_mut()
                    .expect("parsing checked that it is a table");
                let key = spelling_of_key(table, key);
                set_keeping_comments(table, &key, self.toml_value());
            }
        }
        document.to_string()
    }

    /// Returns the value as a TOML number or boolean if the setting takes those, and otherwise as a
    /// string.
    fn toml_value(&self) -> Value {
        match (
            self.key.value_in(&Settings::default()),
            self.value.trim().parse::<i64>(),
        ) {
            (SettingValue::Number(default), _) if self.value.is_empty() => (default as i64).into(),
            (SettingValue::Number(_), Ok(number)) => number.into(),
            (SettingValue::Boolean(_), _) => {
                parse_boolean_word(&self.value).map_or(self.value.as_str().into(), Value::from)
            }
            _ => self.value.as_str().into(),
        }
    }
}

/// Writes the assignment as `lrcfs-admin set` takes it.
impl fmt::Display for Assignment {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}={}", self.key.name, self.value)
    }
}

/// Returns the spelling that `table` has for the key `name`, which may be in upper or lower case.
pub(crate) fn spelling_of_key(table: &dyn TableLike, name: &str) -> String {
    let mut keys = table.iter().map(|(key, _)| key);
    keys.find(|key| key.eq_ignore_ascii_case(name))
        .unwrap_or(name)
        .to_owned()
}

fn set_keeping_comments(table: &mut dyn TableLike, key: &str, mut value: Value) {
    match table.get_mut(key).and_then(Item::as_value_mut) {
        Some(old) => {
            *value.decor_mut() = old.decor().clone();
            *old = value;
        }
        None => drop(table.insert(key, Item::Value(value))),
    }
}

/// Returns `text` without `key` and its value. `toml_edit` would remove the comments around them
/// too, so they are cut out of the text instead.
fn without_top_level_key(text: &str, key: &str) -> String {
    let document = Document::parse(text).expect("the settings were parsed before");
    let spans = document
        .get_key_value(key)
        .and_then(|(key, value)| key.span().zip(value.span()));
    let Some((key, value)) = spans else {
        return text.to_owned();
    };
    let rest = text[value.end..].trim_start_matches([' ', '\t']);
    text[..key.start].to_owned() + rest.strip_prefix('\n').unwrap_or(rest)
}
