"""Rays through metal. No one curve corrects their hardening, and a grid cannot follow such steep edges."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.ndimage import maximum_filter1d

from lti.calibration.acceptance import LARGE
from lti.calibration.contrast.hardening import Hardening
from lti.calibration.correction import Calibration, Correction, Outcome
from lti.calibration.findings import Finding
from lti.calibration.rays.rays import Rays
from lti.problem.levels import NEGLIGIBLE_WEIGHT
from lti.problem.noise import noise_level, thinned

_DENSE = 1.5
"""Times the median line integral in the object's shadow. Metal reaches more than twice as high again."""


def weigh_down_metal(scan: Calibration) -> Outcome:
    """Only where the beam hardens. A thin plate's highest rays are sound, and the most telling."""
    if scan.last(Hardening):
        values = thinned(scan.values)
        peak = np.quantile(values, 0.995)
        dense = _DENSE * np.median(values[values > min(LARGE * peak + 3 * noise_level(values), peak / 2)])
        if peak > 2.3 * dense:
            yield from (MetalWeights(dense), Finding("dense rays", peak / dense * _DENSE))


@dataclass(frozen=True)
class MetalWeights(Correction):
    """The errors grow with the square of the line integral, and reach the bins beside the metal."""

    dense: float

    def corrected(self, rays: Rays) -> Rays:
        shares = (self.dense / maximum_filter1d(rays.values, 3).clip(self.dense)) ** 4
        return replace(rays, weights=rays.all_weights * shares.clip(3 * NEGLIGIBLE_WEIGHT).astype(np.float32))
