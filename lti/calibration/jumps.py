"""Whether the views of a scan that no pose explains jump, as when a patient or a stage moves between them."""

import math

from lti.calibration.fit import CoarseFit, Fit
from lti.core.scan import Scan
from lti.problem.noise import noise_level
from lti.region.shadow import Shadow

_LEAST_ROWS = 8
"""With fewer coarse rows, only shifts across the axis are sought."""
_EXPLAINED = 0.5
_ROUGH = 0.5
"""Of the shifts' spread. Smoother ones would mimic a drift, a wrong step or the wrong sense."""


def with_free_shifts(coarse: CoarseFit) -> Fit:
    axes = 2 if coarse.geometry.couples_rows and len(coarse.views.rows) >= _LEAST_ROWS else 1
    return coarse.closest(coarse.fit(rounds=8, axes=axes).motion)


def views_jump(overview: Scan) -> bool:
    if (coarse := CoarseFit.of(overview, has_levels=Shadow.of(overview).leaves_field)) is None:
        return False
    fit = with_free_shifts(coarse)
    is_rough = noise_level(fit.motion.shifts.T.ravel()) > _ROUGH * fit.motion.shifts.std()
    return is_rough and fit.misfit < min(_EXPLAINED * coarse.misfit, math.hypot(0.03, 2 * coarse.expected_misfit))
