"""Finds the rotation axis on any arc, from the views' centres of mass.

In parallel beam the centre of mass is at x·cos a + y·sin a − offset. A fan is first re-sorted into parallel views.
"""

from typing import NamedTuple

import numpy as np
from scipy.ndimage import gaussian_filter1d, maximum_filter1d

from lti.calibration.acceptance import LEAST_VIEWS
from lti.core.geometry import Geometry
from lti.core.wedge import along_the_path

_MASS_ERROR_REACH = 0.09
"""Stray mass in a view pulls its centre as if it lay this share of the shadow's width away. Set so that the uncertainty
covers the errors on arcs of 40° to 180° cut from the real tooth, walnuts and teaching discs."""
LOST_MASS_BINS = 0.3
"""The uncertainty where some mass leaves the views: at their sides, or from the horizontal rows of a cone."""


class Offset(NamedTuple):
    value: float | None
    """In the geometry's unit; None where the data do not determine it."""
    origin: str
    """The estimate that it comes from, or that gave none."""
    uncertainty: float = np.inf
    """In bins: about two standard errors."""


def offset_from_moments(profile: np.ndarray, geometry: Geometry) -> Offset:
    """For ``[angle, detector]``, however large the uncertainty. The geometry's own offset is ignored."""
    alone = _object_alone(profile)
    if alone is None:
        return Offset(None, "no moments")
    geometry, offset = geometry.replace(detector_offset=0.0), 0.0
    for _ in range(3 if np.isfinite(geometry.source_distance) else 1):
        angles, mass = _parallel_views(alone, geometry)
        if len(np.unique(angles.round(6))) < LEAST_VIEWS:
            return Offset(None, "no moments")
        centres = mass @ geometry.lines()[1] / mass.sum(1)
        constant, scatter = fit_orbit(angles, centres)
        offset -= constant * geometry.magnification
        if not abs(offset) < geometry.detector_count * geometry.detector_spacing:
            return Offset(None, "no moments")
        geometry = geometry.replace(detector_offset=offset)
    uncertainty = np.hypot(scatter / geometry.axis_spacing, _systematic_uncertainty(angles, mass))
    if alone[:, [0, -1]].max() > 0.08 * alone.max():
        uncertainty = max(uncertainty, LOST_MASS_BINS)
    return Offset(offset, "moments", float(uncertainty) * len(angles) / (len(angles) - 4))


def _systematic_uncertainty(angles: np.ndarray, mass: np.ndarray) -> float:
    """In bins. Hardening, scatter and stripes move the centres smoothly, which a short arc's fit absorbs unseen.

    They also change the views' total mass, which should be constant, and that shows how large they are.
    """
    totals = mass.sum(1)[np.argsort(angles)] / mass.sum(1).mean()
    # Among a few views, what looks like noise may be as systematic.
    slow_variance = max(0.0, totals.var() - max(0.0, 1 - 12 / len(totals)) * np.mean(np.diff(totals) ** 2) / 2)
    gain = np.linalg.norm(np.linalg.pinv(_orbit(angles), rcond=1e-12)[0]) * len(angles) ** 0.5
    return float(gain * slow_variance**0.5 * _MASS_ERROR_REACH * np.count_nonzero(mass) / len(mass))


def centres_of_mass(profile: np.ndarray) -> np.ndarray | None:
    """Of each view of ``[view, bin]``, in bins from the middle. None unless the object lies within the detector."""
    mass = _object_alone(profile)
    return None if mass is None else mass @ (np.arange(mass.shape[1]) - (mass.shape[1] - 1) / 2) / mass.sum(1)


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


def _parallel_views(mass: np.ndarray, geometry: Geometry) -> tuple[np.ndarray, np.ndarray]:
    angles, distances = np.deg2rad(geometry.angles_deg), geometry.lines()[1]
    fan = angles[0] - geometry.lines()[0][0]
    if fan.any():  # Its rays diverge.
        order, ordered = along_the_path(geometry.angles_deg)
        sources = np.deg2rad(ordered)
        seen = fan[mass.any(0)]
        angles = sources[(sources + seen.min() >= sources[0]) & (sources + seen.max() <= sources[-1])]
        columns = [np.interp(angles + turn, sources, column) for turn, column in zip(fan, mass[order].T, strict=True)]
        mass = np.stack(columns, 1) * np.gradient(distances)
    return angles, mass


def _orbit(angles: np.ndarray) -> np.ndarray:
    return np.stack([np.ones_like(angles), np.cos(angles), np.sin(angles)], 1)


def orbit_in(angles: np.ndarray, places: np.ndarray, with_axis: bool) -> np.ndarray:
    """The part of ``places`` that a move of the whole volume gives, fitted with or without a constant."""
    design = _orbit(angles)[:, 0 if with_axis else 1 :]
    return design[:, -2:] @ np.linalg.lstsq(design, places)[0][-2:]


def fit_orbit(angles: np.ndarray, centres: np.ndarray) -> tuple[float, float]:
    """The constant of centres ≈ x·cos + y·sin + constant, and twice its standard error."""
    design = _orbit(angles)
    solver = np.linalg.pinv(design, rcond=1e-12)
    residuals = centres - design @ (solver @ centres)
    # Errors of real scans drift from view to view, so neighbours are not independent.
    ordered = residuals[np.argsort(angles)]
    likeness = np.clip(ordered[1:] @ ordered[:-1] / (ordered @ ordered + 1e-300), 0, 0.95)
    error = residuals.std() * np.linalg.norm(solver[0]) * np.sqrt((1 + likeness) / (1 - likeness))
    return float(solver[0] @ centres), 2 * float(error)
