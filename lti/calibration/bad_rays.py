"""Readings that no object can have made. A sinogram is ``[view, bin]``, in the order of its angles."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.ndimage import find_objects, label

from lti.calibration.conversion import Conversion
from lti.calibration.rays import Rays
from lti.core.geometry import Geometry
from lti.problem.gaps import interpolated
from lti.problem.noise import fine_detail, noise_level, quantile, thinned, value_span

_LEAST_SPIKE = 0.04
"""Of the span of the values. Smaller faults cost less than the noise of most scans."""
_SPIKE_SIGMAS = 6.0
_OVER_MOTION = 4.0
_FAR_BELOW = 0.15
"""Of the span of the values."""
_RIDGE = 0.5
_UNEXPLAINED = 0.45
"""A spike is no thin object if this share of it is absent from the views beside it."""
_MOST_SPIKES = 0.1
"""Of all rays. More than that is texture."""
_WIDEST_DEAD = 0.25
"""Of the detector."""
_WILD = 8.0
"""A column with this many times the noise of the columns around it is the logarithm of dark noise."""
_LEAST_PILE = 0.003
"""Of all rays."""


class BadRays:
    """What a ``sample`` of a scan's line integrals says of readings that cannot be right, for any of its rows."""

    def __init__(self, conversion: Conversion, sample: np.ndarray) -> None:
        self._conversion, self.span = conversion, value_span(sample)
        self._ceiling = None if conversion.is_raw or conversion.sheet else ceiling_of(sample)
        self._has_floor = has_floor(sample, self.span)

    def leave_out(self, rays: Rays, rows: range, views: np.ndarray, geometry: Geometry) -> None:
        """``views`` are those in use, in the order of their path."""
        step, bad = usual_step(geometry.sweep_deg[views]), np.zeros(rays.values.shape, bool)
        rays.leave_out(np.array([dead_columns(each[views], self.span) for each in rays.values])[:, None], "dead")
        bad[:, views] = [spikes(sinogram[views], step, self.span) for sinogram in rays.values]
        reach = reach_of(step, rays.values.shape[-1])
        for index in () if geometry.is_planar else np.flatnonzero(bad.any((1, 2))):
            first = max(rows[index] - reach, 0)
            around = self._conversion.integrals(slice(first, rows[index] + reach + 1)).values[:, views]
            bad[index, views] &= ~moves_between_rows(around, rows[index] - first, bad[index, views], reach)
        rays.leave_out(bad, "lone")
        if self._has_floor:
            bad[:, views] = [below_air(sinogram[views], self.span) for sinogram in rays.values]
            rays.leave_out(bad, "lone")
        if self._ceiling is not None:
            rays.leave_out(rays.values >= self._ceiling, "starved", fill=False)


def without_outliers(sinogram: np.ndarray, angles_deg: np.ndarray) -> np.ndarray:
    """With dead columns and spikes interpolated, for estimates that they would upset."""
    span = value_span(sinogram)
    sinogram = interpolated(sinogram, np.broadcast_to(dead_columns(sinogram, span), sinogram.shape))
    return interpolated(sinogram, spikes(sinogram, usual_step(angles_deg), span))


def usual_step(angles_deg: np.ndarray) -> float:
    """Between views in the order of their angles."""
    return float(np.quantile(np.diff(angles_deg) % 360, 0.8)) if len(angles_deg) > 1 else 0.0


def spikes(sinogram: np.ndarray, step_deg: float, span: float) -> np.ndarray:
    """Zingers and dropouts: readings far outside those two bins to either side, and unlike the neighbouring views.

    A wire makes such a peak too, but its mass is found again in the next view, within the distance that a turn of
    ``step_deg`` can move it. ``span`` is that of the whole scan's values.
    """
    found = np.zeros(sinogram.shape, bool)
    if min(sinogram.shape) < 5:
        return found
    values, least = sinogram.copy(), max(_LEAST_SPIKE * span, _SPIKE_SIGMAS * noise_level(sinogram))
    reach = reach_of(step_deg, sinogram.shape[1])
    for _ in range(3):  # A spike can hide its neighbour.
        views, bins, expected = _lone_readings(values, least, reach)
        if not len(views):
            break
        found[views, bins], values[views, bins] = True, expected
    return found & (found.mean() < _MOST_SPIKES)


def moves_between_rows(integrals: np.ndarray, row: int, found: np.ndarray, reach: int) -> np.ndarray:
    """Which spikes in one row of ``[row, view, bin]`` are small grains, whose peak is nearby in both next views.

    Under a tilted axis a grain changes its row from view to view, and so looks lone in one row's sinogram.
    """
    padded, is_grain = np.pad(integrals, ((0, 0), (1, 1), (2, 2)), "reflect"), np.zeros_like(found)
    values, left, right = padded[..., 2:-2], padded[..., :-4], padded[..., 4:]
    peaks = values - values.clip(np.minimum(left, right), np.maximum(left, right))
    for view, column in np.argwhere(found):
        around = peaks[:, [view, view + 2], max(column - reach, 0) : column + reach + 1]
        is_grain[view, column] = (around / (peaks[row, view + 1, column] or 1)).max((0, 2)).min() > 0.75 * _RIDGE
    return is_grain


def reach_of(step_deg: float, bins: int) -> int:
    """How many pixels a turn of ``step_deg`` can move a point."""
    return min(int(np.deg2rad(step_deg) * bins / 2) + 2, bins // 4)


def has_floor(integrals: np.ndarray, span: float) -> bool:
    """Whether the least values of most views of ``[..., bin]`` lie at an end, as air's do beside a positive object."""
    rows = thinned(integrals)
    return bool(
        np.quantile(rows[:, [0, -1]].min(1) - np.quantile(rows, 0.05, 1), 0.9)
        < _LEAST_SPIKE * span + 2 * noise_level(rows)
    )


def below_air(integrals: np.ndarray, span: float) -> np.ndarray:
    """Line integrals far under the rest of their view and their own bin's other views: zingers, even in clusters.

    A thin negative object would leave them in most views.
    """
    depth = max(_FAR_BELOW * span, _SPIKE_SIGMAS * 1.5 * noise_level(integrals))
    low = integrals < quantile(integrals[:, :: max(1, integrals.shape[1] // 128)], 0.1, 1)[:, None] - depth
    if low.any(1).mean() > 0.3:
        return np.zeros_like(low)
    views, bins = np.nonzero(low)
    around = np.median(integrals[(views[:, None] + np.arange(-2, 3)) % len(integrals), bins[:, None]], 1)
    low[views, bins] = integrals[views, bins] < around - depth
    return low


def _lone_readings(values: np.ndarray, least: float, reach: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    margin = max(reach, 5)
    padded = np.pad(values, ((3, 3), (margin, margin)), "reflect")
    left, right = (padded[3:-3, margin + k : margin + k + values.shape[1]] for k in (-2, 2))
    excess = values - values.clip(np.minimum(left, right), np.maximum(left, right))
    views, bins = np.nonzero(np.abs(excess) > least)
    sign, size = np.sign(excess[views, bins]), np.abs(excess[views, bins])

    patches = sliding_window_view(padded, (7, 11))[views, bins + margin - 5]
    noise = np.median(fine_detail(patches, (1,)).reshape(len(views), 55), 1)
    rise = (sign[:, None] * (patches[:, 3, 5, None] - patches[:, [2, 4], 5])).min(1)
    # Where the object's own detail moves, the bins around change from view to view as well.
    around = np.abs(patches[:, 3] - (patches[:, 2] + patches[:, 4]) / 2)[:, [1, 2, 3, 7, 8, 9]]
    motion = np.sort(around, 1)[:, -2]
    sums = sliding_window_view(padded, (3, 2 * reach + 1))[views + 2, bins + margin - reach].sum(-1)
    unexplained = sign * (sums[:, 1] - (sums[:, 0] + sums[:, 2]) / 2)
    caution = np.where((views == 0) | (views == len(values) - 1), 2, 1)  # These have a neighbour on one side only.
    bar = caution * np.maximum(least, np.maximum(_SPIKE_SIGMAS * noise, _OVER_MOTION * motion))
    is_lone = (np.minimum(size, rise) > bar) & (rise > 0.5 * size) & (unexplained > _UNEXPLAINED * size)
    # The tangent to a thin shell is a ridge, whose height flickers as it crosses the bins.
    ridges = sign[:, None, None] * (patches[:, [2, 4], 3:8] - (patches[:, [2, 4], 1:6] + patches[:, [2, 4], 5:10]) / 2)
    is_lone &= ridges.max(2).min(1) < _RIDGE * size
    return views[is_lone], bins[is_lone], ((left + right) / 2)[views, bins][is_lone]


def dead_columns(sinogram: np.ndarray, span: float) -> np.ndarray:
    """Bins that are stuck at one value, or hold only noise, while those beside them follow the object."""
    views, bins = sinogram.shape
    dead = np.zeros(bins, bool)
    if views < 8 or bins < 8:
        return dead
    sinogram = sinogram[:: max(1, views // 200)]
    unrest = quantile(np.abs(np.diff(sinogram, axis=0)), 0.75)
    around = quantile(sliding_window_view(np.pad(unrest, 7, "reflect"), 15), 0.5, 1)
    levels = quantile(sinogram, 0.5)
    is_wild = (unrest > _WILD * around) & (around > 0) & (unrest > _LEAST_SPIKE * span)
    is_stuck = unrest == 0
    # Stuck bins of different values are different runs, so that a hot bin stands out of noiseless air.
    runs = np.cumsum(np.r_[True, (is_stuck[1:] != is_stuck[:-1]) | (is_stuck[1:] & (np.diff(levels) != 0))])
    for (run,) in find_objects(label(is_wild)[0]):
        dead[run] = _stands_out(sinogram, run, 0.25 * span, np.median)
    for (run,) in filter(None, find_objects(runs * is_stuck)):
        beside = [k for k in (run.start - 1, run.stop) if 0 <= k < bins]
        has_noise = all(np.median(fine_detail(sinogram[:, k])) > 1e-3 * span for k in beside)
        is_alone = len(beside) == 2 and not is_stuck[beside].any()
        if (has_noise or is_alone) and run.stop - run.start <= _WIDEST_DEAD * bins:
            dead[run] = _stands_out(sinogram, run, _LEAST_SPIKE * span, np.mean)
    return dead


def _stands_out(sinogram: np.ndarray, run: slice, least: float, average: Callable[..., Any]) -> bool:
    """Whether the steps into a run of bins are large, and larger than the steps that lead up to it."""
    sides = [sinogram[:, run.stop - 1 : run.stop + 3], sinogram[:, max(run.start - 3, 0) : run.start + 1][:, ::-1]]
    steps = [average(np.abs(np.diff(side)), axis=0) for side in sides if side.shape[1] > 2]
    factor = 2 if len(steps) == 2 else 5  # The rim of a cylinder rises 2.4 times as much in its first bin.
    return bool(steps) and all(step[0] > max(least, factor * step[1:].min()) for step in steps)


def ceiling_of(integrals: np.ndarray) -> float | None:
    """The value at which ``[slice, view, bin]`` piles up, if starved rays were clipped before the logarithm."""
    top = integrals.max()
    pile, span = np.count_nonzero(integrals == top), top - integrals.min()
    if pile < _LEAST_PILE * integrals.size or np.mean((integrals == top).any(-1).any(0)) < 0.1:
        return None
    if ((integrals == top) == (integrals[:, :1] == top)).all():  # The wall of a centred tube, without noise.
        return None
    just_under = np.count_nonzero(integrals > top - 0.05 * span) - pile
    return float(top) if pile > 2 * just_under and np.mean(integrals == top) < 0.4 else None
