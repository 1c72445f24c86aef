//! Parses and writes `lrcfs.toml`, the file that lists a store's disks and holds its settings.
//!
//! Users edit this file by hand, so parsing is lenient about its encoding and about the case of
//! keywords. Each error says what to change, and on which line if it has one.

use std::collections::BTreeSet;
use std::fmt;
use std::num::NonZeroU64;
use std::ops::Range;
use std::path::Path;
use std::str::FromStr;
use std::time::Duration;

use serde::{Deserialize, Serialize};
use toml_edit::{Document, Item, Table, Value};

use crate::coding::Compression;
use crate::encoding::decode_text;
use crate::error::{Error, ErrorKind, Result};
use crate::format::ids::StoreId;
use crate::format::location::DiskLocation;
use crate::format::tree::is_valid_entry_name;
use crate::memory::MIN_MEMORY_TARGET;

/// The name of the settings file in a store's folder.
pub(crate) const SETTINGS_FILE_NAME: &str = "lrcfs.toml";

/// Returns whether `folder` has a settings file, even one that cannot be read.
pub(crate) fn has_settings_file(folder: &Path) -> bool {
    folder.join(SETTINGS_FILE_NAME).symlink_metadata().is_ok()
}

/// The keys that are allowed at the top level of the settings file.
const SETTING_KEYS: [&str; 10] = [
    "store",
    "disks",
    "heal",
    "rate",
    "on_health_change",
    "outage_timeout",
    "compression",
    "memory",
    "snapshot_folder",
    "snapshots",
];
/// The keys of the `[snapshots]` table, in the same order as the counts in a [`SnapshotRetention`].
const SNAPSHOT_RETENTION_KEYS: [&str; 4] = ["hourly", "daily", "weekly", "monthly"];
/// How long a filesystem request waits for disks to come back when too few of them respond, unless
/// the setting `outage_timeout` says otherwise.
const DEFAULT_OUTAGE_TIMEOUT: Duration = Duration::from_secs(300);
/// The name of the directory that shows the snapshots, unless `snapshot_folder` is set.
pub(crate) const DEFAULT_SNAPSHOT_FOLDER: &str = ".snapshots";

/// How many hourly, daily, weekly and monthly snapshots the daemon takes and keeps.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct SnapshotRetention(pub [u32; 4]);

/// Controls when a mounted store automatically repairs missing, stale and damaged data.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Heal {
    /// Repair in the background, until the store is healthy.
    #[default]
    Auto,
    /// Repair a segment only after a file stored in it has been read.
    Read,
    /// Never repair automatically. Reads still decode missing data from parity.
    Off,
}

impl fmt::Display for Heal {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Auto => "auto",
            Self::Read => "read",
            Self::Off => "off",
        })
    }
}

impl FromStr for Heal {
    type Err = Error;

    fn from_str(word: &str) -> Result<Self> {
        let mut modes = [Self::Auto, Self::Read, Self::Off].into_iter();
        let is_meant = |mode: &Self| mode.to_string().eq_ignore_ascii_case(word.trim());
        modes.find(is_meant).ok_or_else(|| {
            let message = format!("{word:?} is not a heal mode; use auto, read or off");
            Error::new(ErrorKind::Usage, message)
        })
    }
}

/// The contents of a store's `lrcfs.toml`.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct Settings {
    /// The id of the store. If it is `None`, the labels on the disks say which store this is.
    pub store: Option<StoreId>,
    /// The locations of the disks. A relative path is relative to the store's folder.
    pub disks: Vec<DiskLocation>,
    pub heal: Heal,
    /// The maximum rate at which automatic repair reads, in bytes per second.
    pub rate: Option<NonZeroU64>,
    /// A shell command to run when the store's health changes. Never run this field directly: get
    /// the command from `StoreDir::health_change_command_if_trusted`, which checks that the file
    /// can be trusted.
    pub on_health_change: Option<String>,
    /// How long a filesystem request waits for disks to come back when too few of them respond.
    /// `None` means the default, and `Duration::MAX` stands for "forever".
    pub outage_timeout: Option<Duration>,
    pub compression: Compression,
    /// How many bytes of memory the daemon should stay within, or `None` to go by the machine's.
    pub memory: Option<u64>,
    /// The name of the directory that shows the snapshots, or `None` for the default.
    pub snapshot_folder: Option<String>,
    /// How many scheduled snapshots to keep.
    pub snapshots: SnapshotRetention,
}

/// An error in the text of a settings file.
struct SettingsError {
    /// The byte offset of the error in the text, if it has a particular place.
    offset: Option<usize>,
    message: String,
}

fn settings_error_at(span: Option<Range<usize>>, message: impl Into<String>) -> SettingsError {
    SettingsError {
        offset: span.map(|span| span.start),
        message: message.into(),
    }
}

impl Settings {
    /// Returns how long a filesystem request waits for disks to come back when too few of them
    /// respond.
    pub fn outage_timeout(&self) -> Duration {
        self.outage_timeout.unwrap_or(DEFAULT_OUTAGE_TIMEOUT)
    }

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
            match keyword.as_str() {
                "store" => settings.store = Some(parse_store_id(item)?),
                "disks" => settings.disks = parse_disks(item)?,
                "heal" => settings.heal = parse_auto_repair_mode(item)?,
                "rate" => settings.rate = Some(parse_auto_repair_rate_limit(item)?),
                "on_health_change" => {
                    settings.on_health_change = Some(parse_health_change_command(item)?)
                }
                "outage_timeout" => settings.outage_timeout = Some(parse_outage_timeout(item)?),
                "compression" => settings.compression = parse_compression(item)?,
                "memory" => settings.memory = Some(parse_memory_target(item)?),
                "snapshot_folder" => settings.snapshot_folder = Some(parse_snapshot_folder(item)?),
                "snapshots" => settings.snapshots = parse_snapshot_retention(item)?,
                _ if SNAPSHOT_RETENTION_KEYS.contains(&keyword.as_str()) => {
                    return Err(settings_error_at(
                        span,
                        format!("{keyword} belongs under a line [snapshots]"),
                    ));
                }
                _ => {
                    return Err(settings_error_at(
                        span,
                        unknown_key_message(key, &SETTING_KEYS),
                    ));
                }
            }
        }
        if settings.disks.is_empty() {
            let message = r#"no disk is listed; name each folder, as in disks = ["shard-00", ...]"#;
            let span = document
                .get(spelling_of_disks_setting(&document))
                .and_then(Item::span);
            return Err(settings_error_at(span, message));
        }
        Ok(settings)
    }

    /// Returns the text of a new settings file, with a comment on each key. The outage timeout, the
    /// memory target and the snapshot settings are not written.
    pub fn render(&self) -> Result<String> {
        let mut text = String::from("# An lrcfs store. Changes take effect at the next mount.\n\n");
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
        if self.compression != Compression::default() {
            text += "\n# For new data: \"off\", \"zstd\", or with a level up to \"zstd-19\".\n";
            text += &format!("compression = \"{}\"\n", self.compression);
        }
        if let Some(rate) = self.rate {
            text += &format!("\n# The most that healing reads in a second.\nrate = \"{rate}\"\n");
        }
        if let Some(command) = &self.on_health_change {
            text += "\n# Run by `sh -c` when the health of the mounted store changes.\n";
            text += &format!("on_health_change = {}\n", Value::from(command));
        }
        Ok(text)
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

/// Returns the spelling of the key `disks` in the settings file `file`, where keys may be in upper
/// or lower case.
pub(super) fn spelling_of_disks_setting(file: &Table) -> &str {
    let mut keys = file.iter().map(|(key, _)| key);
    keys.find(|key| key.eq_ignore_ascii_case("disks"))
        .unwrap_or("disks")
}

/// Returns a disk's location as text for the settings file. Fails if it is not UTF-8.
pub(super) fn disk_location_as_utf8(disk: &DiskLocation) -> Result<&str> {
    let disk = disk.as_path_or_url();
    disk.to_str().ok_or_else(|| {
        Error::refused(format!(
            "{disk:?} is not UTF-8, so lrcfs.toml cannot hold it; rename the folder or link to it"
        ))
    })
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

fn parse_auto_repair_mode(item: &Item) -> Result<Heal, SettingsError> {
    let message = r#"heal must be "auto", "read" or "off""#;
    let mode = item.as_str().and_then(|word| word.parse().ok());
    mode.ok_or_else(|| settings_error_at(item.span(), message))
}

fn parse_auto_repair_rate_limit(item: &Item) -> Result<NonZeroU64, SettingsError> {
    let message = r#"rate must be a size above zero in quotes, such as "20MiB""#;
    let text = item.as_str().map(str::to_ascii_lowercase);
    let text = text
        .as_deref()
        .map(|text| text.trim().trim_end_matches("/s"));
    let size = text.and_then(|text| text.parse::<bytesize::ByteSize>().ok());
    let rate = size.and_then(|size| NonZeroU64::new(size.as_u64()));
    rate.ok_or_else(|| settings_error_at(item.span(), message))
}

fn parse_health_change_command(item: &Item) -> Result<String, SettingsError> {
    let message = "on_health_change must be a shell command in quotes";
    let text = item.as_str().filter(|text| !text.contains('\0'));
    text.map(str::to_owned)
        .ok_or_else(|| settings_error_at(item.span(), message))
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

fn parse_compression(item: &Item) -> Result<Compression, SettingsError> {
    let message = r#"compression must be "off", "zstd", or "zstd-1" to "zstd-19""#;
    let parsed = item.as_str().and_then(|word| word.parse().ok());
    parsed.ok_or_else(|| settings_error_at(item.span(), message))
}

fn parse_memory_target(item: &Item) -> Result<u64, SettingsError> {
    let message = r#"memory must be a size of at least 64 MB in quotes, such as "256MiB""#;
    let size = item
        .as_str()
        .and_then(|text| text.trim().parse::<bytesize::ByteSize>().ok());
    let bytes = size
        .map(|size| size.as_u64())
        .filter(|&bytes| bytes >= MIN_MEMORY_TARGET);
    bytes.ok_or_else(|| settings_error_at(item.span(), message))
}

fn parse_snapshot_folder(item: &Item) -> Result<String, SettingsError> {
    let message =
        r#"snapshot_folder must be one name in quotes, with no slash, such as ".snapshots""#;
    let name = item
        .as_str()
        .filter(|name| is_valid_entry_name(name.as_bytes()));
    name.map(str::to_owned)
        .ok_or_else(|| settings_error_at(item.span(), message))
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
            _ if SETTING_KEYS.contains(&keyword.as_str()) => {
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
fn unknown_key_message(key: &str, keys: &[&str]) -> String {
    let distance = |known: &&str| strsim::damerau_levenshtein(&key.to_lowercase(), known);
    match keys.iter().copied().min_by_key(distance) {
        Some(nearest) if distance(&nearest) <= 3 => {
            format!("unknown key {key:?}; did you mean {nearest:?}?")
        }
        _ => format!("unknown key {key:?}; the keys are {}", keys.join(", ")),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn sample() -> Settings {
        let disks = ["shard-00", "/mnt/disque à 2", "/a \"b\"\\\n'c'\u{1b}"];
        Settings {
            store: Some(StoreId(std::array::from_fn(|at| at as u8 * 17))),
            disks: disks.map(DiskLocation::from).into(),
            heal: Heal::Read,
            rate: NonZeroU64::new(20 << 20),
            on_health_change: Some("echo \"$LRCFS_HEALTH\"".to_owned()),
            outage_timeout: None,
            compression: Compression::OFF,
            memory: None,
            snapshot_folder: None,
            snapshots: SnapshotRetention::default(),
        }
    }

    fn parse(bytes: &[u8]) -> Result<Settings> {
        Settings::parse(bytes, Path::new("lrcfs.toml"))
    }

    #[test]
    fn a_written_file_reads_back_however_an_editor_saved_it() {
        let clean = sample().render().unwrap();
        for text in [clean.replace('\n', "\r\n"), clean] {
            for text in [format!("\u{FEFF}{text}"), text] {
                let utf16 =
                    |order: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(order).collect();
                let forms: [Vec<u8>; 3] = [
                    utf16(u16::to_le_bytes),
                    utf16(u16::to_be_bytes),
                    text.clone().into(),
                ];
                for bytes in forms {
                    assert_eq!(parse(&bytes), Ok(sample()));
                }
            }
        }
    }

    #[test]
    fn only_the_disks_are_needed_and_their_paths_are_tidied() {
        let settings = parse(br#"disks = ["./a/", "/b//c/."]"#).unwrap();
        let disks: Vec<_> = settings
            .disks
            .iter()
            .map(|disk| disk.as_path_or_url().as_os_str())
            .collect();
        assert_eq!(disks, ["a", "/b/c"]);
        assert_eq!((settings.store, settings.heal), (None, Heal::Auto));
    }

    #[test]
    fn keywords_are_read_in_any_case_and_paths_and_commands_keep_theirs() {
        let text = b"DISKS = ['Bay']\nHeal = 'OFF'\nRate = '2MIB/S'\nOn_Health_Change = 'Ring'\n\
                     Outage_Timeout = 'Forever'\nMemory = '128mib'\nSnapshot_Folder = 'Past'\n[Snapshots]\nDAILY = 7\nmonthly = '2'";
        let wanted = Settings {
            memory: Some(128 << 20),
            store: None,
            disks: vec!["Bay".into()],
            heal: Heal::Off,
            rate: NonZeroU64::new(2 << 20),
            on_health_change: Some("Ring".to_owned()),
            outage_timeout: Some(Duration::MAX),
            compression: Compression::ZSTD,
            snapshot_folder: Some("Past".to_owned()),
            snapshots: SnapshotRetention([0, 7, 0, 2]),
        };
        assert_eq!(parse(text), Ok(wanted));
    }

    #[test]
    fn a_mistake_names_its_line_and_the_remedy() {
        let cases: [(&[u8], &str); 21] = [
            (b"memory = '1MiB'", "line 1: memory must be"),
            (b"memory = 256", "line 1: memory must be"),
            (b"outage_timeout = -1", "line 1: outage_timeout must be"),
            (b"outage_timeout = '5m'", "line 1: outage_timeout must be"),
            ("disks\u{A0}= ['a']".as_bytes(), "holds U+00A0"),
            (
                "disks = ['a']\nheal = '\u{FF4F}ff'".as_bytes(),
                "holds U+FF4F",
            ),
            (b"```toml\ndisks = ['a']\n```", "delete this Markdown fence"),
            (
                b"disks = ['a']\nheal = 'off'\nHEAL = 'auto'",
                "line 3: heal is set twice",
            ),
            (
                b"disks = ['a']\n\nhael = 'off'",
                r#"line 3: unknown key "hael"; did you mean "heal"?"#,
            ),
            (
                b"\n[Disk]\npath = 'a'",
                r#"line 2: unknown key "Disk"; did you mean "disks"?"#,
            ),
            (
                b"encryption = 1",
                r#"line 1: unknown key "encryption"; the keys are store,"#,
            ),
            (b"disks = ['a']\nheal = 'on'", "line 2: heal must be"),
            (
                b"disks = ['a']\nheal = off",
                "line 2: this is not valid TOML",
            ),
            (b"#\nstore = 'abc'", "line 2: store must be 32"),
            (b"disks = 'a'", "line 1: disks must be a list"),
            (b"disks = [\n'a',\n7]", "line 3: disks must be a list"),
            (
                b"disks = [\n'a',\n'./a/']",
                r#"line 3: "a" is listed twice"#,
            ),
            (b"disks = ['.']", "line 1: the store's own folder"),
            (b"\ndisks = []", "line 2: no disk is listed"),
            (b"", "toml\": no disk is listed"),
            (b"#\n# caf\xE9", "line 2: this is not text"),
        ];
        for (text, wanted) in cases {
            let message = parse(text).unwrap_err().to_string();
            assert!(message.contains(wanted), "{message}");
        }
    }

    #[test]
    fn a_file_cut_short_anywhere_is_refused_or_names_every_disk() {
        let text = sample().render().unwrap();
        let utf16: Vec<u8> = text.encode_utf16().flat_map(u16::to_le_bytes).collect();
        for bytes in [text.as_bytes(), &utf16] {
            for len in 0..bytes.len() {
                let settings = parse(&bytes[..len]).ok();
                assert!(settings.is_none_or(|settings| settings.disks == sample().disks));
            }
        }
    }
}
