"""An image and its smooth, steady motion, fitted together to views that were taken at different times.

At the time t the object is x(p − t·v(p)). The fit minimises ½‖A·x(p − t·v) − y‖²_M + λ·TV(x) + μ‖∇v‖², where M is the
ramp filter, on ever finer voxels.
"""

import math
from dataclasses import dataclass, replace

import numpy as np
import torch
from scipy import ndimage
from torch import Tensor
from torch.nn.functional import interpolate

from lti.core.geometry import Geometry
from lti.core.grid import Grid
from lti.operators.gradient import Gradient
from lti.operators.radon import Radon
from lti.problem.problem import Problem
from lti.reference.views import Views
from lti.reference.volume import Lattice, Reference, Registered
from lti.reference.warp import add_gradients, warped

_FIRST_ITERATIONS = 60
_ITERATIONS_BY_DIGITS = ((3.5, 5.5), (40, 15))
"""At the finer resolutions, by the logarithm of their number of voxels."""
_START_DATA_STEPS = 6
_CELL = 6
"""In voxels, between the points that the velocity is given at."""
_CELLS_OF_A_WARP = 8
"""Across the image. Finer ones would take real changes for a deformation."""
_IMAGE_RATE = 0.05
_VELOCITY_RATE = 0.3
"""Adam's first steps, in typical attenuations and in voxels."""
_TV_OVER_NOISE = 0.5
_LEAST_TV = 0.02
"""Coarse voxels have little noise, but the warp's own error stays."""
_STIFFNESS = 2.0
"""μ over λ², for each slice of a cell."""
_ROUNDING = 0.01
"""Of TV's corner, in typical attenuations."""
_MOMENTS = (4, 16)
"""The fewest and the most groups of views that count as simultaneous. Between them, one for each voxel of travel."""


@dataclass(frozen=True)
class Motion:
    """The object at the time 0, and how far each point moves along x, y and z in a unit of time."""

    image: Reference
    velocity: tuple[Reference, ...]

    def velocity_on(self, lattice: Lattice, voxels: Lattice | None = None) -> Tensor:
        """[axis, slice, row, col] at the points of ``lattice``, in its steps or in those of ``voxels``."""
        lengths = torch.stack([each.on(lattice, 1) for each in self.velocity])
        return _mapped(lengths, np.linalg.inv((voxels or lattice).steps))

    def excess(self, image: Tensor, lattice: Lattice, geometry: Geometry, grid: Grid, times: np.ndarray) -> Tensor:
        """What the motion adds to the views of ``image``. ``geometry`` sees ``lattice`` as ``grid``."""
        velocity = self.velocity_on(lattice)
        moments = _moments(times, velocity, geometry, grid)
        rays = torch.cat([radon(warped(image, velocity, time) - image) for _, time, radon in moments], 1)
        return rays[:, np.argsort(np.argsort(times))]


def fitted_motion(pyramid: list[Views], times: np.ndarray, start: Motion | None = None) -> Motion:
    """``times`` are those of the views, within about ±1."""
    for views in pyramid:
        start = _improved(start, views, times)
    assert start is not None
    return start


def fitted_warp(pyramid: list[Views], registered: Registered) -> Reference:
    """The reference, smoothly deformed to fit the views. That is a motion whose image is known."""
    velocity: tuple[Reference, ...] = ()
    for views in pyramid:
        image = Reference(registered.for_voxels(views.lattice).on(views.lattice).numpy(), views.lattice, "")
        times = np.ones(views.scan.sinogram.shape[1])
        velocity = _improved(Motion(image, velocity), views, times, is_image_known=True).velocity
    reference = registered.reference
    shifts = Motion(reference, velocity).velocity_on(reference.lattice).numpy()
    places = np.indices(reference.values.shape, np.float32) - shifts
    return replace(reference, values=ndimage.map_coordinates(reference.values, places, mode="nearest"))


def _improved(start: Motion | None, views: Views, times: np.ndarray, is_image_known: bool = False) -> Motion:
    problem = Problem.of(views.scan, views.scan.default_grid())
    cells = _cells(views.lattice, max(_CELL, max(views.lattice.shape) / _CELLS_OF_A_WARP) if is_image_known else _CELL)
    unit, shape = float(problem.attenuation.mean()), views.lattice.shape
    image = start.image.on(views.lattice, 1) / unit if start else problem.data_steps(problem.zeros(), _START_DATA_STEPS)
    coarse = start.velocity_on(cells, views.lattice) if start and start.velocity else torch.zeros(3, *cells.shape)
    weight = max(_TV_OVER_NOISE * float(problem.misfit.mean()) / problem.ray_density**0.5, _LEAST_TV)
    stiffness = _STIFFNESS * weight**2 * shape[0] / cells.shape[0]
    moments = _moments(times, coarse, problem.geometry, problem.radon.grid)
    differences, cell_differences = Gradient(shape), Gradient(cells.shape)
    spreads = [
        interpolate(torch.eye(few)[None], many, mode="linear", align_corners=True)[0]
        for few, many in zip(cells.shape, shape, strict=True)
    ]
    optimiser = torch.optim.Adam([{"params": [image]}, {"params": [coarse]}], betas=(0.8, 0.95))
    iterations = _FIRST_ITERATIONS if start is None else _iterations(math.prod(shape))
    for done in range(iterations):
        velocity = _along_each_axis(coarse, spreads)
        slopes = differences(image)
        image.grad = weight * differences.adjoint(slopes / (slopes.square().sum(0) + _ROUNDING**2).sqrt())
        velocity.grad, misfit = torch.zeros_like(velocity), -problem.data
        for chosen, time, radon in moments:
            misfit[:, chosen] += radon(warped(image, velocity, time))
        misfit = problem.residual_filter(misfit)
        for chosen, time, radon in moments:
            add_gradients(image, velocity, time, radon.adjoint(misfit[:, chosen]))
        coarse.grad = _along_each_axis(velocity.grad, [each.T for each in spreads])
        coarse.grad += 2 * stiffness * cell_differences.adjoint(cell_differences(coarse))
        for group, rate in zip(
            optimiser.param_groups, (0 if is_image_known else _IMAGE_RATE, _VELOCITY_RATE), strict=True
        ):
            group["lr"] = rate * min(1, 2 * (1 - done / iterations))
        optimiser.step()
        image.copy_(problem.feasible(image))
    found = Reference(unit * image.numpy(), views.lattice, "the neighbouring steps")
    return Motion(
        found, tuple(Reference(each.numpy(), cells, "a velocity") for each in _mapped(coarse, views.lattice.steps))
    )


def _iterations(voxels: int) -> int:
    return round(np.interp(math.log10(voxels), *_ITERATIONS_BY_DIGITS))


def _along_each_axis(fields: Tensor, matrices: list[Tensor]) -> Tensor:
    """[field, slice, row, col] times a matrix for each of the last three axes."""
    for matrix in matrices:
        fields = torch.tensordot(fields, matrix, ([1], [0]))
    return fields.contiguous()


def _moments(
    times: np.ndarray, velocity: Tensor, geometry: Geometry, grid: Grid
) -> list[tuple[np.ndarray, float, Radon]]:
    """Groups of views, and the time and the projector of each. An unknown motion gets some more than the fewest."""
    travel = np.ptp(times) * float(velocity.abs().max()) or 2 * _MOMENTS[0]
    groups = np.array_split(np.argsort(times), min(int(np.clip(travel, *_MOMENTS)), len(np.unique(times))))
    return [(views, float(times[views].mean()), Radon(geometry.views(views), grid)) for views in groups]


def _cells(lattice: Lattice, width: float) -> Lattice:
    """With the same corners."""
    shape = tuple(math.ceil((side - 1) / width) + 1 for side in lattice.shape)
    factors = np.maximum(np.array(lattice.shape) - 1, 1) / np.maximum(np.array(shape) - 1, 1)
    return Lattice(shape, lattice.first, factors[:, None] * lattice.steps)


def _mapped(vectors: Tensor, matrix: np.ndarray) -> Tensor:
    """Each vector along the first axis, times the matrix."""
    return torch.tensordot(torch.from_numpy(matrix.T).to(vectors), vectors, 1)
