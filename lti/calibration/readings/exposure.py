"""An exposure that changes from view to view, where no air shows it and the scanner's fit does."""

import numpy as np
from numpy.polynomial.legendre import legvander

from lti.calibration.correction import Calibration, Outcome, Rescaled
from lti.calibration.findings import Finding
from lti.calibration.pose.decision import Posed
from lti.calibration.pose.fit import CoarseFit
from lti.calibration.pose.parameters import view_times
from lti.calibration.pose.views import SMOOTH, CoarseViews, Views
from lti.problem.levels import is_signed
from lti.problem.noise import noise_level
from lti.problem.source import strong_row
from lti.region.bounds import generous_region


def even_out_the_exposure(scan: Calibration) -> Outcome:
    """Smooth changes count only as far as the jumps would give them."""
    posed = scan.last(Posed)
    if not (posed and posed.trusted and posed.trusted.has_unsteady_exposure) or scan.options.background is not None:
        return
    views = scan.coarsened(scan.views) if len(scan.views) > len(scan.overview_views) else scan.overview
    coarse = CoarseViews(Views.of(views), (12, 24), None, SMOOTH, strong_row(views))
    fit = CoarseFit(coarse, generous_region(views), is_signed(views), True).at()
    is_fitted = np.mean(fit.residuals != 0, (0, 2)) > 0.5  # The steepest rays may leave a slab's region.
    backgrounds, times = fit.backgrounds[is_fitted], view_times(scan.geometry)[scan.views[is_fitted]]
    terms = np.linalg.qr(legvander(times, min(4, len(times) // 4)))[0]
    smooth, chance, errors = terms.T @ backgrounds, 2 * noise_level(backgrounds), np.zeros(len(is_fitted))
    errors[is_fitted] = backgrounds - terms @ (smooth - smooth.clip(-chance, chance))
    yield from (Rescaled(scan.by_view(errors)), Finding("exposure", errors.std()))
