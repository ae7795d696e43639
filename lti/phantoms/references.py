"""What a user may already know of an object, with the faults that such knowledge has."""

import numpy as np
import torch
from numpy.random import Generator
from torch import Tensor
from torch.nn.functional import affine_grid, grid_sample, interpolate

from lti.operators.blur import Blur
from lti.phantoms.canvas import log_uniform

_WRONG_SHARE = 0.15


def reference_for(rng: Generator, truth: Tensor) -> Tensor:
    """``truth`` [slice, row, col], but blurred, slightly displaced, changed in places, or plainly wrong."""
    other = truth.flip(0, int(rng.integers(1, 3))).roll(rng.integers(-6, 7, 2).tolist(), (1, 2))
    if rng.random() < _WRONG_SHARE:
        return other * rng.uniform(0.6, 1.4)
    reference = truth
    if rng.random() < 0.7:
        is_changed = (_field(rng, truth, 1, log_uniform(rng, 4, 30))[0] - rng.uniform(0.8, 2.2)).mul(8).clamp(0, 1)
        filling = [other, torch.zeros_like(truth), truth.mean() + truth.std()][rng.integers(3)]
        reference = reference.lerp(filling.expand_as(truth), is_changed)
    if rng.random() < 0.75:
        reference = _displaced(rng, reference)
    if rng.random() < 0.6:
        reference = Blur(truth.shape[-2:], log_uniform(rng, 0.3, 1.5))(reference)
    noise = truth.std() * 0.15 * rng.random() ** 3 * torch.from_numpy(rng.standard_normal(truth.shape, np.float32))
    return reference * (1 + rng.normal(0, 0.03)) + noise


def _displaced(rng: Generator, images: Tensor) -> Tensor:
    """By a shift and a smooth warp, mostly of under a pixel."""
    rows, columns = images.shape[-2:]
    shift = torch.from_numpy(rng.normal(0, log_uniform(rng, 0.05, 1), 2)).float()
    warp = _field(rng, images, 2, columns / 3).permute(1, 2, 3, 0) * log_uniform(rng, 0.03, 1)
    places = affine_grid(torch.eye(2, 3)[None], [1, 1, rows, columns], False)
    places = places + (shift + warp) * 2 / torch.tensor([columns, rows])
    return grid_sample(images[:, None], places, "bicubic", "border", False)[:, 0]


def _field(rng: Generator, like: Tensor, count: int, grain: float) -> Tensor:
    """[count, *like.shape]: smooth, of about unit variance."""
    coarse = rng.standard_normal((1, count, *(int(side / grain) + 2 for side in like.shape)), np.float32)
    return 1.6 * interpolate(torch.from_numpy(coarse), like.shape, mode="trilinear", align_corners=True)[0]
