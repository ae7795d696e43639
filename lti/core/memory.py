"""Refuses work that cannot fit, before it starts."""

from contextlib import suppress
from pathlib import Path

import psutil

from lti.core.errors import InputError

_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def machine_memory() -> int:
    """Bytes of memory, or the container's limit where that is lower."""
    limits = [psutil.virtual_memory().total]
    for path in _CONTAINER_LIMITS:
        with suppress(OSError, ValueError):
            limits.append(int(Path(path).read_text()))
    return min(limits)


def require_memory(needed: float, what: str, way_out: str) -> None:
    if needed > (memory := machine_memory()):
        raise InputError(
            f"{what} needs about {needed / 1e9:,.0f} GB, but this machine has {memory / 1e9:.0f}: {way_out}"
        )
