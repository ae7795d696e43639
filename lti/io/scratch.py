"""Arrays that a long run keeps on disk, and the room that they need."""

import shutil
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from lti.core.atomic import disk_errors
from lti.core.errors import InputError


@dataclass(frozen=True)
class DiskArray:
    """Float32, and zero until it is written. It is mapped a plane at a time, so that little of it is ever resident."""

    path: Path
    shape: tuple[int, ...]

    def create(self) -> None:
        """Keeps what an earlier run wrote."""
        with disk_errors(self.path), self.path.open("ab") as file:
            file.truncate(4 * int(np.prod(self.shape)))

    def plane(self, number: int, mode: Any = "r") -> np.ndarray:
        return np.memmap(self.path, np.float32, mode, 4 * number * int(np.prod(self.shape[1:])), self.shape[1:])

    def __getitem__(self, key: tuple[slice, ...]) -> np.ndarray:
        return np.stack([np.array(self.plane(number)[key[1:]]) for number in range(self.shape[0])[key[0]]])

    def __setitem__(self, key: tuple[slice, ...], values: np.ndarray) -> None:
        """Not through a map, where a full disk would kill the process."""
        planes, rows, columns = (*key, slice(None), slice(None))[:3]
        first, stop, step = rows.indices(self.shape[1])
        band = np.empty((stop - first, self.shape[2]), np.float32)
        with disk_errors(self.path), self.path.open("r+b") as file:
            for number, plane in zip(range(self.shape[0])[planes], values, strict=True):
                offset = band[0].nbytes * (number * self.shape[1] + first)
                if plane.shape != band.shape:
                    file.seek(offset)
                    file.readinto(band.data)
                band[::step, columns] = plane
                file.seek(offset)
                file.write(band.data)


def require_disk(needed: float, folder: Path, what: str) -> None:
    if needed > (free := shutil.disk_usage(folder).free):
        raise InputError(
            f"{what} needs about {needed / 1e9:,.1f} GB of disk, but {folder} has {free / 1e9:,.1f} free: "
            "choose another place, a --region or a smaller --size"
        )
