"""Pixels whose gain has changed since the flats were taken. Each reads too much or too little in every view.

The views are averaged in groups. The object's fine detail differs between the groups, and a pixel's error does not.
"""

from dataclasses import dataclass

import numpy as np
from scipy.ndimage import correlate1d, maximum_filter, median_filter

from lti.calibration.correction import Calibration, Correction, Outcome
from lti.calibration.findings import Finding
from lti.calibration.pose.axis import quick_offset
from lti.calibration.rays.rays import Rays, RowReader
from lti.problem.noise import MEDIAN_OF_UNIT_NOISE, value_span
from lti.problem.source import in_parts, rows_around

LEAST_TURN_DEG = 55
"""Over a shorter arc the object's own detail hardly moves, and looks like a pattern of the detector."""
HALO = 4
"""Rows to either side that the estimate for one row reads."""
_LESS_A_CUBIC = np.array([1, -4, 6, -4, 1]) / 6
_PASSES, _SIGMAS = 6, 4.0
_ZONES, _FAULTY_ZONES, _LEAST_SHARE = 8, 4, 0.01
_AIR = 0.05
_MOST_SYMMETRY = 0.4
_LEAST_SIZE = 0.002


def remove_rings(scan: Calibration) -> Outcome:
    geometry, views = scan.geometry, scan.views
    if scan.options.remove_stripes:
        yield SortedStripes(np.sort(views))
    if scan.options.remove_stripes or not scan.options.mend or scan.recording.is_tilt_series:
        return
    if np.ptp(geometry.views(views).path[1]) < LEAST_TURN_DEG or len(views) < 12 or geometry.detector_count < 32:
        return
    span, sample = value_span(scan.values), scan.sampled
    offsets = geometry.detector_offset + np.array([0, quick_offset(scan).value or 0])
    axis_bins = (geometry.detector_count - 1) / 2 - offsets / geometry.detector_spacing
    parts = in_parts(rows_around(range(scan.row_count), scan.row_count // 2, 16), sample.values[0].size)
    least = _LEAST_SIZE * span
    stripes = _the_detectors(np.median(_thirds(sample, views), 1, keepdims=True), axis_bins, span, (2,))
    single = np.zeros((1, 1))
    thirds = np.concatenate([_thirds(scan.rays(part), views) for part in parts], 1)
    if thirds.shape[1] > 2 * HALO:
        single = _the_detectors(thirds - stripes, axis_bins, span, (1, 2))
    largest = 2 * float(np.quantile(np.abs(single[single != 0]), 0.95)) if single.any() else 0.0
    if share := float(np.mean((stripes != 0) | (single != 0))):
        yield from (PixelGains(views, scan.row_count, least, stripes, largest), Finding("rings", share))


@dataclass(frozen=True)
class SortedStripes(Correction):
    """Vo, Atwood and Drakopoulos's sorting method, for stripes up to 0.5% of the detector wide.

    Their further step for dead stripes is left out: it takes the edges of a round object for stripes.
    """

    views: np.ndarray

    def corrected(self, rays: Rays) -> Rays:
        from algotom.prep.removal import remove_stripe_based_sorting

        values, window = rays.values.copy(), max(5, rays.values.shape[-1] // 100) | 1
        values[:, self.views] = [remove_stripe_based_sorting(row[self.views], window) for row in values]
        return rays.with_values(values)


@dataclass(frozen=True)
class PixelGains(Correction):
    views: np.ndarray
    row_count: int
    least: float
    stripes: np.ndarray
    largest: float

    def apply(self, read: RowReader, rows: range) -> Rays:
        rays, row_count = read(rows), self.row_count
        errors = np.broadcast_to(self.stripes, rays.values.shape[::2])
        if self.largest and rows.step == 1:
            above, below = range(max(rows.start - HALO, 0), rows.start), range(rows.stop, rows.stop + HALO)
            parts = [_thirds(rays, self.views)]
            parts[:0] = [_thirds(read(range(row, row + 1)), self.views) for row in above]
            parts += [_thirds(read(range(row, row + 1)), self.views) for row in below if row < row_count]
            single = _steady_errors(np.concatenate(parts, 1) - self.stripes, self.least, (1, 2))
            errors = errors + single[len(above) :][: len(rows)].clip(-self.largest, self.largest)
        return rays.with_values(rays.values - errors[:, None])


def _thirds(rays: Rays, views: np.ndarray) -> np.ndarray:
    """``[third, row, bin]``: the mean view of each third of the path."""
    return np.stack([rays.values[:, part].mean(1, dtype=float) for part in np.array_split(views, 3)])


def _steady_errors(thirds: np.ndarray, least: float, axes: tuple[int, ...]) -> np.ndarray:
    """``[row, bin]``: what departs alike in all thirds from its neighbours along each of ``axes``.

    The object's detail moves between the thirds, and its steady edges run along one of the axes.
    """
    details = [correlate1d(thirds, _LESS_A_CUBIC, axis, mode="mirror") for axis in axes]
    spreads = [np.abs(np.diff(detail, axis=0)).mean(0) / (6**0.5 * MEDIAN_OF_UNIT_NOISE) for detail in details]
    variances = [median_filter(spread, (1, 5)).clip(np.median(spread) + 1e-3 * least) ** 2 for spread in spreads]
    bar = np.maximum(least, _SIGMAS / np.sqrt(sum(1 / variance for variance in variances)) / 1.5)
    errors, is_faulty = np.zeros(thirds.shape[1:]), np.zeros(thirds.shape[1:], bool)
    for _ in range(_PASSES):
        left = [correlate1d(thirds - errors, _LESS_A_CUBIC, axis, mode="mirror") for axis in axes]
        guesses = np.concatenate(left)
        surest = np.maximum(guesses.min(0), 0) + np.minimum(guesses.max(0), 0)
        # A faulty pixel makes its neighbours depart too, but by less.
        sizes = np.abs(surest)
        is_faulty |= (sizes > bar) & (sizes >= np.maximum(np.roll(sizes, 1, -1), np.roll(sizes, -1, -1)))
        means = [np.median(each, 0) / variance for each, variance in zip(left, variances, strict=True)]
        errors += 0.8 * is_faulty * sum(means) / sum(1 / variance for variance in variances)
    return errors


def _the_detectors(thirds: np.ndarray, axis_bins: np.ndarray, span: float, axes: tuple[int, ...]) -> np.ndarray:
    """The steady errors, or zeros if the object may have caused them."""
    errors = _steady_errors(thirds, _LEAST_SIZE * span, axes)
    levels = maximum_filter(median_filter(thirds.max(0), (1, 5)), 3)
    is_faulty, is_air = errors != 0, levels < levels.min() + _AIR * span
    zones = sum(zone.mean() > _LEAST_SHARE for zone in np.array_split(is_faulty, _ZONES, -1))
    shows_in_air = is_faulty[is_air].mean() > is_faulty.mean() / 3 if is_air.mean() > 0.15 else zones > _FAULTY_ZONES
    bins = np.arange(errors.shape[-1])
    mirrors = (round(2 * axis) + nudge - bins for axis in axis_bins for nudge in (-1, 0, 1))
    likeness = max(np.sum(errors * errors.take(mirror, -1, mode="wrap")) for mirror in mirrors)
    is_pattern = zones >= _FAULTY_ZONES and shows_in_air and likeness < _MOST_SYMMETRY * np.sum(errors**2)
    return errors * (is_pattern and errors.std() > _LEAST_SIZE * span)
