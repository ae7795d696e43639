"""NumPy's own files, read lazily and without pickles."""

import shutil
import tempfile
import zipfile
from pathlib import Path
from typing import IO

import numpy as np
from numpy.lib import format as npy

from lti.core.errors import InputError
from lti.core.limits import check_stored_shape
from lti.io.lazy import Array, MappedArray

_MOST_HELD_BYTES = 64e6


def npy_array(path: Path) -> Array:
    with path.open("rb") as file:
        if file.read(len(npy.MAGIC_PREFIX)) != npy.MAGIC_PREFIX:
            raise InputError(f"{path} is not a NumPy array (a pickle is never loaded): save it with numpy.save")
        file.seek(0)
        shape, is_fortran, dtype = _header(file)
        if dtype.hasobject:
            raise InputError(f"{path} holds pickled objects, which are never loaded: save a plain array of numbers")
        return MappedArray(path, shape, dtype, file.tell(), "F" if is_fortran else "C")


def npz_arrays(path: Path) -> dict[str, Array | None]:
    """By name, with None for pickled ones. A large array is unpacked once into a temporary file, and stays there."""
    arrays: dict[str, Array | None] = {}
    with zipfile.ZipFile(path) as archive:
        for member in (member for member in archive.infolist() if member.filename.endswith(".npy")):
            with archive.open(member) as file:
                (shape, is_fortran, dtype), name = _header(file), member.filename.removesuffix(".npy")
                check_stored_shape(shape if len(shape) > 1 else (), f"{name} in {path}")
                if dtype.hasobject or member.file_size < _MOST_HELD_BYTES:
                    file.seek(0)
                    arrays[name] = None if dtype.hasobject else npy.read_array(file, allow_pickle=False)
                    continue
                shutil.copyfileobj(file, spool := tempfile.TemporaryFile())  # noqa: SIM115 - it lives with the array
                spool.flush()
                arrays[name] = MappedArray(spool, shape, dtype, 0, "F" if is_fortran else "C")
    return arrays


def _header(file: IO[bytes]) -> tuple[tuple[int, ...], bool, np.dtype]:
    return (npy.read_array_header_1_0 if npy.read_magic(file) == (1, 0) else npy.read_array_header_2_0)(file)
