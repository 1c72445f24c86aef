"""Timed work that several suites share. All of it starts from a cold cache."""

import json
import os
import time
from collections.abc import Callable
from pathlib import Path

from .commands import BenchError, run


def drop_caches() -> None:
    os.sync()
    Path("/proc/sys/vm/drop_caches").write_text("3")


def fsync(path: Path) -> None:
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


def flush(mnt: Path) -> None:
    fsync(mnt)  # sync(2) does not reach a FUSE daemon.
    os.sync()


def cold_seconds(work: Callable[[], object]) -> float:
    drop_caches()
    start = time.monotonic()
    work()
    return time.monotonic() - start


def fio(path: Path, pattern: str, block: str, size: int, *more: str) -> float:
    """Operations a second, the closing fsync included."""
    drop_caches()
    name = str(path).replace(":", r"\:")  # To fio, a colon parts two names.
    job = [f"--filename={name}", f"--rw={pattern}", f"--bs={block}", f"--size={size}", *more]
    always = ["--ioengine=psync", "--fallocate=none", "--end_fsync=1", "--output-format=json"]
    output = run("fio", "--name=job", *always, *job)
    report = json.loads(output[output.index("{") :])["jobs"][0]
    if not report["job_runtime"]:
        raise BenchError(f"fio's {pattern} was too short to time; choose a larger size")
    operations = report["read"]["total_ios"] + report["write"]["total_ios"]
    return float(operations * 1000 / report["job_runtime"])


def write_speed(path: Path, size: int) -> float:
    """Writes a file from start to end, and returns MiB/s."""
    return fio(path, "write", "1m", size)


def read_speed(path: Path, size: int) -> float:
    """Reads a file from start to end, and returns MiB/s."""
    return fio(path, "read", "1m", size)
