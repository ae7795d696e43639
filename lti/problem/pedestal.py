"""Objects that fill all that is solved for, such as slabs: their mean density, and the structure on top of it."""

from dataclasses import replace

import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d

from lti.problem.problem import Problem

_FILLS_THE_FIELD = 0.3
"""An object fills the field if its faintest rays and its outermost, per unit of path, reach this share
of the median one."""
_SAMPLED_RAYS = 100_000
_DEVIATIONS = 4.0
"""The pedestal lies this many standard deviations of a rough image under the mean. Chosen on validation slabs."""
_LEAST_CONTRAST = 0.01
_ROUGH_STEPS, _WORN_LAYERS = 6, 3


def start_of(problem: Problem) -> Tensor:
    """Zeros, or the mean of an object that fills the field: steps from zero would ring at the detector's edges."""
    inside = problem.inside_support(problem.zeros() + 1)
    return inside * _filling_density(problem, problem.radon(inside))


def without_pedestal(problem: Problem) -> Problem:
    """The problem of the structure alone, in units of its contrast, so that a network sees a faint object as any other.

    An object with air or voids in it has no pedestal, and its problem is returned as it is.
    """
    inside = problem.inside_support(problem.zeros() + 1)
    paths = problem.radon(inside)
    mean = _filling_density(problem, paths)
    if not (problem.nonnegative and problem.pedestal is None and mean.any()):
        return problem
    with torch.no_grad():
        structure = avg_pool2d(problem.data_steps(mean * inside, _ROUGH_STEPS) - mean * inside, 3, 1, 1)
        seen = _by_object(problem, inside * problem.radon.adjoint(torch.ones_like(paths))) ** 4
        variance = (seen * _by_object(problem, structure) ** 2).sum(1) / seen.sum(1)
    contrast = (_DEVIATIONS * variance.sqrt()[:, None, None]).maximum(_LEAST_CONTRAST * mean)
    pedestal = (mean - contrast).clamp_min(0)
    return less_pedestal(problem, pedestal, contrast.where(pedestal > 0, 1.0), paths)


def less_pedestal(problem: Problem, pedestal: Tensor, unit: Tensor, paths: Tensor | None = None) -> Problem:
    """``paths`` are the projections of the support, if they are at hand."""
    paths = problem.radon(problem.inside_support(problem.zeros() + 1)) if paths is None else paths
    faint = replace(problem, data=(problem.data - pedestal * paths) / unit, noise=problem.noise / unit)
    faint.attenuation, faint.pedestal = problem.attenuation * unit, (pedestal / unit).expand_as(problem.noise)
    vars(faint).update(metric=problem.metric, residual_filter=problem.residual_filter)
    return faint


def with_full_faces(problem: Problem, image: Tensor) -> Tensor:
    """No view measures the mean of a slab's layer, and a network wears away the outer ones. They get an inner one's."""
    inside = problem.inside_support(torch.ones_like(image)).mean((0, 2))
    rows = inside.nonzero()[:, 0]
    if len(rows) < 4 * _WORN_LAYERS or (inside[rows] < 1).any():
        return image
    matter = image + (0 if problem.pedestal is None else problem.pedestal)
    seen = problem.radon.adjoint(torch.ones_like(problem.data)) ** 4
    axes = (0, 2) if problem.linked else (2,)
    means = (seen * matter).sum(axes, keepdim=True) / seen.sum(axes, keepdim=True).clamp_min(1e-30)
    inner = torch.arange(len(inside), device=image.device).clamp(rows[0] + _WORN_LAYERS, rows[-1] - _WORN_LAYERS)
    # Matter comes back where there is some, so that voids stay empty.
    share = (matter[:, inner] / means[:, inner].clamp_min(1e-9)).clamp(0, 2)
    lost = means[:, inner] - means
    return problem.feasible(image + (lost - lost[:, rows].mean(1, keepdim=True)) * share)  # The total is measured.


def _filling_density(problem: Problem, paths: Tensor) -> Tensor:
    """[object, 1, 1], and 0 for an object that leaves air in the field or at the detector's ends."""
    densities = (problem.data.detach() / paths).where(paths > 0.3 * paths.max(), torch.nan)
    at_the_ends = _by_object(problem, densities[..., [0, -1]]).nanmean(1).nan_to_num(0)
    densities = _by_object(problem, densities)
    densities = densities[:, :: densities.shape[1] // _SAMPLED_RAYS | 1]
    faintest, median = densities.nanquantile(densities.new_tensor([0.1, 0.5]), 1).nan_to_num()
    return (median * (faintest.minimum(at_the_ends) > _FILLS_THE_FIELD * median.abs()))[:, None, None]


def _by_object(problem: Problem, values: Tensor) -> Tensor:
    """Linked slices are one object, and others one each."""
    return values.reshape(1 if problem.linked else len(values), -1)
