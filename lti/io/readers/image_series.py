"""The numbered images of one scan, in a folder that may hold other scans and reconstructed slices too."""

import re
from collections.abc import Iterable
from pathlib import Path

import numpy as np

from lti.core.errors import InputError

TIFF = (".tif", ".tiff")
DESCRIPTIONS = (".xtekct", ".pca", ".log")

_NUMBERED = re.compile(r"(.*?)(\d+)")
_LEAST_FOR_A_STEP = 4


def visible_files(folder: Path) -> list[Path]:
    return sorted(file for file in folder.iterdir() if not file.name.startswith("."))


def named_series(files: Iterable[Path], prefixes: Iterable[str], suffixes: tuple[str, ...] = TIFF) -> dict[int, Path]:
    """The images that are named by a number after the first prefix that has any. Empty if none has."""
    images = [file for file in files if file.suffix.lower() in suffixes]
    for prefix in filter(None, prefixes):
        pattern = re.compile(rf"{re.escape(prefix)}([0-9]+)", re.IGNORECASE)
        if found := {match[1]: file for file in images if (match := pattern.fullmatch(file.stem))}:
            return _of_one_width(found)
    return {}


def renamed_series(
    files: list[Path], prefixes: Iterable[str], slices: re.Pattern[str] | None, suffixes: tuple[str, ...]
) -> dict[int, Path]:
    """The one long series that is not named as slices are, or after another scan's file. Empty if there is none."""
    own = {prefix.lower().rstrip("_") for prefix in prefixes}
    stems = {file.stem.lower().rstrip("_") for file in files if file.suffix.lower() in DESCRIPTIONS}
    owners = "|".join(map(re.escape, stems - own))
    owned = re.compile(rf"({owners})_*\d+", re.IGNORECASE)
    series: dict[str, dict[int, Path]] = {}
    for file in files:
        is_free = not (owners and owned.fullmatch(file.stem)) and not (slices and slices.fullmatch(file.stem))
        if file.suffix.lower() in suffixes and is_free and (match := _NUMBERED.fullmatch(file.stem)):
            series.setdefault(match[1], {})[int(match[2])] = file
    long = [images for images in series.values() if 2 * len(images) > max(map(len, series.values()))]
    return dict(sorted(long[0].items())) if len(long) == 1 and len(long[0]) > 2 else {}


def number_in_names(files: list[Path]) -> re.Pattern[str]:
    """A hyphen is a sign only in a series where some names lack it."""
    is_signed = len({len(re.findall(r"-\d", file.stem)) for file in files}) > 1
    return re.compile(rf"({'[-+]?' * is_signed}[0-9]+(?:\.[0-9]+)?)")


def frame_places(files: list[Path], frame_count: int, fields: Iterable[Path] = ()) -> np.ndarray | None:
    """Each frame's place in the series, from 0, if the numbers in the names have gaps.

    ``fields`` are flats and darks, which may have taken numbers from the same counter.
    """
    pattern = number_in_names(files)
    numbers = [[float(text) for text in pattern.findall(file.stem)] for file in files]
    if len(files) < _LEAST_FOR_A_STEP or len(set(map(len, numbers))) > 1:
        return None
    table = np.array(numbers)
    changing = np.flatnonzero(np.ptp(table, axis=0))
    if not len(changing) or not (np.diff(counter := table[:, changing[0]]) > 0).all():
        return None
    taken = [float(text) for file in fields for text in pattern.findall(file.stem)[-1:]]
    step = np.diff(counter).min()
    if not np.isin(taken, counter).any():
        counter = counter - step * np.searchsorted(np.unique(taken), counter)
    steps = np.diff(counter) / step
    is_counted = np.allclose(steps, steps.round(), atol=0.05) and np.median(steps.round()) == 1  # Unlike times.
    if not is_counted or steps.round().max() == 1 or steps.round().min() < 1:
        return None
    each, rest = divmod(frame_count, len(files))
    if rest:
        raise InputError(f"images are missing after {files[steps.argmax()].name}, and it is not known how many")
    return (each * np.r_[0, steps.round().cumsum()].astype(int)[:, None] + np.arange(each)).ravel()


def _of_one_width(images: dict[str, Path]) -> dict[int, Path]:
    """Part200001 is of the scan Part2, if Part00001 is there too. A count may still outgrow its digits."""
    width = min(map(len, images))
    is_padded = width > 1 and any(len(digits) == width and digits[0] == "0" for digits in images)
    kept = {int(digits): file for digits, file in images.items() if len(digits) == width or not is_padded}
    last = max(kept)
    while str(last := last + 1) in images:
        kept[last] = images[str(last)]
    return dict(sorted(kept.items()))
