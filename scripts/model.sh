#!/usr/bin/env bash
# Runs the filesystem's model test for longer than the test suite does. It needs no mount.
#
#   LRCFS_MODEL_SEEDS=FIRST..END  the seeds, without END (default 0..100)
#   LRCFS_MODEL_STEPS=N           the steps for each seed (default 5000)
#
# Arguments, such as --release, go to `cargo test`. A failure prints the command that replays it.
set -euo pipefail
cd "$(dirname "$0")/.."

export LRCFS_MODEL_SEEDS="${LRCFS_MODEL_SEEDS:-0..100}"
export LRCFS_MODEL_STEPS="${LRCFS_MODEL_STEPS:-5000}"

echo "Seeds $LRCFS_MODEL_SEEDS, $LRCFS_MODEL_STEPS steps each."
exec cargo test --locked --lib "$@" fs::tests::random
