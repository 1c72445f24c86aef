//! Fits the caches and buffers to the memory that the process may use.
//!
//! Each cache and buffer has a *full size*, which is the most that it gains from. With all of them
//! at that size, a busy daemon stays within [`TARGET_FOR_FULL_SIZES`]. The process has one *memory
//! target*, and if that is lower, every size shrinks in proportion. The target is the setting
//! `memory` of the store that was opened last. Without that setting it is half of the machine's
//! memory, or of the cgroup's limit, and at most what the full sizes need.
//!
//! A higher target goes to the cache of the index, which alone can use any amount.

use std::path::Path;
use std::sync::LazyLock;
use std::sync::atomic::{AtomicU64, Ordering};

/// The memory in bytes that a busy daemon needs with every cache and buffer at its full size.
const TARGET_FOR_FULL_SIZES: u64 = 512 << 20;
/// The lowest memory target. The program and its threads need most of this anyway. With a wide
/// code, the stripes that are being filled can take more.
pub(crate) const MIN_MEMORY_TARGET: u64 = 64_000_000;

/// The memory target in bytes that the user has set, or 0 for the default.
static CONFIGURED_TARGET: AtomicU64 = AtomicU64::new(0);

/// The size of a cache or buffer, which shrinks when the memory target is low. It holds the full
/// size in bytes.
#[derive(Clone, Copy)]
pub(crate) struct ScaledSize(pub u64);

impl ScaledSize {
    /// Returns the size in bytes for the current memory target.
    pub fn bytes(self) -> u64 {
        self.bytes_for_target(memory_target())
    }

    /// Returns [`Self::bytes`] as a `usize`.
    pub fn len(self) -> usize {
        self.bytes() as usize
    }

    fn bytes_for_target(self, target: u64) -> u64 {
        self.0 * target.clamp(MIN_MEMORY_TARGET, TARGET_FOR_FULL_SIZES) / TARGET_FOR_FULL_SIZES
    }
}

/// Sets the memory target of this process, in bytes. `None` selects the default.
pub(crate) fn set_memory_target(bytes: Option<u64>) {
    CONFIGURED_TARGET.store(bytes.unwrap_or(0), Ordering::Relaxed);
}

/// Returns how far the memory target exceeds what the full sizes need.
pub(crate) fn spare_bytes() -> u64 {
    memory_target().saturating_sub(TARGET_FOR_FULL_SIZES)
}

fn memory_target() -> u64 {
    static DEFAULT_TARGET: LazyLock<u64> = LazyLock::new(|| {
        let system = rustix::system::sysinfo();
        let installed = system.totalram as u64 * u64::from(system.mem_unit);
        let cgroups = std::fs::read_to_string("/proc/self/cgroup").unwrap_or_default();
        let limit = cgroup_memory_limit(Path::new("/sys/fs/cgroup"), &cgroups);
        (installed.min(limit.unwrap_or(u64::MAX)) / 2).min(TARGET_FOR_FULL_SIZES)
    });
    match CONFIGURED_TARGET.load(Ordering::Relaxed) {
        0 => *DEFAULT_TARGET,
        configured => configured,
    }
}

/// Returns the lowest memory limit of the process's cgroups and their ancestors, if any has one.
/// `cgroups` is the text of `/proc/self/cgroup`, and `root` is where cgroups are mounted.
fn cgroup_memory_limit(root: &Path, cgroups: &str) -> Option<u64> {
    let mut limits = Vec::new();
    for line in cgroups.lines() {
        let (folder, files, path): (_, &[&str], _) = match Vec::from_iter(line.splitn(3, ':'))[..] {
            [_, "", path] => ("", &["memory.max", "memory.high"], path),
            [_, "memory", path] => ("memory", &["memory.limit_in_bytes"], path),
            _ => continue,
        };
        for cgroup in Path::new(path.trim_start_matches('/')).ancestors() {
            for file in files {
                // A cgroup with no limit has the word `max` in the file, or has no such file.
                let text = std::fs::read_to_string(root.join(folder).join(cgroup).join(file));
                limits.extend(text.ok().and_then(|text| text.trim().parse::<u64>().ok()));
            }
        }
    }
    limits.into_iter().min()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_size_shrinks_with_the_target_down_to_a_floor_and_never_grows() {
        let size = |target| ScaledSize(32 << 20).bytes_for_target(target);
        assert_eq!(size(128 << 20), 8 << 20);
        assert_eq!(size(u64::MAX), 32 << 20);
        assert_eq!(size(1), size(MIN_MEMORY_TARGET));
    }

    #[test]
    fn the_lowest_limit_on_the_way_to_the_root_cgroup_counts() {
        let root = tempfile::tempdir().unwrap();
        for (file, text) in [
            ("a/memory.max", "3000\n"),
            ("a/b:c/memory.max", "max\n"),
            ("a/b:c/memory.high", "5000\n"),
            ("memory/memory.limit_in_bytes", "7000\n"),
        ] {
            let file = root.path().join(file);
            std::fs::create_dir_all(file.parent().unwrap()).unwrap();
            std::fs::write(file, text).unwrap();
        }
        let limit = |cgroups| cgroup_memory_limit(root.path(), cgroups);
        assert_eq!(limit("0::/a/b:c\n"), Some(3000));
        assert_eq!(limit("0::/other\n"), None);
        // In a container, the path of a version 1 cgroup is that of the host, and does not exist.
        assert_eq!(limit("5:cpu:/a\n4:memory:/docker/1\n0::/\n"), Some(7000));
    }
}
