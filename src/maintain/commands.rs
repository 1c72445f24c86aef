//! The table of commands, and the rules for which jobs may run at the same time.
//!
//! A job is one run of a command, or one round of a background task such as healing. To add a
//! command, implement [`Command`] for its request and give it a row in the table below. The control
//! socket then serves it.

use super::{
    Add, Adopt, Balance, ChangePassphrase, ChangeSettings, Clear, Command, Compact, CreateSnapshot,
    DeleteSnapshot, DeleteSnapshots, Diff, Extract, ForgetReplica, GetSettings, HoldSnapshot,
    ListFolders, ListSnapshots, Locate, Offline, Online, Promote, ReadIoTotals, Rebuild, Receive,
    Remove, Replace, Reshape, Restore, RollBackToSnapshot, Scrub, SendSnapshot, SendTestAlert,
    SetPolicy, Status, UnsetPolicy, UpdateReplica, Upgrade, VerifyReplica,
};

/// Describes a command or a background task: its name, and what may run at the same time.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct JobKind {
    /// The name of the command or background task, such as "scrub", as it appears in requests to
    /// the daemon, in `status` and in messages.
    pub name: &'static str,
    /// Whether the job can take a long time. The daemon limits how many long commands it runs at
    /// once. A long command on an unmounted store serves short ones, such as `status`, while it
    /// runs.
    pub is_long: bool,
    concurrency: JobConcurrencyRule,
}

/// Which other jobs (commands and background tasks) may write to the store while this job is
/// writing to it. Jobs that only read can always run.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum JobConcurrencyRule {
    /// Any job may run at the same time, including another of the same kind.
    Unrestricted,
    /// Any job may run at the same time, except another of the same kind. Two scrubs, for example,
    /// would repeat each other's work.
    OneOfItsKind,
    /// Only one job with this rule (`add`, `remove`, `replace`, `balance`, `reshape` or `adopt`)
    /// may run at a time, because each needs the set of disks to stay as it found it.
    OneDiskChangeAtATime,
    /// Only one job with this rule (`receive` or `promote`) may run at a time.
    OneChangeOfReplicaAtATime,
}

impl JobKind {
    pub const BACKGROUND_REPAIR: Self = Self::background_task("heal");
    pub const WATCH_DISKS: Self = Self::background_task("watch");
    pub const SCHEDULED_SNAPSHOTS: Self = Self::background_task("schedule");

    /// Describes the background task called `name`. Such a task counts as long-running, and two of
    /// the same name never write at the same time.
    const fn background_task(name: &'static str) -> Self {
        Self {
            name,
            is_long: true,
            concurrency: JobConcurrencyRule::OneOfItsKind,
        }
    }

    /// Returns whether jobs of this kind and of the `other` kind must not write at the same time.
    pub fn conflicts_with(self, other: Self) -> bool {
        match self.concurrency {
            JobConcurrencyRule::Unrestricted => false,
            JobConcurrencyRule::OneOfItsKind => self == other,
            JobConcurrencyRule::OneDiskChangeAtATime
            | JobConcurrencyRule::OneChangeOfReplicaAtATime => {
                other.concurrency == self.concurrency
            }
        }
    }
}

/// Associates a command's request type with its [`JobKind`]: its name, and what may run at the same
/// time. The `commands!` table below implements this for every command.
pub(crate) trait HasJobKind {
    const KIND: JobKind;
}

/// A callback that is generic over the command type. [`with_command_named`] uses it to get from a
/// command's name, known only at run time, to the command's type.
pub(crate) trait CommandTypeVisitor {
    type Output;
    fn visit<C: Command>(self) -> Self::Output;
}

const LONG_RUNNING: bool = true;
const SHORT_RUNNING: bool = false;

/// Implements [`HasJobKind`] for each row of the command table, and defines `with_command_named`. A
/// row is: request type, name, `LONG_RUNNING` or `SHORT_RUNNING`, and concurrency rule.
macro_rules! commands {
    ($($request:ident, $name:literal, $is_long:ident, $concurrency:ident;)*) => {
        $(impl HasJobKind for $request {
            const KIND: JobKind = JobKind {
                name: $name,
                is_long: $is_long,
                concurrency: JobConcurrencyRule::$concurrency,
            };
        })*

        /// Calls `action` with the type of the command called `name`. Returns `None` if there is no
        /// such command.
        pub(crate) fn with_command_named<A: CommandTypeVisitor>(name: &str, action: A) -> Option<A::Output> {
            match name {
                $($name => Some(action.visit::<$request>()),)*
                _ => None,
            }
        }
    };
}

commands! {
    Status,             "status",            SHORT_RUNNING, Unrestricted;
    ReadIoTotals,       "iostat",            SHORT_RUNNING, Unrestricted;
    Locate,             "locate",            SHORT_RUNNING, Unrestricted;
    Extract,            "extract",           LONG_RUNNING,  OneOfItsKind;

    GetSettings,        "get",               SHORT_RUNNING, Unrestricted;
    ChangeSettings,     "set",               SHORT_RUNNING, Unrestricted;
    SendTestAlert,      "test-alert",        LONG_RUNNING,  Unrestricted;
    Clear,              "clear",             SHORT_RUNNING, Unrestricted;

    Scrub,              "scrub",             LONG_RUNNING,  OneOfItsKind;
    Rebuild,            "rebuild",           LONG_RUNNING,  OneOfItsKind;
    Compact,            "compact",           LONG_RUNNING,  OneOfItsKind;
    Upgrade,            "upgrade",           LONG_RUNNING,  OneOfItsKind;
    ChangePassphrase,   "key change",        LONG_RUNNING,  OneOfItsKind;

    Offline,            "offline",           SHORT_RUNNING, Unrestricted;
    Online,             "online",            LONG_RUNNING,  Unrestricted;
    Adopt,              "adopt",             LONG_RUNNING,  OneDiskChangeAtATime;
    Add,                "add",               LONG_RUNNING,  OneDiskChangeAtATime;
    Remove,             "remove",            LONG_RUNNING,  OneDiskChangeAtATime;
    Replace,            "replace",           LONG_RUNNING,  OneDiskChangeAtATime;
    Balance,            "balance",           LONG_RUNNING,  OneDiskChangeAtATime;
    Reshape,            "reshape",           LONG_RUNNING,  OneDiskChangeAtATime;

    CreateSnapshot,     "snapshot create",   LONG_RUNNING,  Unrestricted;
    DeleteSnapshot,     "snapshot delete",   LONG_RUNNING,  Unrestricted;
    DeleteSnapshots,    "delete snapshots",  LONG_RUNNING,  Unrestricted;
    HoldSnapshot,       "snapshot hold",     LONG_RUNNING,  Unrestricted;
    Restore,            "snapshot restore",  LONG_RUNNING,  OneOfItsKind;
    ListSnapshots,      "snapshot list",     SHORT_RUNNING, Unrestricted;
    Diff,               "snapshot diff",     SHORT_RUNNING, Unrestricted;
    RollBackToSnapshot, "snapshot rollback", LONG_RUNNING,  OneOfItsKind;

    SetPolicy,          "folder set",        LONG_RUNNING,  Unrestricted;
    UnsetPolicy,        "folder unset",      LONG_RUNNING,  Unrestricted;
    ListFolders,        "folder list",       SHORT_RUNNING, Unrestricted;

    UpdateReplica,      "replicate",         LONG_RUNNING,  Unrestricted;
    VerifyReplica,      "verify replica",    LONG_RUNNING,  Unrestricted;
    ForgetReplica,      "forget replica",    LONG_RUNNING,  Unrestricted;
    SendSnapshot,       "send",              LONG_RUNNING,  Unrestricted;
    Receive,            "receive",           LONG_RUNNING,  OneChangeOfReplicaAtATime;
    Promote,            "promote",           LONG_RUNNING,  OneChangeOfReplicaAtATime;
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_two_of_a_kind_or_two_changes_of_disks_conflict() {
        for (one, other, conflict) in [
            (Scrub::KIND, Scrub::KIND, true),
            (Scrub::KIND, Rebuild::KIND, false),
            (Scrub::KIND, JobKind::BACKGROUND_REPAIR, false),
            (Add::KIND, Add::KIND, true),
            (Add::KIND, Reshape::KIND, true),
            (Replace::KIND, Scrub::KIND, false),
            (CreateSnapshot::KIND, CreateSnapshot::KIND, false),
        ] {
            assert_eq!(one.conflicts_with(other), conflict, "{one:?} {other:?}");
            assert_eq!(other.conflicts_with(one), conflict, "{other:?} {one:?}");
        }
    }
}
