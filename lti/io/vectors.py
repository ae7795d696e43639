"""Files of vectors: 12 numbers a view, as text or as an array."""

import re
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from lti.core.errors import InputError
from lti.core.vector_geometry import VectorGeometry
from lti.io.authorship import Kind, write_npy, write_table
from lti.io.outputs import replacing
from lti.io.readers import read_recording
from lti.io.text import Table, is_counter, plain, read_lines, read_table, without_labels

_PARALLEL_MARK = "parallel beam, by vectors"
_ARRAY_SUFFIXES = (".npy", ".npz", ".mat", ".h5", ".hdf5", ".hdf", ".nxs", ".nx", ".tif", ".tiff")
_HEADING_LINES = 30
_NAMES = {
    "source": r"s|src|source|tube|focus|ray|raydir(ection)?|dir(ection)?",
    "detector centre": r"d|(det|detector)(c|cent(er|re))?|c|cent(er|re)",
    "column step": r"(det|detector)?(u|col(umn)?)",
    "row step": r"(det|detector)?(v|row)",
}
"""What a column may be called, apart from its axis, its unit and words such as "position"."""
_FILLERS = r"\(.*?\)|\[.*?\]|(?<![a-z])[cu]?mm?(?![a-z])|pos(ition)?|step|vec(tor)?|axis|[^a-z]"


def read_vectors(path: Path) -> np.ndarray:
    if path.suffix.lower() in _ARRAY_SUFFIXES:
        return read_numbers(path)
    if path.suffix.lower() == ".xml":
        raise InputError(f"RTK's {path.name} lacks the pixels' size: give it as the scan, beside its .mha or .mhd")
    table, lines = _table(path), [plain(line).strip("#% ") for line in read_lines(path)[:_HEADING_LINES]]
    # A line of units may stand between the names and the numbers.
    headings = [table.names, *(re.split(mark, line) for line in lines for mark in ("[,;|\t]", r"\s+"))]
    named = [_places(names) for names in headings if len(names) == table.values.shape[1]] or [_places(table.names)]
    places, values = max(named, key=lambda found: sum(map(bool, found.values()))), table.values
    if all(len(columns) == 1 for columns in places.values()):
        return values[:, [columns[0] for columns in places.values()]]
    if not all(columns in ([], [k + values.shape[1] - 12]) for k, columns in enumerate(places.values())):
        missing = next(name for name, columns in places.items() if len(columns) != 1)
        raise InputError(f"{path} has no one column for the {missing}: name them as ASTRA does, from srcX to vZ")
    return _without_counter(values)


def read_numbers(path: Path) -> np.ndarray:
    """Those of an array or a table, less a first column that counts the views."""
    if path.suffix.lower() in _ARRAY_SUFFIXES:
        return read_recording(path, None).data[...]
    return _without_counter(_table(path).values)


def _without_counter(values: np.ndarray) -> np.ndarray:
    return values[:, 1:] if values.shape[1] == 13 and is_counter(values[:, 0]) else values


def _table(path: Path) -> Table:
    """Beside named vectors, a column may hold words."""
    try:
        return read_table(path)
    except InputError:
        with suppress(InputError):
            table = without_labels([plain(line).strip() for line in read_lines(path) if line.strip()] or [""])
            if table and all(_places(table.names).values()):
                return table
        raise


def _places(names: list[str]) -> dict[str, list[int]]:
    """For each of ASTRA's 12 numbers, the columns that are named for it."""
    names = [re.sub(_FILLERS, "", name.lower()) for name in names]
    return {
        f"{part}'s {axis}": [k for k, name in enumerate(names) if re.fullmatch(f"({word}){axis}|{axis}({word})", name)]
        for part, word in _NAMES.items()
        for axis in "xyz"
    }


def save_vectors(geometry: VectorGeometry, path: Path) -> None:
    """As text, or as .npy. ``--vectors`` reads either."""
    with replacing(path, Kind.GEOMETRY) as temporary:
        if path.suffix.lower() == ".npy":
            write_npy(temporary, geometry.vectors, Kind.GEOMETRY)
        else:
            header = _PARALLEL_MARK if geometry.beam == "parallel" else ""
            write_table(temporary, geometry.vectors, Kind.GEOMETRY, fmt="%.12g", header=header)


def is_marked_parallel(vectors: Any) -> bool:
    """By the heading that ``save_vectors`` writes, or by ASTRA's name for the first column."""
    if not isinstance(vectors, str | Path) or Path(vectors).suffix.lower() in _ARRAY_SUFFIXES:
        return False
    table = _table(Path(vectors))
    return _PARALLEL_MARK in table.heading or any(name.lower().startswith("ray") for name in table.names)
