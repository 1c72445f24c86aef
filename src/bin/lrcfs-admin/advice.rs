//! Advice for mistakes on the command line of `lrcfs-admin` that an example would not explain, such
//! as using another tool's name for a command, or putting STORE before the command.

use crate::common::UsageError;

/// Returns advice for a command line that did not parse, or `None` if the mistake is not one of the
/// common ones that this recognises.
pub fn advice_for_usage_error(mistake: &UsageError) -> Option<String> {
    let UsageError {
        rejected_word,
        command,
        ..
    } = *mistake;
    // Only the top level has the subcommand `code`. So if `command` has it, the user's command was
    // not recognised at all.
    let code = command.find_subcommand("code")?;
    let mut later_words = mistake
        .words
        .iter()
        .skip_while(|&word| word != rejected_word)
        .skip(1);
    match advice_for_command_synonym(rejected_word) {
        Some(advice) => Some(advice.to_owned()),
        None if code.find_subcommand(rejected_word).is_some() => Some(format!(
            "that is a subcommand of `code`: lrcfs-admin code {rejected_word}"
        )),
        None => later_words
            .find(|word| command.find_subcommand(word).is_some())
            .map(|name| format!("the command comes first: lrcfs-admin {name} STORE")),
    }
}

/// Returns the command to use instead, if `word` is what another tool calls one of our commands.
fn advice_for_command_synonym(word: &str) -> Option<&'static str> {
    Some(match word {
        "mount" => "the other program mounts: lrcfs STORE MOUNTPOINT",
        "create" | "format" | "mkfs" => "to create a store: lrcfs-admin init STORE",
        "check" | "fsck" => "to verify and repair a store: lrcfs-admin scrub STORE",
        "verify" => {
            "for a store: lrcfs-admin scrub STORE; for a code file: lrcfs-admin code verify FILE"
        }
        "fix" | "heal" | "repair" | "resilver" => {
            "lrcfs-admin rebuild STORE restores missing disks, and scrub also repairs corruption"
        }
        "snap" | "snapshots" | "rollback" | "diff" => "see lrcfs-admin snapshot --help",
        "config" | "settings" => "see lrcfs-admin get STORE, and lrcfs-admin set STORE KEY=VALUE",
        "rebalance" => "to even out the disks: lrcfs-admin balance STORE",
        "drain" | "evacuate" => "to empty and remove a disk: lrcfs-admin remove STORE --shard I",
        _ => return None,
    })
}
