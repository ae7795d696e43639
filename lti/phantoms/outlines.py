"""Random closed outlines [point, xy] that just fit the unit circle."""

from collections.abc import Callable

import numpy as np
from numpy.random import Generator

_TURN = np.linspace(0, 2 * np.pi, 160, endpoint=False)
CIRCLE = np.stack([np.cos(_TURN), np.sin(_TURN)], 1)


def placed(outline: np.ndarray, radius: float, centre: np.ndarray | float, angle: float) -> np.ndarray:
    cos, sin = np.cos(angle), np.sin(angle)
    return outline @ np.array([[cos, sin], [-sin, cos]]) * radius + centre


def point_in_disc(rng: Generator, radius: float) -> np.ndarray:
    angle = rng.uniform(0, 2 * np.pi)
    return max(radius, 0) * np.sqrt(rng.random()) * np.array([np.cos(angle), np.sin(angle)])


def circle(rng: Generator) -> np.ndarray:
    return CIRCLE


def ellipse(rng: Generator) -> np.ndarray:
    return CIRCLE * (1, rng.uniform(0.2, 1))


def blob(rng: Generator) -> np.ndarray:
    """Smooth, and often not convex."""
    orders = np.arange(2, rng.integers(4, 8))[:, None]
    sizes = rng.normal(0, rng.uniform(0.1, 0.45), orders.shape) / orders**0.8
    radius = np.exp((sizes * np.cos(orders * _TURN + rng.uniform(0, 7, orders.shape))).sum(0))
    return _fitted(CIRCLE * radius[:, None] * (1, rng.uniform(0.55, 1)))


def polygon(rng: Generator) -> np.ndarray:
    corners = rng.integers(3, 9)
    angles = (np.arange(corners) + rng.uniform(-0.4, 0.4, corners) * (rng.random() < 0.8)) * 2 * np.pi / corners
    radii = rng.uniform(rng.choice([0.4, 0.75, 1.0]), 1, corners)
    points = np.stack([np.cos(angles), np.sin(angles) * rng.uniform(0.5, 1)], 1) * radii[:, None]
    return _maybe_rounded(rng, points)


def rectangle(rng: Generator) -> np.ndarray:
    return _maybe_rounded(rng, np.array([[1, 1], [-1, 1], [-1, -1], [1, -1]]) * (1, rng.uniform(0.12, 1)))


def cross(rng: Generator) -> np.ndarray:
    """A plus, a T or an L."""
    half = rng.uniform(0.15, 0.4)
    arms = np.where(rng.random(4) < 0.8, rng.uniform(0.6, 1, 4), half)
    corners = [np.array([[arm, -half], [arm, half], [half, half]]) for arm in arms]
    return _maybe_rounded(rng, np.concatenate([placed(c, 1, 0, k * np.pi / 2) for k, c in enumerate(corners)]))


def stroke(rng: Generator) -> np.ndarray:
    """A bent slot with round ends."""
    along = np.linspace(-1, 1, 40)
    heading = rng.normal(0, 0.8) * along + rng.normal(0, 0.5) * np.cos(rng.uniform(2, 5) * along + rng.uniform(0, 7))
    tangent = np.stack([np.cos(heading), np.sin(heading)], 1)
    spine = np.cumsum(tangent, 0) / 20
    half = rng.uniform(0.06, 0.28) * (1 + rng.uniform(0, 0.4) * np.sin(3 * along + rng.uniform(0, 7)))
    side = tangent[:, ::-1] * (-1, 1) * half[:, None]
    cap = CIRCLE[np.arange(-36, 40, 6)]
    head, tail = placed(cap, half[-1], spine[-1], heading[-1]), placed(cap, half[0], spine[0], heading[0] + np.pi)
    return _fitted(np.concatenate([spine - side, head, (spine + side)[::-1], tail]))


SHAPES: tuple[Callable[[Generator], np.ndarray], ...] = (circle, ellipse, blob, polygon, rectangle, cross, stroke)


def body(rng: Generator) -> np.ndarray:
    """The outside of a whole object, already in place."""
    kind = rng.integers(5)
    shapes = (CIRCLE, CIRCLE * (1, rng.uniform(0.6, 1)), blob(rng), polygon(rng), _fitted(_box(rng)))
    radius = rng.uniform(0.65, 0.98) * (1.2 if kind >= 2 else 1)
    outline = placed(shapes[kind], radius, point_in_disc(rng, 0.98 - radius), rng.uniform(0, 7))
    return outline / max(1, np.abs(outline).max() / 0.98)


def _box(rng: Generator) -> np.ndarray:
    return np.array([[1, 1], [-1, 1], [-1, -1], [1, -1]]) * (1, rng.uniform(0.3, 1))


def _fitted(points: np.ndarray) -> np.ndarray:
    centred = points - (points.min(0) + points.max(0)) / 2
    return centred / np.hypot(*centred.T).max()


def _maybe_rounded(rng: Generator, points: np.ndarray) -> np.ndarray:
    if rng.random() < 0.5:
        # Chaikin's corner cutting; the first cut sets the radius.
        for cut in (rng.uniform(0.08, 0.3), 0.25, 0.25):
            following = np.roll(points, -1, 0)
            points = np.stack([points + cut * (following - points), following + cut * (points - following)], 1)
            points = points.reshape(-1, 2)
    return _fitted(points)
