"""The layer that a flat sample fills, and the side from which the rays meet it."""

from dataclasses import dataclass

import numpy as np
from scipy.spatial.transform import Rotation

from lti.core.geometry import Geometry
from lti.core.scan import Scan
from lti.core.wedge import Wedge
from lti.region.growth import arc_middle, fills_every_view, path_growth
from lti.region.shadow import Shadow

_ALONG_AN_AXIS = 0.998
"""The cosine within which the middle of the missing directions is taken for an axis of the grid."""
_DARK_SIDES = 0.25
"""Of the strongest line integrals. Where the detector's sides read more, the sample reaches past them."""
_SHORT_SWEEP_DEG = 50
"""Over a shorter arc the path through a slab grows too little to show."""


@dataclass(frozen=True)
class Slab:
    """The points p with |p·normal − depth| ≤ thickness / 2, in the geometry's unit of length."""

    normal: tuple[float, ...]
    thickness: float
    depth: float = 0.0
    margin: float = 0.0
    """How far each face may be off. A region that cuts into the sample does far more harm than one too thick."""
    tilt_deg: float = 0.0
    """The angle of the view that faces it."""

    @classmethod
    def facing(
        cls, geometry: Geometry, tilt_deg: float, thickness: float, depth: float = 0, margin: float = 0
    ) -> "Slab":
        """Where the rays lie in no one plane, the slab faces their missing directions and has no tilt."""
        if not geometry.is_planar:
            normal = poor_direction(geometry)
            normal = normal.round() if np.abs(normal).max() > _ALONG_AN_AXIS else normal
            return cls(tuple(normal * np.sign(normal[np.abs(normal).argmax()])), thickness, depth, margin)
        turn = Rotation.from_rotvec(geometry.axis * (tilt_deg - geometry.sweep_deg[0]), degrees=True)
        return cls(
            tuple(turn.apply(np.cross(np.cross(geometry.axis, geometry.central_rays[0]), geometry.axis))),
            thickness,
            depth,
            margin,
            tilt_deg,
        )

    @property
    def reach(self) -> float:
        """From its middle to where it has surely ended."""
        return self.thickness / 2 + self.margin


def poor_direction(geometry: Geometry) -> np.ndarray:
    """The direction about which the missing normals gather: the middle of an arc, or the axis of a laminography."""
    wedge, axis = geometry.wedge, geometry.axis
    if not geometry.is_planar:
        is_one_turn = np.ptp(geometry.central_rays @ axis) < 0.1
        return axis if is_one_turn or not wedge.missing_share else wedge.missing_axis  # type: ignore[attr-defined]
    middle = Wedge.from_angles(geometry.sweep_deg).centre_deg
    return np.array(Slab.facing(geometry, middle, 0).normal)


def facing_angle(scan: Scan, shadow: Shadow) -> float | None:
    """A first guess of a slab's tilt, if the sample covers the detector as a slab would. Else None."""
    angles = scan.geometry.sweep_deg
    values, weights = scan.sinogram.numpy(), None if scan.weights is None else scan.weights.numpy()
    if not scan.geometry.is_planar:
        return upright_angle(scan.geometry) if shadow.fills_field else None
    if np.ptp(scan.geometry.path[1]) < _SHORT_SWEEP_DEG and shadow.fills_field:
        # A couch or an unsteady beam also darkens the detector's sides, but far less than the object does its middle.
        sides, strong = np.median(np.abs(values[..., [0, -1]])), np.quantile(np.abs(values), 0.75)
        return upright_angle(scan.geometry) if sides > _DARK_SIDES * strong else None
    if growth := path_growth(values, angles, weights):
        return growth.tilt_deg
    return arc_middle(angles) if fills_every_view(values, angles, weights) else None


def upright_angle(geometry: Geometry) -> float:
    """The multiple of 90° nearest the middle of the arc."""
    return 90.0 * round(Wedge.from_angles(geometry.sweep_deg).centre_deg / 90)
