"""Ray weights from photon statistics."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.ndimage import uniform_filter

from lti.calibration.correction import Calibration, Correction, Outcome
from lti.calibration.findings import Finding
from lti.calibration.rays.outliers import is_starved
from lti.calibration.rays.rays import Rays
from lti.calibration.readings.counts import Logarithm
from lti.calibration.readings.values import MOST_INTEGRAL
from lti.problem.noise import fine_detail

_NOISIER = 2.5
"""Times the noise of the thinnest rays."""
_LEAST_NOISE = 0.02
"""Of the densest rays' value. Below this the error comes from the missing directions, and weights gain under 2%."""


def weigh_by_photons(scan: Calibration) -> Outcome:
    if not scan.options.mend:
        return
    rays = scan.sampled
    has_metal = is_starved(rays.faults, rays.values.size) and rays.values.max() < MOST_INTEGRAL
    if has_metal or (scan.has(Logarithm) and _is_short_of_photons(scan.values)):
        yield from (PhotonWeights(scan.views), Finding("few photons"))


@dataclass(frozen=True)
class PhotonWeights(Correction):
    """The root of the transmission, smoothed so that a ray's own noise does not set its weight.

    The transmission itself is the inverse variance. But dense rays also miss by the grid's error, which photons do
    not explain, and the root never lost to equal weights where that did.
    """

    views: np.ndarray

    def corrected(self, rays: Rays) -> Rays:
        smooth, weights = uniform_filter(rays.values[:, self.views], (1, 3, 3), mode="nearest"), rays.all_weights.copy()
        weights[:, self.views] *= np.exp(-smooth.clip(0, 12) / 2)
        return replace(rays, weights=weights)


def _is_short_of_photons(integrals: np.ndarray) -> bool:
    """Whether the densest rays are noisy, and far noisier than the thinnest."""
    if min(integrals.shape[1:]) < 8:
        return False
    sinogram = integrals[integrals.std((1, 2)).argmax()]
    level = uniform_filter(sinogram, 3)[1:-1, 1:-1]
    detail = fine_detail(sinogram, (0, 1))
    thin, dense = np.quantile(level, [0.1, 0.9])
    low, high = np.median(detail[level <= thin]), np.median(detail[level >= dense])
    # Fine structure also roughens dense rays, but photons make the noise grow as exp(value / 2).
    return bool(min(high / max(low, 1e-12), np.exp((dense - thin) / 2)) > _NOISIER and high > _LEAST_NOISE * dense)
