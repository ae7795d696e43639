"""NumPy files, text tables, and any set of named arrays."""

import re
from collections import Counter
from collections.abc import Mapping
from pathlib import Path

import numpy as np

from lti.core.errors import InputError
from lti.io.angles import ANGLE_NAME, angle_list, unit_named_in
from lti.io.lazy import Array
from lti.io.npy import npy_array, npz_arrays
from lti.io.recording import DARK_NAME, FLAT_NAME, PROJECTIONS, SINOGRAMS, Recording, only_one
from lti.io.text import is_counter, read_table

_SINOGRAM_NAME = re.compile(r"sino|^proj|^data$", re.IGNORECASE)
_MOSTLY = 0.6


def read_npy(path: Path) -> Recording:
    return Recording("NumPy array", npy_array(path))


def read_npz(path: Path, dataset: str | None) -> Recording:
    with path.open("rb") as stream:
        if stream.read(2) != b"PK":
            raise InputError(f"{path} is not a NumPy archive (a pickle is never loaded): save it with numpy.savez")
    found = npz_arrays(path)
    arrays = {name: array for name, array in found.items() if array is not None}
    pickled = [name for name in found if name not in arrays]
    if pickled and not any(len(array.shape) > 1 for array in arrays.values()):
        raise InputError(f"{path} holds pickled objects, which are never loaded: save plain arrays of numbers")
    recording = from_named_arrays("NumPy archive", path, arrays, dataset)
    recording.notes += [f"{name} is pickled, and was not loaded" for name in pickled]
    return recording


def read_text(path: Path) -> Recording:
    """A first row or column that labels the others is split off. If it has a value for each view, it is the angles."""
    values, names, heading, lost = read_table(path)
    if name := next((name for name in lost if ANGLE_NAME.search(name)), None):
        raise InputError(f"{path} has no numbers in its column {name!r}")
    if min(values.shape) == 1:
        raise InputError(f"{path} holds one row or column of numbers, and a sinogram is a table [angle, detector]")
    notes, labels = [f"skipped the heading {heading[:60]!r}"] if heading else [], []
    for name in lost[:3]:
        column = f"the column {name[:30]!r}" if name else "the last column"
        notes.append(f"{column} holds no numbers, and was left out. If it is a bin, fill it, or give --center")
    if _is_ladder(values[0, 1:]):
        top, values = values[0], values[1:]
        labels.append(("row", top))
    is_bin = _bin_columns(names) if names else np.ones(values.shape[1], bool)
    others = [(name, column) for name, column, kept in zip(names, values.T, is_bin, strict=False) if not kept]
    lists = [angle_list(column, f"column {name!r}", unit_named_in(name)) for name, column in others if _is_angle(name)]
    angles = next((each for each in lists if np.ptp(each.values)), None)
    notes += [f"the column {name[:30]!r} is not named as the bins are, and was not read as one" for name, _ in others]
    values = values[:, _in_order(np.flatnonzero(is_bin), names)]
    while values.shape[1] > 2 and _is_ladder(values[:, 0]):
        labels.append(("column", values[:, 0]))
        values = values[:, 1:]
    notes += [f"the first {kind} runs in equal steps, so it was read as labels and not as data" for kind, _ in labels]
    recording = Recording("text table", values, SINOGRAMS[1:] if angles else None, angles=angles, notes=notes)
    for kind, label in labels:
        axis = int(kind == "row")
        recording.labels[axis] = angle_list(label[-values.shape[axis] :], f"the first {kind}")
    return recording


def _bin_columns(names: list[str]) -> np.ndarray:
    """All but a few that are named as angles. Where most names are one numbered series, only those within it."""
    stems = np.array([re.sub(r"[-+]?[\d.,]+", "", name.lower()).strip() for name in names])
    ((usual, count),) = Counter(stems.tolist()).most_common(1)
    is_angle = np.array([_is_angle(name) for name in names])
    is_bin = ~is_angle if is_angle.mean() < 0.5 else np.ones(len(names), bool)
    if count > _MOSTLY * len(names):
        first, last = np.flatnonzero(stems == usual)[[0, -1]]
        is_bin[:first] = is_bin[last + 1 :] = False
    return is_bin


def _in_order(columns: np.ndarray, names: list[str]) -> np.ndarray:
    """By their numbers, if they are named as bin_0, bin_1 and so on."""
    matches = [re.match(r"([a-z_ ]+)(\d+)\b(?![.,])", names[k].lower()) for k in columns] if names else [None]
    if not all(matches) or len({match[1] for match in matches if match}) > 1:
        return columns
    return columns[np.argsort([int(match[2]) for match in matches if match], kind="stable")]


def _is_angle(name: str) -> bool:
    return bool(ANGLE_NAME.search(name))


def from_named_arrays(kind: str, path: Path, arrays: Mapping[str, Array], dataset: str | None) -> Recording:
    """Find the sinogram and its angles by shape, and by name where shapes leave a choice."""
    numeric = {name: array for name, array in arrays.items() if array.dtype.kind in "fiubc"}
    axes_of = {name: sum(side > 1 for side in array.shape) for name, array in numeric.items()}
    tables = [name for name in numeric if axes_of[name] > 1]
    if dataset is not None and dataset.strip("/") not in tables:
        raise InputError(f"{path} has no array {dataset!r} for --dataset: it holds {', '.join(tables[:8]) or 'none'}")
    flats, darks = (
        [name for name in numeric if kind.search(_leaf(name)) and axes_of[name]] for kind in (FLAT_NAME, DARK_NAME)
    )
    others = [name for name in tables if name not in flats + darks] or tables
    named = [name for name in others if _SINOGRAM_NAME.search(_leaf(name))]
    name = dataset.strip("/") if dataset else only_one(named or others, "array of two or three axes", path, "--dataset")
    recording = Recording(f"{kind}, array {name}", numeric[name])
    recording.usual_axes = PROJECTIONS if "proj" in _leaf(name).lower() else SINOGRAMS
    recording.flats, recording.darks = (
        numeric[found[0]] if len(found) == 1 and found != [name] else None for found in (flats, darks)
    )
    if len(others) > 1 and dataset is None:
        recording.notes.append(f"took {name} from the arrays {', '.join(tables[:8])}: --dataset chooses another")
    lists = [other for other in numeric if axes_of[other] == 1 and ANGLE_NAME.search(_leaf(other))]
    fitting = [other for other in lists if max(numeric[other].shape) in numeric[name].shape] or lists
    if len(fitting) == 1:
        recording.angles = angle_list(numeric[fitting[0]][...], fitting[0], unit_named_in(_leaf(fitting[0])))
    return recording


def _leaf(name: str) -> str:
    return re.split(r"[/.]", name)[-1]


def _is_ladder(values: np.ndarray) -> bool:
    """Equal steps in some order, as angles, positions and counters have and measurements do not."""
    steps = np.diff(np.sort(values))
    is_even = len(steps) > 3 and steps[0] > 1e-3 and bool(np.allclose(steps, np.median(steps), rtol=0.1, atol=0))
    return is_even or is_counter(values)
