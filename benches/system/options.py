"""The command line of `scripts/bench.sh`."""

import argparse
import tempfile
from dataclasses import dataclass
from pathlib import Path

from .prepare import programs_folder
from .sizes import parse_count, parse_size, show_size
from .systems import SYSTEMS

SUITES = {
    "peers": ("disk", "tmpfs"),
    "hard-disks": ("hard-disks",),
    "pool": ("pool",),
    "snapshots": ("snapshots",),
    "folders": ("quotas", "policies"),
    "replication": ("first", "updates"),
    "packing": ("large", "small", "headers"),
    "buckets": ("buckets",),
    "maintenance": ("maintenance",),
    "scale": ("files", "bytes", "fragments", "crowd"),
    "background": ("lookups", "tiny", "segments"),
    "idle": ("idle",),
    "kernels": ("kernels",),
}
"""The parts of each suite."""

DESCRIPTION = """\
Measures lrcfs, and prints the medians and each ratio beside its target. Run it as root on a
quiet machine: it mounts scratch filesystems, and drops the kernel's caches before each timing.
It installs missing peers with apt, and builds lrcfs unless LRCFS_BIN names a folder with the
two programs.

suites, and the parts that can be run alone:
  peers         lrcfs beside mergerfs, GlusterFS 8+4 and the plain folder (default)
    disk          large files, small files, random I/O and fsync; reads with three shards gone
    tmpfs         the large write, where the processor is the limit
  hard-disks    a store on twelve model hard disks, beside the limit that they set
  pool          a dead disk among 24 of those, rebuilt onto a new one and into spare room
  snapshots     what they and clones cost, and the live tree beside a thousand of them
  folders       quotas and restores
    quotas        the work of peers in a folder under three of 1,000 quotas
    policies      setting and listing policies, and restoring, among few files and many
  replication   replicate beside rsync
    first         the first transfer of large files and of small ones, also over a slow line
    updates       100 changes among few files and many
  packing       compression and encryption
    large         what they cost on a file that does not compress, and gocryptfs
    small         the same for small files and random I/O
    headers       C headers; beside btrfs with zstd if --systems names btrfs-raid6
  buckets       twelve buckets at four S3 servers 20 ms away, beside rclone on one
  maintenance   rebuild and scrub against plain I/O, and reads during a rebuild
  scale         how costs and memory grow
    files         with the number of files; the time to mount
    bytes         with the amount of data
    fragments     in a file rewritten at random, before and after compaction
    crowd         with 32 readers and 32 writers at once
  background    what the store's own work costs its users
    lookups       the longest wait of a lookup beside each kind of work
    tiny          compaction of 16,000 and of 160,000 tiny files
    segments      statfs, placing a segment and choosing one to compact, among 300,000
  idle          what a mounted store does when left alone
  kernels       the GF(256) kernels beside ISA-L; not saved by --json
  all           every suite"""

EPILOG = """\
The exit status is 0 if all was measured, whether or not the targets were met.

examples:
  cargo build --release
  sudo LRCFS_BIN=target/release scripts/bench.sh peers --json peers.json
  scripts/bench.sh --from peers.json --chart peers.svg
  scripts/bench.sh disk --systems lrcfs,mergerfs --rounds 1 --size 64M --files 1000
  scripts/bench.sh files --scale-files 10000 100000"""


@dataclass(frozen=True)
class Options:
    parts: list[str]
    programs: Path
    scratch: Path
    rounds: int
    systems: list[str]
    json: Path | None
    chart: Path | None
    saved: Path | None
    size: int
    files: int
    maintenance_size: int
    scale_files: list[int]
    scale_bytes: list[int]
    rewrites: int
    settle: int
    quiet: int


def _parse_systems(text: str) -> list[str]:
    names = list(dict.fromkeys(text.split(",")))
    for name in names:
        if name not in SYSTEMS:
            raise argparse.ArgumentTypeError(f"{name!r} is not among {', '.join(SYSTEMS)}")
    return names


def _add_sizes(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("sizes (the targets are meant for the defaults)")
    for flag, metavar, defaults, meaning in (
        ("--size", "SIZE", ["1G"], "the large file of peers and fragments"),
        ("--files", "N", ["10000"], "the small files of peers"),
        ("--maintenance-size", "SIZE", ["4G"], "the data to rebuild and scrub"),
        ("--scale-files", "N", ["100000", "1000000"], "few files and many"),
        ("--scale-bytes", "SIZE", ["2G", "20G"], "little data and much"),
        ("--rewrites", "N", ["1000000"], "the 4 KiB writes of fragments"),
        ("--settle", "SECONDS", ["15"], "how long idle waits before it watches"),
        ("--quiet", "SECONDS", ["20"], "how long idle watches"),
    ):
        parse = parse_size if metavar == "SIZE" else parse_count
        values = [parse(text) for text in defaults]
        group.add_argument(
            flag,
            type=parse,
            metavar=metavar,
            nargs=len(values) if len(values) > 1 else None,
            default=values if len(values) > 1 else values[0],
            help=f"{meaning} [{' '.join(defaults)}]",
        )


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="scripts/bench.sh",
        usage="%(prog)s [SUITE...] [OPTION...]",
        description=DESCRIPTION,
        epilog=EPILOG,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    add = parser.add_argument
    add("suites", nargs="*", help=argparse.SUPPRESS)
    add("--rounds", type=parse_count, default=3, metavar="N", help="samples for each median [3]")
    add(
        "--systems",
        type=_parse_systems,
        # Machines have gone down while btrfs ran on loop devices.
        default=[name for name in SYSTEMS if name != "btrfs-raid6"],
        metavar="A,B",
        help=f"which of {', '.join(SYSTEMS)} to run in peers [all but btrfs-raid6]",
    )
    add(
        "--scratch",
        type=lambda text: Path(text).resolve(),
        default=tempfile.gettempdir(),
        metavar="DIR",
        help="a folder on the disk to measure [$TMPDIR or /tmp]",
    )
    add("--json", type=Path, metavar="FILE", help="save every sample")
    add("--chart", type=Path, metavar="FILE", help="draw the peers on disk as SVG")
    add(
        "--from", dest="saved", type=Path, metavar="FILE", help="run nothing; use what --json saved"
    )
    _add_sizes(parser)
    return parser


def _parts(names: list[str]) -> list[str]:
    """Returns the parts to run. A suite means all its parts, unless some of them are named too."""
    chosen: list[str] = []
    for suite, parts in SUITES.items():
        named = [part for part in parts if part in names]
        chosen += parts if "all" in names or (suite in names and not named) else named
    return chosen


def parse_options() -> Options:
    parser = _parser()
    values = vars(parser.parse_intermixed_args())
    names = values.pop("suites")
    for name in names:
        if not _parts([name]):
            parser.error(f"there is no suite named {name!r}; --help lists them")
    options = Options(parts=_parts(names or ["peers"]), programs=programs_folder(), **values)
    if options.saved and (names or options.json):
        parser.error("--from runs nothing, so it takes neither a suite nor --json")
    if options.chart and "disk" not in options.parts:
        parser.error("--chart draws the peers on disk; add that suite, or use --from")
    for flag, (less, more), show in (
        ("--scale-files", options.scale_files, str),
        ("--scale-bytes", options.scale_bytes, show_size),
    ):
        if less > more or show(less) == show(more):
            parser.error(f"{flag} takes a smaller figure and then a larger one")
    for path in (options.json, options.chart):
        if path and not path.parent.is_dir():
            parser.error(f"there is no folder {path.parent} for {path.name}")
    if not options.scratch.is_dir():
        parser.error(f"there is no folder {options.scratch}")
    return options
