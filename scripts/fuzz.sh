#!/usr/bin/env bash
# Fuzzes the parsers with libFuzzer, all targets at once. Needs stable Rust and a C++ compiler.
#
#   scripts/fuzz.sh [SECONDS] [TARGET...]    300 seconds and every target by default
#
# An input fails if it panics, overflows, takes the process past 1 GiB, or runs for 30 seconds
# (180 for code_file). It is kept in fuzz/artifacts/ with the logs, and
# `fuzz/target/debug/examples/TARGET FILE` replays it.
set -euo pipefail
cd "$(dirname "$0")/../fuzz"

fail() {
    echo "fuzz.sh: $*" >&2
    exit 2
}

all=(label piece journal checkpoint chunk bucket code_file control stream)
seconds=300
if [[ ${1-} =~ ^[1-9][0-9]*$ ]]; then
    seconds=$1
    shift
fi
(($#)) || set -- "${all[@]}"
for target; do
    [[ " ${all[*]} " == *" $target "* ]] || fail "there is no target '$target'; choose from ${all[*]}"
done
command -v "${CXX:-c++}" >/dev/null || fail "libFuzzer needs a C++ compiler; install g++"

# Fuzz with the same versions of the dependencies that lrcfs ships with.
cp ../Cargo.lock .
RUSTC_WRAPPER=$PWD/instrument.sh cargo build --quiet --examples --target-dir target
target/debug/examples/seeds corpus
mkdir -p artifacts

declare -A process
trap 'kill "${process[@]}" 2>/dev/null; exit 130' INT TERM
for target; do
    # Verifying a wide code may take several seconds here, and far longer on a busy machine.
    [[ $target == code_file ]] && patience=180 || patience=30
    nice -n 15 "target/debug/examples/$target" "corpus/$target" -max_total_time="$seconds" \
        -timeout="$patience" -rss_limit_mb=1024 -max_len=16384 -dict=numbers.dict -print_final_stats=1 \
        -artifact_prefix="artifacts/$target-" >"artifacts/$target.log" 2>&1 &
    process[$target]=$!
done

status=0
for target; do
    log=artifacts/$target.log
    if wait "${process[$target]}"; then
        echo "$target: $(sed -n 's/^Done //p' "$log"), no failure"
    else
        echo "$target: FAILED; see fuzz/$log"
        status=1
    fi
    unset "process[$target]"
done
exit "$status"
