"""A 3D geometry as a table of ray bundles, about one a view, which both back ends walk.

A bundle is the rays of an *aligned detector*, whose columns run along one axis of the grid, the *inner* axis. The
rays of one column, a *sheet*, then share their path in the other two axes (p, q). A step of Joseph's method blends
two lines of voxels, and resamples the blend along the inner axis by an affine map: both are vector operations.

An upright detector is aligned as it stands. Any other is given a virtual aligned detector, from which its own pixels
are interpolated by a homography, as in Lacroute and Levoy, "Fast volume rendering using a shear-warp factorization
of the viewing transformation". Coordinates are voxel indices.
"""

from collections.abc import Iterator

import numpy as np

from lti.core.geometry3d import Geometry3D, corners
from lti.core.grid import Grid

VIRTUAL_PITCH = 0.7
"""Of a virtual detector, in voxels at the volume's centre. Its cost grows as the inverse square, its blur shrinks."""
_STEEPEST = 1.6
"""The most voxels that a ray may move along the inner axis in one step. A wider cone is cut into tiles."""

BUNDLE = np.dtype(
    [
        ("view", np.int64),
        ("inner", np.int64),
        ("window", np.int64, 4),  # First and past-the-last row, then column, of the real detector.
        ("sheets", np.int64),
        ("rays", np.int64),  # In a sheet.
        ("divergence", np.float64),  # 1 for a cone, 0 for a parallel beam.
        ("origin", np.float64, 3),  # The first pixel, as (p, q, inner).
        ("direction", np.float64, 3),  # Of its ray. For a cone, from the source to that pixel.
        ("sheet_step", np.float64, 3),
        ("ray_step", np.float64),  # Along the inner axis, and positive.
        ("warp", np.float64, 9),  # A homography from (row, column, 1) to (sheet, ray, 1).
        ("unwarp", np.float64, 9),  # Its inverse, whose last output is 1 on the real detector and 0 at the source.
    ]
)


def axis_order(inner: int) -> tuple[int, ...]:
    """The volume's axes as (p, q, inner)."""
    return *(axis for axis in range(3) if axis != inner), inner


def trace(geometry: Geometry3D, grid: Grid) -> dict[int, np.ndarray]:
    """The bundles that cross the grid, by inner axis."""
    is_cone, shape = geometry.beam == "cone", np.array(grid.shape)
    frames = geometry.frames[..., ::-1] * (-1, -1, 1) / grid.spacings
    frames[0 if is_cone else 1 : 2] += (shape - 1) / 2
    sources, centres, across, down = frames
    rows, columns = geometry.detector_shape
    pixels = np.stack([down, across, centres - (rows - 1) / 2 * down - (columns - 1) / 2 * across], -1)
    box = corners(Grid(tuple(shape[::-1] + 1))) + (shape - 1) / 2
    records = [
        (view, *record)
        for view in range(len(sources))
        for record in _View(sources[view], pixels[view], is_cone, box).bundles(0, rows, 0, columns)
    ]
    table = np.array(records, BUNDLE)
    return {int(inner): table[table["inner"] == inner] for inner in np.unique(table["inner"])}


class _View:
    """``pixels`` and ``directions`` are matrices, from (row, column, 1) to a pixel and to the direction of its ray."""

    def __init__(self, source: np.ndarray, pixels: np.ndarray, is_cone: bool, box: np.ndarray) -> None:
        self.source, self.pixels, self.is_cone, self.box = source, pixels, is_cone, box
        last = np.outer(source, (0, 0, 1))
        self.directions = pixels - last if is_cone else last

    def bundles(self, top: int, bottom: int, left: int, right: int) -> Iterator[tuple]:
        window = top, bottom, left, right
        ends = np.array([[top, top, bottom - 1, bottom - 1], [left, right - 1, right - 1, left], [1, 1, 1, 1]])
        rays = self.directions @ ends
        sizes = np.abs(rays)
        slopes = (sizes / np.maximum(sizes[[1, 2, 0]], sizes[[2, 0, 1]]).clip(1e-300)).max(1)
        steps = np.abs(self.pixels[:, :2])
        aligned = [(int(steps[:, k].argmax()), k) for k in (0, 1) if steps[:, k].sum() < steps[:, k].max() * (1 + 1e-9)]
        for inner, along in sorted(aligned, key=lambda pair: slopes[pair[0]]):
            if slopes[inner] <= _STEEPEST:
                yield self._record(inner, window, *self._real_detector(inner, along, window))
                return
        # A long inner axis fills the vectors, and a shallow one keeps the steps short. Ties go to z.
        inner = int(np.where(slopes > _STEEPEST, np.inf, (slopes + 0.6) / np.ptp(self.box, axis=0) ** 0.5).argmin())
        normal = rays.mean(1) * (np.arange(3) != inner)
        normal /= np.linalg.norm(normal).clip(1e-300)
        # Where both rows and columns run along the grid, each part of the detector is aligned with one or the other.
        is_virtual = len(aligned) < 2 and slopes[inner] <= _STEEPEST
        if is_virtual and (normal @ rays > 0.5 * np.linalg.norm(rays, axis=0)).all():
            if detector := self._virtual_detector(inner, normal, ends):
                yield self._record(inner, window, *detector)
        elif bottom - top > right - left:
            yield from self.bundles(top, (top + bottom) // 2, left, right)
            yield from self.bundles((top + bottom) // 2, bottom, left, right)
        else:
            yield from self.bundles(top, bottom, left, (left + right) // 2)
            yield from self.bundles(top, bottom, (left + right) // 2, right)

    def _real_detector(self, inner: int, along: int, window: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray, tuple]:
        """Its matrix from (sheet, ray, 1) to a pixel, the warp, and the counts. ``along`` is 0 if rays are rows."""
        sheets, rays = range(*window[2 - 2 * along :][:2]), range(*window[2 * along :][:2])
        rays = rays if self.pixels[inner, along] > 0 else rays[::-1]
        unwarp = np.zeros((3, 3))
        unwarp[1 - along], unwarp[along], unwarp[2] = (1, 0, sheets[0]), (0, rays.step, rays[0]), (0, 0, 1)
        return self.pixels @ unwarp, np.linalg.inv(unwarp).round(), (len(sheets), len(rays))

    def _virtual_detector(self, inner: int, normal: np.ndarray, ends: np.ndarray) -> tuple | None:
        """The same, for a plane through the volume, cut to what both the real detector and the volume shade."""
        centre, ray_step = self.box.mean(0), np.eye(3)[inner]
        if self.is_cone:
            centre = self.source + normal * max(normal @ (centre - self.source), np.ptp(self.box, axis=0).min() / 2)
        plane = np.stack([VIRTUAL_PITCH * np.cross(normal, ray_step), VIRTUAL_PITCH * ray_step, centre], -1)
        if self.is_cone:
            inverse = np.linalg.inv(plane - np.outer(self.source, (0, 0, 1)))
            warp, shadow = inverse @ self.directions, inverse @ (self.box - self.source).T
        else:
            inverse = np.linalg.inv(np.c_[plane[:, :2], self.source])
            warp, shadow = inverse @ (self.pixels - np.outer(centre, (0, 0, 1))), inverse @ (self.box - centre).T
            warp[2], shadow[2] = (0, 0, 1), 1
        seen = warp @ ends
        low, high = (seen[:2] / seen[2]).min(1), (seen[:2] / seen[2]).max(1)
        if (shadow[2] > 0).all():
            low, high = low.clip((shadow[:2] / shadow[2]).min(1)), high.clip(None, (shadow[:2] / shadow[2]).max(1))
        if (low > high).any():
            return None
        first = np.floor(low) - 1
        shift = np.array([[1, 0, first[0]], [0, 1, first[1]], [0, 0, 1]])
        return plane @ shift, np.linalg.solve(shift, warp), tuple((np.ceil(high) + 2 - first).astype(int))

    def _record(self, inner: int, window: tuple, plane: np.ndarray, warp: np.ndarray, counts: tuple) -> tuple:
        order = list(axis_order(inner))
        sheet_step, ray_step, origin = plane[order].T
        direction = origin - self.source[order] if self.is_cone else self.source[order]
        vectors = origin, direction, sheet_step, ray_step[2]
        return inner, window, *counts, float(self.is_cone), *vectors, warp.ravel(), np.linalg.inv(warp).ravel()
