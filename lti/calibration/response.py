"""The detector's response, where the scanner's fit shows it to be wrong: beam hardening, and each view's exposure."""

from dataclasses import replace

import numpy as np
import torch
from numpy.polynomial.legendre import legvander
from scipy.ndimage import gaussian_filter, maximum_filter
from scipy.optimize import minimize_scalar

from lti.calibration.fit import CoarseFit, Fit
from lti.calibration.pose import is_narrow, view_times
from lti.calibration.views import SMOOTH, CoarseViews, Views
from lti.core.equivalence import level_rows
from lti.core.progress import listening
from lti.methods.cascade import CascadeOptions, cascade
from lti.problem.binning import bin_detector, merge_views
from lti.problem.levels import is_signed
from lti.problem.noise import noise_level
from lti.problem.result import image_alone
from lti.problem.source import Source, rows_around, strong_row, views_in_use
from lti.region.bounds import generous_region

_LEAST_HARDENING, _SURE_HARDENING, _MOST_HARDENING = 0.1, 0.05, 1.5
"""Shares by which the longest path is lengthened: the least that is corrected, a sure standard error, and the most."""
_TRIAL_HARDENING, _TRIAL_BINS, _TRIAL_VIEWS, _TRIAL_ROWS = 0.4, 144, 90, 3
_LEAST_FLATTENING = 0.1
_LEAST_EXPOSURE = 0.005
"""Of the spread of the values."""
_EXPOSURE_SIZE, _SMOOTH_DEGREE = (12, 24), 4


def hardening_to_apply(source: Source, fitted: float, error: float, peak: float) -> float:
    """The a of y·(1 + a·y / peak), or 0. ``fitted`` is the one that makes the views agree, with its standard error.

    A true gradient in the object does not set its views at odds, so that evidence is always needed. But a round
    object's views nearly agree at any a. There the image must also be flatter for it, and the lesser a is taken,
    though no less than the fit's own lower bound. What the coarse volume leaves unsettled biases the fit by the square
    of its standard error, so that bound falls as fast.
    On a narrow arc the volume absorbs much of the hardening, so the fit gives only its sign, and the image its size.
    """
    if is_narrow(source.geometry):
        found = _flattest(source, peak) if fitted > error else 0.0
    elif fitted < error + max(_LEAST_HARDENING, error):
        found = 0.0
    else:
        least = fitted - 3 * error**2 / _SURE_HARDENING
        most = _MOST_HARDENING if error < _SURE_HARDENING else max(_flattest(source, peak), least)
        found = min(fitted, most, _MOST_HARDENING)
    return found * (found > _LEAST_HARDENING)


def _flattest(source: Source, peak: float) -> float:
    """The a that leaves the least slope within the image's materials. The image is nearly linear in it."""
    if (level := level_rows(source.geometry, source.row_count)) is None:
        return 0.0
    middle = strong_row(source.overview) * source.row_count // len(source.overview.sinogram)
    scan = source.read(rows_around(level.rows, middle, _TRIAL_ROWS))
    scan = replace(scan, geometry=level.geometry).views(views_in_use(scan)).to("cpu", torch.float32)
    scan = bin_detector(
        merge_views(scan, np.ptp(scan.geometry.path[1]) / _TRIAL_VIEWS), -(-scan.geometry.detector_count // _TRIAL_BINS)
    )

    def image(share: float) -> np.ndarray:
        corrected = replace(scan, sinogram=scan.sinogram * (1 + share * scan.sinogram / peak), levels=None)
        with listening(None), image_alone(), torch.no_grad():
            found = cascade(corrected, scan.geometry.swept_grid(), CascadeOptions(fast=True)).image.numpy()
        return gaussian_filter(found / found.sum(), (0, 1.5, 1.5))

    images = np.stack([image(0), image(_TRIAL_HARDENING)])
    slopes, mean = np.stack(np.gradient(images, axis=(2, 3)), 1), images.mean(0)
    typical = np.sum(mean**2) / mean.sum()
    is_flat = (maximum_filter(np.hypot(*slopes.mean(0)), (1, 5, 5)) < 0.03 * typical) & (mean > 0.3 * typical)
    if is_flat.sum() < 50:
        return 0.0
    plain, change = slopes[0][:, is_flat], (slopes[1] - slopes[0])[:, is_flat]

    def slope(share: float) -> float:
        # Scaled to one mass, the image moves less as a grows.
        along = share / _TRIAL_HARDENING * (1 + 0.75 * _TRIAL_HARDENING) / (1 + 0.75 * share)
        return float(np.hypot(*(plain + along * change)).sum())

    best = minimize_scalar(slope, bounds=(0, _MOST_HARDENING))
    return float(best.x) if best.fun < (1 - _LEAST_FLATTENING) * slope(0) else 0.0


def has_unsteady_exposure(fit: Fit, coarse: CoarseFit) -> bool:
    """Whether the views' levels jump by more than all that the fit leaves unexplained."""
    chance = 4 * coarse.views.noise * coarse.views.unit / fit.residuals[:, 0].size ** 0.5
    return noise_level(fit.levels) > max(max(fit.misfit, _LEAST_EXPOSURE) * coarse.spread, chance)


def exposure_errors(source: Source) -> np.ndarray:
    """What each view reads too much, for a scan without air. Smooth changes count only as far as jumps give them."""
    views = views_in_use(source.sample)
    views, overview = views[source.geometry.views(views).path[0]], source.overview
    scan = source.coarsened(views) if len(views) > len(source.overview_views) else overview
    coarse = CoarseViews(Views.of(scan), _EXPOSURE_SIZE, None, SMOOTH, strong_row(scan))
    fit, errors = (
        CoarseFit(coarse, generous_region(scan), is_signed(scan), True).at(),
        np.zeros(source.geometry.shape[-2]),
    )
    is_fitted = np.mean(fit.residuals != 0, (0, 2)) > 0.5  # The steepest rays may leave a slab's region.
    levels, times = fit.levels[is_fitted], view_times(source.geometry)[views[is_fitted]]
    terms = np.linalg.qr(legvander(times, min(_SMOOTH_DEGREE, len(times) // 4)))[0]
    smooth, chance = terms.T @ levels, 2 * noise_level(levels)
    errors[views[is_fitted]] = levels - terms @ (smooth - smooth.clip(-chance, chance))
    return errors
