"""NXtomo, as the NeXus standard defines it and as ESRF's tomoscan and nabu read it."""

import posixpath
from pathlib import Path

import h5py
import numpy as np

from lti.core.errors import InputError
from lti.io.angles import ANGLE_NAME, Angles, unit_named_in
from lti.io.readers.hdf5_fields import (
    angles_in,
    as_text,
    energy_in,
    existing,
    length_in,
    number_in,
    numbers_in,
    sibling,
    unit_of,
)
from lti.io.readers.hdf5_stacks import stack
from lti.io.recording import PROJECTIONS, Frames, Recording, millimetres, only_one

_PROJECTION, _FLAT, _DARK = 0, 1, 2
_ROWS, _COLUMNS = -2, -1
_LEAST_MAGNIFICATION = 1.02
# Less than this, in pixels, is an encoder's noise or a divergence that no image shows.
_LEAST_SHIFT = 0.1
_MOST_RISE_ROWS = 16
_UNAPPLIED = ("beam_center_x", "beam_center_y", "y_rotation_axis_pixel_position", "estimated_cor_from_motor")


def read_nxtomo(path: Path, file: h5py.File, names: list[str], keys: list[str]) -> Recording:
    name, key = _stack_and_key(path, file, keys)
    entry = name.split("/instrument/")[0] if "/instrument/" in name else posixpath.dirname(posixpath.dirname(name))
    # The stack may have been found by its link in NXdata, and the geometry is with the detector.
    beside = [posixpath.dirname(other) for other in keys if file.get(sibling(other, "data")) == file[name]]
    detector = next((group for group in beside if "instrument" in group.split("/")), f"{entry}/instrument/detector")
    key = _existing_key(file, f"{detector}/image_key_control", key)
    data = stack(path, file, name)
    if key.shape != data.shape[:1] or not (key == _PROJECTION).any():
        raise InputError(f"{path}: image_key must have an entry for each of {data.shape[0]} frames, and a projection")
    views, flats, darks = (np.flatnonzero(key == kind) for kind in (_PROJECTION, _FLAT, _DARK))

    recording = Recording(f"NXtomo, {name}", data, PROJECTIONS, projections=views)
    frame = _frame_of(file[entry or "/"])
    if flips := _flips(recording, file, detector, frame):
        recording.flip(*flips)
    recording.flats, recording.darks = (
        Frames(recording.data, PROJECTIONS, k) if len(k) else None for k in (flats, darks)
    )
    if angles := _frame_angles(file, [other for other in names if other.startswith(f"{entry}/".lstrip("/"))], len(key)):
        recording.angles = angles._replace(values=angles.values[views])
    sample_pixel = _set_beam(recording, file, entry, detector)
    _set_axis(recording, file, entry, detector, _COLUMNS in flips)
    _set_shifts(recording, file, f"{entry}/sample", frame, sample_pixel)
    return recording


def _stack_and_key(path: Path, file: h5py.File, keys: list[str]) -> tuple[str, np.ndarray]:
    # An NXdata group links to its detector's stack, and other devices may have an image_key too.
    stacks = {sibling(key, "data"): key for key in keys}
    found = {file[name].id: name for name in sorted(stacks, key=len) if getattr(file.get(name), "ndim", 0) == 3}
    for name in [] if found else sorted(stacks, key=lambda name: "detector" not in name and "imag" not in name):
        existing(file, name)
    name = only_one(list(found.values()), "stack of frames", path, "--dataset")
    return name, _existing_key(file, sibling(name, "image_key_control"), existing(file, stacks[name])[()])


def _existing_key(file: h5py.File, control: str, key: np.ndarray) -> np.ndarray:
    """``image_key_control`` marks alignment frames, which ``image_key`` calls projections."""
    return file[control][()] if control in file else key


def _frame_of(entry: h5py.Group) -> str:
    """The axes that run sideways, upwards and along the beam. ESRF's files before version 2 have their own."""
    system = as_text(entry.attrs.get("NeXus_Coordinate_System", ""))
    is_old = as_text(entry.attrs.get("version", "")).startswith("1.")
    return "yzx" if system.upper() == "ESRF" or (not system and is_old) else "xyz"


def _flips(recording: Recording, file: h5py.File, detector: str, frame: str) -> tuple[int, ...]:
    """A half turn of the detector about one axis reverses the two others."""
    reversed_by = dict(zip(frame, ({_ROWS}, {_COLUMNS}, {_ROWS, _COLUMNS}), strict=True))
    flips: set[int] = set()
    for name, step in file.get(f"{detector}/transformations", {}).items():
        value = number_in(file, f"{detector}/transformations/{name}")
        kind = as_text(step.attrs.get("transformation_type", "")) if value else ""
        if not value or kind not in ("rotation", "translation"):
            continue
        vector = np.abs(np.ravel(step.attrs.get("vector", (0, 0, 0))).astype(float))
        axis = "xyz"[int(vector.argmax())] if np.count_nonzero(vector) == 1 else None
        turn = (np.rad2deg(value) if unit_named_in(unit_of(step)) == "rad" else value) % 360
        if kind == "rotation" and axis and abs(turn - 180) < 1e-3:
            flips ^= reversed_by[axis]
        elif kind == "rotation" or axis != frame[2]:
            recording.note_unapplied(f"detector {kind} {name}", value)
    if f"{detector}/transformations" not in file:
        flips = {
            axis for axis, letter in ((_COLUMNS, "x"), (_ROWS, "y")) if number_in(file, f"{detector}/{letter}_flipped")
        }
    if flips:
        ways = " and ".join({_ROWS: "upside down", _COLUMNS: "left to right"}[axis] for axis in sorted(flips))
        recording.notes.append(f"the file says that the detector is flipped {ways}, and that was undone")
    return tuple(sorted(flips))


def _frame_angles(file: h5py.File, names: list[str], frames: int) -> Angles | None:
    """The standard's ``rotation_angle``, or else the one motor with an angle's name that moved in each frame."""
    for name in names:
        if posixpath.basename(name) == "rotation_angle":
            angles = angles_in(file, name)
            if len(angles.values) != frames:
                raise InputError(f"{name} has {len(angles.values)} angles for {frames} frames")
            return angles
    named = [name for name in names if ANGLE_NAME.search(posixpath.basename(name))]
    moved = {file[n].id: n for n in named if getattr(file.get(n), "shape", None) == (frames,) and np.ptp(file[n]) > 0}
    return angles_in(file, *moved.values()) if len(moved) == 1 else None


def _set_beam(recording: Recording, file: h5py.File, entry: str, detector: str) -> float | None:
    """Returns a pixel's width at the sample. The sample's own outranks the detector's, as it includes any optics."""
    source = abs(length_in(file, f"{entry}/instrument/source/distance") or 0)
    behind = length_in(file, f"{detector}/distance") or 0
    energies = (f"{entry}/{name}" for name in ("instrument/beam/incident_energy", "beam/incident_energy"))
    recording.energy_kev = energy_in(file, *energies, f"{entry}/instrument/monochromator/energy")
    recording.propagation_mm = abs(behind) or None
    magnification = (source + behind) / source if source else 1.0
    magnification = magnification if magnification > _LEAST_MAGNIFICATION else 1.0
    group, scale = (f"{entry}/sample", 1.0)
    if not length_in(file, f"{group}/x_pixel_size"):
        group, scale = detector, 1 / magnification
    width, height = (scale * abs(length_in(file, f"{group}/{axis}_pixel_size") or 0) for axis in "xy")
    if not width:
        if magnification > 1:
            recording.note_unapplied("source distance", flag="--detector-spacing and --source-origin")
        return None
    is_square = not height or abs(height / width - 1) < 1e-3
    # How far a ray at the field's edge strays from a parallel one, across the field.
    if magnification > 1 and (max(recording.data.shape[1:]) / 2) ** 2 * width / source > _LEAST_SHIFT:
        row_spacing = 0 if is_square else height * magnification
        recording.set_cone(source, source + behind, width * magnification, detector_row_spacing=row_spacing)
    else:
        recording.set_spacing(width)
        if not is_square:
            recording.note_unapplied("y_pixel_size in mm", height)
    return width


def _set_axis(recording: Recording, file: h5py.File, entry: str, detector: str, is_flipped: bool) -> None:
    position = number_in(file, f"{detector}/x_rotation_axis_pixel_position")
    # The standard counts from the first pixel. ESRF's converter writes a motor's rough distance from the middle.
    if position and (position < 0 or f"{entry}/bliss_original_files" in file):
        recording.note_unapplied("x_rotation_axis_pixel_position", position, "--center")
    elif position:
        offset = ((recording.data.shape[2] - 1) / 2 - position) * recording.geometry.get("detector_spacing", 1.0)
        recording.geometry["detector_offset"] = -offset if is_flipped else offset
    for name in _UNAPPLIED:
        if value := number_in(file, f"{detector}/{name}"):
            recording.note_unapplied(name, value)


def _set_shifts(recording: Recording, file: h5py.File, sample: str, frame: str, pixel_mm: float | None) -> None:
    """A translation that changes between the views. One that does not only moves the object, or the axis."""
    views, rows = recording.projections, recording.data.shape[1]
    assert views is not None
    shifts = np.zeros((len(views), 2))
    for axis, place in zip(frame, (1, 0, None), strict=True):
        name = f"{sample}/{axis}_translation"
        values = numbers_in(file, name)
        if values is None or len(values) != recording.data.shape[0] or not np.ptp(values := values[views]):
            continue
        scale = millimetres(1.0, unit_of(file[name]))
        if scale is None or pixel_mm is None:
            recording.note_unapplied(f"{axis}_translation, whose size in pixels is not known,", flag="--align")
        elif np.ptp(pixels := values * scale / pixel_mm) < _LEAST_SHIFT:
            continue
        elif place is not None:
            # A motor's zero is the beam's only if the motion passes through it.
            shifts[:, place] = pixels - (0 if pixels.min() <= 0 <= pixels.max() else np.median(pixels))
        elif recording.is_cone:
            recording.note_unapplied(f"{axis}_translation along the beam")
    if (rise := np.ptp(shifts[:, 0])) > max(rows / 2, _MOST_RISE_ROWS):
        raise InputError(f"the sample rises by {rise:.0f} rows of {rows} in this scan: helical scans are not read")
    if shifts.any():
        recording.shifts = shifts * (-1, 1)  # Rows count downwards.
