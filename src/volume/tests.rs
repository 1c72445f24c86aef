//! The volume on simulated disks.
