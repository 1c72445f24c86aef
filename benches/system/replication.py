"""`replicate` beside `rsync -aHAX`. Each copies from one mounted store to another."""

import json
import shlex
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from . import prepare, proc, scale_files
from .commands import run
from .options import Options
from .results import Table, Target
from .scratch import need_room, room_for
from .sizes import KIB, MIB
from .store import MEMORY_LIMIT_MIB, Store, new_store
from .timing import cold_seconds, flush, write_speed

REPLICATE, RSYNC = "replicate", "rsync"
NEAR, FAR = "through a relay", "and 50 ms away"
ROUND_TRIP_SECONDS = {NEAR: 0.0, FAR: 0.05}
LARGE, SMALL = "first transfer, large files, MiB/s", "first transfer, small files/s"
CHANGES = 100
BYTES_FOR_A_NAME = 200
MAX_FILES_FOR_RSYNC = 1_000_000
"""rsync takes minutes to find the changes among this many files, so it also runs only once."""
FIRST, UPDATES = "first transfer, files/s", f"transfers of {CHANGES} changes, a minute"
SENT = f"bytes sent, less {BYTES_FOR_A_NAME} a name, to bytes changed"
PEAKS = ("peak MiB, source", "peak MiB, replica")


def check(options: Options) -> None:
    scale_files.check(options)
    data = max(4 * options.size, 2 * options.scale_files[1] * 2 * KIB)
    need_room(options.scratch, room_for(data), "replication")


@contextmanager
def _mounted_store(options: Options) -> Iterator[Store]:
    with new_store(options.programs, options.scratch) as store, store.mounted():
        yield store


def _seconds_to_copy(source: Store, copy: Store, how: str) -> float:
    def rsync() -> None:
        run("rsync", "-aHAX", f"{source.mnt}/", copy.mnt)
        flush(copy.mnt)

    if how == RSYNC:
        return cold_seconds(rsync)
    if how == REPLICATE:
        return cold_seconds(lambda: source.admin("replicate", copy.path))
    relay = [sys.executable, Path(__file__).with_name("delay.py"), ROUND_TRIP_SECONDS[how] / 2]
    path = f'PATH={shlex.quote(str(source.programs))}:"$PATH" '
    remote = (f"far:{copy.path}", "--rsh", path + shlex.join(map(str, relay)))
    return cold_seconds(lambda: source.admin("replicate", *remote))


def measure_first_transfers(options: Options) -> Table:
    prepare.install(["rsync"])
    targets = [
        Target(LARGE, REPLICATE, "at least", 1, RSYNC),
        Target(SMALL, REPLICATE, "at least", 3, RSYNC),
        Target(LARGE, FAR, "at least", 0.8, NEAR),
        Target(SMALL, FAR, "at least", 0.8, NEAR),
    ]
    table = Table("The first transfer to an empty store", targets)
    files = options.scale_files[0]
    for row, amount in ((LARGE, 2 * options.size / MIB), (SMALL, files)):
        with _mounted_store(options) as source:
            if row == LARGE:
                for name in ("one", "two"):
                    write_speed(source.mnt / name, options.size)
            else:
                scale_files.create_files(source.mnt, files // len(scale_files.NAMES))
            for _ in range(options.rounds):
                for how in (REPLICATE, RSYNC, NEAR, FAR):
                    with _mounted_store(options) as copy:
                        table.add(row, how, amount / _seconds_to_copy(source, copy, how))
    return table


def _measure_updates(options: Options, files: int, table: Table, column: str) -> None:
    folders = files // len(scale_files.NAMES)
    with _mounted_store(options) as source, _mounted_store(options) as replica:
        scale_files.create_files(source.mnt, folders)
        table.add(FIRST, column, files / _seconds_to_copy(source, replica, REPLICATE))
        for _ in range(options.rounds):
            scale_files.change_files(source.mnt, folders, CHANGES)
            table.add(UPDATES, column, 60 / _seconds_to_copy(source, replica, REPLICATE))
        scale_files.change_files(source.mnt, folders, CHANGES)
        sent = json.loads(source.admin("replicate", replica.path, "--json"))["sent_bytes"]
        changed = CHANGES * len(scale_files.CONTENTS)
        table.add(SENT, column, (sent - CHANGES * BYTES_FOR_A_NAME) / changed)
        for row, store in zip(PEAKS, (source, replica), strict=True):
            table.add(row, column, proc.peak_memory(store.daemon.pid) / MIB)
        if files == options.scale_files[1] and files <= MAX_FILES_FOR_RSYNC:
            # The promoted replica is the copy that rsync would have made, but much sooner.
            replica.admin("promote")
            scale_files.change_files(source.mnt, folders, CHANGES)
            table.add(UPDATES, RSYNC, 60 / _seconds_to_copy(source, replica, RSYNC))


def measure_updates(options: Options) -> Table:
    prepare.install(["rsync"])
    few, many = columns = [f"{count:,} files" for count in options.scale_files]
    targets = [
        Target(UPDATES, many, "at least", 50, RSYNC),
        Target(UPDATES, few, "at most", 1.5, many),
        Target(SENT, many, "at most", 1.05),
        *(Target(row, many, "under", MEMORY_LIMIT_MIB) for row in PEAKS),
    ]
    table = Table("Later transfers, and rsync among the many files", targets)
    for files, column in zip(options.scale_files, columns, strict=True):
        _measure_updates(options, files, table, column)
    return table
