"""A laboratory scanner's folder: numbered projections, and one text file that describes them."""

import re
from pathlib import Path

import numpy as np

from lti.core.errors import InputError
from lti.io.angles import Angles
from lti.io.readers.image_series import TIFF, named_series, renamed_series, visible_files
from lti.io.recording import PROJECTIONS, Recording, uniform_field


def numbered_images(
    folder: Path, *prefixes: str, suffixes: tuple[str, ...] = TIFF, slices: re.Pattern[str] | None = None
) -> dict[int, Path]:
    """The images that are named by a prefix and a number. If the scan was renamed, the one long series there is.

    ``slices`` matches the names of reconstructed slices, which are never taken for a renamed scan.
    """
    files = visible_files(folder)
    if not (images := named_series(files, prefixes, suffixes) or renamed_series(files, prefixes, slices, suffixes)):
        raise InputError(f"{folder} holds no projections named like {next(filter(None, prefixes), '')}0001.tif")
    return images


def projections(kind: str, description: Path, images: dict[int, Path], angles_deg: np.ndarray, first: int) -> Recording:
    """The image numbered ``first`` has the first angle. Each is matched by its number, so some may be missing."""
    from lti.io.readers.images import stacked

    first = min(first, *images)
    planned = {number: file for number, file in images.items() if number - first < len(angles_deg)}
    # One more is the view that closes the turn.
    if len(images) > len(planned) + 1 or not planned:
        numbers = f"{min(images)} to {max(images)}"
        raise InputError(f"{description} describes {len(angles_deg)} views, but the images are numbered {numbers}")
    files = list(planned.values())
    data = stacked(files)
    if data.shape[0] != len(files):
        raise InputError(f"the {len(files)} projections of {description} hold {data.shape[0]} images, and not one each")
    angles = Angles(angles_deg[np.array(list(planned)) - first], str(description), "deg")
    recording = Recording(f"{kind}, {files[0].name} to {files[-1].name}", data, PROJECTIONS, angles=angles)
    recording.values, recording.linked = "counts", [description, description.parent, *files]
    recording.places = np.array(list(planned)) - min(planned)
    if (missing := len(angles_deg) - len(files)) > 1 or len(files) <= max(planned) - first:
        recording.notes.append(f"{missing} of the {len(angles_deg)} planned projections are not in the folder")
    return recording


def binning_of(recording: Recording, description: Path, rows: float, columns: float) -> int:
    """By how much the images were binned since the file stated their size. 0 stands for a size that it does not."""
    shape = recording.data.shape[1:]
    factor = max(1, round(columns / shape[1]))
    if any(stated and int(stated) // factor != size for stated, size in zip((rows, columns), shape, strict=True)):
        raise InputError(
            f"{description} describes images of {rows:g} x {columns:g}, but they have {shape[0]} x {shape[1]}: "
            "move that file away, and give the geometry by flags"
        )
    if factor > 1:
        recording.notes.append(f"the images are {factor} times smaller than described, and were taken as binned")
    return factor


def set_open_beam(recording: Recording, level: float) -> None:
    """These scanners store flat-corrected images, scaled so that air reads ``level``."""
    if level > 0:
        recording.flats = uniform_field(level, *recording.data.shape[1:])
