"""Waygate (GE phoenix) folders, described by the ``.pca`` and ``.pcp`` of datos|x. The signs are those of tomviz.

That fork of tomviz (katalystnord) checked CalibValue on one scan only, where it was under a pixel.
"""

from pathlib import Path

import numpy as np

from lti.core.errors import InputError
from lti.io.readers.scanner_folder import binning_of, numbered_images, projections, set_open_beam
from lti.io.recording import Recording
from lti.io.settings import Settings, read_settings
from lti.io.stack_names import siblings
from lti.io.text import decimal, plain, read_lines

# The vendor publishes no signs for these, and the data determine them.
_UNAPPLIED = {"DetectorRot": "--detector-roll", "Tilt": "--axis-tilt"}
_NO_CIRCLE = {
    ("Helixscan", "Active"): "a helical scan",
    ("Trajectory", "Active"): "a trajectory that is no circle",
    ("CT", "NoRotation"): "a scan without rotation",
}


def read_waygate(path: Path) -> Recording:
    settings = read_settings(path)
    source, detector = settings.positive("Geometry", "FOD"), settings.positive("Geometry", "FDD")
    for (section, key), kind in _NO_CIRCLE.items():
        if settings.number(section, key, 0):
            raise InputError(f"{path} describes {kind} ([{section}] {key}), and only circular scans are read")
    recording = _views(settings)
    set_open_beam(recording, settings.number("Image", "FreeRay", 0))

    binning = binning_of(recording, path, *(settings.number("Image", f"Dim{axis}", 0) for axis in "YX"))
    # The voxel includes the detector's and the software's binning, which the detector's own pixel size does not.
    width, height = (
        settings.number("Geometry", f"VoxelSize{axis}", 0) * detector / source
        or settings.number("Detector", f"Pixelsize{axis}", 0) * 2 ** settings.number("Detector", "Binning", 0)
        for axis in "XY"
    )
    width = width or settings.positive("Detector", "PixelsizeX")
    if bool(settings.text("Geometry", "VoxelSizeX")) != bool(settings.text("Geometry", "VoxelSizeY")) or not height:
        height = width
    middles = [(size * binning - 1) / 2 for size in recording.data.shape[1:]]
    down, right = (
        middle - settings.number("Geometry", key, middle) for middle, key in zip(middles, ("cy", "cx"), strict=True)
    )
    correction = settings.number("Geometry", "CalibValue", 0)
    recording.set_cone(
        source,
        detector,
        width * binning,
        detector_row_spacing=0 if height == width else height * binning,
        detector_offset=(right - correction) * width,
        detector_row_offset=down * height,
    )
    if correction:
        recording.notes.append(f"the axis was moved by the file's CalibValue = {correction:g} pixels")
    for key, flag in _UNAPPLIED.items():
        if value := settings.number("Geometry", key, 0):
            recording.note_unapplied(key, value, flag)
    if value := settings.number("Image", "Rotation", 0):
        recording.note_unapplied("image Rotation", value)
    if settings.number("Multiscan", "Active", 0):
        recording.notes.append("this is only one part of a multiscan, and the parts at other heights are not joined")
    return recording


def _views(settings: Settings) -> Recording:
    path, notes = settings.path, list[str]()
    if (steps := int(settings.positive("CT", "NumberImages"))) > 10**6 or not steps:
        raise InputError(f"{path} has NumberImages = {steps}")
    images = numbered_images(path.parent, path.stem, f"{path.stem}_")
    sector = settings.number("CT", "RotationSector")
    # The scanner takes one more image, at the end of the sector. After a full turn it repeats the first.
    count = steps + (abs(sector) != 360 and len(images) > steps)
    angles, source, first = sector / steps * np.arange(count), path, min(1, *images)
    for table in siblings(path, [f"{path.stem}.pcp"]):
        try:
            numbers = [number for number in images if number - first < count]
            positions, notes = _stage_positions(table, numbers)
            angles[np.array(numbers) - first], source = positions, table
        except InputError as error:
            notes = [f"the angles are the planned steps, as {error}"]
    recording = projections("Waygate", path, images, angles, first=1)
    assert recording.angles
    recording.angles = recording.angles._replace(source=str(source))
    recording.notes += notes
    recording.linked.append(source)
    return recording


def _stage_positions(path: Path, numbers: list[int]) -> tuple[np.ndarray, list[str]]:
    """The angle of each of these images, from the table that the scanner keeps, and notes on its other columns."""
    names: list[str] = []
    rows: dict[int, dict[str, str]] = {}
    mark = "\t"
    for line in (plain(line).lower() for line in read_lines(path)):
        is_heading = "imgnr" in line and "rotpos" in line
        mark = next((m for m in "\t;,|" if m in line), " ") if is_heading else mark
        fields = [field.strip(' "') for field in (line.split() if mark == " " else line.split(mark))]
        if is_heading:
            names = fields
        elif (row := dict(zip(names, fields, strict=False))).get("imgnr", "").isdecimal():
            rows[int(row["imgnr"])] = row  # An image that was taken again has a later line.

    def column(name: str, default: str = "") -> np.ndarray:
        return np.array([decimal(rows[number].get(name, default)) for number in numbers])

    try:
        angles, corrections, is_used = column("rotpos"), column("cvalue", "0"), column("use", "1")
    except (KeyError, ValueError):
        raise InputError(f"{path.name} does not give the RotPos of every image") from None
    if not numbers or not np.isfinite(angles).all() or not np.ptp(angles):
        raise InputError(f"the RotPos in {path.name} describes no rotation")
    notes = [f"the CValue of each image in {path.name} is not applied: see --align"] * bool(np.ptp(corrections))
    if unused := int((is_used == 0).sum()):
        notes.append(f"{unused} images have Use = 0 in {path.name}, and were read too: move them out to omit them")
    return np.unwrap(angles, period=360), notes
