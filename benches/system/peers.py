"""Runs the same work on lrcfs and on each peer (another filesystem). Higher is always better."""

import random
import tarfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from io import BytesIO
from pathlib import Path

from . import proc
from .commands import BenchError, run
from .options import Options
from .results import Table, Target
from .scratch import need_room, room_for, scratch_folder, scratch_tmpfs
from .sizes import KIB, MIB, show_size
from .store import new_store
from .systems import new_peer
from .timing import cold_seconds, fio, flush, read_speed, write_speed

WRITE, SMALL_WRITES, READ = "write MiB/s", "write in 4K MiB/s", "read MiB/s"
UNTAR, READ_FILES, DELETE = "untar files/s", "read files/s", "delete files/s"
RANDOM_READS, RANDOM_WRITES = "4K random reads/s", "4K random writes/s"
APPENDS = "4K append+fsync/s"
ROWS = (WRITE, SMALL_WRITES, READ, UNTAR, READ_FILES, DELETE, RANDOM_READS, RANDOM_WRITES, APPENDS)

DISK_TARGETS = [
    Target(WRITE, "lrcfs", "at least", 1, "backing"),
    Target(SMALL_WRITES, "lrcfs", "at least", 3.5, "mergerfs"),
    Target(READ, "lrcfs", "at least", 0.75, "backing"),
    Target(READ, "lrcfs", "at least", 2, "gluster-ec"),
    Target(READ, "lrcfs-degraded", "at least", 0.85, "lrcfs"),
    Target(UNTAR, "lrcfs", "at least", 4, "mergerfs"),
    Target(READ_FILES, "lrcfs", "at least", 4, "mergerfs"),
    Target(DELETE, "lrcfs", "at least", 4, "mergerfs"),
    Target(RANDOM_READS, "lrcfs", "at least", 1.5, "mergerfs"),
    Target(RANDOM_WRITES, "lrcfs", "at least", 3, "mergerfs"),
    Target(APPENDS, "lrcfs", "at least", 0.6, "mergerfs"),
]
TMPFS_TARGETS = [Target(WRITE, "lrcfs", "at least", 2, "gluster-ec")]
ON_TMPFS = ("lrcfs", "btrfs-raid6", "gluster-ec")
LOST_SHARDS = (0, 1, 6)
"""The shards to delete. Two are in one local group, so reads need the global parities too."""

Jobs = dict[str, Callable[[], float]]


def write_archive(path: Path, files: int) -> None:
    """Writes a tar archive of incompressible files, with a median size of 4 KB, 50 to a folder."""
    rng = random.Random(1)
    with tarfile.open(path, "w") as archive:
        for number in range(files):
            member = tarfile.TarInfo(f"tree/d{number // 50}/f{number}")
            member.size = min(int(rng.lognormvariate(8.3, 1.2)), MIB)
            archive.addfile(member, BytesIO(rng.randbytes(member.size)))


def jobs_on(mnt: Path, archive: Path, options: Options) -> Jobs:
    """Returns the jobs by row, in the order to run them: later ones use what earlier ones wrote."""
    big, size = mnt / "big", options.size

    def files_a_second(script: str) -> float:
        def work() -> None:
            run("bash", "-o", "pipefail", "-c", script, "bash", archive, cwd=mnt)
            flush(mnt)

        return options.files / cold_seconds(work)

    rewriting = (f"--io_size={size // 32}", "--runtime=10")
    appending = ("--fsync=1", "--runtime=3", "--create_on_open=1")
    return {
        WRITE: lambda: write_speed(big, size),
        SMALL_WRITES: lambda: fio(mnt / "small writes", "write", "4k", size // 8) * 4 * KIB / MIB,
        UNTAR: lambda: files_a_second('tar xf "$1"'),
        READ: lambda: read_speed(big, size),
        READ_FILES: lambda: files_a_second("tar c tree | wc -c"),
        RANDOM_READS: lambda: fio(big, "randread", "4k", size, "--runtime=3"),
        RANDOM_WRITES: lambda: fio(big, "randwrite", "4k", size, *rewriting),
        APPENDS: lambda: fio(mnt / "log", "write", "4k", size // 128, *appending),
        DELETE: lambda: files_a_second("rm -r tree"),
    }


@contextmanager
def _empty(name: str, parent: Path, options: Options) -> Iterator[Path]:
    if name == "lrcfs":
        with new_store(options.programs, parent) as store:
            store.mount("heal=off")
            yield store.mnt
    else:
        with new_peer(name, parent, options.size) as mnt:
            yield mnt


@contextmanager
def _jobs_for(name: str, archive: Path, options: Options) -> Iterator[Jobs]:
    if name == "lrcfs-degraded":
        with new_store(options.programs, options.scratch) as store:
            jobs = jobs_on(store.mnt, archive, options)
            with store.mounted("heal=off"):
                jobs[WRITE]()
                jobs[UNTAR]()
            store.lose(*LOST_SHARDS)
            store.mount("heal=off")
            yield {row: jobs[row] for row in (READ, READ_FILES, RANDOM_READS)}
        return
    with _empty(name, options.scratch, options) as mnt:
        jobs = jobs_on(mnt, archive, options)
        if name == "gluster-ec":  # With its bricks in one process, it cannot list a directory.
            del jobs[UNTAR], jobs[READ_FILES], jobs[DELETE]
        yield jobs


def check_disk(options: Options) -> None:
    need_room(options.scratch, room_for(options.size + options.files * 24 * KIB), "peers")


def on_disk(options: Options) -> Table:
    work = f"a file of {show_size(options.size)} and {options.files:,} small ones"
    table = Table(f"Peers on disk, with {work}", DISK_TARGETS)
    with scratch_folder(options.scratch) as folder:
        archive = folder / "small.tar"
        write_archive(archive, options.files)
        for _ in range(options.rounds):
            for name in options.systems:
                with _jobs_for(name, archive, options) as jobs:
                    for row, job in jobs.items():
                        table.add(row, name, job())
    return table


def check_tmpfs(options: Options) -> None:
    needed = room_for(options.size) + options.size  # The file is also in its own mount's cache.
    if proc.memory("MemAvailable") < needed:
        raise BenchError(f"tmpfs needs {show_size(needed)} of memory; choose a smaller --size")


def on_tmpfs(options: Options) -> Table:
    table = Table(f"Peers on a tmpfs, with a file of {show_size(options.size)}", TMPFS_TARGETS)
    # Half of the memory is the default size of a tmpfs, which uses only what is written to it.
    limit = max(proc.memory("MemTotal") // 2, room_for(options.size))
    with scratch_tmpfs(options.scratch, limit) as tmpfs:
        for _ in range(options.rounds):
            for name in options.systems:
                if name in ON_TMPFS:
                    with _empty(name, tmpfs, options) as mnt:
                        table.add(WRITE, name, write_speed(mnt / "big", options.size))
    return table
