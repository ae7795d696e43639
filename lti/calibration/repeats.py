"""Time series: whether views that repeat a direction agree, and which views belong to each time step."""

import math
from dataclasses import dataclass

import numpy as np
from scipy.ndimage import gaussian_filter1d

from lti.calibration.acceptance import LEAST_VIEWS, SAMPLED_VIEWS
from lti.calibration.correction import Calibration, Correction
from lti.calibration.findings import Finding
from lti.calibration.rays.rays import Rays
from lti.calibration.wording import refusal
from lti.core.geometry import Geometry
from lti.core.geometry3d import Geometry3D
from lti.problem.noise import noise_level
from lti.problem.source import Source, rows_around, views_in_use

_ARC_FOR_A_POSE_DEG = 120
_BLUR = 1.5
"""In bins of the overview."""
_SAME_DIRECTION_DEG = 0.6
_LEAST_CHANGE = 0.03
"""Of the values' spread. A change must also stand out from noise and from what a small turn does."""


def time_steps(view_count: int, count: int) -> list[np.ndarray]:
    """Equal runs of the views, in the file's order."""
    if view_count < 3 * count:
        raise refusal("many time steps", count, views=view_count)
    return np.array_split(np.arange(view_count), count)


def steady(scan: Calibration, earlier_deg: float = 0.0) -> Calibration:
    """The views that show one state of the object: all, or the middle time step, widened until it shows a pose.

    With ``earlier_deg`` they are as many views from so much earlier.
    """
    angles, count = scan.geometry.sweep_deg, scan.options.time_steps
    if count is None:
        return scan
    middle = time_steps(len(angles), count)[count // 2]
    step = max(_usual_step(angles), 1e-6)
    wanted = int(np.clip(_ARC_FOR_A_POSE_DEG / step, len(middle), len(angles)))
    centre = int(middle[len(middle) // 2] - earlier_deg / step)
    return scan.then(_SomeViews(np.array(rows_around(range(len(angles)), centre, wanted))))


@dataclass(frozen=True)
class _SomeViews(Correction):
    views: np.ndarray

    def corrected(self, rays: Rays) -> Rays:
        return Rays(rays.values[:, self.views], None if rays.weights is None else rays.weights[:, self.views])

    def placed(self, geometry: Geometry) -> Geometry:
        return geometry.views(self.views)


def changing_object(source: Source, is_opposite: bool = False) -> list[Finding]:
    """``is_opposite`` compares a parallel stack's views with those of half a turn later."""
    geometry = source.geometry
    if geometry.axis[2] != 1 or (is_opposite and (geometry.couples_rows or math.isfinite(geometry.source_distance))):
        return []
    # Angles in the wrong unit repeat too: they all lie close together, or leap about.
    if not np.ptp(geometry.angles_deg) > 20 > _usual_step(geometry.angles_deg):
        return []
    earlier, later, turns = _pairs(source, 180 * is_opposite)
    if len(earlier) < LEAST_VIEWS:
        return []
    scan = source.coarsened(np.r_[earlier, later])
    values, bins = scan.sinogram.numpy(), scan.geometry.detector_count
    # What stands in for a ray that was left out differs from view to view.
    known = values if scan.weights is None else np.where(scan.weights.numpy() > 0, values, np.nan)
    first, second = np.split(gaussian_filter1d(known, _BLUR), 2, 1)
    if is_opposite:
        mirrored = bins - 1 - 2 * scan.geometry.detector_offset / scan.geometry.detector_spacing - np.arange(bins)
        is_seen = (mirrored >= 0) & (mirrored <= bins - 1)
        if is_seen.sum() < bins / 4:
            return []
        first = first[..., is_seen]
        second = np.apply_along_axis(lambda line: np.interp(mirrored[is_seen], np.arange(bins), line), -1, second)
    first, change = np.ma.masked_invalid(first), np.ma.masked_invalid(second - first)
    # Neither a view's exposure nor, between opposite views, the detector's own pattern is a change of the object.
    change -= change.mean((0, 2), keepdims=True)
    change -= is_opposite * change.mean(1, keepdims=True)
    sizes, turned = change.std((0, 2)).filled(0), np.diff(first).std() * np.deg2rad(turns) * bins / 2
    expected = np.hypot(noise_level(values) / (math.pi**0.5 * _BLUR) ** 0.5, turned)
    share = float(np.median(sizes) / max(np.ma.filled(first.std(), 0), 1e-30))
    if share < _LEAST_CHANGE or np.ma.median(sizes - 2.5 * expected) < 0:
        return []
    return [Finding("changing object", share, is_applied=False)]


def _usual_step(angles_deg: np.ndarray) -> float:
    return float(np.median(np.abs((np.diff(angles_deg) + 180) % 360 - 180)))


def _pairs(source: Source, apart_deg: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Views, their last repeats well later in the file, and the degrees by which those miss."""
    geometry, views = source.geometry, views_in_use(source.sample)
    angles, pairs = geometry.angles_deg, []
    for view in views[:: -(-len(views) // (8 * SAMPLED_VIEWS))]:
        others = views[views > view + len(views) // 8]
        misses = np.abs((angles[others] - angles[view] - apart_deg + 180) % 360 - 180)
        if isinstance(geometry, Geometry3D):  # A helix repeats its angles, but not its rays.
            moves = np.abs(geometry.vectors[others] - geometry.vectors[view]).reshape(-1, 4, 3)
            misses = np.where(moves[..., 2].max(1, initial=0) < geometry.row_pitch / 10, misses, np.inf)
        if len(misses) and misses.min() < _SAME_DIRECTION_DEG:
            last = np.flatnonzero(misses <= misses.min() + 1e-3)[-1]
            pairs.append((view, others[last], misses[last]))
    table = np.array(pairs[:: len(pairs) // SAMPLED_VIEWS + 1]).reshape(-1, 3)
    return table[:, 0].astype(int), table[:, 1].astype(int), table[:, 2]
