//! The list of commands in `lrcfs-admin --help`, grouped by what a user wants to do.
//!
//! clap can only print one flat list of commands, so this module writes the grouped list into the
//! template from which clap renders the help.

use clap::{Command, Subcommand};

use crate::args::AdminCommand;

/// The groups of commands in `--help`, in order: each group's heading and its commands' names.
const COMMAND_GROUPS: [(&str, &[&str]); 9] = [
    ("Set up", &["init", "adopt", "import", "upgrade", "key"]),
    ("Use", &["snapshot", "folder", "compact", "unmount"]),
    ("Back up", &["replicate", "send", "receive", "promote"]),
    (
        "Watch",
        &["status", "iostat", "metrics", "test-alert", "clear"],
    ),
    ("Change settings", &["get", "set", "reload"]),
    (
        "Check and repair",
        &["scrub", "rebuild", "locate", "extract"],
    ),
    (
        "Manage disks",
        &["add", "balance", "remove", "replace", "offline", "online"],
    ),
    ("Change the parity layout", &["grow", "shrink", "reshape"]),
    ("Plan and study codes", &["code"]),
];

/// Returns the clap template for the top-level help, with the grouped list of commands filled in.
pub fn top_level_help_template() -> String {
    let commands = AdminCommand::augment_subcommands(Command::new("commands"));
    let width = commands
        .get_subcommands()
        .map(|command| command.get_name().len());
    let width = width.max().unwrap_or(0);
    let mut list = String::new();
    for (heading, names) in COMMAND_GROUPS {
        list += &format!(" {heading}\n");
        for name in names {
            let about = commands.find_subcommand(name).and_then(Command::get_about);
            let about = about.expect("each listed command exists and has a summary");
            list += &format!("  {name:width$}  {about}\n");
        }
        list.push('\n');
    }
    format!(
        "{{about-with-newline}}\n{{usage-heading}} {{usage}}\n\n\
         Commands:\n{list}Options:\n{{options}}{{after-help}}"
    )
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_command_is_in_exactly_one_group() {
        let commands = AdminCommand::augment_subcommands(Command::new("commands"));
        let mut defined: Vec<_> = commands.get_subcommands().map(Command::get_name).collect();
        let mut listed = COMMAND_GROUPS.map(|(_, names)| names).concat();
        defined.sort_unstable();
        listed.sort_unstable();
        assert_eq!(listed, defined);
    }
}
