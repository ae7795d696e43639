"""Separate features in air, as in tomosynthesis, and the wavefront sets of such objects."""

from collections.abc import Callable

import numpy as np
from numpy.random import Generator
from scipy import ndimage

from lti.core.curves import normals_deg
from lti.phantoms import outlines
from lti.phantoms.canvas import Canvas

_GAP = 0.06


def separate_ellipses(rng: Generator, size: int) -> np.ndarray:
    """One to four ellipses that do not touch."""
    return _separate(rng, size, lambda rng: outlines.CIRCLE * (1, rng.uniform(0.35, 1)))


def separate_blobs(rng: Generator, size: int) -> np.ndarray:
    """One to four smooth shapes that do not touch, most of them not convex."""
    return _separate(rng, size, outlines.blob)


def nested(rng: Generator, size: int) -> np.ndarray:
    """Separate shapes that hold smaller ones: holes, grains in those, and denser cores."""
    return _separate(rng, size, outlines.blob, int(rng.integers(1, 3)), (0.3, 0.85))


def edge_band(images: np.ndarray, faintest: float = 0.15) -> np.ndarray:
    """Pixels within about one of an edge between air and any feature above ``faintest`` of the brightest."""
    peak = images.max((-2, -1), keepdims=True)
    level = np.maximum(ndimage.maximum_filter(images, 7, axes=(-2, -1)), 2 * faintest * peak + 1e-30)
    share = ndimage.gaussian_filter(images / level, 0.6, axes=(-2, -1))
    return (ndimage.maximum_filter(share, 3, axes=(-2, -1)) >= 0.5) & (
        ndimage.minimum_filter(share, 3, axes=(-2, -1)) < 0.5
    )


def wavefront_set(images: np.ndarray, orientations_deg: tuple[float, ...]) -> np.ndarray:
    """``[..., orientation, row, col]``: the edge band, sorted by its normal. Neighbouring orientations overlap."""
    offsets = normals_deg(images)[..., None, :, :] - np.array(orientations_deg, np.float32)[:, None, None]
    return edge_band(images)[..., None, :, :] & (np.abs((offsets + 90) % 180 - 90) <= 0.7 * 180 / len(orientations_deg))


def _separate(
    rng: Generator,
    size: int,
    shape: Callable[[Generator], np.ndarray],
    depth: int = 0,
    radii: tuple[float, float] = (0.12, 0.5),
) -> np.ndarray:
    canvas, wanted, is_alike = Canvas(size), rng.integers(1, 5), rng.random() < 0.4
    taken: list[tuple[np.ndarray, float]] = []
    for _ in range(200):
        radius = rng.uniform(*radii)
        centre = outlines.point_in_disc(rng, 0.92 - radius)
        if all(np.linalg.norm(centre - other) > 0.9 * (radius + reach) + _GAP * 2 for other, reach in taken):
            taken.append((centre, radius))
            outline = outlines.placed(shape(rng), radius, centre, rng.uniform(0, 7))
            canvas.cover(outline, value := 1 if is_alike else rng.uniform(0.4, 1))
            for _ in range(depth):
                room = np.linalg.norm(outline - (centre := outline.mean(0)), axis=1).min()
                radius = room * rng.uniform(0.5, 0.9)
                outline = outlines.placed(
                    shape(rng), radius, centre + outlines.point_in_disc(rng, 0.95 * room - radius), rng.uniform(0, 7)
                )
                value = rng.choice([0, 2.5 * value * (value <= 1)], p=[0.75, 0.25]) if value else rng.uniform(0.5, 1)
                canvas.cover(outline, value)
        if len(taken) == wanted:
            break
    return canvas.image / canvas.image.max()
