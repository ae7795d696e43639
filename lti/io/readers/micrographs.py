"""A tilt series from an electron microscope's own files: one stack, or a folder with a file for each tilt."""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from lti.core.errors import InputError
from lti.io.angles import Angles
from lti.io.lazy import Array, reading, spooled
from lti.io.readers.image_series import frame_places
from lti.io.recording import PROJECTIONS, Recording

_STEADY_DEG = 0.05
"""A stage at rest reads the same tilt to within this."""


@dataclass
class Micrographs:
    """The images of one file."""

    path: Path
    images: Array
    """``[image, row, column]``, from the top row down."""
    angles_deg: np.ndarray | None
    pixel_mm: tuple[float, float] | None
    """Width and height."""
    voltage_kv: float | None
    rotation_deg: float = 0.0
    """Of the scan, where the file has it."""


def tilt_series(kind: str, path: Path, files: list[Micrographs]) -> Recording:
    first = files[0]
    for other in files[1:]:
        same_pixels = np.allclose(other.pixel_mm or 0, first.pixel_mm or 0, 1e-3, 0)
        if not same_pixels or other.images.shape[1:] != first.images.shape[1:]:
            raise InputError(f"{other.path} differs from {first.path.name} in its size or pixel size: move one out")
        if abs(other.rotation_deg - first.rotation_deg) > _STEADY_DEG:
            raise InputError(f"{other.path} was scanned at another rotation than {first.path.name}: move one out")
    notes = []
    if len(files) == 1:
        data, angles = first.images, first.angles_deg
    else:
        if stack := next((file for file in files if _is_swept(file.angles_deg)), None):
            raise InputError(f"{stack.path} is a tilt series of its own: give that file")
        is_fractioned = any(file.images.shape[0] > 1 for file in files)
        if is_fractioned and any(file.angles_deg is None for file in files):
            raise InputError(f"{path} holds several stacks: give one of them")
        notes += ["each file's frames were averaged, without aligning them"] * is_fractioned
        data = spooled(_views(files, is_fractioned))
        tilts = [file.angles_deg.mean() for file in files if file.angles_deg is not None]
        angles = np.array(tilts) if len(tilts) == len(files) else None
    recording = Recording(f"{kind} tilt series", data, usual_axes=PROJECTIONS, is_tilt_series=True, notes=notes)
    recording.flip(-2)  # A tilt series has row 0 at the bottom, as an MRC file has.
    recording.linked, recording.voltage_kv = [file.path for file in files], first.voltage_kv
    recording.places = frame_places(recording.linked, data.shape[0])
    if angles is not None and _is_swept(angles):
        recording.angles = Angles(angles, str(path), "deg")
    if first.pixel_mm:
        width, height = first.pixel_mm
        recording.set_spacing(width)
        if abs(height / width - 1) > 1e-3:
            recording.note_unapplied("ratio of a pixel's height to its width", height / width)
    return recording


def _is_swept(angles: np.ndarray | None) -> bool:
    return angles is not None and bool(np.ptp(angles) > _STEADY_DEG)


def _views(files: list[Micrographs], is_fractioned: bool) -> Iterator[np.ndarray]:
    for file in files:
        with reading(file.path):
            count = file.images.shape[0]
            frames = (file.images[frame] for frame in range(count))
            yield np.asarray(sum(f.astype(np.float32) for f in frames) / count) if is_fractioned else next(frames)
