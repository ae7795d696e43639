"""Single readings, spots and columns that no object can have made. Views are in the order of their path."""

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.ndimage import find_objects, grey_closing, label, median_filter

from lti.calibration.acceptance import LARGE, SIGMAS
from lti.calibration.correction import Calibration, Correction, Outcome
from lti.calibration.findings import Finding
from lti.calibration.rays.rays import Rays, RowReader
from lti.calibration.readings.counts import Logarithm
from lti.calibration.readings.slab import SlabValues
from lti.problem.gaps import interpolated
from lti.problem.noise import fine_detail, noise_level, quantile, value_span

_SPOT_BINS = 5
"""The widest bright spot. A dark one is at most two bins wide, since markers are as small as that."""
_MANY_SPOTS = 0.001
"""Of the rays."""
_WIDEST_DEAD = 0.25
"""Of the detector."""
_WILD = 8.0
"""A column with this many times the noise of the columns around it is the logarithm of dark noise."""
_STARVED_SHARE = 0.003
"""Of the rays. Fewer are stray readings, and no shadow of metal."""


def leave_out_outliers(scan: Calibration) -> Outcome:
    if scan.options.mend:
        values, geometry = scan.values, scan.geometry
        ceiling = None if scan.has(Logarithm, SlabValues) else _ceiling(values)
        reach = _reach(geometry.sweep_deg[scan.views], geometry.detector_count)
        spot = 2 if scan.recording.is_tilt_series else _SPOT_BINS  # Its views jump, and their pores with them.
        yield Outliers(
            scan.views, value_span(values), reach, spot, 0 if geometry.is_planar else scan.row_count, ceiling
        )


def leave_out_further_spots(scan: Calibration) -> Outcome:
    """Where spots are common they hide each other, and one in the object's shadow passes for a gap in it."""
    rays, outliers = scan.sampled, scan.last(Outliers)
    if outliers and outliers.spot_bins > 2 and rays.faults["lone rays"] > _MANY_SPOTS * rays.values.size:
        yield Spots(scan.views, max(2 * LARGE * outliers.span, SIGMAS * noise_level(scan.values)))


@dataclass(frozen=True)
class Spots(Correction):
    """All that is brighter by ``least`` than the bins around it, and than most of the views beside it."""

    views: np.ndarray
    least: float

    def corrected(self, rays: Rays) -> Rays:
        values, is_spot = rays.values[:, self.views], np.zeros(rays.values.shape, bool)
        around = grey_closing(values, (1, 1, 2 * _SPOT_BINS + 1), mode="mirror")
        is_spot[:, self.views] = (
            values < np.minimum(around, median_filter(values, (1, 5, 1), mode="mirror")) - self.least
        )
        return rays.without(is_spot, "lone rays")


def is_starved(faults: Counter[str], ray_count: int) -> bool:
    return faults["starved rays"] > _STARVED_SHARE * ray_count


def ray_findings(faults: Counter[str], ray_count: int, sampled_rows: int = 0) -> list[Finding]:
    """Of the rays that were left out, among so many."""
    found = [Finding(kind, count, sampled_rows=sampled_rows) for kind, count in faults.items()]
    if is_starved(faults, ray_count):
        found.append(Finding("metal", faults["starved rays"] / ray_count))
    return found


@dataclass(frozen=True)
class Outliers(Correction):
    views: np.ndarray
    span: float
    reach: int
    """How many pixels a point can move from one view to the next."""
    spot_bins: int
    coupled_rows: int
    """The detector's rows, if a point can move between them, and otherwise 0."""
    ceiling: float | None
    """At which starved rays were clipped before the logarithm."""

    def apply(self, read: RowReader, rows: range) -> Rays:
        rays, views = read(rows), self.views
        rays = rays.without(
            np.array([_dead_columns(row[views], self.span) for row in rays.values])[:, None], "dead rays"
        )
        is_lone = np.zeros(rays.values.shape, bool)
        for index, row in enumerate(rows):
            sinogram = rays.values[index, views]
            found = _lone_readings(sinogram, sinogram[None], self.span, self.reach, self.spot_bins)
            if self.coupled_rows and found.any():
                around = read(range(max(row - self.reach, 0), min(row + self.reach + 1, self.coupled_rows)))
                found &= _lone_readings(sinogram, around.values[:, views], self.span, self.reach, self.spot_bins)
            is_lone[index, views] = found
        rays = rays.without(is_lone, "lone rays")
        return rays if self.ceiling is None else rays.without(rays.values >= self.ceiling, "starved rays", fill=False)


def without_outliers(sinogram: np.ndarray, angles_deg: np.ndarray) -> np.ndarray:
    """For estimates that they would upset, before it is known what the values are."""
    span, reach = value_span(sinogram), _reach(angles_deg, sinogram.shape[1])
    sinogram = interpolated(sinogram, np.broadcast_to(_dead_columns(sinogram, span), sinogram.shape))
    return interpolated(sinogram, _lone_readings(sinogram, sinogram[None], span, reach, 2))


def _reach(angles_deg: np.ndarray, bins: int) -> int:
    step = np.quantile(np.diff(angles_deg) % 360, 0.8) if len(angles_deg) > 1 else 0.0
    return min(int(np.deg2rad(step) * bins / 2) + 2, bins // 4)


def _lone_readings(sinogram: np.ndarray, rows: np.ndarray, span: float, reach: int, spot_bins: int) -> np.ndarray:
    """Zingers, spots and dropouts stand out of their view, and out of all that the views beside it hold within reach.

    The peak of a wire flickers as it crosses the bins, but its mass is found again. ``rows`` are those within reach.
    """
    found, bins = np.zeros(sinogram.shape, bool), sinogram.shape[1]
    if min(sinogram.shape) < 5:
        return found
    margin, least = max(reach, 2 * _SPOT_BINS), max(LARGE * span, SIGMAS * noise_level(sinogram))
    for sign, width in ((1, 2), (-1, spot_bins)):
        padded = np.pad(sign * sinogram, ((1, 1), (margin, margin)), "reflect")
        left, right = (padded[1:-1, margin + k : margin + k + bins] for k in (-width, width))
        base = np.maximum(left, right)
        views, columns = np.divmod(np.flatnonzero(padded[1:-1, margin:-margin] - base > least), bins)
        rise = padded[views + 1, columns + margin] - padded[[views, views + 2], columns + margin].max(0)
        views, columns = views[rise > least / 2], columns[rise > least / 2]
        if not len(views):
            continue
        patches = sliding_window_view(padded, (3, 2 * margin + 1))[views, columns]
        changes = patches[:, 1] - (patches[:, 0] + patches[:, 2]) / 2
        level = np.median(changes, 1)  # The exposure may differ between the views.
        changes, near = changes - level[:, None], slice(margin - reach, margin + reach + 1)
        # Another spot may lie within reach in the next view, but hardly in the one after that too.
        beside = np.min([_highest_around((sign * rows).max(0), views, columns, lag, reach) for lag in (1, 2)], 0)
        excess = patches[:, 1, margin] - level - beside
        # Noise and the object's own moving detail change the bins around as well.
        around = np.abs(changes[:, margin - 2 * _SPOT_BINS : margin + 2 * _SPOT_BINS + 1])
        unrest = np.sort(around, 1)[:, -2 - width]
        caution = np.where((views == 0) | (views == len(sinogram) - 1), 2, 1)  # These have one neighbour only.
        is_lone = excess > caution * np.maximum(least, SIGMAS * unrest) * 2 / 3
        is_lone &= excess > beside + level - base[views, columns]
        is_lone &= changes[:, near].sum(1) > caution * changes[:, margin] / 2.5
        found[views[is_lone], columns[is_lone]] = True
    return found


def _highest_around(values: np.ndarray, views: np.ndarray, columns: np.ndarray, lag: int, reach: int) -> np.ndarray:
    """In the two views ``lag`` away, as far as a point can have moved."""
    padded = np.pad(values, ((lag, lag), (lag * reach, lag * reach)), "reflect")
    return sliding_window_view(padded, (2 * lag + 1, 2 * lag * reach + 1))[views, columns, :: 2 * lag].max((1, 2))


def _dead_columns(sinogram: np.ndarray, span: float) -> np.ndarray:
    """Bins that are stuck at one value, or hold only noise, while those beside them follow the object."""
    views, bins = sinogram.shape
    dead = np.zeros(bins, bool)
    if views < 8 or bins < 8:
        return dead
    sinogram = sinogram[:: max(1, views // 200)]
    unrest = quantile(np.abs(np.diff(sinogram, axis=0)), 0.75)
    around = quantile(sliding_window_view(np.pad(unrest, 7, "reflect"), 15), 0.5, 1)
    medians = quantile(sinogram, 0.5)
    is_wild = (unrest > _WILD * around) & (around > 0) & (unrest > LARGE * span)
    is_stuck = unrest == 0
    # Stuck bins of different values are different runs, so that a hot bin stands out of noiseless air.
    runs = np.cumsum(np.r_[True, (is_stuck[1:] != is_stuck[:-1]) | (is_stuck[1:] & (np.diff(medians) != 0))])
    for (run,) in find_objects(label(is_wild)[0]):
        dead[run] = _stands_out(sinogram, run, 0.25 * span, np.median)
    for (run,) in filter(None, find_objects(runs * is_stuck)):
        beside = [k for k in (run.start - 1, run.stop) if 0 <= k < bins]
        has_noise = all(np.median(fine_detail(sinogram[:, k])) > 1e-3 * span for k in beside)
        is_alone = len(beside) == 2 and not is_stuck[beside].any()
        if (has_noise or is_alone) and run.stop - run.start <= _WIDEST_DEAD * bins:
            dead[run] = _stands_out(sinogram, run, LARGE * span, np.mean)
    return dead


def _stands_out(sinogram: np.ndarray, run: slice, least: float, average: Callable[..., Any]) -> bool:
    """Whether the steps into a run of bins are large, and larger than the steps that lead up to it."""
    sides = [sinogram[:, run.stop - 1 : run.stop + 3], sinogram[:, max(run.start - 3, 0) : run.start + 1][:, ::-1]]
    steps = [average(np.abs(np.diff(side)), axis=0) for side in sides if side.shape[1] > 2]
    factor = 2 if len(steps) == 2 else 5  # The rim of a cylinder rises 2.4 times as much in its first bin.
    return bool(steps) and all(step[0] > max(least, factor * step[1:].min()) for step in steps)


def _ceiling(integrals: np.ndarray) -> float | None:
    """The value at which ``[row, view, bin]`` piles up, if starved rays were clipped before the logarithm."""
    top = integrals.max()
    pile, span = np.count_nonzero(integrals == top), top - integrals.min()
    if pile < _STARVED_SHARE * integrals.size or np.mean((integrals == top).any(-1).any(0)) < 0.1:
        return None
    if ((integrals == top) == (integrals[:, :1] == top)).all():  # The wall of a centred tube, without noise.
        return None
    just_under = np.count_nonzero(integrals > top - 0.05 * span) - pile
    return float(top) if pile > 2 * just_under and np.mean(integrals == top) < 0.4 else None
