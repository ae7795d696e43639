"""From the error that the network expects to the uncertainty that a result holds."""

from torch import Tensor
from torch.nn.functional import adaptive_avg_pool2d, avg_pool2d, interpolate

from lti.methods.cascade.context import side_of, volume_peak
from lti.problem.planes import as_slices
from lti.problem.problem import Problem

_CELLS, _CELLS_A_REGION = 24, 7
"""Across the image, and across the region whose typical error is taken."""
_SMALL_ERROR = 0.015
"""Of the image's brightness."""


def stretched(problem: Problem, image: Tensor, error: Tensor, power: float) -> Tensor:
    """The network underrates regions that are wrong throughout, such as lost texture, so their error is raised.

    The factor is the region's typical error to ``power``. It is never under 1, in air or anywhere else.
    """
    if not power:
        return error
    stack, (rows, columns) = as_slices(problem), error.shape[-2:]
    down, across = (max(1, round(_CELLS * side / side_of(stack))) for side in (rows, columns))
    relative = (error / volume_peak(stack, image.abs())).clamp_min(1e-6)
    logarithms = adaptive_avg_pool2d(relative.log()[:, None], (down, across))
    typical = avg_pool2d(logarithms, _CELLS_A_REGION, 1, _CELLS_A_REGION // 2, count_include_pad=False).exp()
    return error * interpolate((typical / _SMALL_ERROR).clamp_min(1) ** power, (rows, columns), mode="bilinear")[:, 0]
