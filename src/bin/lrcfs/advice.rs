//! Advice for mistakes on the command line of `lrcfs` that an example would not explain, such as a
//! command that belongs to `lrcfs-admin`, or a mount option written as a flag.

use std::path::Path;

use lrcfs::fuse::Options;

use crate::MountArguments;
use crate::common::UsageError;

/// The commands of `lrcfs-admin`, separated by spaces. tests/help.rs checks that none is missing.
const ADMIN_COMMAND_NAMES: &str = "replicate send receive promote adopt folder iostat get set reload test-alert clear \
    init status metrics snapshot key scrub rebuild add balance remove replace offline online grow \
 shrink reshape import extract locate compact upgrade unmount code";

/// Returns advice for a command line that did not parse, if it starts with a command such as
/// `status`, or if the rejected word looks like a mount option or a request to unmount.
pub fn advice_for_usage_error(mistake: &UsageError) -> Option<String> {
    let first = mistake.words.first()?;
    if let Some(advice) = advice_if_word_is_command(first) {
        return Some(advice);
    }
    // For "--heal=off", clap rejects only "--heal", so find the whole word on the command line.
    let word = mistake
        .words
        .iter()
        .rfind(|word| word.split('=').next() == Some(mistake.rejected_word))?;
    let option = match word.trim_start_matches('-') {
        "u" | "unmount" | "umount" => return advice_if_word_is_command("unmount"),
        "r" | "read-only" | "readonly" => "ro".to_owned(),
        "heal" => "heal=auto".to_owned(),
        "" => return None,
        other => other.replace("allow-", "allow_"),
    };
    option
        .parse::<Options>()
        .is_ok()
        .then(|| format!("that is a mount option: -o {option}"))
}

/// Returns advice for a mount that failed, if STORE is really the name of a command, or if STORE
/// and MOUNTPOINT seem to be swapped.
pub fn advice_for_failed_mount(arguments: &MountArguments) -> Option<String> {
    let store = &arguments.store;
    let mount_point = &arguments.mount_point;
    let is_store = |path: &Path| path.join("lrcfs.toml").exists();
    let command_advice = store
        .to_str()
        .filter(|_| !store.exists())
        .and_then(advice_if_word_is_command);
    command_advice.or_else(|| {
        // With --create, the error message already points out swapped paths.
        (!arguments.create && !is_store(store) && is_store(mount_point))
            .then(|| "the store comes first: lrcfs STORE MOUNTPOINT".to_owned())
    })
}

/// Returns advice if `word` is a command such as `status` or `mount`. `lrcfs` takes no commands, so
/// the advice points to `lrcfs-admin` or to the right way to mount.
fn advice_if_word_is_command(word: &str) -> Option<String> {
    match word {
        "mount" => Some("mounting needs no command: lrcfs STORE MOUNTPOINT".to_owned()),
        "umount" => advice_if_word_is_command("unmount"),
        _ => ADMIN_COMMAND_NAMES
            .split(' ')
            .any(|command| command == word)
            .then(|| format!("the other program does that; see `lrcfs-admin {word} --help`")),
    }
}
