"""Objects of one material with holes."""

import numpy as np
from numpy.random import Generator
from scipy.ndimage import distance_transform_edt, gaussian_filter

from lti.phantoms import outlines
from lti.phantoms.canvas import Canvas, log_uniform, positive_part
from lti.phantoms.outlines import CIRCLE, placed, point_in_disc

_LAYOUT_SIZE = 96
"""Holes are packed on a small canvas, so that the layout does not depend on the size asked for."""


def discs(rng: Generator, size: int) -> np.ndarray:
    """A nearly centred disc with holes: from a few small ones to many with thin walls between."""
    radius = rng.normal(0.92, 0.004) if rng.random() < 0.85 else rng.uniform(0.72, 0.95)
    return _perforated(rng, size, placed(CIRCLE, radius, point_in_disc(rng, min(0.99 - radius, 0.15)), 0))


def holes(rng: Generator, size: int) -> np.ndarray:
    """A body of any outline with holes."""
    return _perforated(rng, size, outlines.body(rng))


def _perforated(rng: Generator, size: int, outer: np.ndarray) -> np.ndarray:
    canvas = Canvas(size)
    middle = outer.mean(0)
    inner = middle + (outer - middle) * rng.uniform(0.8, 0.96)
    cut = (_packed, _cells, _channels)[rng.choice(3, p=[0.6, 0.33, 0.07])]
    return canvas.mask(outer) * (1 - np.clip(cut(rng, canvas, inner), 0, 1))


def _packed(rng: Generator, canvas: Canvas, inner: np.ndarray) -> np.ndarray:
    """Separate shapes, each as large as its wish and its neighbours allow."""
    layout = Canvas(_LAYOUT_SIZE)
    layout.image += 1 - layout.mask(inner)
    kinds = rng.choice(len(outlines.SHAPES), rng.choice([1, 1, 2, 3, 7]))
    wall, count = log_uniform(rng, 0.03, 0.13), round(log_uniform(rng, 3, 22))
    wished = min(rng.uniform(0.6, 1.7) / np.sqrt(count), 0.6)
    repeated = outlines.SHAPES[kinds[0]](rng) if rng.random() < 0.12 else None
    for _ in range(count):
        room = (distance_transform_edt(layout.image < 0.5) - 0.5) * 2 / _LAYOUT_SIZE - wall
        places = np.argwhere(room >= max(0.5 * min(room.max(), wished), 0.035))
        if len(places) == 0:
            break
        shape = outlines.SHAPES[rng.choice(kinds)](rng) if repeated is None else repeated
        rows, columns = places[rng.integers(len(places), size=6)].T
        centres = np.stack([layout.x[0, columns], layout.y[rows, 0]], 1) + rng.uniform(-0.01, 0.01, (6, 2))
        turned = np.stack([placed(_resampled(shape), 1, 0, angle) for angle in rng.uniform(0, 7, 6)])
        radii = wished * rng.uniform(0.55, 1.3) * 0.9 ** np.arange(16)
        trials = turned * radii[:, None, None, None] + centres[:, None]
        pixels = np.clip((trials * (1, -1) + 1) * _LAYOUT_SIZE / 2, 0, _LAYOUT_SIZE - 1).astype(int)
        fits = (room[pixels[..., 1], pixels[..., 0]] > 0).all(-1) & (radii[:, None] > 0.035)
        for outline in trials[fits][:3]:
            box, coverage = layout.coverage(outline)
            if (coverage * layout.image[box]).max() < 0.25:
                layout.add(outline, 1.0)
                canvas.add(outline, 1.0)
                break
    return canvas.image


def _resampled(outline: np.ndarray) -> np.ndarray:
    """The same polygon with points along its edges too, so that testing the points tests the edges."""
    between = np.linspace(0, 1, max(1, 100 // len(outline)), endpoint=False)[:, None]
    return (outline[:, None] + between * (np.roll(outline, -1, 0) - outline)[:, None]).reshape(-1, 2)


def _cells(rng: Generator, canvas: Canvas, inner: np.ndarray) -> np.ndarray:
    """Voronoi cells, straight or warped, some merged and some left solid, with walls between."""
    count = round(log_uniform(rng, 5, 32))
    candidates = np.array([point_in_disc(rng, 0.85) for _ in range(count * rng.choice([1, 2, 4]))])
    seeds = candidates[:1]
    while len(seeds) < count:
        farthest = np.linalg.norm(candidates[:, None] - seeds, axis=-1).min(1).argmax()
        seeds = np.vstack([seeds, candidates[farthest]])
    grain = rng.uniform(0.35, 1)
    warp = rng.choice([0, rng.uniform(0.03, 0.14)]) * grain
    x, y = canvas.x + warp * canvas.field(rng, grain), canvas.y + warp * canvas.field(rng, grain)
    if rng.random() < 0.3:
        stretch = placed(np.diag([1, rng.uniform(0.35, 0.8)]), 1, 0, rng.uniform(0, 7))
        (x, y), seeds = np.tensordot(stretch, [x, y], 1), seeds @ stretch.T
    seeds = seeds.astype(np.float32)
    nearest = ((x[..., None] - seeds[:, 0]) ** 2 + (y[..., None] - seeds[:, 1]) ** 2).argmin(-1)
    labels = np.arange(1, count + 1) * (rng.random(count) >= rng.choice([0, 0, 0.15, 0.4]))
    for cell in rng.integers(count, size=rng.choice([0, 0, count // 3])):
        labels[cell] = labels[np.argsort(np.linalg.norm(seeds - seeds[cell], axis=1))[rng.integers(1, 3)]]
    regions = labels[nearest] * (canvas.mask(inner) > 0.5)
    same = (regions > 0) & (regions == np.roll(regions, 1, 0)) & (regions == np.roll(regions, 1, 1))
    pixels = canvas.size / 2
    half_wall = log_uniform(rng, 0.014, 0.065) * (1 + rng.choice([0, 0.15, 0.3]) * canvas.field(rng, 0.6)).clip(0.5)
    rounding = rng.choice([0, rng.uniform(0.01, 0.07)])
    depth = distance_transform_edt(same) / pixels - half_wall
    if rounding and (depth > rounding).any():
        depth = rounding - distance_transform_edt(depth <= rounding) / pixels + 0.5 / pixels
    return np.clip(2.5 * gaussian_filter((depth > 0).astype(np.float32), 0.008 * pixels) - 0.75, 0, 1)


def _channels(rng: Generator, canvas: Canvas, inner: np.ndarray) -> np.ndarray:
    """Winding holes, cut where a random field is high."""
    field = canvas.field(rng, rng.uniform(0.25, 0.6), rng.choice([1, 2]))
    field = np.abs(field) - rng.uniform(0.25, 0.7) if rng.random() < 0.5 else field - rng.uniform(-0.2, 0.7)
    inside = gaussian_filter(canvas.mask(inner), 0.015 * canvas.size)
    return positive_part(field - 8 * (1 - inside))
