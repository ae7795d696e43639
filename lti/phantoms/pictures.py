"""A set of real images as a family of objects."""

from dataclasses import dataclass

import numpy as np
import torch
from numpy.random import Generator
from scipy import ndimage
from torch import Tensor
from torch.nn.functional import affine_grid, grid_sample, interpolate


@dataclass(frozen=True)
class Pictures:
    """Draws one of ``images``: as it is, or with ``augment`` mirrored, turned, zoomed, warped and regraded."""

    images: list[np.ndarray]
    augment: bool = False
    upright_share: float = 0.6
    """How often an augmented image stays within about 15° of upright."""
    turn_deg: float = 0.0
    """Every image is turned clockwise by this."""
    spliced_share: float = 0.0
    """How often patches inside an augmented image come from another, so that a small set cannot be learnt by heart."""

    def __call__(self, rng: Generator, size: int) -> np.ndarray:
        image = self.draw(int(rng.integers(len(self.images))), rng, size)
        if self.augment and self.spliced_share and rng.random() < self.spliced_share:
            return _spliced(rng, image, self.draw(int(rng.integers(len(self.images))), rng, size))
        return image

    def draw(self, index: int, rng: Generator, size: int) -> np.ndarray:
        image = _squared(torch.from_numpy(self.images[index]).float())[None, None]
        if image.shape[-1] != size:
            image = interpolate(image, (size, size), mode="bicubic", antialias=True)
        if self.augment:
            image = _regraded(rng, self._moved(rng, image).clamp_min(0))
        elif self.turn_deg:
            image = _sampled(image, self.turn_deg, np.ones(2), np.zeros((2, 1)), 0.0)
        return image[0, 0].clamp_min(0).numpy()

    def _moved(self, rng: Generator, image: Tensor) -> Tensor:
        angle = rng.normal(0, 0.12) if rng.random() < self.upright_share else rng.uniform(0, 2 * np.pi)
        zoom = np.exp(rng.normal(0, 0.1) + rng.normal(0, 0.05, 2)) * (rng.choice([-1, 1]), 1)
        move = rng.normal(0, 0.04, (2, 1))
        bends = torch.from_numpy(rng.normal(0, rng.uniform(0, 0.035), (1, 2, 7, 7))).float()
        warp = interpolate(bends, image.shape[-2:], mode="bicubic").permute(0, 2, 3, 1)
        return _sampled(image, self.turn_deg + np.rad2deg(angle), zoom, move, warp)


def _sampled(image: Tensor, turn_deg: float, zoom: np.ndarray, move: np.ndarray, warp: Tensor | float) -> Tensor:
    cos, sin = np.cos(np.deg2rad(turn_deg)), np.sin(np.deg2rad(turn_deg))
    matrix = torch.from_numpy(np.hstack([zoom[:, None] * [[cos, sin], [-sin, cos]], move])).float()
    places = affine_grid(matrix[None], list(image.shape), align_corners=False) + warp
    return grid_sample(image, places, mode="bicubic", align_corners=False)


def _spliced(rng: Generator, image: np.ndarray, donor: np.ndarray) -> np.ndarray:
    """The patches keep clear of both outlines, and their edges are as sharp as an organ's."""
    size = len(image)
    bodies = [ndimage.binary_fill_holes(each > 0.3 * each.mean()) for each in (image, donor)]
    depth = ndimage.distance_transform_edt(bodies[0] & bodies[1]) - size * rng.uniform(0.02, 0.06)
    field = torch.from_numpy(rng.normal(size=(1, 1, *[int(rng.integers(3, 7))] * 2)))
    patches = interpolate(field, image.shape, mode="bicubic")[0, 0].numpy() * size / 6
    share = (np.minimum(depth, patches) / (size / 80) + 0.5).clip(0, 1).astype(np.float32)
    return image + share * (donor - image)


def _regraded(rng: Generator, image: Tensor) -> Tensor:
    """Stretch the values above the object's median and below it by different amounts."""
    middle = image[image >= 0.2 * image.max()].median().clamp_min(1e-30)
    relative = image / middle
    above = 1 + (relative - 1) * float(np.exp(rng.normal(0, 0.2)))
    return middle * torch.where(relative > 1, above, relative ** float(np.exp(rng.normal(0, 0.1))))


def _squared(image: Tensor) -> Tensor:
    rows, columns = (max(image.shape) - side for side in image.shape)
    return torch.nn.functional.pad(image, (columns // 2, columns - columns // 2, rows // 2, rows - rows // 2))
