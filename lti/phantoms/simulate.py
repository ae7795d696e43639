"""Scans of known objects, without the inverse crime."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d

from lti.core.geometry import Geometry
from lti.core.grid import Grid
from lti.core.scan import Scan
from lti.operators.radon import Radon

OVERSAMPLING = 2


class Simulation(NamedTuple):
    truth: Tensor
    scan: Scan


def measure(
    fine: Tensor,
    geometry: Geometry,
    grid: Grid,
    noise: Tensor | float,
    rng: np.random.Generator,
    rays_per_bin: int = 2,
) -> Simulation:
    """Project ``fine``, which has ``OVERSAMPLING`` times the pixels of ``grid`` a side, and add Gaussian noise.

    ``noise`` is a share of each slice's largest line integral. The truth is ``fine`` averaged onto ``grid``.
    """
    subdivided = geometry.replace(
        detector_count=geometry.detector_count * rays_per_bin,
        detector_spacing=geometry.detector_spacing / rays_per_bin,
    )
    clean = Radon(subdivided, grid.refined(OVERSAMPLING))(fine).unflatten(-1, (-1, rays_per_bin)).mean(-1)
    deviation = noise * clean.abs().amax((-2, -1), keepdim=True)
    sinogram = clean + deviation * torch.from_numpy(rng.standard_normal(clean.shape, np.float32)).to(clean)
    truth = avg_pool2d(fine.reshape(-1, *fine.shape[-2:]), OVERSAMPLING).reshape(*fine.shape[:-2], *grid.shape)
    return Simulation(truth, Scan(sinogram, geometry, grid))
