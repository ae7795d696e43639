"""The ramp preconditioner of a problem. A volume's norms are estimated on a small copy of it."""

import math
from functools import lru_cache

import numpy as np
import torch
from torch import Tensor

from lti.core.geometry import Geometry
from lti.core.geometry3d import as_3d
from lti.core.grid import Grid
from lti.core.vector_geometry import moved
from lti.operators.preconditioner import norm_of, ramp_for
from lti.operators.radon import Radon
from lti.operators.ramp import RowFilter
from lti.problem.coarser import Whole
from lti.problem.weighted import WeightedMetric

_SMALL_SIDE, _LEAST_SIDE, _MOST_SHRINKING = 32, 8, 6
_MARGIN = 1.08
"""The norms of cones, slabs and sweeps were up to 15% above those of their copies."""


@lru_cache(maxsize=12)
@torch.inference_mode(False)
def _norm(geometry: Geometry, grid: Grid, whole: Whole | None, dtype: torch.dtype, device: torch.device) -> float:
    """Every block of a stack needs the same, at each level."""
    like = torch.empty(0, dtype=dtype, device=device)
    return norm_of(_ramp(geometry, grid, whole), Radon(geometry, grid), like)


def metric_of(radon: Radon, whole: Whole | None, like: Tensor) -> RowFilter:
    """M with ‖AᵀMA‖ ≤ 1. ``radon`` is that of a tile if ``whole`` is given."""
    ramp = _ramp(radon.geometry, radon.grid, whole)
    factor = _shrinking(radon)
    norm = _norm(*_smaller(radon, whole, factor), like.dtype, like.device) * (_MARGIN if factor > 1 else 1)
    return ramp.with_response(ramp.response.to(like) / norm)


def weighted_metric(radon: Radon, metric: RowFilter, whole: Whole | None, weights: Tensor) -> WeightedMetric:
    if (factor := _shrinking(radon)) == 1:
        return WeightedMetric(radon, metric, weights)
    geometry, grid, whole = _smaller(radon, whole, factor)
    small, (rows, _, columns) = Radon(geometry, grid), geometry.shape
    some = weights[factor // 2 :: factor, :, factor // 2 :: factor][:rows, :, :columns].contiguous()
    return WeightedMetric(radon, metric, weights, WeightedMetric(small, metric_of(small, whole, some), some).norm)


def _ramp(geometry: Geometry, grid: Grid, whole: Whole | None) -> RowFilter:
    if whole is None:
        return ramp_for(geometry, grid)
    # The source turns about the volume's axis, and a ray crosses all of it.
    return ramp_for(moved(as_3d(geometry), origin=np.negative(whole.centre)), Grid(whole.shape))


def _shrinking(radon: Radon) -> int:
    """The norms depend on the scan's proportions, and hardly on its size."""
    if radon.grid.ndim < 3:
        return 1
    thinnest = min(*radon.grid.shape, *radon.range_shape[::2])
    wanted = round(math.prod(radon.grid.shape) ** (1 / 3) / _SMALL_SIDE)
    return max(1, min(wanted, thinnest // _LEAST_SIDE, _MOST_SHRINKING))


def _smaller(radon: Radon, whole: Whole | None, factor: int) -> tuple[Geometry, Grid, Whole | None]:
    def shrunk(shape: tuple[int, ...]) -> tuple[int, ...]:
        return tuple(round(side / factor) for side in shape)

    if factor == 1:
        return radon.geometry, radon.grid, whole
    grid = Grid(shrunk(radon.grid.shape), radon.grid.pixel_size, radon.grid.slice_spacing)
    whole = whole and Whole(shrunk(whole.shape), tuple(place / factor for place in whole.centre))
    return as_3d(radon.geometry).binned(factor).in_units_of(factor), grid, whole
