"""The shadow of a grid bar, which enters the steepest views of a tilt series from one side."""

from dataclasses import dataclass

import numpy as np
from scipy.ndimage import maximum_filter1d, uniform_filter1d

from lti.calibration.acceptance import FAINT
from lti.calibration.correction import Calibration, Correction, Outcome
from lti.calibration.rays.rays import Rays
from lti.calibration.readings.collimator import from_the_ends
from lti.calibration.readings.fields import given_fields

SHADED = 0.3
"""Of the counts beside it, in the same view or in the next."""


def leave_out_grid_bars(scan: Calibration) -> Outcome:
    """What is dark at the detector's side in the flatter views too is the sample."""
    (kind, flats, darks), counts, angles = scan.once(given_fields), scan.sampled.values, scan.geometry.sweep_deg
    if not (scan.options.mend and scan.recording.is_tilt_series) or kind == "integrals" or flats or darks:
        return
    bright = np.quantile(_smoothed(counts), 0.85, axis=(0, 2))[:, None]
    if counts.min() < 0 or not (bright > 0).all():
        return
    shaded = _shaded(counts, bright)
    has_bar, is_flat = shaded.mean((0, 2)) > FAINT, np.abs(angles - np.median(angles)) < np.ptp(angles) / 5
    if has_bar.any() and not has_bar[is_flat].any() and not shaded.all((0, 2)).any():
        yield GridBars((has_bar * np.nanmean(np.where(shaded, np.nan, counts), (0, 2)))[:, None])


@dataclass(frozen=True)
class GridBars(Correction):
    usual: np.ndarray
    """``[view, 1]``: the count outside the shadow, and 0 for views without one."""

    def corrected(self, rays: Rays) -> Rays:
        shaded = _shaded(rays.values, self.usual) & (self.usual > 0)
        return rays.with_values(np.where(shaded, self.usual, rays.values)).without(shaded, "barred rays", fill=False)


def _smoothed(counts: np.ndarray) -> np.ndarray:
    return uniform_filter1d(counts, max(3, round(counts.shape[-1] / 100)))


def _shaded(counts: np.ndarray, bright: np.ndarray) -> np.ndarray:
    """Dark runs from either end of each row, with their penumbra."""
    penumbra = max(2, round(counts.shape[-1] / 40))
    return maximum_filter1d(from_the_ends(_smoothed(counts) < SHADED * bright), 2 * penumbra + 1)
