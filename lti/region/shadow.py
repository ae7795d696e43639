"""How far an object reaches, as its shadow tells."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.ndimage import uniform_filter1d

from lti.core.equivalence import level_rows
from lti.core.geometry import Geometry
from lti.core.scan import Scan
from lti.core.wedge import Wedge, covered_arcs
from lti.problem.levels import estimate_levels, weighted_rays

_SAMPLE_SHAPE = (32, 48, 96)
"""The most rows, views and columns. An outline needs no more."""
_SHADOW = 0.03
"""Of the largest line integral, above the air: low enough for a couch or a holder."""
_RAISED_AIR = 0.1
"""Air reads at most this share of the largest line integral."""
_CUT_SHARE = 0.03
"""Of the rays at the detector's sides. If more are in shadow, the object leaves the field."""
_FILLED_SHARE = 0.5
"""If more than these are, it fills the field."""
_BEYOND_DETECTOR = 1.5
"""The radius of an object that leaves the field, over that of the field."""
_DISPLACED = 0.1
"""Of the detector's width."""


@dataclass(frozen=True)
class Shadow:
    """Some rays of a scan, [row, view, column]. ``points`` are where they pass closest to the rotation axis."""

    geometry: Geometry
    is_dark: np.ndarray
    points: np.ndarray
    directions: np.ndarray

    @classmethod
    def of(cls, scan: Scan) -> "Shadow":
        counts, levels = scan.sinogram.shape, estimate_levels(scan)
        views, columns = (
            np.unique(np.linspace(0, counts[k] - 1, _SAMPLE_SHAPE[k]).round().astype(int)) for k in (1, 2)
        )
        step, width = -(-counts[0] // _SAMPLE_SHAPE[0]), max(3, counts[2] // _SAMPLE_SHAPE[2])
        some, axis = scan.rows(slice((step - 1) // 2, None, step)).views(views), scan.geometry.axis
        values = np.abs(uniform_filter1d(weighted_rays(some, levels.ray_weight)[0].numpy(), width))[..., columns]
        peak, air = np.quantile(values, 0.999), np.quantile(values, 0.1)
        least = (air if air < _RAISED_AIR * peak else 0) + _SHADOW * peak + 3 * levels.noise / width**0.5
        pixels, directions = (np.broadcast_to(v[:, :, columns], (*values.shape, 3)) for v in some.geometry.all_rays())
        level = directions - (directions @ axis)[..., None] * axis
        along = (pixels * level).sum(-1) / (level**2).sum(-1).clip(1e-9)
        geometry = scan.geometry.rows(slice((step - 1) // 2, None, step))
        return cls(geometry, values > min(least, 0.5 * peak), pixels - along[..., None] * directions, directions)

    @property
    def distances(self) -> np.ndarray:
        """Of the rays from the axis."""
        return np.linalg.norm(np.cross(self.points, self.geometry.axis), axis=-1)

    @property
    def radius(self) -> float:
        """Of a cylinder about the axis that holds the object. A few stray rays in shadow do not count."""
        dark = self.distances[self.is_dark]
        if self.leaves_field:
            return _BEYOND_DETECTOR * float(self.distances.max())
        return float(np.quantile(dark, 0.9995)) if dark.size else 0.0

    @property
    def leaves_field(self) -> bool:
        return self._dark_share_at_sides > _CUT_SHARE

    @property
    def fills_field(self) -> bool:
        return self._dark_share_at_sides > _FILLED_SHARE

    @property
    def _dark_share_at_sides(self) -> float:
        """In the rows that hold any shadow. In a half acquisition the object crosses the near side by design."""
        sides = self.is_dark[self.is_dark.any((1, 2))][..., [0, -1]]
        if is_half_acquisition(self.geometry):
            sides = sides[..., self.distances[..., [0, -1]].mean((0, 1)).argmax()]
        return float(sides.mean()) if sides.size else 0.0


def over_the_whole_field(wedge: Wedge, scan: Scan) -> Wedge:
    """Beyond the near end of an offset detector, a point is seen from one side only."""
    plane = level_rows(scan.geometry, len(scan.sinogram))
    if plane is None or not is_displaced(plane.geometry) or is_half_acquisition(plane.geometry):
        return wedge
    (normals, distances), shadow, missing = plane.geometry.lines(), Shadow.of(scan), []
    radius = min(shadow.distances[shadow.is_dark].max(initial=0), 0.95 * np.abs(distances).max())
    for place in np.deg2rad(np.arange(0, 360, 10)):
        beside = radius * np.cos(normals - place) - distances
        seen = np.flatnonzero(beside[:, 0] * beside[:, -1] <= 0)
        directions = np.rad2deg(normals[seen, np.abs(beside[seen]).argmin(1)])
        missing.append(Wedge.from_angles(directions).missing_deg if len(seen) else 180.0)
    is_fewer = radius > np.abs(distances[[0, -1]]).min() and max(missing) > wedge.missing_deg + 1
    return replace(wedge, outer_missing_deg=max(missing)) if is_fewer else wedge


def is_displaced(geometry: Geometry) -> bool:
    return abs(geometry.detector_offset) > _DISPLACED * geometry.detector_count * geometry.detector_spacing


def is_half_acquisition(geometry: Geometry) -> bool:
    """A full turn with the axis towards one end of the detector, which sweeps a field up to twice its width."""
    return is_displaced(geometry) and sum(last - first for first, last in covered_arcs(geometry.angles_deg, 360)) > 300
