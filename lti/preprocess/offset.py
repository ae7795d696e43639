"""Finds the rotation axis on any arc, from the views' centres of mass.

In parallel beam the centre of mass is at x·cos a + y·sin a − offset. A fan is first re-sorted into parallel views.
"""

from typing import NamedTuple

import numpy as np
from scipy.ndimage import gaussian_filter1d, maximum_filter1d, shift

from lti.core.geometry import FanBeam, Geometry
from lti.core.wedge import along_the_path

_MOST_DOUBT_BINS = 1.0
_LEAST_VIEWS = 6


class Offset(NamedTuple):
    value: float | None
    """In the geometry's unit; None where the data do not determine it."""
    why: str


def find_offset(sinograms: np.ndarray, geometry: Geometry) -> Offset:
    """``sinograms`` is ``[slice, angle, detector]``, and the geometry's own offset is ignored."""
    mass = _object_alone(sinograms.mean(0, dtype=float))
    if mass is None:
        return Offset(None, "the object is faint, or leaves the detector")
    geometry, offset = geometry.replace(detector_offset=0.0), 0.0
    for _ in range(3 if isinstance(geometry, FanBeam) else 1):
        angles, centres = _parallel_centres(mass, geometry)
        if len(np.unique(angles.round(6))) < _LEAST_VIEWS:
            return Offset(None, "there are too few views")
        constant, doubt, _ = _fit_orbit(angles, centres)
        offset -= constant * geometry.magnification
        geometry = geometry.replace(detector_offset=offset)
    doubt /= geometry.axis_spacing
    if not doubt <= _MOST_DOUBT_BINS:
        return Offset(None, f"these views fix it only to ±{doubt:.1f} bins")
    return Offset(offset, f"±{doubt:.2f} bins")


def view_jitter(sinograms: np.ndarray, geometry: Geometry) -> tuple[np.ndarray, float] | None:
    """Each view's centre of mass in bins from the middle, and how far these stray from any steady rotation."""
    mass = _object_alone(sinograms.mean(0, dtype=float))
    if mass is None or len(mass) < _LEAST_VIEWS:
        return None
    centres = mass @ (np.arange(mass.shape[1]) - (mass.shape[1] - 1) / 2) / mass.sum(1)
    return centres, float(_fit_orbit(np.deg2rad(geometry.angles_deg), centres)[2].std())


def shift_views(sinograms: np.ndarray, centres: np.ndarray) -> np.ndarray:
    """Move each view so that its ``centres`` entry lands on the middle of the detector."""
    moved = [shift(sinograms[:, view], (0, -centre), order=1, mode="nearest") for view, centre in enumerate(centres)]
    return np.stack(moved, 1)


def _object_alone(sinogram: np.ndarray) -> np.ndarray | None:
    """The sinogram less a background that is linear in each view, and zero away from the object."""
    bins = sinogram.shape[1]
    smooth = gaussian_filter1d(sinogram, max(1.0, bins / 300), axis=1)
    peak, rim = smooth.max(), max(1, bins // 100)
    ends = np.stack([smooth[:, :rim].mean(1), smooth[:, -rim:].mean(1)])
    if bins < 8 or not peak > 0 or np.quantile(ends, 0.95) > 0.08 * peak:
        return None
    shadow = maximum_filter1d(smooth > np.median(ends) + 0.04 * peak, 2 * max(2, bins // 50) + 1, axis=1)
    shadow = np.maximum.accumulate(shadow, 1) & np.maximum.accumulate(shadow[:, ::-1], 1)[:, ::-1]
    place, mass = np.arange(bins), np.zeros_like(sinogram)
    for view, (values, inside) in enumerate(zip(sinogram, shadow, strict=True)):
        if not inside.any():
            return None
        sides = [side for side in (place < inside.argmax(), place > place[inside][-1]) if side.any()]
        air = np.interp(place, [place[s].mean() for s in sides], [values[s].mean() for s in sides]) if sides else 0
        mass[view] = (values - air) * inside
    return mass if (mass.sum(1) > 0).all() else None


def _parallel_centres(mass: np.ndarray, geometry: Geometry) -> tuple[np.ndarray, np.ndarray]:
    angles, distances = np.deg2rad(geometry.angles_deg), geometry.lines()[1]
    if isinstance(geometry, FanBeam):
        order, ordered = along_the_path(geometry.angles_deg)
        sources = np.deg2rad(ordered)
        fan = geometry.fan_angles
        seen = fan[mass.any(0)]
        angles = sources[(sources + seen.min() >= sources[0]) & (sources + seen.max() <= sources[-1])]
        columns = [np.interp(angles + turn, sources, column) for turn, column in zip(fan, mass[order].T, strict=True)]
        mass = np.stack(columns, 1) * np.gradient(distances)
    return angles, mass @ distances / mass.sum(1)


def _fit_orbit(angles: np.ndarray, centres: np.ndarray) -> tuple[float, float, np.ndarray]:
    """The constant of centres ≈ x·cos + y·sin + constant, twice its standard error, and the residuals."""
    design = np.stack([np.ones_like(angles), np.cos(angles), np.sin(angles)], 1)
    solver = np.linalg.pinv(design, rcond=1e-12)
    residuals = centres - design @ (solver @ centres)
    # Errors of real scans drift from view to view, so neighbours are not independent.
    ordered = residuals[np.argsort(angles)]
    likeness = np.clip(ordered[1:] @ ordered[:-1] / (ordered @ ordered + 1e-300), 0, 0.95)
    error = residuals.std() * np.linalg.norm(solver[0]) * np.sqrt((1 + likeness) / (1 - likeness))
    return float(solver[0] @ centres), 2 * float(error), residuals
