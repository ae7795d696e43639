"""The largest scan and the most processes that lti takes. Each lies above what users bring, and is checked at once."""

import math

from lti.core.errors import InputError
from lti.core.memory import machine_memory

MAX_VIEWS = 100_000
MAX_ROWS = 100_000
MAX_BINS = 65_536
MAX_PLANE = 1_000_000_000
"""The values in one view, or in one sinogram."""
MAX_WORKERS = 256

_WORKER_BYTES = 0.4e9
"""What a process holds once it has imported torch, and shares with no other."""


def check_views(count: int) -> None:
    if count > MAX_VIEWS:
        raise InputError(f"a scan has at most {MAX_VIEWS:,} views, and there are {count:,} angles: check --angles")


def check_detector(rows: int, bins: int) -> None:
    if rows > MAX_ROWS or bins > MAX_BINS or rows * bins > MAX_PLANE:
        raise InputError(
            f"a detector has at most {MAX_ROWS:,} rows, {MAX_BINS:,} bins and {MAX_PLANE:,} pixels, "
            f"and this one has {rows:,} x {bins:,}"
        )


def check_stored_shape(shape: tuple[int, ...], source: object) -> None:
    """For an array in a file, before any of it is read and whichever of its axes is which."""
    sides = sorted(map(int, shape))[-2:]
    if max(sides, default=0) > max(MAX_VIEWS, MAX_ROWS) or math.prod(sides) > MAX_PLANE:
        raise InputError(
            f"{source} has shape {tuple(map(int, shape))}, which is past the limit: a scan has at most {MAX_VIEWS:,} "
            f"views, {MAX_ROWS:,} rows, {MAX_BINS:,} bins, and {MAX_PLANE:,} values in a view or a sinogram"
        )


def check_workers(count: int, name: str) -> None:
    if not 1 <= count <= MAX_WORKERS:
        raise InputError(f"{name} must be from 1 to {MAX_WORKERS}, not {count}")
    if count > (most := max(2, int(machine_memory() / _WORKER_BYTES))):
        raise InputError(f"{name} {count} is more than this machine's memory holds: give at most {most}")
