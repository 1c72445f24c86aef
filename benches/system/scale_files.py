"""The time for each file, the time to mount, and memory, in stores of few and of many files.

Files hold 1 KiB and lie 100 to a folder. The stores take turns, since a machine's speed drifts. In
each, a round draws 100 folders from the whole tree, and times four passes over their 10,000 files:
stat, read, delete, and create again. Each pass has a new daemon and a cold cache, and one that
writes ends with an fsync. So both sizes time the same work, and only the store around it differs. A
sample may miss rare costs such as checkpoints, so the mean over all the files that filled the store
is given too.

The driver makes bare system calls on an open folder with names made beforehand. Its own share of
the time is measured, and shown as a row.
"""

import os
import random
import resource
import shutil
import time
from collections.abc import Callable, Iterable
from functools import partial
from pathlib import Path

from .commands import BenchError
from .options import Options
from .results import Table, Target
from .scratch import need_room, room_for
from .sizes import KIB
from .store import MEMORY_LIMIT_MIB, Store, new_store
from .timing import cold_seconds, flush

NAMES = [f"file-{number}".encode() for number in range(100)]
CONTENTS = random.Random(1).randbytes(KIB)
SAMPLED_FOLDERS = 100

FILL, FILL_PEAK, PASS_PEAK = "create µs, all files", "peak MiB, filling", "peak MiB, sampling"
DRIVER = "driver's share of a pass, %"
CLEAN, CRASHED, NO_INDEX = "clean mount", "mount after kill -9", "mount with no index"
MOUNT_SECONDS = {CLEAN: 2, CRASHED: 2, NO_INDEX: 60}
ASKED = ("status", "metrics")

Action = Callable[[bytes, int], object]
"""An operation on one file. It takes the file's name and the descriptor of its folder."""


def _create(name: bytes, folder: int) -> None:
    file = os.open(name, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o644, dir_fd=folder)
    os.write(file, CONTENTS)
    os.close(file)


def _read(name: bytes, folder: int) -> None:
    file = os.open(name, os.O_RDONLY, dir_fd=folder)
    contents = os.read(file, len(CONTENTS))
    os.close(file)
    if contents != CONTENTS:
        raise BenchError(f"{name.decode()} does not hold what was written")


def _stat(name: bytes, folder: int) -> None:
    os.stat(name, dir_fd=folder)


def _delete(name: bytes, folder: int) -> None:
    os.unlink(name, dir_fd=folder)


PASSES: dict[str, Action] = {
    "cold stat µs": _stat,
    "cold read µs": _read,
    "delete µs": _delete,
    "create µs": _create,
}


def _folder(mnt: Path, number: int) -> Path:
    return mnt / str(number // 100) / str(number % 100)


def _visit(mnt: Path, folders: Iterable[int], action: Action) -> None:
    for number in folders:
        path = _folder(mnt, number)
        if action is _create:
            path.mkdir(parents=True)
        folder = os.open(path, os.O_RDONLY | os.O_DIRECTORY)
        try:
            for name in NAMES:
                action(name, folder)
        finally:
            os.close(folder)
        if action is _delete:
            path.rmdir()


def create_files(mnt: Path, folders: int) -> None:
    """Creates that many folders of files, and syncs them."""
    _visit(mnt, range(folders), _create)
    flush(mnt)


def change_files(mnt: Path, folders: int, count: int) -> None:
    """Overwrites one file in each of `count` folders, spread evenly from the first on."""
    for number in range(count):
        path = _folder(mnt, number * folders // count) / NAMES[0].decode()
        with path.open("r+b") as file:
            file.write(os.urandom(len(CONTENTS)))
    flush(mnt)


def _own_seconds() -> float:
    return resource.getrusage(resource.RUSAGE_SELF).ru_utime


def _time_pass(store: Store, folders: list[int], action: Action) -> tuple[float, float]:
    """Returns the microseconds for each file, and the percentage that this script itself used."""

    def work() -> None:
        _visit(store.mnt, folders, action)
        if action in (_create, _delete):
            flush(store.mnt)

    with store.mounted():
        before = _own_seconds()
        seconds = cold_seconds(work)
        own = _own_seconds() - before
    return seconds * 1e6 / (len(folders) * len(NAMES)), 100 * own / seconds


def _sample(store: Store, folders: list[int], table: Table, column: str) -> None:
    peaks, shares = [], []
    for row, action in PASSES.items():
        cost, share = _time_pass(store, folders, action)
        table.add(row, column, cost)
        peaks.append(store.peak_mib)
        shares.append(share)
    table.add(PASS_PEAK, column, max(peaks))
    table.add(DRIVER, column, max(shares))


def _fill(store: Store, folders: int, table: Table, column: str) -> None:
    files = folders * len(NAMES)
    with store.mounted() as mnt:
        start = time.monotonic()
        create_files(mnt, folders)
        table.add(FILL, column, (time.monotonic() - start) * 1e6 / files)
    table.add(FILL_PEAK, column, store.peak_mib)
    for row, folder in (("index", store.path / "index"), ("meta", store.shard(0) / "meta")):
        used = sum(path.stat().st_blocks * 512 for path in folder.rglob("*"))
        table.add(f"{row}, bytes a file", column, used / files)


def _crash(store: Store, folders: list[int]) -> None:
    """Kills a daemon that has made some commits, and also has changes that are not committed."""
    store.mount()
    for action in (_delete, _create):
        _visit(store.mnt, folders, action)
    flush(store.mnt)
    (store.mnt / "uncommitted").write_bytes(CONTENTS)
    store.kill()


def _time_mounts(store: Store, folders: list[int], table: Table, column: str) -> None:
    def mount() -> None:
        """Mounts the store and reads a file, since only that shows that the mount works."""
        store.mount()
        (_folder(store.mnt, folders[0]) / NAMES[0].decode()).read_bytes()

    for kind in MOUNT_SECONDS:
        if kind == CRASHED:
            _crash(store, folders)
        elif kind == NO_INDEX:
            shutil.rmtree(store.path / "index")
        table.add(f"{kind} s", column, cold_seconds(mount))
        if kind == CLEAN:
            for verb in ASKED:
                table.add(f"{verb} ms", column, 1000 * cold_seconds(partial(store.admin, verb)))
        store.unmount()
        table.add(f"peak MiB, {kind}", column, store.peak_mib)


def _targets(few: str, many: str) -> list[Target]:
    peaks = [FILL_PEAK, PASS_PEAK, *(f"peak MiB, {kind}" for kind in MOUNT_SECONDS)]
    return [
        *(Target(row, many, "at most", 1.3, few) for row in (FILL, *PASSES)),
        *(Target(f"{kind} s", many, "under", limit) for kind, limit in MOUNT_SECONDS.items()),
        *(Target(f"{kind} s", many, "at most", 1.5, few) for kind in (CLEAN, CRASHED)),
        *(Target(f"{verb} ms", many, "at most", 1.5, few) for verb in ASKED),
        *(Target(row, many, "under", MEMORY_LIMIT_MIB) for row in peaks),
    ]


def check(options: Options) -> None:
    if any(count % len(NAMES) for count in options.scale_files):
        raise BenchError(f"--scale-files takes multiples of {len(NAMES)}")
    # Every shard holds all of a file's metadata, in a checkpoint and in the journal.
    need_room(options.scratch, room_for(sum(options.scale_files) * 6 * KIB), "files")


def measure(options: Options) -> Table:
    columns = [f"{count:,} files" for count in options.scale_files]
    table = Table("Scale in files", _targets(*columns))
    sizes = [count // len(NAMES) for count in options.scale_files]
    rng = random.Random(1)

    def draw(size: int) -> list[int]:
        return rng.sample(range(size), min(SAMPLED_FOLDERS, sizes[0]))

    with (
        new_store(options.programs, options.scratch) as few,
        new_store(options.programs, options.scratch) as many,
    ):
        stores = list(zip((few, many), sizes, columns, strict=True))
        for store, size, column in stores:
            _fill(store, size, table, column)
        for _ in range(options.rounds):
            for store, size, column in stores:
                _sample(store, draw(size), table, column)
        for _ in range(options.rounds):
            for store, size, column in stores:
                _time_mounts(store, draw(size), table, column)
    return table
