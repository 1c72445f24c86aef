"""Benchmarks of lrcfs through real mounts. `scripts/bench.sh --help` says how to run them."""
