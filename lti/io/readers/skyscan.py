"""Bruker SkyScan folders. The sense of rotation is that of TIGRE's, ASTRA's and tomviz's readers."""

from pathlib import Path
from typing import Any

import numpy as np

from lti.core.errors import InputError
from lti.io.readers.image_series import named_series, visible_files
from lti.io.readers.scanner_folder import binning_of, numbered_images, projections, set_open_beam
from lti.io.readers.skyscan_log import PART, RECONSTRUCTION, SCAN, SLICE_NAME, SkyScanLog, read_log, whole_name
from lti.io.readers.skyscan_parts import Part, join_parts, part_heights
from lti.io.recording import Recording

_SENSES = {"": 1, "CC": 1, "CCW": 1, "CW": -1}
# NRecon takes a source that is further away than this as a parallel beam.
_FURTHEST_SOURCE_MM = 10_000


def read_skyscan(path: Path) -> Recording:
    """The log of an oversize scan stands for all its parts. Where it was lost, ``path`` may still be its name."""
    files = visible_files(path.parent)
    logs = {file.stem.lower(): file for file in files if file.suffix.lower() == ".log"}
    lost = [file for stem, file in logs.items() if whole_name(stem) == path.stem.lower() and not path.exists()]
    log = read_log(lost[0] if lost else path)
    names = log.part_names(files)
    if len(names) > 1 and not PART.fullmatch(path.stem):
        own_logs = [read_log(logs[name.lower()]) if name.lower() in logs else None for name in names]
        series = [named_series(files, [name], log.suffixes) for name in names]
        if heights := part_heights(log, names, own_logs):
            parts = [_part(own or log, images) for own, images in zip(own_logs, series, strict=True)]
            return _oversize_scan(log, names, parts, heights)
        recording = _single_scan(_part(own_logs[0] or log, series[0]))
        recording.notes.append(
            f"only {names[0]} was read of the {len(names)} connected scans, as the logs do not give their heights: "
            "give each part's own log to reconstruct it"
        )
        return recording
    recording = _single_scan(_part(log, _images(log, files, names)))
    if (count := max(len(names), _connected_scans(log))) > 1:
        whole = ": give the folder to join them" if len(names) > 1 else ", and the others are not in the folder"
        recording.notes.append(f"this is only one part of {count} connected scans{whole}")
    return recording


def _connected_scans(log: SkyScanLog) -> int:
    return int(log.settings.number(SCAN, "Number of connected scans", 1))


def _images(log: SkyScanLog, files: list[Path], part_names: list[str]) -> dict[int, Path]:
    images = log.images(files)
    if images and not log.are_sections(images):
        return images
    if part_names and not PART.fullmatch(log.path.stem):
        return named_series(files, part_names, log.suffixes)
    if images or log.is_of_slices:
        raise InputError(
            f"{log.path} describes reconstructed slices, and the projections are not beside it: give their folder"
        )
    return numbered_images(log.path.parent, log.prefix, log.path.stem, suffixes=log.suffixes, slices=SLICE_NAME)


def _part(log: SkyScanLog, images: dict[int, Path]) -> Part:
    settings, path = log.settings, log.path
    if (trajectory := settings.text(SCAN, "Scanning Trajectory")).upper() not in ("", "ROUND"):
        raise InputError(f"{path} describes a {trajectory[:20]!r} trajectory, and only round scans are read")
    if (sense := _SENSES.get(settings.text(SCAN, "Rotation Direction").upper())) is None:
        raise InputError(f"{path} has a Rotation Direction that is neither CC nor CW")
    # "Number of Files" may count a preview too, so the images' own numbers give the angles.
    count = max(max(images) + 1, min(int(settings.number(SCAN, "Number of Files", 0)), 10**6))
    if count > 10**6:
        raise InputError(f"the projections of {path} are numbered up to {max(images)}, which counts no views")
    return Part(log, images, sense * settings.number(SCAN, "Rotation Step (deg)") * np.arange(count))


def _single_scan(part: Part) -> Recording:
    log, recording = part.log, projections("SkyScan", part.log.path, part.images, part.angles_deg, first=0)
    beam = _beam(log, recording, _describe(recording, log))
    if "source_origin" in beam:
        recording.set_cone(**beam)
    else:
        recording.set_spacing(beam["detector_spacing"])
    if log.pixel_ratio != 1 and not recording.is_cone:
        recording.note_unapplied("camera's X/Y ratio", log.pixel_ratio, "--slice-spacing")
    elif log.pixel_ratio != 1:
        _note_ratio(recording, log)
    if shift := log.settings.number(RECONSTRUCTION, "Postalignment", 0):
        recording.note_unapplied("Postalignment", f"{shift:g} pixels", "--detector-offset, which takes mm")
    if roll := log.settings.number(SCAN, "Image Rotation", 0):
        recording.note_unapplied("Image Rotation", roll, "--detector-roll")
    return recording


def _oversize_scan(log: SkyScanLog, names: list[str], parts: list[Part], heights_mm: list[float]) -> Recording:
    starts = np.cumsum([0, *(len(part.angles_deg) for part in parts)]).tolist()
    images = {start + n: file for start, part in zip(starts, parts, strict=False) for n, file in part.images.items()}
    angles = np.concatenate([part.angles_deg for part in parts])
    recording = projections("SkyScan", log.path, images, angles, first=0)
    recording.linked += [part.log.path for part in parts]
    if len({_open_beam(part.log) for part in parts}) > 1:
        raise InputError(f"the parts of {log.path} differ in their Reference Intensity: give one part's log")
    binning = _describe(recording, parts[0].log)
    join_parts(recording, log, names, parts, heights_mm, [_beam(part.log, recording, binning) for part in parts])
    if (count := _connected_scans(log)) > len(parts):
        recording.notes.append(f"only {len(parts)} of the {count} connected scans are in the folder")
    if log.pixel_ratio != 1:
        _note_ratio(recording, log)
    if roll := log.settings.number(SCAN, "Image Rotation", 0):
        recording.note_unapplied("Image Rotation", roll)
    return recording


def _note_ratio(recording: Recording, log: SkyScanLog) -> None:
    recording.notes.append(f"by the camera's X/Y ratio, the pixels are {log.pixel_ratio:g} times as high as wide")


def _open_beam(log: SkyScanLog) -> float:
    is_corrected = log.settings.text(SCAN, "Flat Field Correction").upper() != "OFF"
    return log.settings.number(SCAN, "Reference Intensity", 0) * is_corrected


def _describe(recording: Recording, log: SkyScanLog) -> int:
    """Sets the open beam, and returns by how much the images were binned since the scan."""
    settings = log.settings
    if recording.data.dtype.itemsize > 1 or _open_beam(log) < 256:  # The level is of the camera's 16 bits.
        set_open_beam(recording, _open_beam(log))
    tables = [f"{name.lower()}_ts.csv" for name in (log.path.stem, log.prefix)]
    if any(file.name.lower() in tables for file in log.path.parent.iterdir()):
        recording.note_unapplied("table of thermal shifts", flag="--align")
    rows, columns = (settings.number(SCAN, f"Number of {key}", 0) for key in ("Rows", "Columns"))
    # The scanner joins the images of a camera's offset positions, and its log may give the width of one.
    positions = settings.number(SCAN, "Number Of Horizontal Offset Positions", 1)
    joined = positions * columns - (positions - 1) * settings.number(SCAN, "Horizontal Overlap (pixel)", 0)
    width = recording.data.shape[2] * max(1, round(rows / recording.data.shape[1]))
    return binning_of(recording, log.path, rows, joined if columns < width and positions > 1 else columns)


def _beam(log: SkyScanLog, recording: Recording, binning: int) -> dict[str, Any]:
    """As ``ConeBeam``'s keywords, without the distances for a parallel beam."""
    # This size is at the object, and includes the camera's binning, which "Camera Pixel Size" does not.
    voxel = log.settings.positive(SCAN, "Image Pixel Size (um)") / 1000
    source = log.settings.positive(SCAN, "Object to Source (mm)")
    detector = log.settings.number(SCAN, "Camera to Source (mm)", source)
    is_cone = source <= _FURTHEST_SOURCE_MM
    width, rows = voxel * detector / source if is_cone else voxel, recording.data.shape[1] * binning
    beam = {"detector_spacing": width * binning}
    if log.pixel_ratio != 1:
        beam["detector_row_spacing"] = width * binning * log.pixel_ratio
    if not is_cone:
        return beam
    # Lines count from the bottom, as NRecon's sections do. They are whole numbers, so half a line off is the middle.
    above_middle = log.settings.number(SCAN, "Optical Axis (line)", rows / 2) - (rows - 1) / 2
    row_offset = width * log.pixel_ratio * above_middle * (abs(above_middle) > 0.5)
    return beam | {"source_origin": source, "source_detector": detector, "detector_row_offset": row_offset}
