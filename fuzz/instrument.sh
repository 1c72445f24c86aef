#!/usr/bin/env bash
# A RUSTC_WRAPPER that adds libFuzzer's coverage to lrcfs alone, on stable Rust. Its dependencies
# run at full speed, and their branches do not draw the search away.
set -euo pipefail

if [[ ${CARGO_PKG_NAME-} == lrcfs ]]; then
    set -- "$@" --cfg fuzzing -C passes=sancov-module \
        -C llvm-args=-sanitizer-coverage-level=3 \
        -C llvm-args=-sanitizer-coverage-inline-8bit-counters \
        -C llvm-args=-sanitizer-coverage-pc-table \
        -C llvm-args=-sanitizer-coverage-trace-compares
fi
exec "$@"
