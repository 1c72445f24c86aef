"""Installs and builds the programs that a run needs."""

import os
import shutil
from collections.abc import Iterable
from pathlib import Path

from .commands import BenchError, run, say

PROJECT = Path(__file__).resolve().parents[2]
FUSE_HEADER = "/usr/include/fuse3/fuse.h"
PACKAGES = {
    "gcc": "gcc",
    "pkg-config": "pkg-config",
    FUSE_HEADER: "libfuse3-dev",
    "fio": "fio",
    "losetup": "mount",
    "mergerfs": "mergerfs",
    "mkfs.btrfs": "btrfs-progs",
    "glusterfs": "glusterfs-server",
    "gocryptfs": "gocryptfs",
    "rclone": "rclone",
    "rsync": "rsync",
    "fusermount3": "fuse3",
    "nasm": "nasm",
    "autoconf": "autoconf",
    "automake": "automake",
    "libtoolize": "libtool",
    "make": "make",
    "clang": "clang",
}
"""Debian's package for each tool."""
FOR_ISA_L = ("nasm", "autoconf", "automake", "libtoolize", "make", "clang")


def install(tools: Iterable[str]) -> None:
    missing = sorted(
        {PACKAGES[tool] for tool in tools if not (shutil.which(tool) or os.path.isfile(tool))}
    )
    if not missing:
        return
    if not shutil.which("apt-get"):
        raise BenchError(f"there is no apt-get; install what Debian calls {', '.join(missing)}")
    say(f"Installing {', '.join(missing)}.")
    run("apt-get", "update", "-qq")
    quietly = ("env", "DEBIAN_FRONTEND=noninteractive", "apt-get", "-y", "-qq")
    run(*quietly, "install", "--no-install-recommends", *missing)


def cargo(*words: str) -> None:
    if not shutil.which("cargo"):
        raise BenchError("cargo is not on the PATH; --help shows how to build before sudo")
    run("cargo", *words, cwd=PROJECT, shown=True)


def programs_folder() -> Path:
    if named := os.environ.get("LRCFS_BIN"):
        return Path(named).resolve()
    return PROJECT / os.environ.get("CARGO_TARGET_DIR", "target") / "release"


def build(programs: Path) -> None:
    if not os.environ.get("LRCFS_BIN"):
        cargo("build", "--release", "--locked", "--bins")
    for name in ("lrcfs", "lrcfs-admin"):
        if not os.access(programs / name, os.X_OK):
            raise BenchError(f"{programs} has no {name}; LRCFS_BIN names the folder with both")
