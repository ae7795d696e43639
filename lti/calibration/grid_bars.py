"""The shadow of a grid bar, which enters the steepest views of a tilt series from one side."""

from dataclasses import dataclass

import numpy as np
from scipy.ndimage import maximum_filter1d, uniform_filter1d

from lti.calibration.rays import Rays

_SHADED = 0.3
"""Of a view's bright level."""
_LEAST_AREA = 0.015
_SMOOTHED_SHARE, _PENUMBRA_SHARE = 0.01, 0.025
"""Of the detector's width."""


@dataclass(frozen=True)
class GridBars:
    levels: np.ndarray
    """``[view, 1]``: the usual count outside the shadow, and 0 for views without one."""

    @classmethod
    def found(cls, counts: np.ndarray, angles_deg: np.ndarray) -> "GridBars | None":
        """For ``[row, view, bin]``. What is dark at the detector's side in the flatter views too is the sample."""
        bright = np.quantile(_smoothed(counts), 0.85, axis=(0, 2))[:, None]
        if counts.min() < 0 or not (bright > 0).all():
            return None
        shaded = _shaded(counts, bright)
        has_bar = shaded.mean((0, 2)) > _LEAST_AREA
        is_flat = np.abs(angles_deg - np.median(angles_deg)) < np.ptp(angles_deg) / 5
        if not has_bar.any() or has_bar[is_flat].any() or shaded.all((0, 2)).any():
            return None
        return cls((has_bar * np.nanmean(np.where(shaded, np.nan, counts), (0, 2)))[:, None])

    def leave_out(self, rays: Rays) -> None:
        shaded = _shaded(rays.values, self.levels) & (self.levels > 0)
        rays.leave_out(shaded, "shaded", fill=False)
        rays.values = np.where(shaded, self.levels, rays.values).astype(rays.values.dtype)


def _smoothed(counts: np.ndarray) -> np.ndarray:
    return uniform_filter1d(counts, max(3, round(_SMOOTHED_SHARE * counts.shape[-1])))


def _shaded(counts: np.ndarray, bright: np.ndarray) -> np.ndarray:
    """Dark runs from either end of each row, with their penumbra."""
    is_dark = _smoothed(counts) < _SHADED * bright
    from_the_left, from_the_right = (np.minimum.accumulate(is_dark[..., ::way], -1)[..., ::way] for way in (1, -1))
    return maximum_filter1d(from_the_left | from_the_right, 2 * max(2, round(_PENUMBRA_SHARE * counts.shape[-1])) + 1)
