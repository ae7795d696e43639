"""The circles that the rays of a 3D scan turn on. Filters run along them, and weights count their views."""

from typing import NamedTuple

import numpy as np

from lti.core.geometry3d import Geometry3D

_OFF_CIRCLE = np.deg2rad(2.5)
"""The root mean square by which the rays of one orbit may stray from it."""
_LEAST_VIEWS = 4


class Orbit(NamedTuple):
    views: np.ndarray
    axis: np.ndarray
    """A unit vector (x, y, z)."""
    angles_deg: np.ndarray
    """Of each view about ``axis``, right-handed."""
    is_circular: bool


def orbits_of(geometry: Geometry3D) -> list[Orbit]:
    """One for a circular scan or a sweep, and two for a dual-axis series. Any other path gets its nearest circle."""
    rays, views = geometry.central_rays, np.arange(geometry.shape[1])
    whole = _orbit(geometry, views)
    if whole.is_circular or len(views) < 2 * _LEAST_VIEWS:
        return [whole]
    moments = np.cumsum(rays[:, :, None] * rays[:, None], 0)
    strays = np.linalg.eigvalsh(moments)[:, 0] + np.linalg.eigvalsh(moments[-1] - moments)[:, 0]
    cut = _LEAST_VIEWS + int(strays[_LEAST_VIEWS - 1 : -_LEAST_VIEWS].argmin())
    halves = [_orbit(geometry, part) for part in np.split(views, [cut])]
    is_crossed = abs(halves[0].axis @ halves[1].axis) < 0.9
    return halves if is_crossed and all(half.is_circular for half in halves) else [whole]


def image_velocities(geometry: Geometry3D, orbit: Orbit) -> np.ndarray:
    """[view, 3]: (a, b, c), where a radian of the orbit moves the source (a − c·row, b − c·column) pixels off a ray.

    For a parallel beam, it is the motion of a unit vector along the rays.
    """
    sources = geometry.frames[0] if geometry.beam == "cone" else geometry.central_rays
    return (geometry.matrices[orbit.views, :, :3] @ np.cross(orbit.axis, sources[orbit.views])[..., None])[..., 0]


def _orbit(geometry: Geometry3D, views: np.ndarray) -> Orbit:
    rays, down = geometry.central_rays[views], geometry.frames[3][views].mean(0)
    for centred in (rays, rays - rays.mean(0)):  # A great circle is tried first.
        variances, axes = np.linalg.eigh(centred.T @ centred / len(rays))
        if is_circular := bool(variances[0] < _OFF_CIRCLE**2):
            break
    axis = axes[:, 0] if variances[1] > 1e-10 else down - (down @ rays[0]) * rays[0]
    across, downs = geometry.frames[2:, views] / geometry.detector_spacing
    if np.ptp(downs, axis=0).max() < 1e-6 and np.ptp(across, axis=0).max() > 0.5:
        axis = down * (np.sign(down @ axis) or 1)  # The detector turns about its columns, even on a helix.
    axis = axis / np.linalg.norm(axis)
    first = rays[0] - (rays[0] @ axis) * axis
    return Orbit(views, axis, np.rad2deg(np.arctan2(rays @ np.cross(axis, first), rays @ first)), is_circular)
