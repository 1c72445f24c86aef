//! Facts about the machine that several layers need.

/// Returns how many cores this process may use.
pub(crate) fn core_count() -> usize {
    std::thread::available_parallelism().map_or(1, usize::from)
}
