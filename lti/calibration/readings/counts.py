"""From transmission to line integrals."""

from dataclasses import dataclass

import numpy as np
from scipy.ndimage import binary_dilation, median_filter, uniform_filter

from lti.calibration.acceptance import SIGMAS
from lti.calibration.correction import Calibration, Correction, Outcome
from lti.calibration.rays.rays import Rays
from lti.calibration.readings.collimator import from_the_ends, outside_the_beam
from lti.calibration.readings.flats import Transmission
from lti.problem.gaps import interpolated

_LEAST_TRANSMISSION = 1e-6


def take_the_logarithm(scan: Calibration) -> Outcome:
    if transmission := scan.last(Transmission):
        yield Logarithm(transmission.dark_noise(scan.sampled_rows), scan.options.mend)


@dataclass(frozen=True)
class Logarithm(Correction):
    """It is always finite. Rays without beam lie behind a rig or on a dead bin, or the object has starved them."""

    dark_noise: float
    leaves_out: bool

    def corrected(self, rays: Rays) -> Rays:
        passed, is_dark = rays.values, rays.values <= SIGMAS / 2 * self.dark_noise
        if not is_dark.any():
            return rays.with_values(-np.log(np.maximum(passed, _LEAST_TRANSMISSION)))
        is_dark |= (passed <= SIGMAS * self.dark_noise) & binary_dilation(is_dark, np.ones((1, 3, 3), bool))
        shares = is_dark.mean(1, keepdims=True)
        is_dead = (shares > 0.95) & (median_filter(shares, (1, 1, 7)) < 0.5)
        passed = interpolated(passed, np.broadcast_to(is_dead, passed.shape))
        for row in passed:  # Lone zeros are interpolated, and wider ones count as the weakest reading.
            if (is_zero := row <= 0).any():
                row[is_zero] = median_filter(row, (1, 5), mode="mirror")[is_zero]
                row[row <= 0] = row[row > 0].min(initial=1)
        rays = rays.with_values(-np.log(np.maximum(passed, _LEAST_TRANSMISSION)))
        if not self.leaves_out:
            return rays
        is_unlit = is_dead | from_the_ends(is_dark) | outside_the_beam(is_dark)
        is_patch = uniform_filter(is_dark.astype(np.float32), (1, 3, 3)) > 0.4  # Few counts give lone zeros by chance.
        rays = rays.without(is_unlit, "unlit rays").without(is_dark & is_patch, "starved rays", fill=False)
        return rays.without(is_dark, "lone rays", fill=False)
