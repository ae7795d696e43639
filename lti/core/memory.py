"""How much memory a run may take. Work that cannot fit is refused before it starts."""

import math
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from pathlib import Path

import psutil
import torch

from lti.core.devices import device_memory
from lti.core.errors import InputError, positive_number

_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")
_IDLE_BYTES, _LEAST_GB = 1.2e9, 1.5
"""What the process holds before any image: torch, the kernels, the network and a sample of the scan."""
_SHARE_OF_THE_MACHINE = 0.85
_IDLE_DEVICE_BYTES = 1e9
"""What a process holds on a GPU besides its arrays: the context, the network and the projector's scratch."""

BYTES_A_RAY = 80
"""What one value of a scan takes while it is corrected, or while an estimate is made from it."""
_MOST_RAYS = 30_000_000

_cap: ContextVar[float | None] = ContextVar("memory", default=None)
_device_bytes: ContextVar[float] = ContextVar("device memory", default=math.inf)


def machine_memory() -> int:
    """Bytes of memory, or the container's limit where that is lower."""
    limits = [psutil.virtual_memory().total]
    for path in _CONTAINER_LIMITS:
        with suppress(OSError, ValueError):
            limits.append(int(Path(path).read_text()))
    return min(limits)


@contextmanager
def memory_capped(gigabytes: float | None) -> Iterator[None]:
    """Plans that are made within this keep the process's peak under ``gigabytes``."""
    if gigabytes is not None and positive_number("--memory", gigabytes) < _LEAST_GB:
        raise InputError(f"--memory must be at least {_LEAST_GB} GB, as torch and the kernels alone take nearly 1")
    token = _cap.set(_cap.get() if gigabytes is None else 1e9 * gigabytes)
    try:
        yield
    finally:
        _cap.reset(token)


@contextmanager
def fitting_device(device: str, workers: int | None = None) -> Iterator[None]:
    """Plans that are made within this also fit each local process's share of the memory of ``device``."""
    share = _SHARE_OF_THE_MACHINE * device_memory(device, max(workers or 1, 1))
    token = _device_bytes.set(max(share - _IDLE_DEVICE_BYTES, 1e6))
    try:
        yield
    except torch.OutOfMemoryError as error:
        raise InputError(f"--device {device} ran out of memory: give a smaller --memory, or use --bin") from error
    finally:
        _device_bytes.reset(token)


def shared_among(workers: int | None) -> float | None:
    """The gigabytes that each of so many local processes may take."""
    return max(_SHARE_OF_THE_MACHINE * machine_memory() / 1e9 / workers, _LEAST_GB) if workers and workers > 1 else None


def working_memory() -> float:
    """The bytes that a run's arrays may take, on the host and on its device."""
    return min(_host_memory(), _device_bytes.get())


def rays_at_once() -> int:
    """How many of a scan's values to read and correct together."""
    return int(min(_MOST_RAYS, _host_memory() / BYTES_A_RAY))


def _host_memory() -> float:
    return max(min(_cap.get() or float("inf"), _SHARE_OF_THE_MACHINE * machine_memory()) - _IDLE_BYTES, 1e6)


def require_working_memory(needed: float, what: str, way_out: str) -> None:
    """For arrays that are on the device."""
    require_memory(needed, what, way_out)
    if needed > (room := _device_bytes.get()):
        raise InputError(
            f"{what} needs about {needed / 1e9:.1f} GB, but the device has room for {room / 1e9:.1f}: {way_out}"
        )


def require_memory(needed: float, what: str, way_out: str) -> None:
    needs = f"{what} needs about {needed / 1e9:,.0f} GB"
    if needed > (memory := machine_memory()):
        raise InputError(f"{needs}, but this machine has {memory / 1e9:.0f}: {way_out}")
    if (cap := _cap.get()) and needed > _host_memory():
        raise InputError(
            f"{what} needs about {(needed + _IDLE_BYTES) / 1e9:.1f} GB, over --memory {cap / 1e9:g}: {way_out}"
        )
