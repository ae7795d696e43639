"""The projector and the ramp preconditioner under ray weights.

A filtered residual cannot be weighted ray by ray, and setting rays to zero would put edges into it that force short
steps. So PDHG and ADMM add a slack variable to the data, whose penalty encodes the weight exactly. Plain data steps
interpolate the residual across unused rays.
"""

from torch import Tensor

from lti.operators.base import LinearOperator, largest_eigenvalue
from lti.problem.gaps import GapFilling
from lti.solvers.base import Map


class WeightedRadon(LinearOperator):
    """roots·A(support·x), for the one batch of slices that ``roots`` belongs to."""

    def __init__(self, radon: LinearOperator, roots: Tensor, support: Tensor | None) -> None:
        super().__init__(radon.domain_shape, radon.range_shape)
        self.radon, self.roots, self.support = radon, roots, 1.0 if support is None else support

    def _forward(self, batch: Tensor) -> Tensor:
        return self.radon(batch * self.support) * self.roots

    def _adjoint(self, batch: Tensor) -> Tensor:
        return self.radon.adjoint(batch * self.roots) * self.support


def bridged_weighting(weights: Tensor | None) -> Map:
    """Residuals times their weights, with the gaps bridged, for solvers that take long steps at high frequencies."""
    if weights is None:
        return lambda residuals: residuals
    filling = GapFilling(weights > 0)
    bridged = filling(weights)
    return lambda residuals: filling.adjoint(bridged * filling(residuals))


class WeightedMetric:
    """GᵀMG, where G interpolates a residual across the rays of weight 0 and scales it by the weights' root.

    Setting those rays to zero would put edges into a smooth residual. The ramp M amplifies edges, so steps would
    have to be many times shorter. It is scaled so that ‖AᵀGᵀMGA‖ ≤ 1, by the ``norm`` that it has unscaled.
    """

    def __init__(self, radon: LinearOperator, metric: Map, weights: Tensor, norm: float | None = None) -> None:
        self.metric, self.filling = metric, GapFilling(weights > 0)
        self.roots = self.filling(weights.clamp_max(1).sqrt())
        if norm is None:
            images = weights.new_zeros(weights.shape[: -len(radon.range_shape)] + radon.domain_shape)
            norm = largest_eigenvalue(lambda x: radon.adjoint(self(radon(x))), images, 8)
        self.norm, self.roots = norm, self.roots / max(1.0, 1.05 * norm) ** 0.5

    def __call__(self, residuals: Tensor) -> Tensor:
        return self.filling.adjoint(self.roots * self.metric(self.roots * self.filling(residuals)))
