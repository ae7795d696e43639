"""From the error that the network expects to the uncertainty that a result holds."""

import torch
from torch import Tensor
from torch.nn.functional import adaptive_avg_pool1d, avg_pool2d, interpolate

from lti.methods.cascade.context import side_of, volume_peak
from lti.problem.planes import as_slices
from lti.problem.problem import Problem

_CELLS, _CELLS_A_REGION = 24, 7
"""Across the image, and across the region whose typical error is taken."""
_SMALL_ERROR = 0.015
"""Of the image's brightness."""
_EDGE_DOUBT = 0.1
"""In pixels. No edge's place is known better, though the network's own map of errors is too smooth to show it."""


def stretched(problem: Problem, image: Tensor, error: Tensor, power: float) -> Tensor:
    """The network underrates regions that are wrong throughout, such as lost texture, so their error is raised.

    The factor is the region's typical error to ``power``. It is never under 1, in air or anywhere else.
    """
    if not power:
        return error
    stack, (rows, columns) = as_slices(problem), error.shape[-2:]
    down, across = (max(1, round(_CELLS * side / side_of(stack))) for side in (rows, columns))
    relative = (error / volume_peak(stack, image.abs())).clamp_min(1e-6)
    logarithms = (_cell_means(rows, down, error) @ relative.log() @ _cell_means(columns, across, error).T)[:, None]
    typical = avg_pool2d(logarithms, _CELLS_A_REGION, 1, _CELLS_A_REGION // 2, count_include_pad=False).exp()
    factor = interpolate((typical / _SMALL_ERROR).clamp_min(1) ** power, (rows, columns), mode="bilinear")[:, 0]
    return error * factor + _EDGE_DOUBT * _slope(image)


def _cell_means(size: int, cells: int, like: Tensor) -> Tensor:
    """[cell, pixel]: adaptive pooling as a matrix, since MPS pools only to sizes that divide."""
    return adaptive_avg_pool1d(torch.eye(size), cells).T.to(like)


def _slope(image: Tensor) -> Tensor:
    if min(image.shape[-2:]) < 2:
        return torch.zeros_like(image)
    return torch.hypot(*torch.gradient(image, dim=(-2, -1)))
