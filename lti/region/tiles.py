"""Boxes within a volume: how it is cut into tiles, which pixels their rays hit, and the way between two levels."""

import math
from collections.abc import Callable, Iterator
from itertools import pairwise, product
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from lti.core.geometry3d import Geometry3D, corners
from lti.core.grid import Grid
from lti.core.vector_geometry import VectorGeometry
from lti.region.region import ARRAY_AXES

Box = tuple[range, ...]
"""Of the slices, the rows and the columns of a grid."""

_SPARE_PIXELS = 3
"""Around a tile's shadow on the detector, for the projector's footprint."""
_CHORD_EXPONENT = 0.3
"""Detail outside a tile lies in its rays too, so tiles that are long along the rays are worth some more work."""
_MOST_CUTS = 64
"""Along one axis, which bounds the search for the best division."""
_CUBIC_SHARPNESS = -0.75
"""That of torch's bicubic kernel."""


def whole_box(shape: tuple[int, ...]) -> Box:
    return tuple(map(range, shape))


def shape_of(box: Box) -> tuple[int, ...]:
    return tuple(map(len, box))


def grown(box: Box, margin: int, within: Box) -> Box:
    return shared(tuple(range(part.start - margin, part.stop + margin) for part in box), within)


def shared(box: Box, other: Box) -> Box:
    return tuple(range(max(a.start, b.start), min(a.stop, b.stop)) for a, b in zip(box, other, strict=True))


def index(box: Box, within: Box) -> tuple[slice, ...]:
    """Where ``box`` lies in an array that holds ``within``."""
    return tuple(slice(a.start - b.start, a.stop - b.start) for a, b in zip(box, within, strict=True))


def centre_of(box: Box, grid: Grid) -> np.ndarray:
    """As (x, y, z)."""
    middles = [(part.start + part.stop - side) / 2 for part, side in zip(box, grid.shape, strict=True)]
    return grid.pixel_size * np.array(middles) @ ARRAY_AXES


def cut(box: Box, counts: tuple[int, ...]) -> list[Box]:
    edges = (np.linspace(part.start, part.stop, n + 1).round().astype(int) for part, n in zip(box, counts, strict=True))
    return list(product(*([range(*pair) for pair in pairwise(each.tolist())] for each in edges)))


def best_cut(
    box: Box, within: Box, margin: int, rays: np.ndarray, fits: Callable[[Box], bool], axes: tuple[int, ...] = (0, 1, 2)
) -> list[Box] | None:
    """The cheapest tiles of ``box`` that fit with their margins, by cuts across ``axes``. ``rays`` are (x, y, z)."""
    steps, sides = np.abs(rays @ ARRAY_AXES.T).clip(1e-9), np.array(shape_of(box))
    most = [min(max(side // max(margin, 1), 1), _MOST_CUTS) if k in axes else 1 for k, side in enumerate(sides)]
    choices = ([n for n in range(1, m + 1) if n < 12 or n % 4 == 0] for m in most)
    counts = np.array(list(product(*choices)))
    shapes = np.minimum(np.ceil(sides / counts) + 2 * margin, shape_of(within))
    totals = np.minimum(sides + 2 * margin, shape_of(within)) + 2 * margin * (counts - 1)
    chords = (shapes[:, None] / steps).min(2).mean(1)
    too_large = math.inf
    for best in np.argsort(totals.prod(1) / chords**_CHORD_EXPONENT, kind="stable"):
        if shapes[best].prod() >= too_large:
            continue
        tiles = cut(box, tuple(counts[best]))
        if all(fits(grown(tiles[k], margin, within)) for k in (len(tiles) // 2, 0, -1)):
            return tiles
        too_large = 0.97 * shapes[best].prod()
    return None


def resampled(read: Callable[[Box], Tensor], source: Grid, box: Box, target: Grid) -> Tensor:
    """``box`` of the grid ``target``, by cubic interpolation in what ``read`` gives of ``source``. Both are centred."""
    zoom, matrices, needed = target.pixel_size / source.pixel_size, [], []
    for part, side, old_side in zip(box, target.shape, source.shape, strict=True):
        places = ((np.array(part) - (side - 1) / 2) * zoom + (old_side - 1) / 2).clip(0, old_side - 1)
        needed.append(range(max(0, int(places[0]) - 1), min(old_side, int(places[-1]) + 3)))
        d, a = np.abs(places[:, None] - np.array(needed[-1])), _CUBIC_SHARPNESS
        weights = np.where(d < 1, ((a + 2) * d - a - 3) * d**2 + 1, a * (((d - 5) * d + 8) * d - 4)) * (d < 2)
        matrices.append(torch.from_numpy(weights / weights.sum(1, keepdims=True)).float())
    values = matrices[1] @ (read(tuple(needed)) @ matrices[2].T)
    return (matrices[0] @ values.flatten(1)).view(shape_of(box))


def feathered(tile: Box, box: Box, within: Box) -> Iterator[Tensor]:
    """Weights along each axis of ``box``, which is ``tile`` with a margin. Those of all tiles add up to 1."""
    for axis, (own, part, limits) in enumerate(zip(tile, box, within, strict=True)):
        places, weights = np.array(part) + 0.5, np.ones(len(part))
        for edge, end, limit in ((own.start, part.start, limits.start), (own.stop, part.stop, limits.stop)):
            weights *= 1 if edge == limit else (0.5 + (places - edge) / (2 * (edge - end))).clip(0, 1)
        yield torch.from_numpy(weights).float().view([-1 if k == axis else 1 for k in range(3)])


class Windows(NamedTuple):
    """A rectangle of the detector in each view: the first pixel and the one past the last, ``[view, 2]``."""

    firsts: np.ndarray
    stops: np.ndarray

    @classmethod
    def of(cls, geometry: Geometry3D, box: Box, grid: Grid) -> "Windows":
        """Those that hold the shadow of ``box``."""
        points = corners(Grid(tuple(side + 1 for side in shape_of(box)), grid.pixel_size)) + centre_of(box, grid)
        places, sides = geometry.locate(points).transpose(1, 0, 2), np.array(geometry.detector_shape)
        firsts = np.nan_to_num(np.floor(places.min(2)) - _SPARE_PIXELS, nan=0)
        stops = np.nan_to_num(np.ceil(places.max(2)) + _SPARE_PIXELS + 1, nan=np.inf)
        return cls(*(ends.clip(0, sides).astype(int) for ends in (firsts, stops)))

    @property
    def views(self) -> np.ndarray:
        """Those in which the window is not empty."""
        return np.flatnonzero((self.stops - self.firsts > _SPARE_PIXELS).all(1))

    @property
    def shape(self) -> tuple[int, int]:
        """One that holds the window of any view."""
        return tuple((self.stops - self.firsts)[self.views].max(0, initial=0).tolist())

    @property
    def rows(self) -> range:
        return range(self.firsts[self.views, 0].min(), self.stops[self.views, 0].max()) if len(self.views) else range(0)

    def within(self, other: "Windows") -> "Windows":
        return Windows(np.maximum(self.firsts, other.firsts), np.minimum(self.stops, other.stops))

    def placed(self, detector_shape: tuple[int, int]) -> Iterator[tuple[int, slice, slice]]:
        """Each of ``views``, with rows and columns of the common ``shape`` that lie on the detector."""
        (rows, columns), last = self.shape, np.subtract(detector_shape, self.shape)
        for view in self.views:
            row, column = ((self.firsts[view] + self.stops[view] - self.shape) // 2).clip(0, last)
            yield int(view), slice(row, row + rows), slice(column, column + columns)

    def geometry(self, whole: Geometry3D) -> VectorGeometry:
        """Of the pixels that ``placed`` gives."""
        places = list(self.placed(whole.detector_shape))
        moves = np.array([(r.start + r.stop, c.start + c.stop) for _, r, c in places]) - whole.detector_shape
        sources, centres, across, down = whole.frames[:, self.views]
        centres = centres + (moves[:, :1] * down + moves[:, 1:] * across) / 2
        return VectorGeometry(np.hstack([sources, centres, across, down]), self.shape, whole.beam)
