"""Numbered projections in a folder of their own: TIFFs, or files of bare 16-bit counts."""

import re
from pathlib import Path

import numpy as np

from lti.core.errors import InputError
from lti.io.angles import Angles
from lti.io.lazy import Array, spooled
from lti.io.readers.images import stacked
from lti.io.readers.instruments import files_beside
from lti.io.recording import PROJECTIONS, Recording

_COUNTS = np.dtype("<u2")


def folder_named(description: Path, *names: str) -> Path:
    wanted = [name.lower() for name in names]
    for folder in sorted(description.parent.iterdir()):
        if folder.name.lower() in wanted and folder.is_dir():
            return folder
    raise InputError(f"there is no folder {names[0]} beside {description}")


def numbered_views(description: Path, files: list[Path], count: int) -> dict[int, Path]:
    """By the index of their view, from 0. Some may be missing, and one more may close the turn."""
    series: dict[str, dict[int, Path]] = {}
    for file in files:
        if match := re.fullmatch(r"(.*?)(\d+)", file.stem):
            series.setdefault(match[1], {})[int(match[2])] = file
    long = [found for found in series.values() if 2 * len(found) > max(map(len, series.values()))]
    if len(long) != 1:
        raise InputError(f"{description} needs one series of numbered projections, and has {len(long)}")
    first = min(1, *long[0])
    if max(long[0]) - first > count or min(long[0]) - first == count:
        numbers = f"{min(long[0])} to {max(long[0])}"
        raise InputError(f"{description} describes {count} views, but the images are numbered {numbers}")
    return {number - first: file for number, file in sorted(long[0].items()) if number - first < count}


def recording_of(kind: str, description: Path, views: dict[int, Path], count: int, data: Array) -> Recording:
    files = list(views.values())
    if data.shape[0] != len(files):
        raise InputError(f"the {len(files)} projections of {description} hold {data.shape[0]} images, and not one each")
    recording = Recording(f"{kind}, {files[0].name} to {files[-1].name}", data, PROJECTIONS, values="counts")
    recording.linked = [description, files[0].parent, *files]
    recording.places = np.array(list(views)) - min(views)
    if len(files) < count:
        recording.notes.append(f"{count - len(files)} of the {count} planned projections are not in the folder")
    return recording


def stepped_projections(
    kind: str, description: Path, folder: Path, shape: tuple[float, float], count: float, first: float, step: float
) -> Recording:
    """``count`` views of ``shape``, at angles from ``first`` by ``step`` degrees."""
    raw, (rows, columns) = files_beside(folder, ".raw"), map(int, shape)
    views = numbered_views(description, raw or files_beside(folder, ".tif", ".tiff"), int(count))
    files = list(views.values())
    data = spooled(_raw_image(file, rows, columns) for file in files) if raw else stacked(files)
    if data.shape[1:] != (rows, columns):
        raise InputError(f"{description} describes images of {rows} x {columns}, but they have {data.shape[1:]}")
    recording = recording_of(kind, description, views, int(count), data)
    recording.angles = Angles(first + step * np.array(list(views)), str(description), "deg")
    return recording


def _raw_image(file: Path, rows: int, columns: int) -> np.ndarray:
    if (size := file.stat().st_size) != (needed := rows * columns * _COUNTS.itemsize):
        raise InputError(f"{file} has {size:,} bytes, and {rows} x {columns} pixels of 16 bits have {needed:,}")
    return np.fromfile(file, _COUNTS).reshape(rows, columns)
