"""Time series: whether views that repeat a direction agree, and which views belong to each time step."""

import math

import numpy as np
from scipy.ndimage import gaussian_filter1d

from lti.core.errors import InputError
from lti.core.geometry import Geometry
from lti.core.geometry3d import Geometry3D
from lti.problem.noise import noise_level
from lti.problem.source import Source, rows_around, views_in_use

_ARC_FOR_A_POSE_DEG, _LEAST_TURN_DEG = 120, 20
_PAIRS, _LEAST_PAIRS = 24, 6
_BLUR, _SAME_DIRECTION_DEG = 1.5, 0.6
"""The blur is in bins of the overview."""
_NOISE_LEFT = (2 * math.pi**0.5 * _BLUR) ** -0.5
_SIGMAS, _LEAST_CHANGE = 2.5, 0.03
"""A change stands out from noise and from what a small turn does, and by this share of the values' spread."""


def time_steps(view_count: int, count: int) -> list[np.ndarray]:
    """Equal runs of the views, in the file's order."""
    if view_count < 3 * count:
        raise InputError(f"--time-steps {count} leaves fewer than 3 of the {view_count} views for each step")
    return np.array_split(np.arange(view_count), count)


def steadiest_views(geometry: Geometry, count: int) -> np.ndarray:
    """The middle time step, and as many views around it as make it an arc that shows the scanner's pose."""
    angles = geometry.sweep_deg
    middle = time_steps(len(angles), count)[count // 2]
    step = float(np.median(np.abs((np.diff(angles) + 180) % 360 - 180)))
    wanted = int(np.clip(_ARC_FOR_A_POSE_DEG / max(step, 1e-6), len(middle), len(angles)))
    return np.array(rows_around(range(len(angles)), int(middle[len(middle) // 2]), wanted))


def changing_object(source: Source, is_opposite: bool = False) -> list[str]:
    """A warning, or none. ``is_opposite`` compares a parallel stack's views with those of half a turn later."""
    geometry = source.geometry
    if geometry.axis[2] != 1 or (is_opposite and (geometry.couples_rows or math.isfinite(geometry.source_distance))):
        return []
    if not _turns_steadily(geometry.angles_deg):
        return []
    earlier, later, turns = _pairs(source, 180 * is_opposite)
    if len(earlier) < _LEAST_PAIRS:
        return []
    scan = source.coarsened(np.r_[earlier, later])
    values, bins = scan.sinogram.numpy(), scan.geometry.detector_count
    first, second = np.split(gaussian_filter1d(values, _BLUR), 2, 1)
    if is_opposite:
        mirrored = bins - 1 - 2 * scan.geometry.detector_offset / scan.geometry.detector_spacing - np.arange(bins)
        is_seen = (mirrored >= 0) & (mirrored <= bins - 1)
        if is_seen.sum() < bins / 4:
            return []
        first = first[..., is_seen]
        second = np.apply_along_axis(lambda line: np.interp(mirrored[is_seen], np.arange(bins), line), -1, second)
    change = second - first
    # Neither a view's exposure nor, between opposite views, the detector's own pattern is a change of the object.
    change -= change.mean((0, 2), keepdims=True)
    change -= is_opposite * change.mean(1, keepdims=True)
    sizes, turned = change.std((0, 2)), np.diff(first).std() * np.deg2rad(turns) * bins / 2
    expected = np.hypot(2**0.5 * _NOISE_LEFT * noise_level(values), turned)
    share = float(np.median(sizes) / max(first.std(), 1e-30))
    if np.median(sizes - _SIGMAS * expected) < 0 or share < _LEAST_CHANGE:
        return []
    return [
        f"views that repeat a direction differ by {share:.0%}, so the object changes or moves during the scan, and "
        "the image blends its states. Use --time-steps N for a volume of each, or --arc for one."
    ]


def _turns_steadily(angles_deg: np.ndarray) -> bool:
    """Angles in the wrong unit repeat too: they all lie close together, or leap about."""
    steps = np.abs((np.diff(angles_deg) + 180) % 360 - 180)
    return bool(np.ptp(angles_deg) > _LEAST_TURN_DEG and np.median(steps) < _LEAST_TURN_DEG)


def _pairs(source: Source, apart_deg: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Views, their last repeats well later in the file, and the degrees by which those miss."""
    geometry, views = source.geometry, views_in_use(source.sample)
    angles, pairs = geometry.angles_deg, []
    for view in views[:: -(-len(views) // (8 * _PAIRS))]:
        others = views[views > view + len(views) // 8]
        misses = np.abs((angles[others] - angles[view] - apart_deg + 180) % 360 - 180)
        if isinstance(geometry, Geometry3D):  # A helix repeats its angles, but not its rays.
            moves = np.abs(geometry.vectors[others] - geometry.vectors[view]).reshape(-1, 4, 3)
            misses = np.where(moves[..., 2].max(1, initial=0) < geometry.row_pitch / 10, misses, np.inf)
        if len(misses) and misses.min() < _SAME_DIRECTION_DEG:
            last = np.flatnonzero(misses <= misses.min() + 1e-3)[-1]
            pairs.append((view, others[last], misses[last]))
    table = np.array(pairs[:: len(pairs) // _PAIRS + 1]).reshape(-1, 3)
    return table[:, 0].astype(int), table[:, 1].astype(int), table[:, 2]
