"""The same problem on a coarser or a turned grid, and images carried between the two."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import grid_sample

from lti.core.grid import Grid
from lti.core.scan import Levels
from lti.methods.problem import Problem
from lti.operators.radon import Radon
from lti.preprocess.binning import bin_detector, merge_views

_COARSEST = 192
_SNAP_DEG = 1.5
_NATIVE_UP_TO = 1.5
"""A network runs on the image's own pixels up to this many times the size that it was trained at."""


@dataclass
class Rescaled:
    """``problem`` is ``parent`` with pixels ``factor`` times as large, and the object turned by −``turn_deg``."""

    parent: Problem
    problem: Problem
    factor: float
    turn_deg: float

    @property
    def is_exact(self) -> bool:
        """Whether pixels map onto pixels."""
        return self.factor == 1 and self.turn_deg % 90 == 0

    def to_parent(self, images: Tensor) -> Tensor:
        x, y = (axis / self.factor for axis in self.parent.grid.coordinates())
        return _sampled(images, *_turned(x, y, -self.turn_deg), "nearest" if self.is_exact else "bicubic")


def rescaled(parent: Problem, factor: float, turn_deg: float = 0.0, round_field: bool = False) -> Rescaled:
    """The new grid holds the whole of the old one, or with ``round_field`` only the circle inside it."""
    scan = replace(parent.scan, levels=Levels(1.0, 1.0))
    binning = min(max(1, int(factor / scan.geometry.axis_spacing + 0.3)), scan.geometry.detector_count)
    # One step between views moves the rim of the image by about a pixel.
    scan = merge_views(bin_detector(scan, binning), math.degrees(2.3 * factor / parent.grid.extent))
    assert scan.levels is not None
    geometry = scan.geometry.in_units_of(factor).replace(angles_deg=scan.geometry.angles_deg - turn_deg)

    cos, sin = abs(math.cos(math.radians(turn_deg))), abs(math.sin(math.radians(turn_deg)))
    rows, columns = (side / factor for side in parent.grid.shape)
    sides = (max(rows, columns),) * 2 if round_field else (rows * cos + columns * sin, columns * cos + rows * sin)
    grid = Grid((math.ceil(sides[0] - 1e-6), math.ceil(sides[1] - 1e-6)))
    support = None
    if turn_deg % 90 != 0 and not round_field:
        x, y = _turned(*grid.coordinates(), turn_deg)
        support = torch.from_numpy((np.abs(x) < columns / 2 + 0.5) & (np.abs(y) < rows / 2 + 0.5)).to(parent.data)

    problem = replace(
        parent,
        radon=Radon(geometry, grid),
        data=scan.sinogram / factor,
        noise=parent.noise * scan.levels.noise / factor,
        pixel_size=parent.pixel_size * factor,
        support=support,
    )
    return Rescaled(parent, problem, factor, turn_deg)


def canonical(parent: Problem, resolution: int, round_field: bool = False) -> Rescaled:
    """The problem as networks know it: about ``resolution`` pixels across, with the wedge centred on 0°."""
    factor = parent.grid.extent / resolution
    centre = parent.geometry.wedge.centre_deg
    upright = 90.0 * round(centre / 90)
    turn = upright if abs(centre - upright) <= _SNAP_DEG else centre
    return rescaled(parent, factor if factor > _NATIVE_UP_TO else 1.0, turn, round_field)


def starts_coarse(problem: Problem) -> bool:
    return problem.grid.extent > _COARSEST


def coarse_start(problem: Problem, solve: Callable[[Problem, float], Tensor], data_steps: int) -> Tensor:
    """Where an iteration should begin: for a large image, the solution at half the size, where the wedge fills sooner.

    ``solve`` is given that problem, and the factor that carries the weight of a penalty on edges over to it.
    """
    if not starts_coarse(problem):
        return problem.data_steps(problem.zeros(), data_steps)
    half = rescaled(problem, 2)
    return problem.feasible(half.to_parent(solve(half.problem, half.problem.ray_density / problem.ray_density / 2)))


def iteration_budget(problem: Problem, at_128: int) -> int:
    """Fewer iterations for a larger image, which has had a coarse start."""
    return round(at_128 * min(1.0, max(0.2, 128 / problem.grid.extent)))


def _turned(x: np.ndarray, y: np.ndarray, angle_deg: float) -> tuple[np.ndarray, np.ndarray]:
    cos, sin = math.cos(math.radians(angle_deg)), math.sin(math.radians(angle_deg))
    return x * cos - y * sin, x * sin + y * cos


def _sampled(images: Tensor, x: np.ndarray, y: np.ndarray, mode: str) -> Tensor:
    rows, columns = images.shape[-2:]
    places = torch.from_numpy(np.stack([2 * x / columns, -2 * y / rows], -1)).to(images)
    return grid_sample(images[None], places[None], mode, "border", align_corners=False)[0]
