"""The geometry of a file that places the source and the detector in space."""

import math

import numpy as np

from lti.core.cone_beam import ConeBeam
from lti.core.geometry3d import circular_frames
from lti.io.angles import Angles
from lti.io.recording import Recording

_NEGLIGIBLE_PIXELS = 0.05
_ROUNDING = 1e-9


def set_vectors(recording: Recording, vectors: np.ndarray, beam: str = "cone") -> None:
    """``vectors`` are ``[view, 12]``, in millimetres."""
    recording.geometry, recording.unit = {"geometry": beam, "vectors": vectors}, "mm"


def set_orbit(recording: Recording, vectors: np.ndarray, source: str) -> None:
    """As a circular cone beam where that is exact, since flags can change one, and calibration knows more of it."""
    views = vectors.reshape(-1, 4, 3)
    rows, columns = recording.data.shape[1:]
    position, centre, across, down = views[0]
    source_origin, width, height = (float(np.linalg.norm(vector)) for vector in (position, across, down))
    angles = np.rad2deg(np.unwrap(np.arctan2(views[:, 0, 0], -views[:, 0, 1]))).round(9)
    tilt = math.degrees(math.atan2(-position[2], math.hypot(*position[:2])))
    central, level, upright = (axes[0] for axes in circular_frames(angles[:1], tilt))
    numbers = {
        "detector_offset": (centre - position) @ across / width,
        "detector_row_offset": (centre - position) @ down / height,
        "detector_roll": math.degrees(math.atan2(across @ upright, across @ level)),
        "axis_tilt": tilt,
    }
    numbers = {name: float(value) * (abs(value) > _ROUNDING) for name, value in numbers.items()}
    source_detector = float((centre - position) @ central)
    if 0 < source_origin <= source_detector and abs(tilt) < 89 and abs(numbers["detector_roll"]) < 45:
        offset, row_offset, roll, tilt = numbers.values()
        cone = ConeBeam(
            angles,
            (rows, columns),
            width,
            source_origin=source_origin,
            source_detector=source_detector,
            detector_offset=offset,
            detector_row_offset=row_offset,
            detector_roll_deg=roll,
            axis_tilt_deg=tilt,
            detector_row_spacing=height,
        )
        # How far each vector's error can move a shadow on the detector.
        levers = np.array([source_detector / source_origin, 1, columns / 2, rows / 2])
        errors = np.linalg.norm(cone.vectors.reshape(-1, 4, 3) - views, axis=2) @ levers
        if errors.max() < _NEGLIGIBLE_PIXELS * min(width, height):
            row_spacing = 0 if math.isclose(width, height) else height
            recording.set_cone(source_origin, source_detector, width, detector_row_spacing=row_spacing, **numbers)
            recording.angles = Angles(angles, source, "deg")
            return
    set_vectors(recording, vectors)
