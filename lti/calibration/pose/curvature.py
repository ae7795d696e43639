"""A detector on an arc about the source, as the flat one of as many pixels that the same rays would meet."""

import math
from typing import Any, NamedTuple

import numpy as np

from lti.calibration.wording import refusal
from lti.core.cone_beam import ConeBeam
from lti.core.geometry import FanBeam, Geometry

_WIDEST_DEG = 60
"""From the central ray. There a flat detector's pixels are a quarter as wide, as the source sees them."""


class Flattening(NamedTuple):
    """For a ``Resampler``. The rows of a cone lie on a cylinder, whose axis runs through the source."""

    curved: Any
    flat: Any

    @classmethod
    def of(cls, curved: Geometry) -> "Flattening":
        if not isinstance(curved, FanBeam | ConeBeam):
            raise refusal("curved without a source")
        half = (curved.detector_count - 1) / 2 * curved.detector_spacing
        ends = (curved.detector_offset + np.array([-half, half])) / curved.source_detector
        if (reach := math.degrees(np.abs(ends).max())) > _WIDEST_DEG:
            raise refusal("wide arc", reach, widest=_WIDEST_DEG)
        first, last = curved.source_detector * np.tan(ends)
        changes = {
            "detector_spacing": (last - first) / (curved.detector_count - 1),
            "detector_offset": (first + last) / 2,
        }
        if isinstance(curved, ConeBeam):
            changes["detector_row_spacing"] = curved.detector_row_spacing
        return cls(curved, curved.replace(**changes))

    def sources(self, rows: np.ndarray, shape: tuple[int, int], view: int) -> np.ndarray:
        """``[row, bin, 2]``: where these rows of the flat detector lie on the curved one, from its middle."""
        curved, flat = self
        x, y = np.meshgrid(np.arange(shape[1]) - (shape[1] - 1) / 2, rows - (shape[0] - 1) / 2)
        angles = np.arctan((x * flat.detector_spacing + flat.detector_offset) / flat.source_detector)
        x = (angles * curved.source_detector - curved.detector_offset) / curved.detector_spacing
        if isinstance(curved, ConeBeam):
            below = curved.detector_row_offset / curved.detector_row_spacing
            y = (y + below) * np.cos(angles) - below
        return np.stack([x, y], -1)
