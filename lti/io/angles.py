"""Angle lists: from files, ranges and arrays, in degrees or radians."""

import re
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from lti.core.errors import InputError
from lti.io.lazy import check_readable, reading
from lti.io.text import is_counter, read_table

ANGLE_NAME = re.compile(r"theta|angle|tilt|rot|deg|winkel|^phi|^ang$", re.IGNORECASE)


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
    radians, degrees = (
        re.search(rf"(?<![a-z]){word}(?![a-z])", text.lower()) for word in ("rad(ians?)?", "deg(rees?)?")
    )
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
    return Angles(array, source, unit)


def _is_sweep(values: np.ndarray) -> bool:
    """Over at least 10, in one direction or in even steps, as angles run and other readings beside them do not."""
    steps, ordered = np.diff(values), np.diff(np.sort(values))
    is_regular = (steps > 0).all() or (steps < 0).all() or np.allclose(ordered, np.median(ordered), rtol=0.2)
    return bool(is_regular and np.ptp(values) >= 10)


def read_angles(path: Path) -> Angles:
    if path.suffix.lower() == ".npy":
        from lti.io.readers.arrays import npy_array

        check_readable(path)
        with reading(path):
            return angle_list(npy_array(path)[...], str(path))
    values, names, heading = read_table(path)
    if min(values.shape) == 1:
        return angle_list(values, str(path), unit_named_in(heading))
    columns = [k for k, name in enumerate(names) if ANGLE_NAME.search(name)]
    if not columns and values.shape[1] == 2 and is_counter(values[:, 0]) and _is_sweep(values[:, 1]):
        columns = [1]
    if len(columns) != 1:
        raise InputError(f"{path} has {values.shape[1]} columns: --angles takes one, or one that is named 'angle'")
    return angle_list(
        values[:, columns[0]],
        f"column {columns[0] + 1} of {path}",
        unit_named_in(names[columns[0]] if names else heading),
    )
