"""A folder of Zeiss Xradia ``.xrm`` files, each with one image and its angle, laid out and signed as in a ``.txrm``."""

import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from lti.core.errors import InputError
from lti.io.angles import Angles
from lti.io.lazy import spooled
from lti.io.readers.image_series import frame_places
from lti.io.readers.images import files_in
from lti.io.readers.zeiss import opened
from lti.io.recording import DARK_NAME, FLAT_NAME, PROJECTIONS, Frames, Recording

_REFERENCE_NAME = re.compile(r"(?<![a-z])(ref|reference|blank)(?![a-z])", re.IGNORECASE)
_CONSTANT = ("PixelSize", "StoRADistance", "DtoRADistance")
_POSITIONS = ("XPosition", "YPosition", "ZPosition")
_STEADY_DEG = 0.01


def read_xrm_folder(folder: Path) -> Recording:
    files = files_in(folder, (".xrm",))
    # A word that all the names have is the sample's.
    darks, flats, references = (
        named if len(named := [file for file in files if name.search(file.stem)]) < len(files) else []
        for name in (DARK_NAME, FLAT_NAME, _REFERENCE_NAME)
    )
    flats = [file for file in files if file in {*flats, *references} - {*darks}]
    if not (views := [file for file in files if file not in {*darks, *flats}]):
        raise InputError(f"{folder} holds only flat and dark fields")
    readings: list[dict[str, float]] = []
    kind = f"Zeiss, {views[0].name} to {views[-1].name}"
    recording = Recording(kind, spooled(_images(views, readings)), PROJECTIONS, values="counts", flips=(-2,))
    series = {name: np.array([reading[name] for reading in readings]) for name in readings[0]}
    _check_for_one_scan(folder, series)
    recording.angles, recording.linked = Angles(-series["Angles"], f"{folder}, negated", "deg"), files
    recording.places = frame_places(views, len(views), darks + flats)
    with opened(views[0]) as first:
        first.set_geometry(recording)
        recording.flats = first.references()
        is_divided = first.is_divided
    if flats and not is_divided:
        recording.flats = Frames(spooled(_images(flats, [])), PROJECTIONS)
    if darks and not is_divided:
        recording.darks = Frames(spooled(_images(darks, [])), PROJECTIONS)
    if series["X-Shifts"].any() or series["Y-Shifts"].any():
        recording.shifts = np.stack([series["Y-Shifts"], -series["X-Shifts"]], 1)
    if (travel := max(np.ptp(series[name]) for name in _POSITIONS)) > series["PixelSize"][0]:
        recording.note_unapplied("travel of the sample's stage, in µm,", float(travel), "--align")
    return recording


def _images(files: list[Path], readings: list[dict[str, float]]) -> Iterator[np.ndarray]:
    """Appends each file's readings, so that it is opened only once."""
    for path in files:
        with opened(path) as file:
            if file.first("ImageInfo/NoOfImages", "<u4") > 1:
                raise InputError(f"{path} holds several images, and each file of a folder holds one")
            names = [f"ImageInfo/{name}" for name in ("Angles", "Energy", *_CONSTANT, *_POSITIONS)]
            names += ["Alignment/X-Shifts", "Alignment/Y-Shifts"]
            readings.append({name.partition("/")[2]: file.first(name) for name in names})
            yield file.image("ImageData1/Image1", "ImageInfo/DataType")


def _check_for_one_scan(folder: Path, series: dict[str, np.ndarray]) -> None:
    distinct = 1 + np.count_nonzero(np.diff(np.sort(series["Angles"])) > _STEADY_DEG)
    if distinct == 1 < len(series["Angles"]):
        raise InputError(f"the images in {folder} all have one angle: a mosaic or a translation scan is not read")
    if 2 * distinct <= len(series["Angles"]) and np.ptp(series["Energy"]) > 1e-4 * series["Energy"].max():
        raise InputError(f"{folder} holds scans at several energies: give each a folder of its own")
    for name in _CONSTANT:
        if not np.allclose(series[name], series[name][0], rtol=1e-3, atol=0):
            raise InputError(f"the images in {folder} differ in their {name}: give each scan a folder of its own")
