"""What a volumetric model is told besides the images and the scan's conditions."""

import math

import torch
from torch import Tensor
from torch.nn.functional import avg_pool1d

from lti.core.devices import uploaded
from lti.networks.cascade import brightness
from lti.operators.backprojection import coverage
from lti.problem.problem import Problem

_PEAK_WINDOW = 5
"""Slices. Linked slices need nearly one scale, yet it must not depend on where a block ends."""
_LEAST_PEAK = 0.25
"""Of the typical attenuation, so that the noise of an empty slice is not scaled up into an object."""


def context_planes(problem: Problem) -> Tensor:
    """[slice or 1, 2, row, col]: 1 outside the support, and the share of the views that miss each pixel."""
    seen = coverage(problem.geometry, problem.radon.grid, problem.data)
    return torch.stack(torch.broadcast_tensors(1 - problem.inside_support(torch.ones_like(seen)), 1 - seen), 1)


def context_conditions(problem: Problem, peak: Tensor, is_detail: bool) -> Tensor:
    """The sign, the kind of stage, how sparse a detail level's views are, very heavy noise, and very little.

    The last tells clean data from those whose noise is as large as the grid's own misfit.
    """
    arc, views = max(problem.geometry.wedge.measured_deg, 10), len(problem.geometry.angles_deg)
    sparsity = min(max(math.log(arc / views * side_of(problem) / 128), -1), 2.5)
    noise = (problem.misfit / peak / problem.ray_density**0.5)[:, 0]
    fixed = uploaded([not problem.nonnegative, is_detail, sparsity * is_detail], noise)
    cleanness = (1 - problem.noise / problem.misfit)[:, 0].expand_as(noise)
    return torch.cat([fixed.expand(len(noise), -1), (noise / 0.5).log().clamp(0, 3), cleanness], 1)


def side_of(problem: Problem) -> float:
    """Of the square with a slice's area, so that a thin sheet does not count as a large image."""
    return math.sqrt(math.prod(problem.whole_grid.shape))


def volume_peak(problem: Problem, sizes: Tensor) -> Tensor:
    """``brightness``, over a few neighbours where the slices are linked."""
    peak = brightness(sizes)
    if problem.linked:
        mass = (sizes.clamp_min(0) ** 3).sum((-2, -1)) + 1e-6
        moments = torch.stack([peak.flatten() * mass, mass])
        moments = avg_pool1d(moments, _PEAK_WINDOW, 1, _PEAK_WINDOW // 2)
        peak = (moments[0] / moments[1])[:, None, None]
    peak = peak.maximum((10 * problem.noise.mean()).clamp_max(_LEAST_PEAK))
    return peak.maximum(problem.whole.brightness / problem.attenuation.mean()) if problem.whole else peak
