"""Rays through metal. No one curve corrects their hardening, and a grid cannot follow such steep edges."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.ndimage import maximum_filter1d

from lti.calibration.acceptance import LARGE
from lti.calibration.contrast.hardening import Hardening
from lti.calibration.correction import Calibration, Correction, Outcome
from lti.calibration.findings import Finding
from lti.calibration.rays.rays import Rays
from lti.calibration.readings.counts import Logarithm
from lti.problem.noise import noise_level, thinned

_DENSE = 1.5
"""Times the median line integral in the object's shadow. Metal reaches more than twice as high again."""
_OPAQUE = 4.0
"""Such a line integral is taken to be hardened. A fainter wire in a synchrotron's beam only blurs for less weight."""


def weigh_down_metal(scan: Calibration) -> Outcome:
    """Metal is dense in most views. A thin plate is so only edge on, and those rays are its most telling."""
    if not (scan.options.mend and scan.has(Hardening, Logarithm)):
        return
    values = scan.values
    peak = float(np.median(values.max((0, 2))))
    shadow = (some := thinned(values))[some > LARGE * peak + 3 * noise_level(some)]
    dense = _DENSE * np.median(shadow) if shadow.size else peak
    if peak > 2.3 * dense and (scan.has(Hardening) or peak > _OPAQUE):
        yield from (MetalWeights(dense), Finding("dense rays", peak / dense * _DENSE))


@dataclass(frozen=True)
class MetalWeights(Correction):
    """The errors grow with the square of the line integral, and reach the bins beside the metal."""

    dense: float

    def corrected(self, rays: Rays) -> Rays:
        shares = (self.dense / maximum_filter1d(rays.values, 3).clip(self.dense)) ** 4
        return replace(rays, weights=rays.all_weights * shares.clip(0.03).astype(np.float32))
