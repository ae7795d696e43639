"""The alignment of large frames, carried on towards their own pixels on two bands of rows."""

from dataclasses import replace
from functools import partial

import numpy as np

from lti.calibration.pose.evidence import Evidence
from lti.calibration.pose.fit import CoarseFit
from lti.calibration.pose.views import CoarseViews, Motion, Views, centred
from lti.core.scan import Scan
from lti.problem.source import Source
from lti.region.bounds import generous_region
from lti.region.slab import Slab

_RESOLUTIONS = (256, 512)
"""Bins across the frame. One is used if the frame has three quarters as many."""
_BAND_ROWS = 16
_ROLL_REACH_DEG = 0.5


def refined_motion(recorded: Source, views: np.ndarray, motion: Motion, slab: Slab | None, in_air: bool) -> Motion:
    """``motion`` is that of ``views``, in the file's pixels, as the whole frames gave it on at most 128 bins."""
    rows, bins = recorded.row_count, recorded.geometry.detector_count
    for resolution in _RESOLUTIONS:
        if bins < 0.75 * resolution or rows < 3 * _BAND_ROWS * (binning := max(1, round(bins / resolution))):
            continue
        scan = recorded.binned(views, binning, binning)
        lost = np.array([bins, rows]) % binning / 2  # Binning drops the last pixels, which moves the middle.
        bands = partial(_bands, scan, lost=lost, binning=binning, slab=slab, in_air=in_air)
        if resolution == _RESOLUTIONS[0]:
            rolls = motion.roll_deg + np.array([-_ROLL_REACH_DEG, _ROLL_REACH_DEG])
            low, high = (np.array([_roll(band) for band in bands(motion.rolled(roll))]) for roll in rolls)
            # Each step falls short, so the roll is where the steps would be zero.
            roots = ((low + high) / np.minimum(low - high, -1e-9)).clip(-1.5, 1.5) * (high > low)
            motion = motion.rolled(motion.roll_deg + _ROLL_REACH_DEG * _agreed(*roots).item())
        shifts = _agreed(*(band.fit(rounds=4, axes=2).motion.shifts for band in bands(motion)))
        motion = motion._replace(shifts=motion.shifts + binning * shifts)
    return motion


def _agreed(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """The mean of two bands' estimates, times the share of it that is real. A fault is alike in both, noise not."""
    mean = (first + second) / 2
    return mean * (np.sum(first * second, 0) / np.sum(mean**2, 0).clip(1e-12)).clip(0)


def _roll(band: CoarseFit) -> np.ndarray:
    return Evidence(band, band.at(), ["roll"], True).value("roll", [])


def _bands(
    scan: Scan, motion: Motion, lost: np.ndarray, binning: int, slab: Slab | None, in_air: bool
) -> list[CoarseFit]:
    """Of the binned views as ``motion`` aligns them: the rows above the middle, and those below."""
    scan = replace(scan, geometry=scan.geometry.shifted(-scan.geometry.detector_offset))
    binned = Motion((motion.rolled(0).shifts + lost) / binning).rolled(motion.roll_deg)
    views, region, fits = Views.of(scan), generous_region(scan, slab), []
    for rows in np.split(centred(2 * _BAND_ROWS, 1), 2):
        frames, roots = views.sampled(binned, rows, centred(views.shape[1], 1))
        band = replace(views, frames=frames, known=roots.sqrt())
        fits.append(CoarseFit(CoarseViews(band, band.shape), region, not in_air, not in_air))
    return fits
