"""Filtered backprojection of any scan, and the share of the views that see each pixel."""

import math
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import interpolate

from lti.core.geometry import FanBeam, Geometry
from lti.core.geometry3d import Geometry3D
from lti.core.grid import Grid
from lti.core.wedge import path_taper, view_widths
from lti.operators.radon.pixel_driven import smear
from lti.operators.radon3d.fdk import fdk
from lti.operators.ramp import filter_rows, ramp_response

_LEAST_DISPLACEMENT = 0.05
"""Of half the detector's width."""
_COVERAGE_POINTS, _COVERAGE_VIEWS = 40, 24


def backproject_filtered(
    data: Tensor, geometry: Geometry, grid: Grid, window: Callable[[np.ndarray], np.ndarray], smoothing: Tensor
) -> Tensor:
    """``window`` multiplies the ramp, by frequency in cycles a bin. ``smoothing`` is a Gaussian's variance."""
    rate = 2 * (np.pi / geometry.axis_spacing) ** 2
    if isinstance(geometry, Geometry3D):
        return fdk(data, geometry, grid, lambda f: window(f) * np.exp(-float(smoothing.mean()) * rate * f**2))
    sinograms, wide = _extended(data, geometry, grid)
    weighted = sinograms * torch.from_numpy(ray_weights(wide, geometry)).to(sinograms)
    ramp = ramp_response(wide.detector_count, wide.axis_spacing)
    frequency = np.linspace(0, 0.5, len(ramp))
    decay = torch.exp(-smoothing * torch.from_numpy(rate * frequency**2).to(sinograms))
    return smear(filter_rows(weighted, torch.from_numpy(ramp * window(frequency)).to(sinograms) * decay), wide, grid)


def coverage(geometry: Geometry, grid: Grid, like: Tensor) -> Tensor:
    """[slice or 1, row, col]: the share of the views that see each pixel. A volume's is from a coarse lattice."""
    if not isinstance(geometry, Geometry3D):
        wide = geometry.replace(detector_count=2, detector_spacing=1e4 * grid.extent, detector_offset=0.0)
        seen, every_view = (smear(like.new_ones(1, *each.shape), each, grid) for each in (geometry, wide))
        return seen / every_view
    axes = [
        np.linspace(axis.flat[0], axis.flat[-1], min(axis.size, _COVERAGE_POINTS)) for axis in grid.coordinates()[::-1]
    ]
    points = np.stack(np.meshgrid(*axes, indexing="ij")[::-1], -1)
    some = geometry.views(np.unique(np.linspace(0, geometry.shape[1] - 1, _COVERAGE_VIEWS).round().astype(int)))
    counts = np.array(geometry.detector_shape)[:, None, None]
    is_seen = (np.abs(some.locate(points.reshape(-1, 3)) - (counts - 1) / 2) <= counts / 2).all(0)
    shares = torch.from_numpy(is_seen.mean(0, dtype=np.float32).reshape(points.shape[:3]))
    return interpolate(shares[None, None], grid.shape, mode="trilinear", align_corners=True)[0, 0].to(like)


def ray_weights(geometry: Geometry, measured: Geometry | None = None) -> np.ndarray:
    """The angle that each ray stands for, shared smoothly with the opposite ray where that was measured too.

    ``measured`` is the real detector, if ``geometry`` widens it. Where that is displaced, as in a half acquisition,
    the rays beyond the mirror image of its near end have no opposite, and count in full.
    """
    own, opposite = _on_the_detector(geometry.bin_positions, measured or geometry)
    fan = geometry.fan_angles if isinstance(geometry, FanBeam) else np.zeros(1)
    angles = geometry.angles_deg[:, None]
    is_opposed = path_taper(geometry.angles_deg, angles + 180 - 2 * np.rad2deg(fan))
    if not isinstance(geometry, FanBeam) and (np.array_equal(own, opposite) or not is_opposed.any()):
        return view_widths(geometry.angles_deg)[:, None]
    own, opposite = (path_taper(geometry.angles_deg, angles) + 1e-9) * (own + 1e-6), is_opposed * (opposite + 1e-6)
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


def _extended(data: Tensor, geometry: Geometry, grid: Grid) -> tuple[Tensor, Geometry]:
    """Widen the detector to reach the corners, fading out its end values so that a cut-off object leaves no rim."""
    near_end = geometry.detector_count / 2 - abs(geometry.detector_offset) / geometry.detector_spacing
    short = grid.radius / geometry.axis_spacing - near_end
    extra = int(np.clip(1.2 * short, geometry.detector_count // 4 + 1, 4 * geometry.detector_count))
    fade = torch.cos(
        torch.arange(1, extra + 1).to(data) / max(1, min(extra, geometry.detector_count // 4)) * math.pi / 2
    )
    fade = fade.clamp_min(0).cummin(0).values ** 2
    ends = [data[..., :3].mean(-1, keepdim=True) * fade.flip(0), data, data[..., -3:].mean(-1, keepdim=True) * fade]
    return torch.cat(ends, -1), geometry.replace(detector_count=geometry.detector_count + 2 * extra)
