"""Filtered backprojection."""

import math
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
import torch
from torch import Tensor

from lti.core.geometry import FanBeam, Geometry
from lti.core.geometry3d import Geometry3D
from lti.core.grid import Grid
from lti.core.options import Options, option
from lti.core.reconstruction import Reconstruction
from lti.core.scan import Scan
from lti.core.wedge import covered_arcs, view_widths
from lti.operators.radon.pixel_driven import smear
from lti.operators.radon3d.fdk import fdk
from lti.operators.ramp import filter_rows, ramp_response
from lti.problem.problem import Problem
from lti.problem.result import finished, is_image_alone
from lti.problem.scales import with_views

Window = Literal["ramp", "shepp-logan", "cosine", "hann"]

_RESIDUAL_VIEWS = 20
"""Where only the residual's size is wanted, so many tell it. Projecting all would cost as much as FBP does."""
_TAPER_DEG = 20.0
_LEAST_DISPLACEMENT = 0.05
"""Of half the detector's width."""


@dataclass(frozen=True)
class FbpOptions(Options):
    weight: float | None = option(None, "variance of a Gaussian smoothing, in pixels squared; 0 is the bare filter")
    iterations: int | None = option(None, "has no effect: FBP is direct")
    filter: Window = option("ramp", "the window on the ramp")


def fbp(scan: Scan, grid: Grid, options: FbpOptions) -> Reconstruction:
    """Filtered backprojection; FDK for a cone beam."""
    problem = Problem.of(scan, grid)
    weight = float(automatic_smoothing(problem).mean()) if options.weight is None else options.weight
    x = filtered_backprojection(problem, torch.full_like(problem.noise, weight), options.filter)
    chosen = {"weight": weight, "iterations": 1}
    stride = len(problem.geometry.angles_deg) // _RESIDUAL_VIEWS
    if not (is_image_alone() and stride > 1):
        return finished("fbp", problem, x, options, (), chosen)
    some = with_views(problem, np.arange(stride // 2, len(problem.geometry.angles_deg), stride))
    return replace(finished("fbp", some, x, options, (), chosen), wedge=problem.geometry.wedge, data_residual=None)


def automatic_smoothing(problem: Problem) -> Tensor:
    """Rolls off about where noise outgrows the spectrum of edges, and averages rays finer than a pixel."""
    return 2.5 * problem.noise / problem.ray_density**0.5 + max(0.0, 1 - problem.geometry.axis_spacing**2) / 12


def filtered_backprojection(problem: Problem, smoothing: Tensor | None = None, window: Window = "ramp") -> Tensor:
    smoothing = automatic_smoothing(problem) if smoothing is None else smoothing
    if isinstance(problem.geometry, Geometry3D):
        rate = 2 * float(smoothing.mean()) * (np.pi / problem.geometry.axis_spacing) ** 2
        return fdk(
            problem.data, problem.geometry, problem.radon.grid, lambda f: _window(window, f) * np.exp(-rate * f**2)
        )
    sinograms, geometry = _extended(problem)
    weighted = sinograms * torch.from_numpy(ray_weights(geometry, problem.geometry)).to(sinograms)
    ramp = ramp_response(geometry.detector_count, geometry.axis_spacing)
    frequency = np.linspace(0, 0.5, len(ramp))
    decay = torch.from_numpy(2 * (np.pi * frequency / geometry.axis_spacing) ** 2).to(sinograms)
    response = torch.from_numpy(ramp * _window(window, frequency)).to(sinograms) * torch.exp(-smoothing * decay)
    return smear(filter_rows(weighted, response), geometry, problem.grid)


def _window(name: Window, frequency: np.ndarray) -> np.ndarray:
    cosine = np.cos(np.pi * frequency)
    return {"ramp": np.ones_like(cosine), "shepp-logan": np.sinc(frequency), "cosine": cosine, "hann": cosine**2}[name]


def ray_weights(geometry: Geometry, measured: Geometry | None = None) -> np.ndarray:
    """The angle that each ray stands for, shared smoothly with the opposite ray where that was measured too.

    ``measured`` is the real detector, if ``geometry`` widens it. Where that is displaced, as in a half acquisition,
    the rays beyond the mirror image of its near end have no opposite, and count in full.
    """
    own, opposite = _on_the_detector(geometry.bin_positions, measured or geometry)
    fan = geometry.fan_angles if isinstance(geometry, FanBeam) else np.zeros(1)
    angles = geometry.angles_deg[:, None]
    is_opposed = _coverage(geometry, angles + 180 - 2 * np.rad2deg(fan))
    if not isinstance(geometry, FanBeam) and (np.array_equal(own, opposite) or not is_opposed.any()):
        return view_widths(geometry.angles_deg)[:, None]
    own, opposite = (_coverage(geometry, angles) + 1e-9) * (own + 1e-6), is_opposed * (opposite + 1e-6)
    return view_widths(geometry.angles_deg, 360)[:, None] * own / (own + opposite) * np.cos(fan)


def _on_the_detector(positions: np.ndarray, detector: Geometry) -> tuple[np.ndarray, np.ndarray]:
    """For rays and for their opposites: 1 well inside the detector, falling smoothly to 0 at its near end."""
    half_width, offset = detector.detector_count * detector.detector_spacing / 2, detector.detector_offset
    if abs(offset) < _LEAST_DISPLACEMENT * half_width:
        return np.ones(1), np.ones(1)
    overlap = max(half_width - abs(offset), detector.detector_spacing / 2)
    # Short tapers leave most of a wide overlap shared evenly, which halves its noise.
    depth = (np.sign(offset) * np.stack([positions, -positions]) + overlap) / min(2 * overlap, 2 * abs(offset))
    own, opposite = np.sin(np.pi / 2 * depth.clip(0, 1)) ** 2
    return own, opposite


def _coverage(geometry: Geometry, angles_deg: np.ndarray) -> np.ndarray:
    """1 well inside the source's path, falling smoothly to 0 at its ends."""
    depth = np.zeros_like(angles_deg)
    for first, last in covered_arcs(geometry.angles_deg, 360):
        along = (angles_deg - first) % 360
        depth = np.maximum(depth, _TAPER_DEG if last - first == 360 else np.minimum(along, last - first - along))
    return np.sin(np.pi / 2 * np.minimum(depth / _TAPER_DEG, 1)) ** 2


def _extended(problem: Problem) -> tuple[Tensor, Geometry]:
    """Widen the detector to reach the corners, fading out its end values so that a cut-off object leaves no rim."""
    geometry, data = problem.geometry, problem.data
    near_end = geometry.detector_count / 2 - abs(geometry.detector_offset) / geometry.detector_spacing
    short = problem.grid.radius / geometry.axis_spacing - near_end
    extra = int(np.clip(1.2 * short, geometry.detector_count // 4 + 1, 4 * geometry.detector_count))
    fade = torch.cos(
        torch.arange(1, extra + 1).to(data) / max(1, min(extra, geometry.detector_count // 4)) * math.pi / 2
    )
    fade = fade.clamp_min(0).cummin(0).values ** 2
    ends = [data[..., :3].mean(-1, keepdim=True) * fade.flip(0), data, data[..., -3:].mean(-1, keepdim=True) * fade]
    return torch.cat(ends, -1), geometry.replace(detector_count=geometry.detector_count + 2 * extra)
