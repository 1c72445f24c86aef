"""What compression and encryption cost, and what compression gains on C headers."""

import random
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from . import peers, prepare
from .commands import BenchError, run
from .options import Options
from .results import Table, Target
from .scratch import need_room, room_for, scratch_folder
from .sizes import MIB
from .store import new_store
from .systems import mount_btrfs
from .timing import cold_seconds, flush, read_speed

OFF, ZSTD, ENCRYPTED, GOCRYPTFS = "off", "zstd", "encrypted", "gocryptfs"
BTRFS = "btrfs-zstd"
HEADERS = Path("/usr/include")
TAKEN = "room for each byte"
LARGE = (peers.WRITE, peers.READ)
SMALL = (peers.UNTAR, peers.READ_FILES)
NOISE_TARGETS = [
    *(Target(row, ZSTD, "at least", 0.95, OFF) for row in peers.ROWS),
    *(Target(row, ENCRYPTED, "at least", 0.85, ZSTD) for row in LARGE),
    *(Target(row, ENCRYPTED, "at least", 0.8, ZSTD) for row in SMALL),
    *(Target(row, ENCRYPTED, "at least", 1.5, GOCRYPTFS) for row in LARGE),
]
HEADER_TARGETS = [Target(TAKEN, ZSTD, "at most", 0.42)]


def check(options: Options) -> None:
    need_room(options.scratch, room_for(2 * options.size), "packing")
    if not HEADERS.is_dir():
        raise BenchError(f"there is no {HEADERS}; install libc6-dev")
    prepare.install(["gocryptfs", *(["mkfs.btrfs"] if "btrfs-raid6" in options.systems else [])])


@contextmanager
def _empty(column: str, key: Path, options: Options) -> Iterator[Path]:
    inits: dict[str, tuple[object, ...]] = {
        OFF: ("--compression", "off"),
        ENCRYPTED: ("--encrypt", "--key-file", key),
    }
    with new_store(options.programs, options.scratch, *inits.get(column, ())) as store:
        store.mount(f"heal=off,key_file={key}" if column == ENCRYPTED else "heal=off")
        if column != GOCRYPTFS:
            yield store.mnt
            return
        with scratch_folder(options.scratch) as folder:
            (folder / "mnt").mkdir()
            run("gocryptfs", "-init", "-q", "-passfile", key, store.mnt)
            run("gocryptfs", "-q", "-passfile", key, store.mnt, folder / "mnt")
            yield folder / "mnt"


def _compare(table: Table, columns: list[str], rounds: int, options: Options) -> Table:
    """Measures the rows that the table's targets name, for each of `columns`.

    The columns are shuffled in each round, so that none always runs after the same other one.
    """
    rows = {target.row for target in table.targets}
    with scratch_folder(options.scratch) as folder:
        archive, key = folder / "small.tar", folder / "key"
        peers.write_archive(archive, options.files)
        key.write_text("passphrase")
        key.chmod(0o600)
        for seed in range(rounds):
            for column in random.Random(seed).sample(columns, len(columns)):
                with _empty(column, key, options) as mnt:
                    for row, job in peers.jobs_on(mnt, archive, options).items():
                        if row in rows:
                            table.add(row, column, job())
                        elif row == peers.WRITE:
                            job()  # Later rows use its file.
    return table


def on_large(options: Options) -> Table:
    """Measures a large file, with extra rounds because these rows vary the most between rounds."""
    targets = [it for it in NOISE_TARGETS if it.row in LARGE]
    table = Table("A large file that does not compress", targets)
    return _compare(table, [OFF, ZSTD, ENCRYPTED, GOCRYPTFS], 3 * options.rounds, options)


def on_small(options: Options) -> Table:
    targets = [it for it in NOISE_TARGETS if it.row not in LARGE]
    table = Table("Small files and writes that do not compress", targets)
    return _compare(table, [OFF, ZSTD, ENCRYPTED], options.rounds, options)


def _copy_and_read(archive: Path, mnt: Path, column: str, table: Table, options: Options) -> int:
    """Times writing the archive repeatedly to one file and reading it. Returns the file's size."""
    data, path = archive.read_bytes(), mnt / "headers"
    copies = max(1, options.size // len(data))

    def write() -> None:
        with path.open("wb") as file:
            file.writelines([data] * copies)
        flush(mnt)

    size = copies * len(data)
    table.add(peers.WRITE, column, size / MIB / cold_seconds(write))
    table.add(peers.READ, column, read_speed(path, size - size % MIB))
    return size


def on_headers(options: Options) -> Table:
    table = Table(f"An archive of {HEADERS}", HEADER_TARGETS)
    with scratch_folder(options.scratch) as folder:
        archive = Path(shutil.make_archive(str(folder / "headers"), "tar", HEADERS))
        for _ in range(options.rounds):
            with new_store(options.programs, options.scratch) as store:
                with store.mounted() as mnt:
                    size = _copy_and_read(archive, mnt, ZSTD, table, options)
                pieces = store.path.glob("shard-*/data/*")
                table.add(TAKEN, ZSTD, sum(it.stat().st_blocks * 512 for it in pieces) / size)
            if "btrfs-raid6" not in options.systems:
                continue
            with scratch_folder(options.scratch) as place:
                (place / "mnt").mkdir()
                mount_btrfs(place, place / "mnt", options.size, "compress=zstd:1")
                _copy_and_read(archive, place / "mnt", BTRFS, table, options)
    return table
