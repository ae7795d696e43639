"""A scan and a grid as an inverse problem in natural units."""

import copy
import math
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from lti.core.geometry import Geometry
from lti.core.grid import Grid
from lti.core.scan import Constraints, Levels, Scan
from lti.operators.base import LinearOperator, largest_eigenvalue
from lti.operators.radon import Radon
from lti.operators.ramp import RowFilter
from lti.problem.coarser import Whole
from lti.problem.levels import attenuation_levels, estimate_levels, noise_levels, typical_weight, weighted_rays
from lti.problem.metric import metric_of, weighted_metric
from lti.problem.weighted import WeightedRadon
from lti.solvers.base import Map
from lti.solvers.fista import Fista

_MODEL_ERROR_SHARE = 0.001
"""Misfit that no image on a grid removes, as a share of a ray across the whole grid."""


@dataclass
class Problem:
    """``radon(x) ≈ data`` for a batch of slices, where a pixel is 1 long and the typical attenuation is 1.

    Methods work in these units, so that their constants and networks hold for any scanner and any scale. With a 3D
    geometry the slices are those of one volume, the data are its detector's rows, and [slice, 1, 1] is [1, 1, 1].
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
    ray_weights: Tensor | None = None
    """Shaped as ``data``, and 1 for a typical ray. Where one is 0, ``data`` is interpolated and must not count."""
    linked: bool = False
    """The slices are neighbours in one volume."""
    is_cut: bool = False
    """The support is the scan's own, so the object may end abruptly at its edge."""
    pedestal: Tensor | None = None
    """A uniform density that was taken out of the object, [slice, 1, 1]. The image may fall that far below zero.

    In the problem of a change it is the whole reference.
    """
    whole: Whole | None = None
    """The volume that this problem is a tile of."""
    reference: Tensor | None = None
    """What the image is expected to be, but for a few changes."""

    @classmethod
    def of(cls, scan: Scan, grid: Grid, shared_levels: bool = True, nonnegative: bool = True) -> "Problem":
        """Slices share one noise level and scale, as in a volume, unless ``shared_levels`` is off."""
        scan.geometry.check_grid(grid)
        scan, known = scan.stacked(), scan.constraints
        levels = estimate_levels(scan) if shared_levels and not known.unrelated else None
        sinograms, weights = weighted_rays(scan, levels.ray_weight if levels else typical_weight(scan))
        if levels is not None:
            count = sinograms.numel() // math.prod(scan.geometry.shape)
            noise, attenuation = (sinograms.new_full((count,), v) for v in (levels.noise, levels.attenuation))
        else:
            noise = noise_levels(sinograms.detach(), scan.geometry, weights)
            attenuation = attenuation_levels(sinograms.detach(), scan.geometry)
        unit = (attenuation * grid.pixel_size)[:, None, None]
        return cls(
            radon=Radon(
                scan.geometry.in_units_of(grid.pixel_size),
                Grid(grid.shape, 1.0, grid.stretch if grid.ndim == 3 else None),
            ),
            data=sinograms / unit,
            noise=noise[:, None, None] / unit,
            attenuation=attenuation[:, None, None],
            pixel_size=grid.pixel_size,
            support=None if known.support is None else known.support.to(sinograms),
            nonnegative=nonnegative and not known.signed,
            ray_weights=weights,
            linked=known.linked or len(noise) < len(sinograms),
            is_cut=known.support is not None,
            reference=None if known.reference is None else known.reference.to(sinograms) / attenuation[:, None, None],
        )

    @property
    def geometry(self) -> Geometry:
        return self.radon.geometry

    @property
    def grid(self) -> Grid:
        """Of one slice."""
        return Grid(self.radon.grid.shape[-2:], self.radon.grid.pixel_size)

    @property
    def whole_grid(self) -> Grid:
        """Of one slice of the volume that this is a tile of, or else ``grid``."""
        return self.grid if self.whole is None else Grid(self.whole.shape[-2:])

    @property
    def shape(self) -> tuple[int, ...]:
        """Of the images: (slices, rows, columns)."""
        return (len(self.data), *self.radon.grid.shape)[-3:]

    @property
    def scan(self) -> Scan:
        return Scan(self.data, self.geometry, levels=Levels(float(self.noise.mean()), 1.0), weights=self.ray_weights)

    @property
    def physical_scan(self) -> Scan:
        """In the units of the scan that it was made of, and with what is known of the object."""
        unit, geometry = self.attenuation * self.pixel_size, self.geometry.in_units_of(1 / self.pixel_size)
        levels = Levels(float((self.noise * unit).mean()), float(self.attenuation.mean()))
        known = Constraints(
            self.support, not self.nonnegative, self.linked, bool(self.attenuation.unique().numel() > 1)
        )
        grid = Grid(self.radon.grid.shape, self.pixel_size)
        return Scan(self.data * unit, geometry, grid, levels=levels, weights=self.ray_weights, constraints=known)

    @property
    def misfit(self) -> Tensor:
        """How far the data are expected to lie from the best image's projections."""
        return (self.noise**2 + (_MODEL_ERROR_SHARE * min(self.whole_grid.extent, 128)) ** 2).sqrt()

    @property
    def ray_density(self) -> float:
        """Rays that cross one pixel."""
        return len(self.geometry.angles_deg) / (self.geometry.axis_spacing * (self.geometry.row_pitch or 1))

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
        return metric_of(self.radon, self.whole, self.data)

    @cached_property
    def norm_squared(self) -> float:
        """‖AᵀWA‖, where W holds the ray weights."""
        like = self.data.new_zeros(self.radon.grid.shape) if self.ray_weights is None else self.zeros()
        return 1.02 * largest_eigenvalue(lambda x: self.radon.adjoint(self.weighted(self.radon(x))), like, 5)

    @cached_property
    def residual_filter(self) -> Map:
        """``metric`` for residuals, which must not count where a ray's weight is 0."""
        if self.ray_weights is None:
            return self.metric
        return weighted_metric(self.radon, self.metric, self.whole, self.ray_weights)

    def with_step_sizes(self) -> "Problem":
        """Itself, with its filter cached. A device that had to estimate that would make the host wait."""
        self.residual_filter  # noqa: B018
        return self

    def weighted(self, residuals: Tensor) -> Tensor:
        return residuals if self.ray_weights is None else residuals * self.ray_weights

    def gradient(self, x: Tensor) -> Tensor:
        """Of the weighted misfit: AᵀW(Ax − y)."""
        return self.radon.adjoint(self.weighted(self.radon(x) - self.data))

    def descent(self, x: Tensor) -> Tensor:
        """The preconditioned gradient, which is a safe step."""
        return self.radon.adjoint(self.residual_filter(self.radon(x) - self.data))

    def least_squares(self) -> tuple[LinearOperator, Tensor]:
        """An operator and data whose plain misfit is the weighted one, for images cut to the support."""
        if self.ray_weights is None and self.support is None:
            return self.radon, self.data
        roots = torch.ones_like(self.data) if self.ray_weights is None else self.ray_weights.sqrt()
        return WeightedRadon(self.radon, roots, self.support), roots * self.data

    def of_slices(self, chosen: slice | list[int]) -> "Problem":
        """The problem of some of the slices."""
        other = self.with_data(self.data[chosen])
        other.noise, other.attenuation = self.noise[chosen], self.attenuation[chosen]
        other.pedestal = None if self.pedestal is None else self.pedestal[chosen]
        if self.support is not None and self.support.ndim == 3:
            other.support = self.support[chosen]
        if self.ray_weights is not None:
            other.ray_weights = self.ray_weights[chosen]
            vars(other).pop("residual_filter", None)
        return other

    def with_data(self, data: Tensor) -> "Problem":
        """The same scanner with other data. What was worked out about the scanner is kept."""
        other = copy.copy(self)
        other.data, other.metric = data.reshape(-1, *self.geometry.shape[-2:]), self.metric
        return other

    def zeros(self) -> Tensor:
        return self.data.new_zeros(self.shape)

    @property
    def floor(self) -> Tensor:
        """The least value of a feasible image, [slice, 1, 1]."""
        if not self.nonnegative:
            return torch.full_like(self.noise, -math.inf)
        return torch.zeros_like(self.noise) if self.pedestal is None else -self.pedestal

    def feasible(self, x: Tensor) -> Tensor:
        """The nearest image that is non-negative and inside the support."""
        if not self.nonnegative:
            return self.inside_support(x)
        return self.inside_support(x.clamp_min(0) if self.pedestal is None else x.maximum(-self.pedestal))

    def inside_support(self, x: Tensor) -> Tensor:
        return x if self.support is None else x * self.support

    def data_steps(self, x: Tensor, count: int, ceiling: Tensor | None = None) -> Tensor:
        """Move x towards the data by ramp-preconditioned FISTA, keeping it feasible and under ``ceiling``."""
        prox = self.feasible if ceiling is None else lambda x: self.feasible(x).minimum(ceiling)
        solver = Fista(self.descent, prox)
        return solver.iterated(solver.start(x), count).x

    def residual(self, x: Tensor) -> Tensor:
        """Root mean square of radon(x) − data, [slice, 1, 1]."""
        return self.mean_square(self.radon(x) - self.data).sqrt()

    def mean_square(self, residuals: Tensor) -> Tensor:
        """Weighted, over the rays in use, [slice, 1, 1]. For pure noise it is ``noise`` squared."""
        squares = self.weighted(residuals**2).mean((-2, -1), keepdim=True)
        if self.ray_weights is None:
            return squares
        return squares / (self.ray_weights > 0).to(squares).mean((-2, -1), keepdim=True).clamp_min(1e-9)
