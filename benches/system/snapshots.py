"""What snapshots and clones cost, and what a thousand snapshots do to the live tree."""

import os
import time
from pathlib import Path

from . import peers
from .commands import BenchError, run
from .options import Options
from .results import Table, Target
from .scratch import need_room, room_for, scratch_folder
from .sizes import KIB, MIB
from .store import MEMORY_LIMIT_MIB, Store, new_store
from .timing import flush, write_speed

SNAPSHOTS, CLONED, DISKS = 1000, 10 * 1024 * MIB, 12
NONE, MANY = "no snapshot", f"{SNAPSHOTS:,} snapshots"
KEPT = "and one of these files"
CREATE, GROWTH, DIFF, DELETE = "create, ms", "create, KiB a disk", "diff, ms", "delete, ms"
CLONE, PEAK = "clone 10 GiB, s", "peak MiB"
TARGETS = [
    Target(CREATE, MANY, "under", 250),
    Target(GROWTH, MANY, "under", 64),
    Target(CLONE, NONE, "under", 1),
    Target(PEAK, MANY, "under", MEMORY_LIMIT_MIB),
    *(Target(row, MANY, "at least", 0.85, NONE) for row in peers.ROWS),
    Target(peers.RANDOM_WRITES, KEPT, "at least", 0.85, NONE),
]


def check(options: Options) -> None:
    need_room(options.scratch, room_for(max(CLONED, 2 * options.size)), "snapshots")


def _milliseconds(store: Store, verb: str, name: str) -> float:
    start = time.monotonic()
    run(store.programs / "lrcfs-admin", "snapshot", verb, store.path, name)
    return (time.monotonic() - start) * 1000


def _metadata_bytes(store: Store) -> int:
    return sum(path.stat().st_size for path in store.path.glob("shard-*/meta/*"))


def _take_many(store: Store, table: Table) -> None:
    """Takes and times many snapshots, each of which differs from the one before in one file."""
    before, total = _metadata_bytes(store), 0.0
    for number in range(SNAPSHOTS):
        (store.mnt / "counter").write_text(str(number))
        total += _milliseconds(store, "create", str(number))
    table.add(CREATE, MANY, total / SNAPSHOTS)
    table.add(GROWTH, MANY, (_metadata_bytes(store) - before) / (SNAPSHOTS * DISKS * KIB))
    table.add(DIFF, MANY, _milliseconds(store, "diff", str(SNAPSHOTS - 2)))
    table.add(DELETE, MANY, _milliseconds(store, "delete", str(SNAPSHOTS // 2)))


def _live_rows(column: str, archive: Path, table: Table, options: Options) -> None:
    with new_store(options.programs, options.scratch) as store:
        with store.mounted("heal=off") as mnt:
            (mnt / "old").mkdir()
            run("tar", "xf", archive, cwd=mnt / "old")
            flush(mnt)
            if column != NONE:
                _take_many(store, table)
            for row, job in peers.jobs_on(mnt, archive, options).items():
                table.add(row, column, job())
                # Take a snapshot here, so that the random writes and deletes change files in it.
                if column == KEPT and row == peers.READ_FILES:
                    _milliseconds(store, "create", "last")
        table.add(PEAK, column, store.peak_mib)


def _clone_seconds(source: Path, target: Path) -> float:
    start = time.monotonic()
    with source.open("rb") as old, target.open("wb") as new:
        while os.copy_file_range(old.fileno(), new.fileno(), CLONED):
            pass
        os.fsync(new.fileno())
    if target.stat().st_size != CLONED:
        raise BenchError("the clone is short")
    return time.monotonic() - start


def measure(options: Options) -> Table:
    table = Table(f"Snapshots of {options.files:,} files", TARGETS)
    with scratch_folder(options.scratch) as folder:
        archive = folder / "small.tar"
        peers.write_archive(archive, options.files)
        for _ in range(options.rounds):
            for column in (NONE, MANY, KEPT):
                _live_rows(column, archive, table, options)
    with new_store(options.programs, options.scratch) as store, store.mounted() as mnt:
        write_speed(mnt / "large", CLONED)
        for number in range(options.rounds):
            table.add(CLONE, NONE, _clone_seconds(mnt / "large", mnt / f"clone{number}"))
    return table
