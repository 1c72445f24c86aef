"""The daemon's memory while many programs read and write long files at once."""

from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from .options import Options
from .results import Table, Target
from .scratch import need_room, room_for
from .sizes import MIB
from .store import MEMORY_LIMIT_MIB, new_store
from .timing import drop_caches, fio_together

PROGRAMS, SIZE = 32, 64 * MIB
PEAK = "peak MiB"


def check(options: Options) -> None:
    need_room(options.scratch, room_for(2 * PROGRAMS * SIZE), "crowd")


def measure(options: Options) -> Table:
    title = f"{PROGRAMS} readers and {PROGRAMS} writers"
    table = Table(title, [Target(PEAK, "lrcfs", "under", MEMORY_LIMIT_MIB)])
    with new_store(options.programs, options.scratch) as store:

        def work(pattern: str, name: str) -> float:
            paths: list[Path] = [store.mnt / f"{name}{number}" for number in range(PROGRAMS)]
            return fio_together(paths, pattern, "1m", SIZE)

        with store.mounted():
            work("write", "old")
        for _ in range(options.rounds):
            with store.mounted(), ThreadPoolExecutor() as pool:
                drop_caches()
                read, written = pool.map(work, ("read", "write"), ("old", "new"))
            table.add("read MiB/s", "lrcfs", read)
            table.add("write MiB/s", "lrcfs", written)
            table.add(PEAK, "lrcfs", store.peak_mib)
    return table
