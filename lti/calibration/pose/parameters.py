"""The pose of a scanner: named parameters that say how its true geometry departs from the stated one."""

import math
from collections.abc import Container, Iterable
from dataclasses import dataclass, field, replace

import numpy as np
from numpy.polynomial.legendre import legvander
from scipy.spatial.transform import Rotation

from lti.calibration.pose.views import Motion
from lti.core.equivalence import as_cone
from lti.core.geometry import FanBeam, Geometry
from lti.core.geometry3d import Geometry3D
from lti.core.vector_geometry import VectorGeometry

SHORT_SWEEP_DEG = 55
"""Over less, the object's detail hardly moves. Any pose is mimicked, and so is a pattern of the detector."""
_NARROW_ARC_DEG = 85
SIZES = {"offset": 1, "roll": 1, "tilt": 1, "row offset": 1, "drift": 6, "step": 1, "distance": 1, "angles": 9}
"""How many numbers each parameter has."""


@dataclass(frozen=True)
class Pose:
    """A parameter that ``changes`` lacks is as stated.

    The offsets and the drift are lengths on the detector. The roll and the tilt are in degrees, and so is the step, as
    the change of the last view's angle. The angles are those of a stage that turned unevenly, as a polynomial in time.
    The distance is the logarithm of a factor, at the same magnification.
    """

    changes: dict[str, np.ndarray] = field(default_factory=dict)
    is_reversed: bool = False
    """The angles count the other way."""

    def __getitem__(self, name: str) -> float:
        return float(self._of(name)[0])

    def plus(self, name: str, change: np.ndarray | float) -> "Pose":
        return replace(self, changes=self.changes | {name: self._of(name) + change})

    def only(self, names: Iterable[str]) -> "Pose":
        return replace(self, changes={name: self.changes[name] for name in names if name in self.changes})

    def without(self, names: Container[str]) -> "Pose":
        return self.only(name for name in self.changes if name not in names)

    def distance(self, other: "Pose", units: dict[str, float]) -> float:
        """The largest difference between two poses, in these units of each parameter."""
        names = self.changes | other.changes
        return max((np.abs(self._of(name) - other._of(name)).max() / units[name] for name in names), default=0.0)

    def towards(self, other: "Pose", share: float) -> "Pose":
        names = self.changes | other.changes
        changes = {name: self._of(name) + share * (other._of(name) - self._of(name)) for name in names}
        return other if share == 1 else replace(self, changes=changes)

    def _of(self, name: str) -> np.ndarray:
        return self.changes.get(name, np.zeros(SIZES[name]))

    def drift(self, times: np.ndarray) -> np.ndarray:
        """``[view, 2]``: how far the detector has moved along its rows and down its columns."""
        return drift_terms(times) @ self._of("drift").reshape(2, -1).T

    def turns(self, times: np.ndarray) -> np.ndarray:
        """What each view's angle lacks, in degrees."""
        return self["step"] * times + angle_terms(times) @ self._of("angles")

    def applied(self, geometry: Geometry, times: np.ndarray) -> Geometry:
        """``times`` place the views in the whole scan. A stack holds no roll and no drift, which ``motion`` gives."""
        if (turns := self.turns(times)).any() or self.is_reversed:
            geometry = geometry.at_angles((geometry.angles_deg + turns) * (-1) ** self.is_reversed)
        if self["offset"] or self["roll"]:
            geometry = geometry.shifted(self["offset"], self["roll"])
        if isinstance(geometry, FanBeam) and (factor := math.exp(self["distance"])) != 1:
            lengths = {name: factor * getattr(geometry, name) for name in ("source_origin", "source_detector")}
            return geometry.replace(**lengths)
        if isinstance(geometry, Geometry3D) and self.only(["tilt", "row offset", "distance", "drift"]).changes:
            vectors = VectorGeometry(self._vectors(geometry, times), geometry.detector_shape, geometry.beam)
            return as_cone(vectors) or vectors
        return geometry

    def motion(self, geometry: Geometry, times: np.ndarray) -> Motion:
        """What is left for a stack's views to undo, in bins along both axes."""
        shifts = -self.drift(times) / geometry.detector_spacing
        return Motion(0 * shifts) if geometry.couples_rows else Motion(shifts, -self["roll"])

    def _vectors(self, geometry: Geometry3D, times: np.ndarray) -> np.ndarray:
        sources, centres, across, down = geometry.frames
        for shifts, step in zip((self.drift(times) + np.array([0, self["row offset"]])).T, (across, down), strict=True):
            centres = centres + shifts[:, None] * step / np.linalg.norm(step, axis=1, keepdims=True)
        if growth := math.expm1(self["distance"]):
            sources, centres = sources * (1 + growth), centres - growth * (geometry.magnification - 1) * sources
        hinges = np.cross(geometry.central_rays, [0, 0, 1])
        hinges /= np.linalg.norm(hinges, axis=1, keepdims=True).clip(1e-9)
        tilt = Rotation.from_rotvec(self["tilt"] * hinges, degrees=True)
        return np.hstack([tilt.apply(part.copy()) for part in (sources, centres, across, down)])


STATED = Pose()


def drift_terms(times: np.ndarray) -> np.ndarray:
    """``[view, term]``. The constant is left to the offsets."""
    return legvander(times, SIZES["drift"] // 2)[:, 1:]


def angle_terms(times: np.ndarray) -> np.ndarray:
    """``[view, term]``. A constant would only turn the image."""
    return legvander(times, SIZES["angles"])[:, 1:]


def seen_share_of_an_offset(geometry: Geometry) -> float:
    """Moving the object undoes all of a detector offset but this share, in the outermost views."""
    return 1 - float(np.cos(np.deg2rad(np.clip(np.ptp(geometry.path[1]) / 2, 1, 90))))


def sure_bins(geometry: Geometry) -> float:
    """A centre is sure within a bin, or within half a percent of a wide detector."""
    return max(1.0, geometry.detector_count / 200)


def has_a_sense(geometry: Geometry) -> bool:
    """In a horizontal parallel beam the other sense of rotation only mirrors the image."""
    return bool(geometry.axis[2] == 1) and (math.isfinite(geometry.source_distance) or not geometry.is_planar)


def is_narrow(geometry: Geometry) -> bool:
    """On such an arc a volume absorbs most of any fault, and one fault passes for another."""
    return bool(np.ptp(geometry.path[1]) < _NARROW_ARC_DEG)


def is_short_sweep(geometry: Geometry) -> bool:
    """As in tomosynthesis, where nearly any pose is mimicked by moving or shearing the volume."""
    return geometry.couples_rows and bool(np.ptp(geometry.path[1]) < SHORT_SWEEP_DEG)


def view_times(geometry: Geometry) -> np.ndarray:
    """From −1 to 1 with the angle, which stands in for time. A full turn begins where its views were stored from."""
    angles = np.unwrap(geometry.sweep_deg, period=360)
    if (np.diff(angles) > 0).any() and (np.diff(angles) < 0).any():
        order, along = geometry.path
        angles = along[order.argsort()]
    return (angles - angles.min()) / max(np.ptp(angles), 1e-9) * 2 - 1
