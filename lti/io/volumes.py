"""A user's volumes to train on: a folder of them, or one."""

import logging
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from lti.core.errors import InputError
from lti.core.memory import require_memory
from lti.core.scan import as_real_tensor
from lti.io.angles import ANGLE_NAME
from lti.io.clinical import Split
from lti.io.lazy import MappedArray, check_readable, reading
from lti.io.npy import npz_arrays
from lti.io.objects import object_files, read_objects
from lti.io.readers.mrc_header import read_header

LEAST_SIDE = 8
_CONTAINERS = (".npz", ".h5", ".hdf5", ".mrc", ".rec", ".zarr")
_NAMES = ("volume", "image", "truth")
_LEAST_LIKENESS = 0.25
"""The correlation that neighbours have beyond that of distant slices, as a share of what those lack."""
_FAR_BELOW_ZERO = 0.2
"""Of the peak. Less is the noise of air."""
_UNCHANGED, _AIR_SPREAD, _MATTER = 0.1, 0.15, 0.3

_log = logging.getLogger(__name__)


def read_volumes(path: Path) -> list[np.ndarray]:
    """Each with air at 0 and its peak near 1. There are none if ``path`` holds mostly unrelated images.

    A volume is a file with three axes, or a folder of slices.
    """
    check_readable(path)
    volumes, left_out, other_images = [], [], 0
    for entry, read in _entries(path):
        try:
            values = read()
        except InputError as error:
            if entry == path and path.suffix.lower() in _CONTAINERS:
                raise
            left_out.append(str(error))
            continue
        if min(values.shape) < LEAST_SIDE or not _has_neighbours(values):
            left_out.append(f"{entry} holds no {LEAST_SIDE} slices in a row that are alike")
            other_images += len(values)
            continue
        volumes.append(_scaled(values))
        require_memory(3 * sum(each.nbytes for each in volumes), f"the volumes in {path}", "crop or bin them")
    if left_out and not volumes and not _holds_images(path):
        raise InputError(f"found no volume: {left_out[0]}")
    if not volumes or (other_images > sum(map(len, volumes)) and _holds_images(path)):
        return []
    _log.warning("note: training on %d volume(s).%s", len(volumes), "".join(f" Left out: {x}." for x in left_out[:3]))
    return volumes


def split_volumes(volumes: list[np.ndarray]) -> dict[Split, list[np.ndarray]]:
    """The last tenth validates. A single volume gives the last fifth of its slices with matter for that."""
    if len(volumes) == 1:
        filled = np.flatnonzero(volumes[0].max((1, 2)) > _MATTER)
        cut = max(1, filled[len(filled) * 4 // 5])
        return {"train": [volumes[0][:cut]], "validation": [volumes[0][cut : max(cut, filled[-1]) + 1]]}
    tenth = max(1, len(volumes) // 10)
    return {"train": volumes[:-tenth], "validation": volumes[-tenth:]}


def _entries(path: Path) -> Iterator[tuple[Path, Callable[[], np.ndarray]]]:
    """What may be a volume, and how to read it. A folder's single images are one entry together."""
    if not path.is_dir() or path.suffix.lower() == ".zarr":
        yield path, partial(_read, path)
        return
    with reading(path):
        inside = sorted(each for each in path.iterdir() if not each.name.startswith("."))
    singles = []
    for file in object_files(path) if _holds_images(path) else ():
        if len(images := read_objects(file).images) > 1:
            yield file, partial(np.asarray, images)
        else:
            singles.append(images)
    if singles:
        is_stack = len({each.shape for each in singles}) == 1
        yield path, partial(np.concatenate, singles) if is_stack else partial(np.zeros, (len(singles), 1, 1))
    yield from ((each, partial(_read, each)) for each in inside if each.is_dir() or each.suffix.lower() in _CONTAINERS)


def _holds_images(path: Path) -> bool:
    try:
        return bool(object_files(path)) if path.is_dir() else path.suffix.lower() not in _CONTAINERS
    except InputError:
        return False


def _read(path: Path) -> np.ndarray:
    if (values := read_values(path)).ndim != 3:
        raise InputError(f"{path} has shape {values.shape}, and a volume has three axes")
    return values


def read_values(path: Path) -> np.ndarray:
    """A file's one volume, or its one image."""
    suffix = path.suffix.lower()
    if suffix not in _CONTAINERS:
        return read_objects(path).images
    with reading(path):
        if suffix == ".zarr":
            import zarr

            stored = zarr.open(path, mode="r")
            finest: Any = stored["0"] if isinstance(stored, zarr.Group) else stored
            values = np.asarray(finest[...])
        elif suffix in (".mrc", ".rec"):
            header = read_header(path)
            values = MappedArray(path, header.shape, header.dtype, header.offset)[...]
        elif suffix == ".npz":
            values = _the_volume(path, {key: each for key, each in npz_arrays(path).items() if each is not None})
        else:
            with h5py.File(path, "r") as file:
                names: list[str] = []
                file.visit(names.append)
                values = _the_volume(path, {key: file[key] for key in names if isinstance(file[key], h5py.Dataset)})
    return as_real_tensor(values, str(path)).float().numpy()


def _the_volume(path: Path, arrays: dict[str, Any]) -> np.ndarray:
    solids = [name for name, array in arrays.items() if len(array.shape) == 3]
    named = [name for name in _NAMES if name in arrays]
    if not named and (len(solids) != 1 or any(map(ANGLE_NAME.search, arrays))):
        raise InputError(f"{path} holds no single volume: name its array {' or '.join(_NAMES)}")
    return np.asarray(arrays[(named or solids)[0]][...])


def _has_neighbours(values: np.ndarray) -> bool:
    """Unrelated images of one kind are alike too, but no more so for being next to each other."""
    step, firsts = max(1, max(values.shape[1:]) // 128), np.linspace(0, len(values) - 2, 24).astype(int)
    here, near, far = (
        values[(firsts + lag) % len(values), ::step, ::step].astype(float) for lag in (0, 1, len(values) // 2)
    )
    to_near, to_far = (float(np.square(here - other).mean()) for other in (near, far))
    is_prism = to_near < _UNCHANGED * here.var()  # Such as a bundle of fibres, whose distant slices are alike too.
    return bool(here.std() > 0 and (is_prism or to_near <= (1 - _LEAST_LIKENESS) * to_far))


def _scaled(values: np.ndarray) -> np.ndarray:
    """Air is the uniform surroundings. Without any, Hounsfield units and the like are raised to zero."""
    sample, high = values.ravel()[:: values.size // 2_000_000 | 1], values.max()
    if (inside := sample[sample > sample.min()]).size and np.quantile(inside, 0.002) < -_FAR_BELOW_ZERO * high:
        values = values.clip(np.quantile(inside, 0.002))  # Scanners pad their field with a value far below air.
    low, peak = np.quantile(values.ravel()[:: values.size // 2_000_000 | 1], (0.002, 0.999))
    peak = peak if peak > low else high
    rim = np.quantile(np.r_[values[:, [0, -1]].ravel(), values[:, :, [0, -1]].ravel()], (0.5, 0.75))
    floor = rim[0] if rim[1] - low < _AIR_SPREAD * (peak - low) else low * (low < -_FAR_BELOW_ZERO * peak)
    return ((values - floor).clip(0) / (peak - floor)).astype(np.float32)
