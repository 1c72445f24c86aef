"""What compression and encryption cost, and what compression gains on C headers."""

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
HEADER_TARGETS = [
    Target(TAKEN, ZSTD, "at most", 0.42),
    *(Target(row, ZSTD, "at least", 0.8, BTRFS) for row in LARGE),
]


def check(options: Options) -> None:
    need_room(options.scratch, room_for(2 * options.size), "packing")
    if not HEADERS.is_dir():
        raise BenchError(f"there is no {HEADERS}; install libc6-dev")
    prepare.install(["gocryptfs", "mkfs.btrfs"])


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


def on_noise(options: Options) -> Table:
    table = Table("Data that does not compress", NOISE_TARGETS)
    with scratch_folder(options.scratch) as folder:
        archive, key = folder / "small.tar", folder / "key"
        peers.write_archive(archive, options.files)
        key.write_text("passphrase")
        key.chmod(0o600)
        for _ in range(options.rounds):
            for column in (OFF, ZSTD, ENCRYPTED, GOCRYPTFS):
                with _empty(column, key, options) as mnt:
                    for row, job in peers.jobs_on(mnt, archive, options).items():
                        if column != GOCRYPTFS or row in LARGE:
                            table.add(row, column, job())
    return table


def _copy_and_read(archive: Path, mnt: Path, column: str, table: Table, options: Options) -> int:
    """Writes the archive over and over to one file, and returns the size of that."""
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
            with scratch_folder(options.scratch) as place:
                (place / "mnt").mkdir()
                mount_btrfs(place, place / "mnt", options.size, "compress=zstd:1")
                _copy_and_read(archive, place / "mnt", BTRFS, table, options)
    return table
