//! Negotiates features and limits with the kernel, in reply to its first request, `FUSE_INIT`.
//!
//! Each request costs a round trip to the daemon, so the settings aim for few and large requests.

use std::io;

use fuser::{InitFlags, KernelConfig};

use super::cache::FIRST_FUSE_VERSION_AWAITING_WRITE_BACK;
use super::prefill::FIRST_FUSE_VERSION_SAFE_TO_PREFILL;
use crate::logging::{LogLine, log_event};

/// The maximum size of one read or write request, in bytes.
pub(super) const MAX_REQUEST_BYTES: u32 = 1 << 20;

/// How many readahead and writeback requests the kernel may have outstanding at once.
const MAX_BACKGROUND_REQUESTS: u16 = 64;

/// The optional FUSE features that lrcfs asks for. Two are left out on purpose:
///
/// - With `FUSE_ASYNC_DIO`, a cached read that races with a direct write from `io_submit` can leave
///   stale pages in the cache.
/// - With `FUSE_WRITEBACK_CACHE`, `write` would succeed before the daemon had seen the bytes. A
///   full store could then not refuse them in time, and no commit or snapshot could capture all
///   files at one instant.
const WANTED_FEATURES: [InitFlags; 8] = [
    // Listings include each entry's attributes, which saves a lookup for each entry.
    InitFlags::FUSE_DO_READDIRPLUS,
    // Lookups and listings in one directory may run at the same time.
    InitFlags::FUSE_PARALLEL_DIROPS,
    // An NFS file handle can find an inode that the kernel has evicted from its cache.
    InitFlags::FUSE_EXPORT_SUPPORT,
    // Directories accept `ioctl`, which is how a remount reaches the daemon through the root.
    InitFlags::FUSE_HAS_IOCTL_DIR,
    InitFlags::FUSE_CACHE_SYMLINKS,
    // The daemon clears setuid bits and file capabilities. Without this, the kernel would ask for a
    // file's capabilities before every write.
    InitFlags::FUSE_HANDLE_KILLPRIV_V2,
    InitFlags::FUSE_POSIX_ACL,
    // The kernel passes the umask separately and does not apply it, since a default ACL overrides
    // it.
    InitFlags::FUSE_DONT_MASK,
];

/// The optional behaviours that the running kernel supports.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct KernelFeatures {
    /// Whether the daemon may answer `opendir` with `ENOSYS`. The kernel then opens directories
    /// without asking the daemon, and caches their listings.
    pub skips_opendir: bool,
    /// Whether invalidating a file's cached pages returns only after the dirty ones have been
    /// written back; see [`FIRST_FUSE_VERSION_AWAITING_WRITE_BACK`].
    pub drop_waits_for_write_back: bool,
    /// Whether the daemon may put a file's bytes into the page cache; see
    /// [`FIRST_FUSE_VERSION_SAFE_TO_PREFILL`].
    pub may_prefill: bool,
}

/// Asks the kernel, through the `FUSE_INIT` reply in `config`, for the FUSE features and request
/// limits that lrcfs wants. Returns which optional behaviours the kernel supports.
pub(super) fn negotiate_kernel_features(config: &mut KernelConfig) -> io::Result<KernelFeatures> {
    for flag in WANTED_FEATURES {
        // Ask for one feature at a time: a combined request fails entirely if one is unsupported.
        if config.add_capabilities(flag).is_err() {
            log_event!(
                Info,
                "this kernel does not offer {}",
                LogLine::assume_safe_to_log(format_args!("{flag:?}"))
            );
        }
    }
    let refused = || io::Error::other("the limits on requests were refused");
    config
        .set_max_write(MAX_REQUEST_BYTES)
        .map_err(|_| refused())?;
    config
        .set_max_background(MAX_BACKGROUND_REQUESTS)
        .map_err(|_| refused())?;
    let offered = config.capabilities();
    Ok(KernelFeatures {
        skips_opendir: offered.contains(InitFlags::FUSE_NO_OPENDIR_SUPPORT),
        drop_waits_for_write_back: config.kernel_abi() >= FIRST_FUSE_VERSION_AWAITING_WRITE_BACK,
        may_prefill: config.kernel_abi() >= FIRST_FUSE_VERSION_SAFE_TO_PREFILL,
    })
}
