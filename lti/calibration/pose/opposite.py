"""The rotation axis from rays that were measured twice, once in each direction."""

import numpy as np
from scipy.ndimage import gaussian_filter1d
from scipy.optimize import minimize_scalar

from lti.calibration.acceptance import SAMPLED_VIEWS
from lti.calibration.pose.moments import Offset
from lti.core.geometry import Geometry
from lti.core.wedge import along_the_path, longest_step_deg

_COARSE_BINS = 96
_LEAST_OVERLAP = 0.04
"""Of the detector, in a full turn. A few pairs of views must overlap by a third."""
_MOST_EXTRAPOLATED_DEG = 3.0
_WORST_MISMATCH = 0.25
"""Of the variance of the rays that are compared. Unrelated rays give 1."""


def offset_from_opposite_rays(profile: np.ndarray, geometry: Geometry) -> Offset:
    """The offset at which each ray of ``[view, bin]`` best equals its opposite. The object may leave the detector."""
    pairs = _Pairs(profile, geometry, 1)
    if not len(pairs.views) or geometry.detector_count < 12:
        return Offset(None, "no opposite")
    factor = max(1, geometry.detector_count // _COARSE_BINS)
    coarse = pairs if factor == 1 else _Pairs(profile, geometry, factor)
    overlap = max(3 * factor, geometry.detector_count * (_LEAST_OVERLAP if len(pairs.views) > 8 else 1 / 3))
    reach = (geometry.detector_count - overlap) / 2
    shifts = np.arange(-reach, reach, factor / 2)
    mismatches = np.array([coarse.mismatch(shift) for shift in shifts])
    start = shifts[mismatches.argmin()]
    best = minimize_scalar(pairs.mismatch, bounds=(start - factor, start + factor), options={"xatol": 0.005})
    rivals = mismatches[np.abs(shifts - start) > max(2 * factor, geometry.detector_count / 8)]
    if best.fun > _WORST_MISMATCH or abs(start) > reach - factor or rivals.min(initial=1) < 2 * mismatches.min():
        return Offset(None, "no opposite")
    curvature = (pairs.mismatch(best.x - 0.5) + pairs.mismatch(best.x + 0.5) - 2 * best.fun) / 0.5
    # Smoothing ties about 4 bins together. Real mismatch is systematic, so at most 200 samples count as independent.
    samples = min(200, len(pairs.views) * (geometry.detector_count - 2 * abs(best.x)) / 8)
    uncertainty = 2 * np.sqrt(best.fun / max(curvature, 1e-12) / samples) + pairs.extrapolation_uncertainty
    return Offset(float(best.x) * geometry.detector_spacing, "opposite", float(uncertainty))


class _Pairs:
    """Some views, smoothed over ``factor`` bins, and the rays opposite to theirs."""

    def __init__(self, profile: np.ndarray, geometry: Geometry, factor: int) -> None:
        order, angles = along_the_path(geometry.angles_deg)
        self.angles, firsts = np.unique(angles.round(6), return_index=True)
        self.bins = np.arange(geometry.detector_count)[::factor]
        self.middle, self.factor = (geometry.detector_count - 1) / 2, factor
        self.focal_bins = geometry.source_distance / geometry.axis_spacing
        self.views, self.extrapolation_uncertainty = np.zeros(0, int), 0.0
        if len(self.angles) < 2:
            return
        step = float(np.median(np.diff(self.angles)))
        self.longest = min(longest_step_deg(step), 30.0)
        # A half turn that stops one step short is the usual scan: its ends are carried on by that step.
        self.slack = 1.01 * step if step <= _MOST_EXTRAPOLATED_DEG else 1e-3
        views = np.flatnonzero(self._locate(self.angles + 180)[2])
        self.views = views[:: -(-len(views) // (2 * SAMPLED_VIEWS)) or 1]
        if len(views):
            self.values = gaussian_filter1d(profile[order[firsts]], factor, axis=1, mode="nearest")
            short = np.deg2rad(max(0.0, 180 - np.ptp(self.angles)))
            self.extrapolation_uncertainty = 0.1 * short * self.middle

    def mismatch(self, offset_bins: float) -> float:
        places = self.bins - self.middle + offset_bins
        mirrored = self.middle - offset_bins - places
        inside = (mirrored >= 0) & (mirrored <= 2 * self.middle)
        turn = 2 * np.rad2deg(np.arctan(places[inside] / self.focal_bins))
        before, share, is_measured = self._locate(self.angles[self.views, None] + 180 - turn)
        left = np.minimum(mirrored[inside].astype(int), self.values.shape[1] - 2)
        across = mirrored[inside] - left
        first, second = (
            self.values[view, left] * (1 - across) + self.values[view, left + 1] * across
            for view in (before, before + 1)
        )
        is_measured = np.broadcast_to(is_measured, first.shape)
        own, opposite = self.values[self.views[:, None], self.bins[inside]], first + share * (second - first)
        own, opposite = own[is_measured], opposite[is_measured]
        if own.size < 6 or not (variance := own.var() + opposite.var()) > 1e-6 * self.values[self.views].var():
            return 1.0
        return float(np.mean((own - opposite) ** 2) / variance)

    def _locate(self, angles_deg: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The view before each angle, the share of the way to the next one, and whether the angle was measured."""
        angles = (angles_deg - self.angles[0] + self.slack) % 360 + self.angles[0] - self.slack
        before = (np.searchsorted(self.angles, angles) - 1).clip(0, len(self.angles) - 2)
        past, step = angles - self.angles[before], np.diff(self.angles)[before]
        is_near = np.minimum(np.abs(past), np.abs(past - step)) <= np.where(step > self.longest, 1e-3, self.slack)
        is_between = (past >= 0) & (past <= step) & (step <= self.longest)
        return before, past / step, (is_between | is_near) & (np.abs(past / step - 0.5) < 2)
