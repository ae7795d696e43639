"""The numbered images of one scan, in a folder that may hold other scans and reconstructed slices too."""

import re
from collections.abc import Iterable
from pathlib import Path

TIFF = (".tif", ".tiff")
DESCRIPTIONS = (".xtekct", ".pca", ".log")

_NUMBERED = re.compile(r"(.*?)(\d+)")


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


def _of_one_width(images: dict[str, Path]) -> dict[int, Path]:
    """Part200001 is of the scan Part2, if Part00001 is there too. A count may still outgrow its digits."""
    width = min(map(len, images))
    is_padded = width > 1 and any(len(digits) == width and digits[0] == "0" for digits in images)
    kept = {int(digits): file for digits, file in images.items() if len(digits) == width or not is_padded}
    last = max(kept)
    while str(last := last + 1) in images:
        kept[last] = images[str(last)]
    return dict(sorted(kept.items()))
