"""Machined parts, and dense inserts. They are drawn at any points, in pixels, by adding and cutting simple solids."""

from typing import NamedTuple

import numpy as np
import torch
from numpy.random import Generator
from scipy.spatial.transform import Rotation
from torch import Tensor

from lti.operators.compiled import compiled
from lti.phantoms.canvas import log_uniform

_SOLID = 1e9
"""As the thickness of a wall."""
_QUARTER_TURNS = Rotation.create_group("O").as_matrix()
_MOST_DENSITY = 100


class Feature(NamedTuple):
    """A box about its own z, with rounded edges along it: a cylinder if ``radius`` reaches its shorter half."""

    centre: np.ndarray
    axes: np.ndarray
    """Its own x, y and z, as rows."""
    halves: np.ndarray
    radius: float
    density: float
    """It replaces what was there, so 0 cuts."""
    wall: float = _SOLID
    """Makes it a tube, or with ``is_closed`` a shell."""
    is_closed: bool = False
    taper: float = 0.0
    """By how much it narrows for each pixel along its z."""
    roundness: float = 0.0
    """The radius of all its edges. A ball has nothing else."""


def parts(rng: Generator, points: Tensor) -> Tensor:
    """Flat walls, bores, pockets, thin tubes and shells, layers across the axis, voids and cracks."""
    reach = float(points[..., 0].abs().max())
    features = []
    for number in range(rng.choice([1, 1, 1, 2, 3])):
        size = reach * (rng.uniform(0.7, 1.1) if number == 0 else rng.uniform(0.15, 0.5))
        centre = rng.uniform(-1, 1, 3) * np.r_[[0.7 * max(reach - size, 0)] * 2, 0.3 * size]
        density = 1.0 if number == 0 or rng.random() < 0.5 else log_uniform(rng, 0.2, 3)
        pose = _pose(rng)
        features += [f._replace(centre=centre + f.centre @ pose, axes=f.axes @ pose) for f in _part(rng, size, density)]
    if rng.random() < 0.2:  # A table or a lid.
        halves, height = (
            np.array([0.7 * reach, rng.uniform(0.2, 0.7) * reach, log_uniform(rng, 0.5, 4)]),
            rng.normal(0, 3),
        )
        features.append(Feature(np.r_[0, 0, height], _turn(rng), halves, 0, log_uniform(rng, 0.2, 1.2)))
    if rng.random() < 0.12:  # A holder.
        radius = reach * rng.uniform(0.9, 0.98)
        wall, halves = log_uniform(rng, 0.8, 4), np.array([radius, radius, _SOLID])
        features.append(Feature(np.zeros(3), np.eye(3), halves, radius, log_uniform(rng, 0.1, 1), wall))
    return drawn(torch.zeros(points.shape[:-1]), points, features, log_uniform(rng, 0.5, 1.3))


def with_inserts(rng: Generator, values: Tensor, points: Tensor) -> Tensor:
    """Wires, pins and beads, of up to a hundred times the density around them."""
    reach = points.abs().amax((0, 1, 2)).numpy()
    density, features = float(values.abs().max()) * log_uniform(rng, 2, _MOST_DENSITY), []
    for _ in range(round(log_uniform(rng, 1, 6))):
        radius, centre = log_uniform(rng, 0.7, 0.12 * reach[0] + 1), 0.55 * reach * rng.uniform(-1, 1, 3)
        halves = np.array([radius, radius, radius * rng.choice([1, log_uniform(rng, 2, 40)])])
        axes = Rotation.from_rotvec(rng.normal(0, rng.choice([0.03, 0.25, 2]), 3)).as_matrix()
        features.append(Feature(centre, axes, halves, radius, density, roundness=radius))
    return drawn(values, points, features, log_uniform(rng, 0.5, 1.8))


def drawn(values: Tensor, points: Tensor, features: list[Feature], edge: float) -> Tensor:
    """``values`` with the features in their order, whose edges are ``edge`` pixels wide."""
    places, painted = points.reshape(-1, 3).T.contiguous().numpy(), values.flatten().float().numpy().copy()
    for feature in features:
        frame = np.c_[feature.axes, -feature.axes @ feature.centre, feature.halves].astype(np.float32)
        _paint(painted, places, frame, np.array([*feature[3:], edge], np.float32))
    return torch.from_numpy(painted).view(values.shape)


@compiled(fastmath=True)
def _paint(values: np.ndarray, places: np.ndarray, frame: np.ndarray, numbers: np.ndarray) -> None:
    radius, density, wall, is_closed, taper, roundness, edge = numbers
    zero, half, one = np.float32(0), np.float32(0.5), np.float32(1)
    (xx, xy, xz, x0, width), (yx, yy, yz, y0, depth), (zx, zy, zz, z0, height) = frame[0], frame[1], frame[2]
    radius = min(max(radius, roundness), width, depth)
    xs, ys, zs = places[0], places[1], places[2]
    for k in range(len(values)):
        along = zx * xs[k] + zy * ys[k] + zz * zs[k] + z0
        u = abs(xx * xs[k] + xy * ys[k] + xz * zs[k] + x0) - width + radius
        v = abs(yx * xs[k] + yy * ys[k] + yz * zs[k] + y0) - depth + radius
        side = np.sqrt(max(u, zero) ** 2 + max(v, zero) ** 2) + min(max(u, v), zero) - radius + taper * along
        u, v = side + roundness, abs(along) - height + roundness
        outside = np.sqrt(max(u, zero) ** 2 + max(v, zero) ** 2) + min(max(u, v), zero) - roundness
        hollow = (outside if is_closed else side) + wall
        share = min(max(half - outside / edge, zero), one) * min(max(half + hollow / edge, zero), one)
        values[k] += share * (density - values[k])


def _part(rng: Generator, size: float, density: float) -> list[Feature]:
    """In its own axes, within about ``size`` of the origin."""
    halves = np.exp(rng.normal(0, 0.45, 3))
    halves[2] *= rng.choice([1, 1, 0.25])
    halves *= size / np.linalg.norm(np.sort(halves)[1:])
    features = [_block(rng, np.zeros(3), halves, density, np.eye(3), 0.3)]
    for _ in range(rng.integers(0, 5)):  # Bosses, ribs and flanges.
        own = halves * np.exp(rng.uniform(-2.3, 0, 3))
        own[2] = max(own[2], halves[2] * rng.uniform(0, 1.3))
        centre = rng.uniform(-1, 1, 3) * np.maximum(halves * 1.15 - own, 0.3 * halves)
        features.append(_block(rng, centre, np.maximum(own, 0.5), density, _axes(rng), 0.3))
    for _ in range(rng.integers(0, 7)):  # Pockets, slots, steps and chamfers.
        own, centre = halves.mean() * np.exp(rng.uniform(-2.5, 0, 3)), rng.uniform(-1.1, 1.1, 3) * halves
        own[2] *= rng.choice([1, 3, 20])
        features.append(_block(rng, centre, np.maximum(own, 0.5), 0.0, _axes(rng), 0.05))
    for _ in range(rng.integers(0, 4)):
        features += _bores(rng, halves, density * log_uniform(rng, 0.3, 5) if rng.random() < 0.1 else 0.0)
    for _ in range(round(log_uniform(rng, 1, 12)) if rng.random() < 0.35 else 0):  # Voids and cracks.
        own = log_uniform(rng, 0.8, 0.06 * size + 1) * np.exp(rng.normal(0, 0.25, 3))
        own = own if rng.random() < 0.7 else np.array([4 * own[0], 4 * own[1], rng.uniform(0.2, 0.8)])
        centre, axes = rng.uniform(-1, 1, 3) * halves * (1, 1, 0.3), Rotation.random(random_state=rng).as_matrix()
        features.append(Feature(centre, axes, own, _SOLID, 0.0, roundness=float(own.min())))
    return features


def _block(
    rng: Generator, centre: np.ndarray, halves: np.ndarray, density: float, axes: np.ndarray, hollow_share: float
) -> Feature:
    kind, least = rng.random(), float(halves[:2].min())
    if kind < 0.35:
        halves = np.r_[[np.sqrt(halves[0] * halves[1])] * 2, halves[2]]
    radius = _SOLID if kind < 0.42 else least * rng.uniform(0.05, 0.5) if kind < 0.62 else 0.0
    wall = log_uniform(rng, 0.6, max(0.3 * least, 1)) if rng.random() < hollow_share else _SOLID
    taper = rng.normal(0, 0.3) if rng.random() < 0.12 else 0.0
    roundness = float(halves.min()) * rng.uniform(0.1, 1) if rng.random() < 0.15 else 0.0
    return Feature(centre, axes, halves, radius, density, wall, rng.random() < 0.5, taper, roundness)


def _bores(rng: Generator, halves: np.ndarray, density: float) -> list[Feature]:
    """One, or a row or a ring of equal ones. Some have a counterbore."""
    axes = _axes(rng) if rng.random() < 0.5 else np.eye(3)
    spans, count = np.abs(axes) @ halves, int(rng.choice([1, 1, 2, 3, 4, 6]))
    radius = log_uniform(rng, 0.8, max(spans[:2].min() * 0.7 / count**0.7, 1))
    room = np.maximum(spans[:2] - 1.3 * radius, 0) * rng.uniform(0.4, 1)
    if rng.random() < 0.5:
        angles = 2 * np.pi * (np.arange(count) + rng.choice([0, 0.5])) / count
        places = np.c_[np.cos(angles), np.sin(angles)] * (room.min() if count > 1 else 0)
    else:
        places = np.c_[np.linspace(-1, 1, count), np.full(count, rng.uniform(-1, 1))] * room
    steps = [(radius, 0 if rng.random() < 0.7 else spans[2] * rng.uniform(0.5, 2))]
    steps += [(radius * rng.uniform(1.3, 2), spans[2] * rng.uniform(1.2, 2.2))] if rng.random() < 0.3 else []
    return [
        Feature(np.r_[place, offset] @ axes, axes, np.array([own, own, 1.5 * spans[2]]), own, density)
        for place in places
        for own, offset in steps
    ]


def _axes(rng: Generator) -> np.ndarray:
    """Mostly square to the part."""
    square = _QUARTER_TURNS[rng.integers(len(_QUARTER_TURNS))]
    return square if rng.random() < 0.8 else square @ _turn(rng)


def _pose(rng: Generator) -> np.ndarray:
    """On one of its sides, or leaning, and at any turn about the axis."""
    lean = Rotation.from_rotvec(rng.normal(0, rng.choice([0, 0, 0.03, 0.15, 2]), 3)).as_matrix()
    side = np.eye(3) if rng.random() < 0.5 else _QUARTER_TURNS[rng.integers(len(_QUARTER_TURNS))]
    return side @ lean @ (np.eye(3) if rng.random() < 0.3 else _turn(rng))


def _turn(rng: Generator) -> np.ndarray:
    return Rotation.from_euler("z", rng.uniform(0, 2 * np.pi)).as_matrix()
