"""Objects that reach past the image. Their outside is solved for too, or it would pile up on the image's rim."""

import math
from dataclasses import replace

import numpy as np
import torch

from lti.core.errors import InputError
from lti.core.grid import MAX_SIDE, Grid
from lti.core.reconstruction import Reconstruction
from lti.core.scan import Scan
from lti.methods.problem import Problem
from lti.methods.scales import rescaled

_SHADOW = 0.1
"""A ray is in the object's shadow above this share of the largest line integral."""
_BEYOND_DETECTOR = 1.5
_TRIAL_SIDE = 48
_WORTH_WIDENING = 1.5


def working_grid(scan: Scan, grid: Grid) -> Grid:
    """``grid``, or a wider one around it where that explains the data clearly better."""
    profile = scan.sinogram.detach().reshape(-1, *scan.geometry.shape).mean(0).cpu().numpy()
    in_shadow = profile > _SHADOW * profile.max()
    if profile.max() <= 0 or min(grid.shape) < 8:
        return grid
    distances = np.abs(scan.geometry.lines()[1])
    shadow_radius = distances[in_shadow.mean(0) > 0.05].max(initial=0)
    if in_shadow[:, [0, -1]].mean() > 0.1:
        shadow_radius = _BEYOND_DETECTOR * distances.max()
    elif shadow_radius <= min(grid.shape) * grid.pixel_size / 2:
        return grid
    margins = [max(0, math.ceil(1.05 * shadow_radius / grid.pixel_size - side / 2)) for side in grid.shape]
    shape = (grid.shape[0] + 2 * margins[0], grid.shape[1] + 2 * margins[1])
    if not any(margins) or max(shape) > MAX_SIDE:
        return grid
    wider = Grid(shape, grid.pixel_size)
    mean = Scan(profile, scan.geometry)
    factor = max(1.0, max(grid.shape) / _TRIAL_SIDE, max(shape) / (4 * _TRIAL_SIDE))
    try:
        return wider if _misfit(mean, grid, factor) > _WORTH_WIDENING * _misfit(mean, wider, factor) else grid
    except InputError:  # The wider grid would hold the source.
        return grid


def cropped(result: Reconstruction, grid: Grid) -> Reconstruction:
    top, left = ((wide - side) // 2 for wide, side in zip(result.grid.shape, grid.shape, strict=True))
    window = (..., slice(top, top + grid.shape[0]), slice(left, left + grid.shape[1]))
    cut = result.with_tensors(lambda values: values[window].contiguous())
    return replace(cut, grid=grid, data_residual=result.data_residual)


@torch.no_grad()
def _misfit(scan: Scan, grid: Grid, factor: float) -> float:
    coarse = rescaled(Problem.of(scan, grid), factor).problem
    return float(coarse.residual(coarse.data_steps(coarse.zeros(), 40)))
