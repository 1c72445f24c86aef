//! Parses `lrcfs.toml`.
//!
//! Users edit this file by hand, so parsing is lenient about its encoding and about the case of
//! keywords. Each error says what to change, and on which line if it has one.

use std::collections::BTreeSet;
use std::num::NonZeroU64;
use std::ops::Range;
use std::path::Path;
use std::time::Duration;

use toml_edit::{Document, Item};

use super::{
    SNAPSHOT_RETENTION_KEYS, SettingKey, Settings, SnapshotAccess, SnapshotRetention,
    spelling_of_key,
};
use crate::encoding::decode_text;
use crate::error::{Error, Result};
use crate::format::ids::StoreId;
use crate::format::location::DiskLocation;
use crate::format::tree::is_valid_entry_name;
use crate::memory::MIN_MEMORY_TARGET;

/// An error in the text of a settings file.
pub(super) struct SettingsError {
    /// The byte offset of the error in the text, if it has a particular place.
    offset: Option<usize>,
    pub message: String,
}

fn settings_error_at(span: Option<Range<usize>>, message: impl Into<String>) -> SettingsError {
    SettingsError {
        offset: span.map(|span| span.start),
        message: message.into(),
    }
}

impl Settings {
    /// Parses the contents of a settings file. `file` is its path, which is used only in error
    /// messages.
    pub fn parse(bytes: &[u8], file: &Path) -> Result<Self> {
        let refusal = |before: Option<&[u8]>, message: &str| {
            let line = before.map(|text| text.split(|&byte| byte == b'\n').count());
            let line = line.map_or(String::new(), |line| format!(", line {line}"));
            Error::refused(format!("{file:?}{line}: {message}"))
        };
        let text = decode_text(bytes).map_err(|valid_prefix| {
            refusal(
                Some(&valid_prefix),
                "this is not text; save the file as UTF-8",
            )
        })?;
        Self::from_text(&text).map_err(
            |SettingsError {
                 offset,
                 mut message,
             }| {
                if let Some(remedy) = offset.and_then(|offset| {
                    advice_for_pasted_text(line_containing_offset(&text, offset))
                }) {
                    message += &format!("; {remedy}");
                }
                refusal(
                    offset.and_then(|offset| text.as_bytes().get(..offset)),
                    &message,
                )
            },
        )
    }

    fn from_text(text: &str) -> Result<Self, SettingsError> {
        let document = Document::parse(text).map_err(|error| {
            let message = error.message().replace(char::is_control, " ");
            settings_error_at(error.span(), format!("this is not valid TOML: {message}"))
        })?;
        let mut settings = Self::default();
        let mut seen = BTreeSet::new();
        for (key, item) in document.iter() {
            let span = document.key(key).and_then(|key| key.span());
            let keyword = key.to_ascii_lowercase();
            // The TOML parser rejects a repeated key only if both have the same case, but here keys
            // ignore case.
            if !seen.insert(keyword.clone()) {
                return Err(settings_error_at(
                    span,
                    format!("{keyword} is set twice; delete one"),
                ));
            }
            settings.read_item(key, span, item)?;
        }
        if settings.disks.is_empty() {
            let message = r#"no disk is listed; name each folder, as in disks = ["shard-00", ...]"#;
            let span = document
                .get(&spelling_of_key(document.as_table(), "disks"))
                .and_then(Item::span);
            return Err(settings_error_at(span, message));
        }
        Ok(settings)
    }

    /// Sets the top-level setting `key` to the value in `item`. `span` is the key's place in the
    /// text.
    pub(super) fn read_item(
        &mut self,
        key: &str,
        span: Option<Range<usize>>,
        item: &Item,
    ) -> Result<(), SettingsError> {
        let keyword = key.to_ascii_lowercase();
        match keyword.as_str() {
            "store" => self.store = Some(parse_store_id(item)?),
            "disks" => self.disks = parse_disks(item)?,
            "heal" => {
                let message = r#"heal must be "auto", "read" or "off""#;
                self.heal = parse_string(item, message, |word| word.parse().ok())?;
            }
            "rate" => self.rate = Some(parse_auto_repair_rate_limit(item)?),
            "on_health_change" => self.alerts.on_health_change = parse_command(&keyword, item)?,
            "on_event" => self.alerts.on_event = parse_command(&keyword, item)?,
            "outage_timeout" => self.outage_timeout = Some(parse_outage_timeout(item)?),
            "compression" => {
                let message = r#"compression must be "off", "zstd", or "zstd-1" to "zstd-19""#;
                self.compression = parse_string(item, message, |word| word.parse().ok())?;
            }
            "memory" => self.memory = Some(parse_memory_target(item)?),
            "snapshot_folder" => self.snapshot_folder = Some(parse_snapshot_folder(item)?),
            "snapshot_access" => {
                let message = r#"snapshot_access must be "all" or "owner""#;
                self.snapshot_access = parse_string(item, message, |word| {
                    let mut choices = [SnapshotAccess::All, SnapshotAccess::Owner].into_iter();
                    choices.find(|choice| choice.keyword().eq_ignore_ascii_case(word.trim()))
                })?;
            }
            "snapshot_folder_listed" => {
                let value = item
                    .as_bool()
                    .or_else(|| parse_boolean_word(item.as_str()?));
                let message = "snapshot_folder_listed must be true or false";
                self.is_snapshot_folder_listed =
                    value.ok_or_else(|| settings_error_at(item.span(), message))?;
            }
            "snapshots" => self.snapshots = parse_snapshot_retention(item)?,
            _ if SNAPSHOT_RETENTION_KEYS.contains(&keyword.as_str()) => {
                let message = format!("{keyword} belongs under a line [snapshots]");
                return Err(settings_error_at(span, message));
            }
            _ => {
                let message = unknown_key_message(key, &top_level_keys());
                return Err(settings_error_at(span, message));
            }
        }
        Ok(())
    }
}

/// Returns the line of `text` that contains the byte at `offset`.
fn line_containing_offset(text: &str, offset: usize) -> &str {
    let before = text
        .bytes()
        .take(offset)
        .filter(|&byte| byte == b'\n')
        .count();
    text.lines().nth(before).unwrap_or_default()
}

/// Returns advice for a line that looks correct but contains something pasted from a web page or a
/// word processor, such as a curly quote or a Markdown fence. Returns `None` for other lines.
fn advice_for_pasted_text(line: &str) -> Option<String> {
    if line.trim_start().starts_with("```") {
        return Some("delete this Markdown fence".to_owned());
    }
    let is_lookalike = |character: &char| {
        let is_quote_or_wide =
            matches!(character, '\u{2018}'..='\u{201F}' | '\u{FF01}'..='\u{FF5E}');
        is_quote_or_wide || (character.is_whitespace() && !character.is_ascii())
    };
    let mut setting = line.chars().take_while(|&character| character != '#');
    let code = u32::from(setting.find(is_lookalike)?);
    Some(format!(
        "the line holds U+{code:04X}, which only looks like ASCII, so type it again"
    ))
}

fn parse_store_id(item: &Item) -> Result<StoreId, SettingsError> {
    let is_id = |text: &&str| text.len() == 32 && text.bytes().all(|byte| byte.is_ascii_hexdigit());
    let number = item.as_str().filter(is_id);
    let number = number.and_then(|digits| u128::from_str_radix(digits, 16).ok());
    let message =
        "store must be 32 hexadecimal digits in quotes; if they are lost, delete the line";
    let number = number.ok_or_else(|| settings_error_at(item.span(), message))?;
    Ok(StoreId(number.to_be_bytes()))
}

fn parse_disks(item: &Item) -> Result<Vec<DiskLocation>, SettingsError> {
    let message = r#"disks must be a list of paths in quotes, such as ["/mnt/a", "/mnt/b"]"#;
    let list = item
        .as_array()
        .ok_or_else(|| settings_error_at(item.span(), message))?;
    let mut disks = Vec::new();
    for value in list {
        let text = value
            .as_str()
            .filter(|text| !text.is_empty() && !text.contains('\0'));
        let text = text.ok_or_else(|| settings_error_at(value.span(), message))?;
        let disk = DiskLocation::parse(Path::new(text))
            .map_err(|error| settings_error_at(value.span(), error.to_string()))?
            .map_folder_path(|path| {
                path.components()
                    .filter(|part| part.as_os_str() != ".")
                    .collect()
            });
        // Only buckets are checked for overlap here. Folders are checked later, once their symbolic
        // links can be resolved.
        if disk.as_folder().is_none() && disks.iter().any(|earlier| disk.overlaps(earlier)) {
            let message =
                format!("{disk:?} overlaps an earlier bucket; give each a prefix of its own");
            return Err(settings_error_at(value.span(), message));
        }
        if disk.as_path_or_url().as_os_str().is_empty() {
            let message = "the store's own folder cannot be a disk; name the shard's folder";
            return Err(settings_error_at(value.span(), message));
        }
        if disks.contains(&disk) {
            let message = format!("{disk:?} is listed twice; each shard needs a folder of its own");
            return Err(settings_error_at(value.span(), message));
        }
        disks.push(disk);
    }
    Ok(disks)
}

/// Returns the keys that are allowed at the top level of the settings file.
pub(super) fn top_level_keys() -> Vec<&'static str> {
    let mut keys = vec!["store", "disks"];
    keys.extend(SettingKey::ALL.iter().map(|key| key.top_level_name()));
    keys.dedup();
    keys
}

/// Converts the string in `item` with `parse`. Fails with `message` if `item` is not a string, or
/// if `parse` rejects it.
fn parse_string<T>(
    item: &Item,
    message: &str,
    parse: impl FnOnce(&str) -> Option<T>,
) -> Result<T, SettingsError> {
    let text = item
        .as_str()
        .ok_or_else(|| settings_error_at(item.span(), format!("{message}, in quotes")))?;
    parse(text).ok_or_else(|| settings_error_at(item.span(), message))
}

/// Parses "true" or "false", in any case.
pub(super) fn parse_boolean_word(word: &str) -> Option<bool> {
    word.trim().to_ascii_lowercase().parse().ok()
}

fn parse_auto_repair_rate_limit(item: &Item) -> Result<NonZeroU64, SettingsError> {
    parse_string(
        item,
        r#"rate must be a size above zero, such as "20MiB""#,
        |text| {
            let text = text.to_ascii_lowercase();
            let size: bytesize::ByteSize = text.trim().trim_end_matches("/s").parse().ok()?;
            NonZeroU64::new(size.as_u64())
        },
    )
}

/// Parses the shell command of the setting `key`. A blank command counts as none.
fn parse_command(key: &str, item: &Item) -> Result<Option<String>, SettingsError> {
    let command = parse_string(item, &format!("{key} must be a shell command"), |text| {
        (!text.contains('\0')).then(|| text.to_owned())
    })?;
    Ok(Some(command).filter(|command| !command.trim().is_empty()))
}

fn parse_outage_timeout(item: &Item) -> Result<Duration, SettingsError> {
    let message = r#"outage_timeout must be a whole number of seconds, such as 300, or "forever""#;
    let text = item.as_str().map(str::trim);
    if text.is_some_and(|text| text.eq_ignore_ascii_case("forever")) {
        return Ok(Duration::MAX);
    }
    let seconds = item.as_integer().or_else(|| text?.parse().ok());
    let seconds = seconds.and_then(|seconds| u64::try_from(seconds).ok());
    seconds
        .map(Duration::from_secs)
        .ok_or_else(|| settings_error_at(item.span(), message))
}

fn parse_memory_target(item: &Item) -> Result<u64, SettingsError> {
    let message = r#"memory must be a size of at least 64 MB, such as "256MiB""#;
    parse_string(item, message, |text| {
        let size: bytesize::ByteSize = text.trim().parse().ok()?;
        Some(size.as_u64()).filter(|&bytes| bytes >= MIN_MEMORY_TARGET)
    })
}

fn parse_snapshot_folder(item: &Item) -> Result<String, SettingsError> {
    let message = r#"snapshot_folder must be one name with no slash, such as ".snapshots""#;
    parse_string(item, message, |name| {
        is_valid_entry_name(name.as_bytes()).then(|| name.to_owned())
    })
}

fn parse_snapshot_retention(item: &Item) -> Result<SnapshotRetention, SettingsError> {
    let message = "snapshots must be a line [snapshots], with lines such as daily = 7 under it";
    let table = item
        .as_table_like()
        .ok_or_else(|| settings_error_at(item.span(), message))?;
    let mut counts = [None; SNAPSHOT_RETENTION_KEYS.len()];
    for (key, item) in table.iter() {
        let span = table.key(key).and_then(|key| key.span());
        let keyword = key.to_ascii_lowercase();
        let count = item
            .as_integer()
            .or_else(|| item.as_str()?.trim().parse().ok());
        let count = count.and_then(|count| u32::try_from(count).ok());
        let message = match (
            SNAPSHOT_RETENTION_KEYS
                .iter()
                .position(|&known| known == keyword),
            count,
        ) {
            (Some(index), Some(count)) if counts[index].replace(count).is_none() => continue,
            (Some(_), Some(_)) => format!("{keyword} is set twice; delete one"),
            (Some(_), None) => format!("{keyword} must be how many to keep, such as 7"),
            _ if top_level_keys().contains(&keyword.as_str()) => {
                format!("move {keyword} above the line [snapshots]")
            }
            _ => unknown_key_message(key, &SNAPSHOT_RETENTION_KEYS),
        };
        return Err(settings_error_at(span, message));
    }
    Ok(SnapshotRetention(counts.map(Option::unwrap_or_default)))
}

/// Returns the message for an unknown `key`. It suggests the most similar of `keys` if one is
/// close, and otherwise lists them all.
pub(super) fn unknown_key_message(key: &str, keys: &[&str]) -> String {
    let distance = |known: &&str| strsim::damerau_levenshtein(&key.to_lowercase(), known);
    match keys.iter().copied().min_by_key(distance) {
        Some(nearest) if distance(&nearest) <= 3 => {
            format!("unknown key {key:?}; did you mean {nearest:?}?")
        }
        _ => format!("unknown key {key:?}; the keys are {}", keys.join(", ")),
    }
}
