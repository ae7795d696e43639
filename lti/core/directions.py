"""Which edge directions a 3D scan measures."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike
from scipy.sparse.csgraph import connected_components

from lti.core.wedge import Wedge, longest_step_deg

_SPHERE_SAMPLES = 4000
_SAME_DIRECTION = 2e-3
"""Rays are rounded to this many radians, which bounds the work for scans of thousands of views."""


@dataclass(frozen=True)
class Directions(Wedge):
    """The edge normals that a 3D scan measures at the origin: those perpendicular to a ray, or to one between two.

    As a ``Wedge``, it holds the measured normals that lie within a slice.

    Parameters
    ----------
    arcs : tuple of (float, float)
        As for ``Wedge``. Use ``Directions.from_rays``, or a 3D geometry's ``wedge``.
    rays : tuple of (float, float, float)
        Unit vectors (x, y, z): in each view, the direction of the ray through the origin.
    outer_missing_deg : float
        As for ``Wedge``.

    Examples
    --------
    >>> import lti
    >>> tilted = lti.ConeBeam(range(0, 360, 4), (8, 8), source_origin=50, source_detector=90, axis_tilt_deg=30)
    >>> tilted.wedge.describe()
    'a cone of 30° about z is missing (13% of all directions)'
    >>> tilted.wedge.contains_normals([[1, 0, 0], [0, 0, 1]]).tolist()
    [True, False]
    """

    rays: tuple[tuple[float, ...], ...] = field(default=(), repr=False)

    @classmethod
    def from_rays(cls, rays: ArrayLike) -> "Directions":
        """From the rays' directions [view, 3], of any length."""
        units = np.array(rays, dtype=float)
        units /= np.linalg.norm(units, axis=1, keepdims=True)
        arcs = Wedge.from_angles(np.rad2deg(np.arctan2(-units[:, 0], units[:, 1]))).arcs
        return cls(arcs, tuple(map(tuple, units.tolist())))

    def contains_normals(self, normals: ArrayLike) -> np.ndarray:
        """For normals [..., 3] as (x, y, z), whether a path of the rays crosses the plane perpendicular to each."""
        vectors = np.asarray(normals, dtype=float)
        heights = (vectors @ path.T for path in self._paths)
        return np.any([(height.min(-1) <= 1e-9) & (height.max(-1) >= -1e-9) for height in heights], axis=0)

    @property
    def missing_share(self) -> float:
        """The part of the sphere of normals that is not measured, from 0 to 1."""
        return len(self._missing) / _SPHERE_SAMPLES

    @property
    def missing_axis(self) -> np.ndarray:
        """The unit vector (x, y, z) about which the missing normals gather: the direction of poor resolution."""
        axis = np.linalg.eigh(self._missing.T @ self._missing)[1][:, -1]
        return axis * np.sign(axis[np.abs(axis).argmax()])

    @property
    def is_upright(self) -> bool:
        """Whether the rays lie within 3° of the slices, so that ``arcs`` say all."""
        return bool(np.abs(np.array(self.rays)[:, 2]).max() < 0.05)

    @cached_property
    def measured_deg(self) -> float:
        """The arc of an upright scan that measures as large a part of the sphere."""
        return super().measured_deg if self.is_upright else 180 * (1 - self.missing_share)

    def describe(self) -> str:
        if self.is_upright or not self.missing_share:
            return super().describe()
        axis, share = self.missing_axis, f"{self.missing_share:.0%} of all directions"
        name = "xyz"[axis.argmax()] if axis.max() > 0.99 else "({:.2f}, {:.2f}, {:.2f})".format(*axis)
        elevations = np.rad2deg(np.arcsin(np.abs(np.array(self.rays) @ axis).clip(0, 1)))
        if np.ptp(elevations) < 2 and abs(1 - np.cos(np.deg2rad(elevations.mean())) - self.missing_share) < 0.02:
            return f"a cone of {elevations.mean():.0f}° about {name} is missing ({share})"
        return f"{share} are missing, around {name}"

    @cached_property
    def _missing(self) -> np.ndarray:
        """The unmeasured points of a Fibonacci lattice on the upper half of the sphere."""
        index = np.arange(_SPHERE_SAMPLES)
        z, turn = (index + 0.5) / _SPHERE_SAMPLES, index * np.pi * (3 - 5**0.5)
        normals = np.stack([np.sqrt(1 - z**2) * np.cos(turn), np.sqrt(1 - z**2) * np.sin(turn), z], -1)
        return normals[~self.contains_normals(normals)]

    @cached_property
    def _paths(self) -> list[np.ndarray]:
        """The rays and their opposites, in groups that no gap divides."""
        rays = np.array(self.rays)
        rays = np.concatenate([rays, -rays])
        rays = rays[np.unique(np.round(rays / _SAME_DIRECTION).astype(int), axis=0, return_index=True)[1]]
        cosines = rays.astype(np.float32) @ rays.astype(np.float32).T
        np.fill_diagonal(cosines, -1)
        usual_step = np.rad2deg(np.arccos(np.median(cosines.max(1)).clip(-1, 1)))
        count, labels = connected_components(cosines >= np.cos(np.deg2rad(longest_step_deg(usual_step) + 1e-3)))
        return [rays[labels == label] for label in range(count)]
