#!/usr/bin/env bash
# Crashes the engine on simulated disks, for longer than the test suite does.
#
#   LRCFS_SIMULATE_SEEDS=FIRST..END          seeds on faulty disks, without END
#   LRCFS_SIMULATE_FULL_SEEDS=FIRST..END     seeds on disks that the store fills
#   LRCFS_SIMULATE_CROWDED_SEEDS=FIRST..END  seeds on large disks that another program fills
#   LRCFS_SIMULATE_REPLICA_SEEDS=FIRST..END  seeds on two stores, of which one is a replica
#   LRCFS_SIMULATE_TRACE=1                   prints each step, request and file of metadata
#
# With no seeds, it runs 0..12000 (over 100,000 crashes), 0..500, 0..200 and 0..1000. Otherwise it
# runs only those that are named.
# Arguments, such as --release, go to `cargo test`. A failure prints the command that replays it.
set -euo pipefail
cd "$(dirname "$0")/.."

if [[ -z "${LRCFS_SIMULATE_SEEDS:-}${LRCFS_SIMULATE_FULL_SEEDS:-}${LRCFS_SIMULATE_CROWDED_SEEDS:-}${LRCFS_SIMULATE_REPLICA_SEEDS:-}" ]]; then
    LRCFS_SIMULATE_SEEDS=0..12000 LRCFS_SIMULATE_FULL_SEEDS=0..500 LRCFS_SIMULATE_CROWDED_SEEDS=0..200
    LRCFS_SIMULATE_REPLICA_SEEDS=0..1000
fi
export LRCFS_SIMULATE_SEEDS="${LRCFS_SIMULATE_SEEDS:-0..0}"
export LRCFS_SIMULATE_FULL_SEEDS="${LRCFS_SIMULATE_FULL_SEEDS:-0..0}"
export LRCFS_SIMULATE_CROWDED_SEEDS="${LRCFS_SIMULATE_CROWDED_SEEDS:-0..0}"
export LRCFS_SIMULATE_REPLICA_SEEDS="${LRCFS_SIMULATE_REPLICA_SEEDS:-0..0}"

echo "Seeds $LRCFS_SIMULATE_SEEDS on faulty disks, $LRCFS_SIMULATE_FULL_SEEDS on disks that fill," \
    "$LRCFS_SIMULATE_CROWDED_SEEDS beside another program, and $LRCFS_SIMULATE_REPLICA_SEEDS with a replica."
exec cargo test --locked --lib "$@" -- --nocapture simulation::random_ simulation::replication::
