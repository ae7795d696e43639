"""Angle lists: from files, ranges and arrays, in degrees or radians."""

import re
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from lti.core.errors import InputError
from lti.core.limits import check_views
from lti.io.doses import Doses, summed_doses
from lti.io.lazy import check_readable, reading
from lti.io.mdoc import read_mdoc
from lti.io.npy import npy_array
from lti.io.text import Table, is_counter, parse_table, read_lines, read_table

ANGLE_NAME = re.compile(r"theta|angle|tilt|rot|deg|winkel|^phi|^ang$", re.IGNORECASE)
_INDEX_NAME = re.compile(r"i|n|no\.?|nr\.?|id|idx|index|number|view|frame|image|proj(ection)?", re.IGNORECASE)

TILT_LIST_ENDINGS = (".tlt", ".rawtlt", "_tlt.txt")
"""Of IMOD's and AreTomo's lists, the best first. AreTomo adds the order of acquisition and each view's dose."""


class Angles(NamedTuple):
    values: np.ndarray
    source: str
    unit: str | None = None
    """``deg`` or ``rad``, where the source says."""
    is_range: bool = False
    """``values`` are only the first and the last."""

    @property
    def count(self) -> int | None:  # type: ignore[override]
        return None if self.is_range else len(self.values)

    def at(self, places: np.ndarray) -> "Angles":
        """Those of the views that are there, if these are the angles of all that were planned."""
        if self.is_range:
            return self._replace(values=np.interp(places, [0, places[-1]], self.values), is_range=False)
        return self._replace(values=self.values[places]) if len(self.values) == places[-1] + 1 else self

    def degrees(self, views: int, unit: str | None) -> np.ndarray:
        """One angle for each view. ``unit`` is the user's word, which outranks the source's."""
        values = np.linspace(self.values[0], self.values[1], views) if self.is_range else self.values.astype(float)
        if len(values) != views:
            raise InputError(f"{self.source} has {len(values)} angles but the scan has {views} views: check --angles")
        unit = unit or self.unit
        if unit is None and 0 < np.ptp(values) <= 4.05 * np.pi and np.abs(values).max() <= 6 * np.pi:
            raise InputError(
                f"the angles run from {values.min():.3g} to {values.max():.3g}, which looks like radians: "
                "give --angle-unit rad or --angle-unit deg"
            )
        return np.rad2deg(values) if unit == "rad" else values


def unit_named_in(text: str) -> str | None:
    """As a word of its own, also in a name such as ``anglesRad``."""
    words = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", text).lower()
    units = ("(angles?|theta)?rad(s|ians?)?", "(angles?|theta)?deg(s|rees?)?")
    radians, degrees = (re.search(rf"(?<![a-z]){unit}(?![a-z])", words) for unit in units)
    return None if bool(radians) == bool(degrees) else "rad" if radians else "deg"


def number_pair(text: Any, flag: str) -> tuple[float, float]:
    """Two numbers from ``A:B``, or from a pair."""
    try:
        first, last = (float(part) for part in (text.split(":") if isinstance(text, str) else text))
    except (TypeError, ValueError):
        raise InputError(f"{flag} takes two numbers such as -60:60, not {text!r}") from None
    return first, last


def given_angles(given: Any) -> Angles:
    """What a user passed as ``--angles``: a file, FIRST:LAST with both ends included, or numbers."""
    if isinstance(given, str) and re.fullmatch(r"[-+\d.,eE ]*(:[-+\d.,eE ]*)+", given):
        return Angles(np.array(number_pair(given, "--angles")), f"--angles {given}", is_range=True)
    if isinstance(given, str | Path):
        return read_angles(Path(given))
    return angle_list(given.tolist() if hasattr(given, "tolist") else given, "the angle list")


def angle_list(values: Any, source: str, unit: str | None = None) -> Angles:
    try:
        array = np.atleast_1d(np.asarray(values, dtype=float).squeeze())
    except (TypeError, ValueError):
        raise InputError(f"{source} is not a list of numbers: check --angles") from None
    if array.ndim != 1 or array.size == 0:
        raise InputError(f"{source} has shape {array.shape}, and --angles takes one list")
    check_views(array.size)
    return Angles(array, source, unit)


def _is_sweep(values: np.ndarray) -> bool:
    """Over at least 10, in one direction or in even steps, as angles run and other readings beside them do not."""
    steps, ordered = np.diff(values), np.diff(np.sort(values))
    is_regular = (steps > 0).all() or (steps < 0).all() or np.allclose(ordered, np.median(ordered), rtol=0.2)
    return bool(is_regular and np.ptp(values) >= 10)


def numbered_angles(path: Path) -> list[float]:
    """Nikon's lists: below a heading that may hold numbers too, a view's number and then its angle on each line."""
    lines = read_lines(path)
    first = max((k + 1 for k, line in enumerate(lines) if re.match(r"\W*proj.*angle", line, re.IGNORECASE)), default=0)
    body = [re.sub(r"^(\W*\d+)\s*:\s*", r"\1\t", line) for line in lines[first:]]
    try:
        values = parse_table("\n" * first + "\n".join(body)).values
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    if values.shape[1] > 1 and not (np.diff(values[:, 0]) == 1).all():
        raise InputError(f"{path} does not number its views one after the other: give --angles")
    return values[:, min(1, values.shape[1] - 1)].tolist()


def _check_for_angles(table: Table, path: Path) -> None:
    """Where the column of angles is empty or holds words, the one that counts the views must not stand in for it."""
    if any(ANGLE_NAME.search(name) for name in table.names):
        return
    if name := next((name for name in table.lost if ANGLE_NAME.search(name)), None):
        raise InputError(f"{path} has no numbers in its column {name!r}")
    if len(table.names) == 1 and _INDEX_NAME.fullmatch(table.names[0]) and is_counter(table.values[:, 0]):
        raise InputError(f"{path} has only the column {table.names[0]!r}, which counts the views and holds no angles")


def _is_tilt_list(table: Table, path: Path) -> bool:
    """Whether the first of several columns holds the angles. A count of the views before them is not AreTomo's."""
    values = table.values
    if not path.name.lower().endswith(TILT_LIST_ENDINGS) or min(values.shape) == 1:
        return False
    return not is_counter(values[:, 0]) or is_counter(np.sort(values[:, 1]))


def listed_doses(path: Path) -> Doses | None:
    """From a list of three columns, as AreTomo3 writes it."""
    table = read_table(path)
    if not _is_tilt_list(table, path) or table.values.shape[1] != 3:
        return None
    angles, order, each = table.values.T
    is_order = len(set(order)) == len(order) and (order == order.round()).all()
    return summed_doses(angles, each, order.tolist()) if is_order else None


def read_angles(path: Path) -> Angles:
    if path.suffix.lower() == ".npy":
        check_readable(path)
        with reading(path):
            return angle_list(npy_array(path)[...], str(path))
    if path.suffix.lower() == ".ang" or path.name.lower().endswith("_ctdata.txt"):
        return angle_list(numbered_angles(path), str(path), "deg")
    if path.suffix.lower() == ".mdoc":
        return angle_list(read_mdoc(path).angles_deg, str(path), "deg")
    table = read_table(path)
    _check_for_angles(table, path)
    values, names, heading = table.values, table.names, table.heading
    if min(values.shape) == 1:
        return angle_list(values, str(path), unit_named_in(heading))
    columns = [k for k, name in enumerate(names) if ANGLE_NAME.search(name)]
    if not columns and _is_tilt_list(table, path):
        return angle_list(values[:, 0], str(path), "deg")
    if not columns and values.shape[1] == 2 and is_counter(values[:, 0]) and _is_sweep(values[:, 1]):
        columns = [1]
    if len(columns) != 1:
        raise InputError(f"{path} has {values.shape[1]} columns: --angles takes one, or one that is named 'angle'")
    return angle_list(
        values[:, columns[0]],
        f"column {columns[0] + 1} of {path}",
        unit_named_in(names[columns[0]] if names else heading),
    )
