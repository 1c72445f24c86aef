"""What quotas cost, and how setting a policy, listing and restoring grow with the store."""

import json
import time
from functools import partial
from pathlib import Path

from . import peers, scale_files
from .commands import BenchError
from .options import Options
from .results import Table, Target
from .scratch import need_room, room_for, scratch_folder
from .store import MEMORY_LIMIT_MIB, Store, new_store
from .timing import cold_seconds, flush

QUOTAS = 1000
NONE, MANY = "no policy", f"{QUOTAS:,} quotas"
SET, LIST, PEAK = "set a policy on all files, µs a file", "folder list, ms", "peak MiB"
RESTORE_ALL, RESTORE_FOLDER = "restore 100 changes in all, ms", "restore one folder, ms"


def check_quotas(options: Options) -> None:
    need_room(options.scratch, room_for(2 * options.size), "quotas")


def _add_nested_folders(store: Store, with_quotas: bool) -> Path:
    """Makes as many folders as there are quotas, three deep. Returns one of the deepest."""
    paths = [Path(f"q{a}") for a in range(10)]
    paths += [paths[b % 10] / f"q{b}" for b in range(90)]
    paths += [paths[10 + c % 90] / f"q{c}" for c in range(QUOTAS - len(paths))]
    for path in paths:
        (store.mnt / path).mkdir()
        if with_quotas:
            store.admin("folder set", path, "--quota", "1TiB")
    flush(store.mnt)
    return store.mnt / paths[-1]


def measure_quotas(options: Options) -> Table:
    targets = [Target(row, MANY, "at least", 0.95, NONE) for row in peers.ROWS]
    table = Table("Work in a folder under three quotas", targets)
    with scratch_folder(options.scratch) as folder:
        archive = folder / "small.tar"
        peers.write_archive(archive, options.files)
        for number in range(options.rounds):
            for column in (MANY, NONE) if number % 2 else (NONE, MANY):
                with new_store(options.programs, options.scratch) as store:
                    store.mount("heal=off")
                    deepest = _add_nested_folders(store, with_quotas=column == MANY)
                    for row, job in peers.jobs_on(deepest, archive, options).items():
                        table.add(row, column, job())
    return table


def _restore_milliseconds(store: Store, path: str, changed: int) -> float:
    start = time.monotonic()
    report = json.loads(store.admin("snapshot restore", "before", path, "--json"))
    if report["restored_files"] != changed:
        raise BenchError(f"restore replaced {report['restored_files']} files, not {changed}")
    return (time.monotonic() - start) * 1000


def _measure_store(store: Store, files: int, table: Table, column: str, rounds: int) -> None:
    folders = files // len(scale_files.NAMES)
    scale_files.create_files(store.mnt, folders)
    _add_nested_folders(store, with_quotas=True)
    seconds = cold_seconds(partial(store.admin, "folder set", "/", "--quota", "1TiB"))
    table.add(SET, column, seconds * 1e6 / files)
    for _ in range(rounds):
        table.add(LIST, column, 1000 * cold_seconds(partial(store.admin, "folder list")))
        store.admin("snapshot create", "before")
        scale_files.change_files(store.mnt, folders, 100)
        table.add(RESTORE_ALL, column, _restore_milliseconds(store, "/", 100))
        # A tenth of the folders change, and only the first is restored.
        scale_files.change_files(store.mnt, folders, folders // 10)
        table.add(RESTORE_FOLDER, column, _restore_milliseconds(store, "/0/0", 1))
        store.admin("snapshot delete", "before")


def measure_policies(options: Options) -> Table:
    few, many = columns = [f"{count:,} files" for count in options.scale_files]
    targets = [
        Target(LIST, many, "under", 100),
        *(Target(row, many, "at most", 1.5, few) for row in (SET, RESTORE_ALL, RESTORE_FOLDER)),
        Target(PEAK, many, "under", MEMORY_LIMIT_MIB),
    ]
    table = Table(f"Policies and restores, with {MANY}", targets)
    for files, column in zip(options.scale_files, columns, strict=True):
        with new_store(options.programs, options.scratch) as store:
            with store.mounted():
                _measure_store(store, files, table, column, options.rounds)
            table.add(PEAK, column, store.peak_mib)
    return table
