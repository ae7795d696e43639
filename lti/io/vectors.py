"""Files of vectors: 12 numbers a view, as text or as an array."""

import re
from pathlib import Path
from typing import Any

import numpy as np

from lti.core.atomic import atomic_path
from lti.core.errors import InputError
from lti.core.vector_geometry import VectorGeometry
from lti.io.readers import read_recording
from lti.io.text import Table, is_counter, read_table

_PARALLEL_MARK = "parallel beam, by vectors"
_ARRAY_SUFFIXES = (".npy", ".npz", ".mat", ".h5", ".hdf5", ".hdf", ".nxs", ".nx", ".tif", ".tiff")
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
        return read_recording(path, None).data[...]
    if path.suffix.lower() == ".xml":
        raise InputError(f"--vectors takes a table of numbers: give RTK's {path.name} itself as the scan")
    table = read_table(path)
    if (columns := _named_columns(table, path)) is not None:
        return table.values[:, columns]
    return table.values[:, 1:] if table.values.shape[1] == 13 and is_counter(table.values[:, 0]) else table.values


def _named_columns(table: Table, path: Path) -> list[int] | None:
    """In ASTRA's order. None if the names say nothing, or agree with that order as far as they go."""
    names = [re.sub(_FILLERS, "", name.lower()) for name in table.names]
    found = {
        f"{part}'s {axis}": [k for k, name in enumerate(names) if re.fullmatch(f"({word}){axis}|{axis}({word})", name)]
        for part, word in _NAMES.items()
        for axis in "xyz"
    }
    if all(len(columns) == 1 for columns in found.values()):
        return [columns[0] for columns in found.values()]
    is_in_order = all(columns in ([], [k + table.values.shape[1] - 12]) for k, columns in enumerate(found.values()))
    if not is_in_order:
        missing = next(name for name, columns in found.items() if len(columns) != 1)
        raise InputError(f"{path} has no one column for the {missing}: name them as ASTRA does, from srcX to vZ")
    return None


def save_vectors(geometry: VectorGeometry, path: Path) -> None:
    """As text, or as .npy. ``--vectors`` reads either."""
    with atomic_path(path) as temporary, temporary.open("wb") as file:
        if path.suffix.lower() == ".npy":
            np.save(file, geometry.vectors)
        else:
            np.savetxt(file, geometry.vectors, "%.12g", header=_PARALLEL_MARK * (geometry.beam == "parallel"))


def is_marked_parallel(vectors: Any) -> bool:
    """By the heading that ``save_vectors`` writes, or by ASTRA's name for the first column."""
    if not isinstance(vectors, str | Path) or Path(vectors).suffix.lower() in _ARRAY_SUFFIXES:
        return False
    table = read_table(Path(vectors))
    return _PARALLEL_MARK in table.heading or any(name.lower().startswith("ray") for name in table.names)
