"""How a scan is described to a network."""

import math

import torch
from torch import Tensor

from lti.core.devices import uploaded
from lti.problem.problem import Problem


def scan_conditions(problem: Problem, peak: Tensor) -> Tensor:
    """Each near ±1: arc, sparsity of the views, reach of the detector, noise in the image. Models depend on them."""
    geometry, extent = problem.geometry, problem.grid.extent
    arc = max(geometry.wedge.measured_deg, 10)
    reach = min(geometry.detector_count * geometry.axis_spacing / extent, 1.1) if problem.whole is None else 1.0
    noise = (problem.misfit / peak / problem.ray_density**0.5)[:, 0]
    fixed = uploaded([arc / 50 - 1.9, min(max(math.log(arc / geometry.shape[0]), -1), 2.5), 3 * (reach - 1)], noise)
    return torch.cat([fixed.expand(len(noise), -1), (noise / 0.05).log().clamp(-3, 3) / 1.5], 1)
