"""Beam hardening, where the scanner's fit shows it."""

from dataclasses import dataclass, replace

import numpy as np
import torch
from scipy.ndimage import gaussian_filter, maximum_filter
from scipy.optimize import minimize_scalar

from lti.calibration.acceptance import STANDARD_ERRORS, Rival, accepted
from lti.calibration.correction import Calibration, Correction, Outcome
from lti.calibration.findings import Finding
from lti.calibration.pose.decision import Posed
from lti.calibration.pose.fit import FIT_FLOOR
from lti.calibration.pose.parameters import is_narrow
from lti.calibration.rays.rays import Rays
from lti.calibration.readings.values import Inverted
from lti.calibration.repeats import steady
from lti.core.equivalence import level_rows
from lti.core.progress import listening
from lti.methods.cascade import CascadeOptions, cascade
from lti.problem.binning import bin_detector, merge_views
from lti.problem.result import image_alone
from lti.problem.source import Source, rows_around, strong_row, views_in_use

_LEAST_HARDENING = 0.1
"""The least share by which the longest path is lengthened. Half of it is a sure standard error."""
_MOST_HARDENING = 1.5
_TRIAL_HARDENING = 0.4
_TRIAL_SHAPE = (3, 90, 144)
"""Rows, views and bins."""


def correct_the_hardening(scan: Calibration) -> Outcome:
    posed = scan.last(Posed)
    found = posed and posed.trusted
    if not found or scan.options.hardening is not None or scan.recording.is_tilt_series or scan.has(Inverted):
        return
    fitted, error, peak = float(found.estimates["hardening"][0]), found.errors["hardening"], found.peak
    error *= max(1, FIT_FLOOR / max(found.misfits[1], 1e-9))  # The coarse volume's own misfit mimics hardening.
    if share := _share_to_apply(scan.once(steady), fitted, error, peak):
        yield Hardening(share / peak)
    yield Finding("hardening", (share or fitted) / peak, error / peak, bool(share), given=0.0, share=share)


@dataclass(frozen=True)
class Hardening(Correction):
    """y + coefficient·y²."""

    coefficient: float

    def corrected(self, rays: Rays) -> Rays:
        return rays.with_values(rays.values * (1 + self.coefficient * rays.values))


def _share_to_apply(source: Source, fitted: float, error: float, peak: float) -> float:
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
        sure = _LEAST_HARDENING / 2
        least = fitted - STANDARD_ERRORS * error**2 / sure
        most = _MOST_HARDENING if error < sure else max(_flattest(source, peak), least)
        found = min(fitted, most, _MOST_HARDENING)
    return found * (found > _LEAST_HARDENING)


def _flattest(source: Source, peak: float) -> float:
    """The a that leaves the least slope within the image's materials. The image is nearly linear in it."""
    if (plane := level_rows(source.geometry, source.row_count)) is None:
        return 0.0
    rows, views, bins = _TRIAL_SHAPE
    middle = strong_row(source.overview) * source.row_count // len(source.overview.sinogram)
    scan = source.read(rows_around(plane.rows, middle, rows))
    scan = replace(scan, geometry=plane.geometry).views(views_in_use(scan)).to("cpu", torch.float32)
    scan = merge_views(scan, np.ptp(scan.geometry.path[1]) / views)
    scan = bin_detector(scan, -(-scan.geometry.detector_count // bins))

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
    return accepted([Rival(0.0, slope(0)), Rival(float(best.x), best.fun, [0.23])])
