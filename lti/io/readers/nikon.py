"""Nikon (X-Tek) folders, with the signs of the Core Imaging Library's NikonDataReader.

The images are stored as seen from behind the detector. Mirrored, they have this package's axes, and Nikon's angles
are then its angles.
"""

import math
import re
from pathlib import Path, PureWindowsPath

import numpy as np

from lti.core.errors import InputError
from lti.io.angles import numbered_angles
from lti.io.readers.descriptions import NIKON as _MAIN
from lti.io.readers.descriptions import nikon_prefixes
from lti.io.readers.scanner_folder import binning_of, numbered_images, projections, set_open_beam
from lti.io.recording import Recording, millimetres
from lti.io.settings import Settings, read_settings


def read_nikon(path: Path) -> Recording:
    settings = read_settings(path)
    if any("helical" in section for section in settings.sections):
        raise InputError(f"{path} describes a helical scan, and those are not read")
    if (unit := millimetres(1.0, settings.text(_MAIN, "Units") or "mm")) is None:
        raise InputError(f"{path} has lengths in {settings.text(_MAIN, 'Units')[:20]!r}, which is no known unit")

    def length(key: str) -> float:
        return unit * settings.number(_MAIN, key, 0)

    source, detector, width = (
        unit * settings.positive(_MAIN, key) for key in ("SrcToObject", "SrcToDetector", "DetectorPixelSizeX")
    )
    images = _images(settings)
    angles, source_of_angles, notes = _angles(settings, settings.text(_MAIN, "Name"), len(images))
    recording = projections("Nikon", path, images, angles, first=1)
    assert recording.angles
    recording.angles = recording.angles._replace(source=str(source_of_angles))
    recording.flip(-1)
    recording.notes += [*notes, "Nikon's images are seen from behind the detector, so they were mirrored"]
    set_open_beam(recording, settings.number(_MAIN, "WhiteLevel", 0))

    binning = binning_of(recording, path, *(settings.number(_MAIN, f"DetectorPixels{axis}", 0) for axis in "YX"))
    height = length("DetectorPixelSizeY") or width
    # Older files place the axis by its shadow on the detector's top and bottom edge, and newer ones at the object.
    top, bottom = length("CentreOfRotationTop"), length("CentreOfRotationBottom")
    axis = length("ObjectOffsetX") * detector / source or (top + bottom) / 2
    lean = math.degrees(math.atan2(top - bottom, recording.data.shape[1] * binning * height))
    recording.set_cone(
        source,
        detector,
        width * binning,
        detector_row_spacing=0 if height == width else height * binning,
        detector_offset=axis - length("DetectorOffsetX"),
        detector_row_offset=-length("DetectorOffsetY"),
        detector_roll=-settings.number(_MAIN, "ObjectRoll", 0) or lean,
        axis_tilt=settings.number(_MAIN, "ObjectTilt", 0),
    )
    for key in ("ObjectOffsetY", "OffsetX", "OffsetY", "OffsetZ"):
        if value := settings.number(_MAIN, key, 0):
            recording.note_unapplied(key, value)
    return recording


def _images(settings: Settings) -> dict[int, Path]:
    path, prefixes = settings.path, nikon_prefixes(settings)
    folder = path.parent.joinpath(*PureWindowsPath(settings.text(_MAIN, "InputFolderName")).parts)
    # A reconstruction's file is named after its slices, which may lie beside it.
    output = settings.text(_MAIN, "OutputName")
    slices = re.compile(rf"{re.escape(output)}\D?\d+", re.IGNORECASE) if output else None
    prefixes += [f"{path.stem}_"] * (not prefixes or path.stem.lower() != output.lower())
    return numbered_images(folder if folder.is_dir() else path.parent, *prefixes, slices=slices)


def _angles(settings: Settings, name: str, images: int) -> tuple[np.ndarray, Path, list[str]]:
    """The stage's own readings where they are there for every view, else the planned steps."""
    count = int(settings.number(_MAIN, "Projections", images))
    initial, notes = settings.number(_MAIN, "InitialAngle", 0), list[str]()
    if not 0 < count <= 10**6:
        raise InputError(f"{settings.path} has Projections = {count}")
    files = {file.name.lower(): file for file in settings.path.parent.iterdir()}
    stems = (name.lower(), settings.path.stem.lower(), "")
    lists = [files[stem + end] for end in ("_ctdata.txt", ".ang") for stem in stems if stem + end in files]
    lists = (
        lists or [file for key, file in files.items() if key.endswith(("_ctdata.txt", ".ang")) and key[0] != "."][:1]
    )
    if settings.text("CTPro", "AngleFile_Use").lower() != "false":
        for file in dict.fromkeys(lists):
            if len(angles := numbered_angles(file)) in (count, count + 1):
                # The scanner counts from its first view, wherever that is. Other lists start at the initial angle.
                from_zero, from_initial = (abs((angles[0] - start + 180) % 360 - 180) for start in (0, initial))
                return np.array(angles[:count]) + initial * (from_zero < from_initial), file, notes
            notes.append(f"did not use {file.name}, which has {len(angles)} angles for {count} views")
    step = settings.number(_MAIN, "AngularStep")
    return initial + step * np.arange(count), settings.path, notes
