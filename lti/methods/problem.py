"""A scan and a grid as an inverse problem in natural units."""

import copy
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from lti.core.geometry import Geometry
from lti.core.grid import Grid
from lti.core.scan import Scan
from lti.operators.base import largest_eigenvalue
from lti.operators.radon import Radon
from lti.operators.ramp import RowFilter, ramp_preconditioner
from lti.preprocess.levels import attenuation_levels, estimate_levels, noise_levels
from lti.solvers.fista import Fista

_MODEL_ERROR = 0.001
"""Misfit that no image on a grid removes, as a share of a ray across the whole grid."""


@dataclass
class Problem:
    """``radon(x) ≈ data`` for a batch of slices, where a pixel is 1 long and the typical attenuation is 1.

    Methods work in these units, so that their constants and networks hold for any scanner and any scale.
    """

    radon: Radon
    data: Tensor
    noise: Tensor
    """Standard deviation of the data, [slice, 1, 1]."""
    attenuation: Tensor
    """The physical value of x = 1, [slice, 1, 1]."""
    pixel_size: float
    support: Tensor | None = None
    """Where the image may differ from zero, if that is not everywhere."""
    nonnegative: bool = True

    @classmethod
    def of(cls, scan: Scan, grid: Grid, shared_levels: bool = True, nonnegative: bool = True) -> "Problem":
        """Slices share one noise level and scale, as in a volume, unless ``shared_levels`` is off."""
        scan.geometry.check_grid(grid)
        sinograms = scan.sinogram.reshape(-1, *scan.geometry.shape)
        if shared_levels:
            levels = estimate_levels(scan)
            noise, attenuation = (sinograms.new_full((len(sinograms),), v) for v in (levels.noise, levels.attenuation))
        else:
            noise, attenuation = noise_levels(sinograms, scan.geometry), attenuation_levels(sinograms, scan.geometry)
        unit = (attenuation * grid.pixel_size)[:, None, None]
        radon = Radon(scan.geometry.in_units_of(grid.pixel_size), Grid(grid.shape))
        noise, attenuation = noise[:, None, None] / unit, attenuation[:, None, None]
        return cls(radon, sinograms / unit, noise, attenuation, grid.pixel_size, nonnegative=nonnegative)

    @property
    def geometry(self) -> Geometry:
        return self.radon.geometry

    @property
    def grid(self) -> Grid:
        return self.radon.grid

    @property
    def scan(self) -> Scan:
        return Scan(self.data, self.geometry)

    @property
    def misfit(self) -> Tensor:
        """How far the data are expected to lie from the best image's projections."""
        return (self.noise**2 + (_MODEL_ERROR * min(self.grid.extent, 128)) ** 2).sqrt()

    @property
    def ray_density(self) -> float:
        """Rays that cross one pixel."""
        return self.geometry.shape[0] / self.geometry.axis_spacing

    def physical_weight(self, weight: Tensor) -> float:
        """The weight of an ℓ1 penalty beside ½‖Af − y‖² in the scan's own units, as users give and see it."""
        return float(weight.mean()) * float(self.attenuation.mean()) * self.pixel_size**2

    def chosen_weight(self, physical: float | None, automatic: Tensor) -> Tensor:
        """A user's ℓ1 weight in the units here, or else ``automatic``."""
        ones = torch.ones_like(automatic)
        return automatic if physical is None else ones * (physical / self.physical_weight(ones))

    @cached_property
    def metric(self) -> RowFilter:
        """The ramp preconditioner M, scaled so that ‖AᵀMA‖ ≤ 1."""
        ramp = ramp_preconditioner(self.geometry, self.grid)
        ramp = ramp.with_response(ramp.response.to(self.data))
        norm = largest_eigenvalue(lambda x: self.radon.adjoint(ramp(self.radon(x))), self.zeros()[0])
        return ramp.with_response(ramp.response / (1.05 * norm))

    @cached_property
    def norm_squared(self) -> float:
        """‖A‖²."""
        return 1.02 * largest_eigenvalue(lambda x: self.radon.adjoint(self.radon(x)), self.zeros()[0], 5)

    def with_data(self, data: Tensor) -> "Problem":
        """The same scanner with other data. What was worked out about the scanner is kept."""
        other = copy.copy(self)
        other.data, other.metric = data.reshape(-1, *self.geometry.shape), self.metric
        return other

    def zeros(self) -> Tensor:
        return self.data.new_zeros(len(self.data), *self.grid.shape)

    def feasible(self, x: Tensor) -> Tensor:
        """The nearest image that is non-negative and inside the support."""
        x = x.clamp_min(0) if self.nonnegative else x
        return x if self.support is None else x * self.support

    def data_steps(self, x: Tensor, count: int, ceiling: Tensor | None = None) -> Tensor:
        """Move x towards the data by ramp-preconditioned FISTA, keeping it feasible and under ``ceiling``."""
        prox = self.feasible if ceiling is None else lambda x: self.feasible(x).minimum(ceiling)
        solver = Fista(lambda x: self.radon.adjoint(self.metric(self.radon(x) - self.data)), prox)
        return solver.run(solver.start(x), count, label="data steps").x

    def residual(self, x: Tensor) -> Tensor:
        """Root mean square of radon(x) − data, [slice, 1, 1]."""
        return torch.mean((self.radon(x) - self.data) ** 2, (-2, -1), keepdim=True).sqrt()
