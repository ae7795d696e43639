"""Arrays that stay on disk, so that memory does not grow with the size of a volume."""

import tempfile
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any, Literal, Protocol

import numpy as np

from lti.core.atomic import NO_ROOM, room_at
from lti.core.errors import InputError
from lti.io.inputs import note_inputs


class Array(Protocol):
    """A NumPy array, or a stand-in that reads only the slices asked for."""

    @property
    def shape(self) -> tuple[int, ...]: ...

    @property
    def dtype(self) -> np.dtype: ...

    def __getitem__(self, key: Any) -> np.ndarray: ...


@dataclass
class MappedArray:
    """Raw values in a file. It is mapped for one read at a time, so that read pages do not stay resident."""

    file: Path | IO[bytes]
    shape: tuple[int, ...]
    dtype: np.dtype
    offset: int = 0
    order: Literal["C", "F"] = "C"

    def __post_init__(self) -> None:
        if isinstance(self.file, Path):
            needed = self.offset + int(np.prod(self.shape, dtype=object)) * self.dtype.itemsize
            if (size := self.file.stat().st_size) < needed:
                raise InputError(f"{self.file} is cut short: it has {size:,} bytes, and its header needs {needed:,}")

    def __getitem__(self, key: Any) -> np.ndarray:
        return np.array(np.memmap(self.file, self.dtype, "r", self.offset, self.shape, self.order)[key])


@dataclass
class Converted:
    """Another array's values, through a function that acts on each alone."""

    array: Array
    dtype: np.dtype
    convert: Callable[[np.ndarray], np.ndarray]

    @property
    def shape(self) -> tuple[int, ...]:
        return self.array.shape

    def __getitem__(self, key: Any) -> np.ndarray:
        return self.convert(self.array[key]).astype(self.dtype, copy=False)


@dataclass
class Flipped:
    """Another array with some axes reversed. It is always read forwards, as HDF5 requires."""

    array: Array
    axes: tuple[int, ...]

    @property
    def shape(self) -> tuple[int, ...]:
        return self.array.shape

    @property
    def dtype(self) -> np.dtype:
        return self.array.dtype

    def __getitem__(self, key: Any) -> np.ndarray:
        parts = [part for part in (key if isinstance(key, tuple) else (key,)) if part is not ...]
        parts += [slice(None)] * (len(self.shape) - len(parts))
        order = []
        for axis, size in enumerate(self.shape):
            is_flipped, is_slice = axis in self.axes, isinstance(parts[axis], slice)
            if is_flipped:
                kept = range(size)[::-1][parts[axis]]
                parts[axis] = slice(kept[-1], kept[0] + 1, -kept.step) if is_slice else kept
            order += [slice(None, None, -1 if is_flipped else 1)] * is_slice
        return self.array[tuple(parts)][tuple(order)]


def spooled(frames: Iterable[np.ndarray]) -> MappedArray:
    """Decode frames once into a temporary file. Reading a few rows of each would decode all of them every time."""
    file = tempfile.TemporaryFile()  # noqa: SIM115 - it lives as long as the array
    count, first = 0, np.empty(0)
    for count, frame in enumerate(frames, 1):
        first = frame if count == 1 else first
        if (frame.shape, frame.dtype.name) != (first.shape, first.dtype.name):
            raise InputError(
                f"image {count} is {frame.dtype.name} of shape {frame.shape}, "
                f"but the first is {first.dtype.name} of shape {first.shape}"
            )
        file.write(frame.astype(first.dtype, copy=False).tobytes())
    file.flush()
    return MappedArray(file, (count, *first.shape), first.dtype)


@contextmanager
def reading(path: Path) -> Iterator[None]:
    """Notes ``path`` as an input. Each of the many exceptions of a file library becomes one line."""
    note_inputs(path)
    try:
        yield
    except InputError:
        raise
    except Exception as error:
        if isinstance(error, OSError) and error.errno in NO_ROOM:
            room = room_at(Path(tempfile.gettempdir()))
            raise InputError(
                f"cannot unpack {path}: {error.strerror} ({room}). Set TMPDIR to another folder"
            ) from error
        cause = getattr(error, "strerror", None) or str(error).strip().split("\n")[0] or type(error).__name__
        raise InputError(f"cannot read {path}, which may be damaged or cut short: {cause[:200]}") from error


def check_readable(path: Path) -> None:
    with reading(path):
        if not path.exists():
            raise InputError(f"{path} does not exist")
        if path.is_file() and path.stat().st_size == 0:
            raise InputError(f"{path} is empty")
