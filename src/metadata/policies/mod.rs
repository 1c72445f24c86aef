//! Folder policies: which policy each inode is under, and how many bytes each policy counts.
//!
//! Each inode records its nearest policy, which it gets from the directory that it is created in or
//! moved to. The usage of a policy is never stored on the disks. The index derives it from the
//! inodes, so no crash, rollback or rebuilt index can leave it wrong.
//!
//! Giving a policy to a folder that has files, or taking one away, must update all of those inodes.
//! That *walk* runs in short transactions, and keeps its queue of directories in the metadata, so
//! it continues after a crash. Only one walk runs at a time, and no snapshot is taken during one.
//!
//! - `table.rs` holds the policies and their usage in memory.
//! - `usage.rs` updates the usage when inodes change, and `recount.rs` checks it during a scrub.
//! - `inherit.rs` works out which policy an inode is under, and `walk.rs` changes policies.

mod inherit;
mod recount;
mod table;
mod usage;
mod walk;

pub(crate) use self::inherit::PolicyScope;
pub(super) use self::inherit::scope_inside;
pub(crate) use self::table::{PolicyTable, PolicyUsage};
pub(super) use self::usage::{UsageChanges, UsageTotals};
pub(crate) use self::walk::PolicyEditOutcome;
