"""Pixels whose gain has changed since the flats were taken. Each reads too much or too little in every view.

The views are averaged in groups. The object's fine detail differs between the groups, and a pixel's error does not.
"""

from dataclasses import dataclass

import numpy as np
from scipy.ndimage import correlate1d, gaussian_filter1d, median_filter
from scipy.sparse.linalg import LinearOperator, cg

from lti.calibration.acceptance import FAINT, LEAST_BINS, LEAST_ROWS, LEAST_VIEWS, STANDARD_ERRORS
from lti.calibration.correction import Calibration, Correction, Outcome
from lti.calibration.findings import Finding
from lti.calibration.pose.axis import quick_offset
from lti.calibration.pose.parameters import SHORT_SWEEP_DEG
from lti.calibration.rays.rays import Rays, RowReader
from lti.problem.noise import value_span
from lti.problem.source import in_parts, rows_around

_HALO = 3
"""Rows to either side that the estimate for one row reads."""
_MOST_SYMMETRY = (0.4, 0.7)
"""The correlation of stripes, and of single pixels, with their mirror image about the axis. Round shells have more."""


def remove_rings(scan: Calibration) -> Outcome:
    geometry, views = scan.geometry, scan.views
    if scan.options.remove_stripes:
        yield SortedStripes(np.sort(views))
    if scan.options.remove_stripes or not scan.options.mend or scan.recording.is_tilt_series:
        return
    is_large_enough = len(views) >= 2 * LEAST_VIEWS and geometry.detector_count >= 2 * LEAST_BINS
    if not is_large_enough or np.ptp(geometry.views(views).path[1]) < SHORT_SWEEP_DEG:
        return
    share, largest = 0.0, 0.0
    stripes, is_faulty = _steady_errors(np.median(_groups(scan.sampled, views), 1, keepdims=True), (-1,))
    if _is_the_detectors(stripes, is_faulty, scan):
        share = is_faulty.mean()
    else:
        stripes = 0 * stripes
    if scan.row_count > LEAST_ROWS:
        band = in_parts(rows_around(range(scan.row_count), scan.row_count // 2, 16), scan.sampled.values[0].size)
        groups = np.concatenate([_groups(scan.rays(part), views) for part in band], 1)
        errors, is_faulty = _steady_errors(groups - stripes, (-2, -1))
        if _is_the_detectors(errors, is_faulty, scan):
            share, largest = max(share, is_faulty.mean()), 2 * np.quantile(np.abs(errors[is_faulty]), 0.95)
    if share:
        yield from (PixelGains(views, scan.row_count, stripes, largest), Finding("rings", share))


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
    """``stripes`` are what whole columns read too much. Single pixels are found anew in any rows, up to ``largest``."""

    views: np.ndarray
    row_count: int
    stripes: np.ndarray
    largest: float

    def apply(self, read: RowReader, rows: range) -> Rays:
        """Rows that are spread out serve only estimates, and lose only the stripes."""
        rays, errors = read(rows), self.stripes
        if self.largest and rows.step == 1:
            above = range(max(rows.start - _HALO, 0), rows.start)
            below = range(rows.stop, min(rows.stop + _HALO, self.row_count))
            parts = [_groups(rays if part is rows else read(part), self.views) for part in (above, rows, below) if part]
            single = _steady_errors(np.concatenate(parts, 1) - self.stripes, (-2, -1))[0]
            errors = errors + single[len(above) :][: len(rows)].clip(-self.largest, self.largest)
        return rays.with_values(rays.values - errors[:, None])


def _groups(rays: Rays, views: np.ndarray) -> np.ndarray:
    """``[group, row, bin]``."""
    return np.stack([rays.values[:, part].mean(1, dtype=float) for part in np.array_split(views, 2 * LEAST_VIEWS)])


def _steady_errors(groups: np.ndarray, axes: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray]:
    """``[row, bin]``: the errors that best explain the curvature along ``axes``, and which of them are significant.

    Each round expects errors where the last one found them, which leaves the sound pixels between them alone.
    Where most pixels err, as without flats, it expects some error in all.
    """
    details, mean = [_curvature(groups, axis) for axis in axes], groups.mean(0)
    noises = [np.median(np.diff(each, axis=0) ** 2, (0, 2))[:, None] / 3 + 1e-10 for each in details]
    steady, errors = [np.median(each, 0) for each in details], np.zeros(mean.shape)
    variances = np.mean(steady[-1] ** 2, 1, keepdims=True) / 6 + 1e-12
    for number in range(8):
        weights = []
        for index, (axis, detail) in enumerate(zip(axes, details, strict=True)):
            # A group counts where the object is smooth in it. What is curved over several pixels is the object's.
            trust = 1 / (_local_power(detail - steady[index], axis) + noises[index])
            steady[index] = (trust * detail).sum(0) / trust.sum(0)
            smooth = gaussian_filter1d(median_filter(mean - errors, (1, 5) if axis == -1 else (5, 1)), 0.6, axis)
            left = steady[index] - _curvature(errors, axis) if number else 0  # An edge along one axis leaves much.
            weights.append(1 / (2 / trust.sum(0) + 2 * _local_power(_curvature(smooth, axis), axis) + left**2))
            weights[-1].swapaxes(0, axis)[[0, -1]] = 0  # The outermost pixels have no curvature.
        errors, precisions = _solved(axes, steady, weights, variances, errors)
        variances = errors**2 + np.median(errors**2, 1, keepdims=True) + 1 / (precisions + 1 / variances)
    return errors, np.abs(errors) * precisions**0.5 > STANDARD_ERRORS


def _solved(
    axes: tuple[int, ...], steady: list, weights: list, variances: np.ndarray, start: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The e with the least Σ weights·(curvature(e) − steady)² + Σ e² / variances, and the precision of each alone."""
    precisions = np.sum([correlate1d(w, [1, 4, 1], axis) for axis, w in zip(axes, weights, strict=True)], 0)
    scales = (precisions + 1 / variances) ** -0.5

    def pull(curvatures: list) -> np.ndarray:
        return np.sum([_curvature(w * each, axis) for axis, w, each in zip(axes, weights, curvatures, strict=True)], 0)

    def normal(flat: np.ndarray) -> np.ndarray:
        errors = scales * flat.reshape(start.shape)
        return (scales * (pull([_curvature(errors, axis) for axis in axes]) + errors / variances)).ravel()

    operator = LinearOperator((start.size, start.size), normal, dtype=float)
    found = cg(operator, (scales * pull(steady)).ravel(), (start / scales).ravel(), maxiter=12)[0]
    return scales * found.reshape(start.shape), precisions


def _curvature(values: np.ndarray, axis: int) -> np.ndarray:
    """It is its own transpose."""
    return correlate1d(values, [1, -2, 1], axis)


def _local_power(values: np.ndarray, axis: int) -> np.ndarray:
    return correlate1d(values**2, np.full(3, 1 / 3), axis)


def _is_the_detectors(errors: np.ndarray, is_faulty: np.ndarray, scan: Calibration) -> bool:
    """Stripes show in several eighths of the width, and single pixels in all. Neither is symmetric about the axis."""
    zones = sum(zone.mean() > FAINT for zone in np.array_split(is_faulty, 8, -1))
    if zones < (3 if len(errors) == 1 else 7):
        return False
    # A small feature on the axis is as steady as a pixel, so the largest few must not decide.
    usual = 3 * np.median(np.abs(errors[is_faulty]))
    if np.std(errors.clip(-usual, usual) * is_faulty) < FAINT / 4 * value_span(scan.values):
        return False
    geometry, bins = scan.geometry, np.arange(errors.shape[-1])
    offsets = geometry.detector_offset + np.array([0, scan.once(quick_offset).value or 0])
    ends = np.round(bins[-1] - 2 * offsets / geometry.detector_spacing).astype(int)
    errors = np.sign(errors) * np.abs(errors) ** 0.5  # So that no two large ones decide.
    mirrors = (errors.take(end + nudge - bins, -1, mode="wrap") for end in ends for nudge in (-1, 0, 1))
    return max(np.sum(errors * mirror) for mirror in mirrors) < _MOST_SYMMETRY[len(errors) > 1] * np.sum(errors**2)
