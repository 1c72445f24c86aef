"""The cost of a byte in a small store and in a large one, each of which holds one file."""

from .options import Options
from .results import Table, Target
from .scratch import need_room, room_for
from .sizes import GIB, MIB, show_size
from .store import MEMORY_LIMIT_MIB, new_store
from .timing import read_speed, write_speed

JOBS = {"write": write_speed, "cold read": read_speed}


def check(options: Options) -> None:
    need_room(options.scratch, room_for(options.scale_bytes[1]), "bytes")


def measure(options: Options) -> Table:
    small, large = map(show_size, options.scale_bytes)
    costs = [Target(f"{job} s/GiB", large, "at most", 1.3, small) for job in JOBS]
    peaks = [Target(f"peak MiB, {job}", large, "under", MEMORY_LIMIT_MIB) for job in JOBS]
    table = Table("Scale in bytes", costs + peaks)
    for _ in range(options.rounds):
        for column, size in zip((small, large), options.scale_bytes, strict=True):
            with new_store(options.programs, options.scratch) as store:
                for job, speed_of in JOBS.items():
                    with store.mounted() as mnt:
                        speed = speed_of(mnt / "big", size)
                    table.add(f"{job} s/GiB", column, GIB / MIB / speed)
                    table.add(f"peak MiB, {job}", column, store.peak_mib)
    return table
