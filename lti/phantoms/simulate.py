"""Scans of known objects, without the inverse crime."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d, avg_pool3d

from lti.core.geometry import Geometry
from lti.core.geometry3d import Geometry3D
from lti.core.grid import Grid
from lti.core.scan import Scan
from lti.core.vector_geometry import VectorGeometry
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


def measure_volume(fine: Tensor, geometry: Geometry3D, grid: Grid) -> tuple[Tensor, Tensor]:
    """The truth on ``grid``, and the noiseless data of ``fine``. Each detector pixel averages 2×2 rays."""
    shape = (2 * geometry.detector_rows, 2 * geometry.detector_count)
    halved = VectorGeometry(geometry.vectors * np.repeat([1, 0.5], 6), shape, geometry.beam)
    data = avg_pool2d(Radon(halved, grid.refined(OVERSAMPLING))(fine).transpose(0, 1), 2).transpose(0, 1)
    return avg_pool3d(fine[None], OVERSAMPLING)[0], data.contiguous()
