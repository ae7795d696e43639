"""From a material that fills space to a specimen: real volumes as materials, and the outlines that they are cut to."""

from dataclasses import dataclass

import numpy as np
import torch
from numpy.random import Generator
from scipy.spatial.transform import Rotation
from torch import Tensor
from torch.nn.functional import grid_sample, interpolate

from lti.phantoms import outlines
from lti.phantoms.canvas import Canvas, log_uniform
from lti.phantoms.space import sampled, smooth_field, turned


@dataclass(frozen=True)
class RealVolumes:
    """Draws one of ``volumes``, which are scaled to about 1, at a random place, turn and zoom."""

    volumes: list[Tensor]
    voxels_a_pixel: tuple[float, float] = (0.7, 2.0)

    def __call__(self, rng: Generator, points: Tensor) -> Tensor:
        volume = self.volumes[rng.integers(len(self.volumes))]
        # The brightest of a few places, so that a small object in much air is hit.
        places = (rng.uniform(0.25, 0.75, (12, 3)) * volume.shape).astype(int)
        centre = torch.from_numpy(places[int(volume[tuple(places.T)].argmax()), ::-1].copy())
        if rng.random() < 0.45:  # Voxel for pixel, which keeps the volume's full sharpness.
            moved = points * torch.from_numpy(rng.choice([-1, 1], 3))
            moved = moved + 0.5 if rng.random() < 0.5 else moved.floor()
            return sampled(volume, moved[..., rng.permutation(3).tolist()] + centre)
        return sampled(volume, turned(rng, points * log_uniform(rng, *self.voxels_a_pixel)) + centre)


@dataclass(frozen=True)
class WholeVolumes:
    """Draws one of ``volumes`` so that it about fills the field: upright, on its side, or at any turn."""

    volumes: list[Tensor]

    def __call__(self, rng: Generator, points: Tensor) -> Tensor:
        volume = self.volumes[rng.integers(len(self.volumes))]
        sides, reach = np.array(volume.shape[::-1]), float(points[..., 0].abs().max())
        lean = Rotation.from_rotvec(rng.normal(0, rng.choice([0.05, 0.2, 2]), 3))
        turn = Rotation.from_euler("z", rng.uniform(0, 7) if rng.random() < 0.6 else np.pi * rng.integers(2))
        zoom = sides[:2].max() / 2 / reach * rng.uniform(0.75, 1.25) * np.exp(rng.normal(0, 0.07, 3))
        frame = torch.from_numpy((lean * turn).as_matrix() * zoom * rng.choice([-1, 1], 3)).float()
        centre = torch.from_numpy(sides * (0.5 + rng.uniform(-1, 1, 3) * (0.04, 0.04, 0.3))).float()
        return sampled(volume, points @ frame + centre, "zeros")


def extruded(rng: Generator, image: Tensor, points: Tensor) -> Tensor:
    """A volume from one slice with a pixel for each point. Its shapes drift, swell and shrink along the axis."""
    side, pixel = image.shape[-1], float(points[0, 0, 1, 0] - points[0, 0, 0, 0])
    slopes = torch.from_numpy(rng.normal(0, log_uniform(rng, 0.05, 0.8), (1, 2, *[int(rng.integers(2, 9))] * 2)))
    slopes = interpolate(slopes.float(), points.shape[1:3], mode="bicubic")[0].permute(1, 2, 0)
    places = (points[..., :2] + slopes * points[..., 2:]) * torch.tensor([2, -2]) / (side * pixel)
    return grid_sample(image.expand(len(points), 1, -1, -1), places, align_corners=False)[:, 0]


def regraded(rng: Generator, values: Tensor) -> Tensor:
    """The same structure with other contrasts: inverted, bent, or on a pedestal."""
    values = (values / values.max().clamp_min(1e-6)).clamp_min(0)
    values = 1 - values if rng.random() < 0.12 else values
    values = values ** float(np.exp(rng.normal(0, 0.2)))
    return values + rng.uniform(0, 0.8) * (rng.random() < 0.2)


def textured(rng: Generator, values: Tensor, points: Tensor) -> Tensor:
    """Real materials are never quite uniform, and some vary from one voxel to the next."""
    broad, fine = (smooth_field(rng, points, log_uniform(rng, *grains)) for grains in ((4, 30), (1.8, 4)))
    return values * (1 + rng.uniform(0, 0.1) * broad + 0.1 * rng.random() ** 2 * fine).clamp_min(0)


def outline_mask(rng: Generator, points: Tensor) -> Tensor:
    """The share of each voxel inside a cylinder, a prism, a lump or, now and then, the whole square."""
    kind, side = rng.random(), points.shape[-2]
    radius, from_axis = float(points[..., 0].max()), torch.hypot(points[..., 0], points[..., 1])
    if kind < 0.55:
        return (2 * (radius * rng.uniform(0.85, 1) - from_axis) + 0.5).clamp(0, 1)
    if kind < 0.75:
        return torch.from_numpy(Canvas(side).mask(outlines.body(rng))).expand(points.shape[:-1])
    if kind < 0.93:
        surface = radius * (rng.uniform(0.55, 0.8) + 0.1 * smooth_field(rng, points, radius * rng.uniform(0.4, 1.2)))
        return (1.5 * (surface - from_axis) + 0.5).clamp(0, 1)
    return torch.ones(points.shape[:-1])
