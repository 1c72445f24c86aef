"""Runs the chosen suites, and prints, saves and draws their results."""

import os
import shlex
import signal
import sys
from collections.abc import Callable
from types import FrameType
from typing import NamedTuple

from . import (
    background,
    buckets,
    chart,
    crowd,
    folders,
    hard_disks,
    idle,
    machine,
    maintenance,
    packing,
    peers,
    pool,
    prepare,
    replication,
    scale_bytes,
    scale_files,
    scale_fragments,
    segments,
    snapshots,
)
from .commands import BenchError, say
from .options import Options, parse_options
from .report import print_heading, print_table
from .results import Results, Table
from .scratch import ENDING_SIGNALS
from .systems import PEERS


class Part(NamedTuple):
    check: Callable[[Options], None]
    """Raises if the part cannot run. All checks run first, so that no long run fails late."""
    measure: Callable[[Options], Table]


PARTS = {
    "disk": Part(peers.check_disk, peers.on_disk),
    "tmpfs": Part(peers.check_tmpfs, peers.on_tmpfs),
    "hard-disks": Part(hard_disks.check, hard_disks.measure),
    "pool": Part(pool.check, pool.measure),
    "snapshots": Part(snapshots.check, snapshots.measure),
    "quotas": Part(folders.check_quotas, folders.measure_quotas),
    "policies": Part(scale_files.check, folders.measure_policies),
    "first": Part(replication.check, replication.measure_first_transfers),
    "updates": Part(replication.check, replication.measure_updates),
    "large": Part(packing.check, packing.on_large),
    "small": Part(packing.check, packing.on_small),
    "headers": Part(packing.check, packing.on_headers),
    "buckets": Part(buckets.check, buckets.measure),
    "maintenance": Part(maintenance.check, maintenance.measure),
    "files": Part(scale_files.check, scale_files.measure),
    "bytes": Part(scale_bytes.check, scale_bytes.measure),
    "fragments": Part(scale_fragments.check, scale_fragments.measure),
    "crowd": Part(crowd.check, crowd.measure),
    "lookups": Part(background.check, background.measure_lookups),
    "tiny": Part(background.check, background.measure_compaction),
    "segments": Part(segments.check, segments.measure),
    "idle": Part(idle.check, idle.measure),
}


def _get_ready(names: list[str], options: Options) -> None:
    if os.geteuid() != 0:
        raise BenchError("this mounts filesystems and drops caches; run it as root")
    if names != ["tmpfs"] and machine.filesystem_of(options.scratch) == "tmpfs":
        raise BenchError(f"{options.scratch} is a tmpfs; give --scratch a folder on a disk")
    for name in names:
        PARTS[name].check(options)
    used = [
        peer.tool
        for name, peer in PEERS.items()
        if name in options.systems
        and ("disk" in names or ("tmpfs" in names and name in peers.ON_TMPFS))
    ]
    prepare.install(["fio", "losetup", *used])
    prepare.build(options.programs)


def _measure(names: list[str], options: Options) -> Results:
    _get_ready(names, options)
    command = shlex.join(["scripts/bench.sh", *sys.argv[1:]])
    results = Results(machine.describe(options.programs, options.scratch), command)
    print_heading(results)
    for name in names:
        say(f"\nMeasuring {name}.")
        results.tables[name] = PARTS[name].measure(options)
        print_table(results.tables[name])
        if options.json:  # After each part, so that a later failure does not lose it.
            results.save(options.json)
    return results


def _draw(results: Results, options: Options) -> None:
    if options.chart:
        if "disk" not in results.tables:
            raise BenchError(f"{options.saved} has no run of the peers on disk to draw")
        options.chart.write_text(chart.draw(results.tables["disk"]))


def _run(options: Options) -> None:
    if options.saved:
        results = Results.load(options.saved)
        print_heading(results)
        for table in results.tables.values():
            print_table(table)
        _draw(results, options)
        return
    if names := [name for name in options.parts if name in PARTS]:
        _draw(_measure(names, options), options)
    if "kernels" in options.parts:
        prepare.install(prepare.FOR_ISA_L)
        prepare.cargo("bench", "--manifest-path", "benches/kernels/Cargo.toml")


def _unwind(number: int, _frame: FrameType | None) -> None:
    sys.exit(128 + number)


def main() -> int:
    options = parse_options()
    for number in ENDING_SIGNALS:
        signal.signal(number, _unwind)
    try:
        _run(options)
    except (BenchError, OSError) as error:
        say(f"bench.sh: {error}")
        return 1
    return 0


if __name__ == "__main__":
    sys.exit(main())
