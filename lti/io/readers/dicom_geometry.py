"""Where a Breast Projection X-Ray image's source and detector were, by DICOM PS3.3 C.8.31.6 and C.8.11.4.1.1.

The isocentre's axes have z upwards, and the source, the detector and the breast's support each turn about y. The volume
is fixed to the support.

The primary angles of the detector and the support are assumed to have the sense of the source's.
"""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from scipy.spatial.transform import Rotation

from lti.core.errors import InputError
from lti.io.readers.dicom import frame_group
from lti.io.readers.placement import set_vectors
from lti.io.recording import Recording

_PLACES, _DISTANCES = "IsocenterReferenceSystemSequence", "XRayGeometrySequence"
_FIELD, _PIXELS = "FieldOfViewSequence", "FramePixelDataPropertiesSequence"
_MOST_MEAN_SLANT_DEG = 30.0
_USUAL_THICKNESS_MM = 60.0


@dataclass
class Frame:
    path: Path
    header: Any
    index: int

    def get(self, group: str, name: str) -> Any:
        """From the frame's group of attributes, or else from the file's top level."""
        for place in (frame_group(self.header, self.index, group), self.header):
            if (value := place.get(name)) is not None and value != "":
                return value
        return None

    def numbers(self, group: str, name: str, default: Any = None) -> np.ndarray:
        if (value := self.get(group, name)) is None and default is None:
            raise InputError(f"{self.path} has no {name}, which places its views")
        if not np.isfinite(values := np.array(default if value is None else value, float)).all():
            raise InputError(f"{self.path} has a {name} that is not a number")
        return values

    def number(self, group: str, name: str, default: float | None = None) -> float:
        return float(self.numbers(group, name, default))


def place_views(recording: Recording, path: Path, frames: list[Frame]) -> None:
    if frames[0].get(_PLACES, "DetectorActiveAreaTLHCPosition") is None:
        # Positioner angles alone say neither what the source turned about, nor where the detector lay.
        recording.set_spacing(float(frames[0].numbers(_PIXELS, "ImagerPixelSpacing", (0, 0))[1]))
        recording.notes.append("the file does not place its source and detector: a fixed detector needs --vectors")
        return
    views = np.array([_view(frame) for frame in frames])
    sources, (_, centre, across, down) = views[:, 0], views.mean(0)
    rays, normal = (sources - centre).mean(0), np.cross(across, down)
    slant = min(abs(rays @ normal) / np.linalg.norm(normal), rays[2]) / np.linalg.norm(rays)
    if not slant > np.cos(np.deg2rad(_MOST_MEAN_SLANT_DEG)):
        raise InputError(f"by the angles in {path}, the source did not sweep over the detector and the support")
    if np.ptp(views[:, 2:], axis=0).max() > 1e-6:
        recording.notes.append("the detector turns between views, and its angle was taken to have the source's sign")

    # The origin lies over the detector's middle, half way to the top of the breast. The rows run along −y.
    middle = int(np.argmax(sources[:, 2]))
    height = _breast_top(frames[middle], sources[middle], centre[2], recording) - centre[2]
    views[:, :2] -= centre + np.array([0, 0, height / 2])
    turn = Rotation.from_euler("z", -np.pi / 2 - np.arctan2(down[1], down[0]))
    set_vectors(recording, turn.apply(views.reshape(-1, 3)).reshape(-1, 12))


def _pose(frame: Frame, part: str) -> tuple[Rotation, np.ndarray]:
    if frame.number(_PLACES, f"{part}IsocenterSecondaryAngle", 0):
        raise InputError(f"{frame.path} has a {part}IsocenterSecondaryAngle other than 0, which is not read")
    turn = Rotation.from_euler("y", frame.number(_PLACES, f"{part}IsocenterPrimaryAngle"), degrees=True)
    return turn, np.array([frame.number(_PLACES, f"{part}{axis}PositionToIsocenter") for axis in "XYZ"])


def _source_direction(frame: Frame) -> np.ndarray:
    """Each angle is that of the direction's shadow, on the XZ and on the YZ plane."""
    angles = np.deg2rad([frame.number(_PLACES, f"XRaySourceIsocenter{name}Angle") for name in ("Primary", "Secondary")])
    (sin_x, sin_y), (cos_x, cos_y) = np.sin(angles), np.cos(angles)
    direction = np.array([sin_x * cos_y, cos_x * sin_y, cos_x * cos_y])
    return direction / np.linalg.norm(direction)


def _view(frame: Frame) -> np.ndarray:
    """The source, the image's centre and its two steps, in the support's axes."""
    (detector, at), (support, base) = _pose(frame, "Detector"), _pose(frame, "BreastSupport")
    source = frame.number(_DISTANCES, "DistanceSourceToIsocenter") * _source_direction(frame)
    centre, across, down = detector.apply(_on_the_detector(frame))
    return support.inv().apply([source - base, centre + at - base, across, down])


def _on_the_detector(frame: Frame) -> np.ndarray:
    """The stored image is a part of the detector, turned clockwise and then mirrored. Pairs are (row, column)."""
    for name in ("PixelDataAreaOriginRelativeToFOV", "PixelDataAreaRotationAngleRelativeToFOV"):
        if frame.numbers(_PIXELS, name, 0).any():
            raise InputError(f"{frame.path} has a {name} other than 0, which is not read")
    turns, rest = divmod(frame.number(_FIELD, "FieldOfViewRotation", 0), 90)
    spacing, sizes = frame.numbers(_PIXELS, "ImagerPixelSpacing"), np.array([frame.header.Rows, frame.header.Columns])
    if rest or spacing.min() <= 0:
        raise InputError(f"{frame.path} has a FieldOfViewRotation or an ImagerPixelSpacing that DICOM does not allow")
    unturned = slice(None, None, -1 if turns % 2 else 1)
    binning = frame.numbers(_FIELD, "DetectorBinning", (1, 1))
    element = frame.numbers(_FIELD, "DetectorElementSpacing", spacing[unturned] / binning)
    first = frame.numbers(_FIELD, "FieldOfViewOrigin", (0, 0)) - frame.numbers(_FIELD, "DetectorActiveOrigin", (0, 0))
    across, down = frame.numbers(_PLACES, "DetectorActiveAreaOrientation").reshape(2, 3)
    # Positions are those of the centres of the detector's own elements, which a binned pixel joins.
    middle = (first - 0.5) * element + (sizes * spacing)[unturned] / 2
    centre = frame.numbers(_PLACES, "DetectorActiveAreaTLHCPosition") + middle @ np.array([down, across])
    for _ in range(int(turns) % 4):
        across, down = -down, across
    if frame.get(_FIELD, "FieldOfViewHorizontalFlip") == "YES":
        across = -across
    return np.array([centre, spacing[1] * across, spacing[0] * down])


def _breast_top(frame: Frame, source: np.ndarray, detector_z: float, recording: Recording) -> float:
    """Its z in the support's axes, whose origin need not be on the support's surface."""
    slope = _pose(frame, "BreastSupport")[0].inv().apply(_source_direction(frame))[2]
    distance = frame.number(_DISTANCES, "DistanceSourceToPatient", 0)
    surface = max(detector_z, source[2] - distance * slope) if distance > 0 else detector_z
    if (thickness := frame.number(_DISTANCES, "BodyPartThickness", 0)) <= 0:
        thickness = _USUAL_THICKNESS_MM
        recording.notes.append(f"the file has no Body Part Thickness, so it was taken as {thickness:g} mm: see --size")
    return surface + thickness
