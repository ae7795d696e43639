"""The automatic weights of penalties. Their constants were fitted on validation phantoms."""

import torch
from torch import Tensor

from lti.operators.frames import Frame
from lti.problem.problem import Problem

_TV_WEIGHT_OVER_PIXEL_NOISE = 0.6
_TV_WEIGHT_SIZE_EXPONENT = 0.4
"""Edges take up a smaller share of a larger image, which so bears more smoothing."""


def automatic_weight(problem: Problem) -> Tensor:
    """Of TV: proportional to the noise that backprojection leaves in a pixel, [slice, 1, 1]. Models depend on it."""
    by_size = (problem.whole_grid.extent / 128) ** _TV_WEIGHT_SIZE_EXPONENT
    return _TV_WEIGHT_OVER_PIXEL_NOISE * problem.misfit * problem.ray_density**0.5 * by_size


def frame_weight(problem: Problem, factor: float) -> Tensor:
    """TV's rule times a frame's own ``factor``. The best weight of a frame rises a little faster with noise."""
    return factor * automatic_weight(problem) * (10 * problem.misfit / problem.ray_density**0.5) ** 0.35


def subband_weights(frame: Frame, scale_growth: float, directions: tuple[int, ...] | None = None) -> Tensor:
    """Zero for the low pass. The root makes the norm independent of decimation and of the number of directions.

    ``directions`` gives that number for each scale, where the frame holds only some of them.
    """
    scales = torch.tensor([subband.scale for subband in frame.subbands])
    counts = (torch.bincount(scales) if directions is None else torch.tensor([1, *directions]))[scales]
    return (scales > 0) * max(scale_growth, 1e-3) ** (scales - frame.scales) * (frame.sampling() / counts).sqrt()
