"""The same problem on a coarser or a turned grid, and images carried between the two."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import grid_sample, max_pool2d

from lti.core.devices import uploaded
from lti.core.geometry import Geometry
from lti.core.grid import Grid
from lti.core.scan import Levels
from lti.operators.blur import Blur
from lti.operators.radon import Radon
from lti.problem.binning import bin_detector, merge_views
from lti.problem.pedestal import start_of
from lti.problem.problem import Problem

_COARSE_START_ABOVE = 192
"""Pixels a side. Larger images start from the solution at half the size."""
_UPRIGHT_WITHIN_DEG = 1.5
"""A wedge this close to an axis of the grid is not turned, which spares an interpolation."""
_RIM_PIXELS_A_VIEW = 2.3
"""Views are merged until a step between them moves the rim of the image by about half this many pixels."""
NATIVE_UP_TO = 1.5
"""A network runs on the image's own pixels up to this many times the size that it was trained at."""
_LONGEST_STEP_SLACK = 0.25
"""In octaves: a level is at most 2.4 times the size of the one before."""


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
        return _carried(images, self.parent.radon.grid, 1 / self.factor, -self.turn_deg, "bicubic")

    def from_parent(self, images: Tensor) -> Tensor:
        """Of a stack: about the mean over each larger pixel."""
        smooth = Blur(images.shape[-2:], math.sqrt((self.factor**2 - 1) / 12))(images)
        return _carried(smooth, self.problem.grid, self.factor, self.turn_deg, "bicubic")


def rescaled(parent: Problem, factor: float, turn_deg: float = 0.0, round_field: bool = False) -> Rescaled:
    """The new grid holds the whole of the old one, or with ``round_field`` only the circle inside it."""
    if parent.geometry.couples_rows:  # Its region has been turned already.
        turn_deg, round_field = 0.0, False
        if factor == 1:
            return Rescaled(parent, parent, factor, turn_deg)
    scan = replace(parent.scan, levels=Levels(1.0, 1.0))
    scan = bin_detector(scan, binning_for(scan.geometry, factor))
    scan = merge_views(scan, merging_step_deg(factor, parent.grid))
    assert scan.levels is not None
    geometry = scan.geometry.in_units_of(factor).at_angles(scan.geometry.angles_deg - turn_deg)

    cos, sin = abs(math.cos(math.radians(turn_deg))), abs(math.sin(math.radians(turn_deg)))
    *slices, rows, columns = (side / factor for side in parent.radon.grid.shape)
    sides = (max(rows, columns),) * 2 if round_field else (rows * cos + columns * sin, columns * cos + rows * sin)
    grid, support = Grid(tuple(math.ceil(side - 1e-6) for side in (*slices, *sides))), None
    if turn_deg % 90 != 0 and not round_field:
        across, up = grid.coordinates()
        x, y = _turned(across, up, turn_deg)
        support = torch.from_numpy((np.abs(x) < columns / 2 + 0.5) & (np.abs(y) < rows / 2 + 0.5)).to(parent.data)
    if parent.support is not None:
        # A new pixel belongs to the support if any old one under it does.
        reach = int(factor / 2)
        grown = max_pool2d(parent.support.reshape(-1, *parent.grid.shape), 2 * reach + 1, 1, reach)
        carried = (_carried(grown, grid, factor, turn_deg, "nearest") > 0.3).to(grown).squeeze(0)
        support = carried if support is None else carried * support

    problem = replace(
        parent,
        radon=Radon(geometry, grid),
        data=scan.sinogram / factor,
        noise=parent.noise * scan.levels.noise / factor,
        pixel_size=parent.pixel_size * factor,
        support=support,
        ray_weights=scan.weights,
    )
    return Rescaled(parent, problem, factor, turn_deg)


def binning_for(geometry: Geometry, pixel_size: float) -> int:
    return min(max(1, int(pixel_size / geometry.axis_spacing + 0.3)), *geometry.shape[::-2])


def merging_step_deg(pixel_size: float, grid: Grid) -> float:
    """For the field of ``grid`` in pixels of that size."""
    return math.degrees(_RIM_PIXELS_A_VIEW * pixel_size / max(grid.lengths[-2:]))


def level_count(factor: float) -> int:
    """Of the levels below an image ``factor`` times a network's size. Each is about half the size of the next."""
    return math.ceil(math.log2(factor) - _LONGEST_STEP_SLACK) if factor > NATIVE_UP_TO else 0


def canonical(parent: Problem, resolution: int, round_field: bool = False) -> Rescaled:
    """The problem as networks know it: about ``resolution`` pixels across, with the wedge centred on 0°."""
    factor = parent.grid.extent / resolution
    return rescaled(parent, factor if factor > NATIVE_UP_TO else 1.0, upright_turn(parent), round_field)


def upright_turn(problem: Problem) -> float:
    """The turn in degrees that centres the wedge on 0°."""
    centre = problem.geometry.wedge.centre_deg
    upright = 90.0 * round(centre / 90)
    return upright if abs(centre - upright) <= _UPRIGHT_WITHIN_DEG else centre


def with_views(problem: Problem, indices: np.ndarray) -> Problem:
    """The problem with only these views."""
    scan = problem.scan.views(indices)
    return replace(
        problem, radon=Radon(scan.geometry, problem.radon.grid), data=scan.sinogram, ray_weights=scan.weights
    )


def starts_coarse(problem: Problem) -> bool:
    return problem.grid.extent > _COARSE_START_ABOVE


def coarse_start(problem: Problem, solve: Callable[[Problem, float], Tensor], data_steps: int) -> Tensor:
    """Where an iteration should begin: for a large image, the solution at half the size, where the wedge fills sooner.

    ``solve`` is given that problem, and the factor that carries the weight of a penalty on edges over to it.
    """
    if not starts_coarse(problem):
        return problem.data_steps(start_of(problem), data_steps)
    half = rescaled(problem, 2)
    return problem.feasible(half.to_parent(solve(half.problem, half.problem.ray_density / problem.ray_density / 2)))


def iteration_budget(problem: Problem, at_128: int) -> int:
    """Fewer iterations for a larger image, which has had a coarse start."""
    return round(at_128 * min(1.0, max(0.2, 128 / problem.whole_grid.extent)))


def _turned(x: np.ndarray, y: np.ndarray, turn_deg: float) -> tuple[np.ndarray, np.ndarray]:
    cos, sin = math.cos(math.radians(turn_deg)), math.sin(math.radians(turn_deg))
    return x * cos - y * sin, x * sin + y * cos


def _carried(images: Tensor, grid: Grid, pitch: float, turn_deg: float, mode: str) -> Tensor:
    """``images`` on ``grid``, whose points lie ``pitch`` of their pixels apart and are turned about their centre."""
    if pitch == 1 and not turn_deg and images.shape[-2:] == grid.shape[-2:]:
        return images
    x, y, *heights = (axis * pitch for axis in grid.coordinates())
    for z in heights:  # A stack has none, and keeps its slices.
        places = ((len(images) - 1) / 2 - z.ravel()).clip(0, len(images) - 1)
        d = np.abs(places[:, None] - np.arange(len(images)))
        cubic = np.where(d < 1, (1.5 * d - 2.5) * d**2 + 1, ((2.5 - 0.5 * d) * d - 4) * d + 2) * (d < 2)
        images = torch.tensordot(uploaded(cubic / cubic.sum(1, keepdims=True), images), images, 1)
    (x, y), (rows, columns) = _turned(x, y, turn_deg), images.shape[-2:]
    lattice = uploaded(np.stack([2 * x / columns, -2 * y / rows], -1), images).view(1, *grid.shape[-2:], 2)
    mode = "nearest" if pitch == 1 and turn_deg % 90 == 0 else mode
    return grid_sample(images[None], lattice, mode, "border", align_corners=False)[0]
