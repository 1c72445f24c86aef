#!/usr/bin/env bash
# Crashes the engine on simulated, faulty disks, for longer than the test suite does.
#
#   LRCFS_SIMULATE_SEEDS=FIRST..END  the seeds, without END (default 0..12000, over 100,000 crashes)
#
# Arguments, such as --release, go to `cargo test`. A failure prints the command that replays it.
set -euo pipefail
cd "$(dirname "$0")/.."

export LRCFS_SIMULATE_SEEDS="${LRCFS_SIMULATE_SEEDS:-0..12000}"

echo "Seeds $LRCFS_SIMULATE_SEEDS."
exec cargo test --locked --lib "$@" simulation::random_faults -- --nocapture
