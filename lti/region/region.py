"""The box that is solved for, where it lies in the image, and the way from one to the other."""

import math
from dataclasses import dataclass, replace
from itertools import product
from typing import Self

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import grid_sample, pad

from lti.core.geometry import Geometry
from lti.core.geometry3d import as_3d, corners
from lti.core.grid import Grid
from lti.core.vector_geometry import moved
from lti.region.slab import Slab, poor_direction

ARRAY_AXES = np.array([[0.0, 0, -1], [0, -1, 0], [1, 0, 0]])
"""The steps to the next slice, row and column, as (x, y, z)."""
_ALIGNED_DEG = 1.5
"""A direction this close to an axis of the grid is not turned, which spares an interpolation."""
_SHARE_OF_A_CURVE = 0.3
"""Where a turned curve reaches this, it stays closed."""
SLAB_SLACK = 0.25
"""A voxel belongs to a slab if its centre lies at most this many voxels outside."""


@dataclass(frozen=True, eq=False)
class Region:
    """The image's axes are put in the order ``axes``, and its slices turned by −``turn_deg``. ``box`` is then solved.

    ``box`` counts in the reordered image's indices, and may reach past it.
    """

    shape: tuple[int, ...]
    """Of the image: (slices, rows, columns)."""
    pixel_size: float
    box: tuple[range, ...]
    axes: tuple[int, ...] = (0, 1, 2)
    turn_deg: float = 0.0
    slab: Slab | None = None
    loses_rays: bool = False
    """Some rays run on in the slab beyond the box, and must be left out."""
    mask: Tensor | None = None
    """The user's support, for the image's slices from ``first_masked`` on. Its first and last slices go on."""
    first_masked: int = 0

    @staticmethod
    def of(geometry: Geometry, grid: Grid, row_count: int = 1) -> "Region":
        """The image itself."""
        shape = (row_count, *grid.shape)[-3:]
        return (Region if geometry.couples_rows else _StackRegion)(shape, grid.pixel_size, tuple(map(range, shape)))

    @property
    def grid(self) -> Grid:
        return Grid(tuple(map(len, self.box)), self.pixel_size)

    @property
    def sides(self) -> np.ndarray:
        """Of the reordered image."""
        return np.array(self.shape)[list(self.axes)]

    @property
    def directions(self) -> np.ndarray:
        """The steps along the box's three axes, as unit vectors in the scanner's coordinates."""
        cos, sin = math.cos(math.radians(self.turn_deg)), math.sin(math.radians(self.turn_deg))
        return np.array([[1, 0, 0], [0, cos, sin], [0, -sin, cos]]) @ ARRAY_AXES[list(self.axes)]

    @property
    def limits(self) -> np.ndarray:
        """[axis, 2]: the faces of the box, in voxels from the origin."""
        return np.array([(part.start, part.stop) for part in self.box]) - self.sides[:, None] / 2

    def in_voxels(self, points: np.ndarray) -> np.ndarray:
        """Points or directions [..., 3] of the scanner, along the box's axes and from the origin."""
        return points @ self.directions.T / self.pixel_size

    def distances_along(self, direction: np.ndarray | tuple[float, ...]) -> np.ndarray:
        """Of the box's voxels from the origin, in voxels. It broadcasts to ``grid``."""
        slices, rows, columns = (np.arange(low + 0.5, high) for low, high in self.limits)
        up, down, along = self.directions @ direction
        plane = down * rows[:, None] + along * columns
        return plane + up * slices[:, None, None] if abs(up) > 1e-3 else plane

    def having(self, axis: int, part: range) -> Self:
        return replace(self, box=(*self.box[:axis], part, *self.box[axis + 1 :]))

    def spanning(self, axis: int, low: float, high: float) -> Self:
        """With the box from ``low`` to ``high`` along one axis, in voxels from the origin."""
        first, stop = math.floor(low + self.sides[axis] / 2 + 1e-6), math.ceil(high + self.sides[axis] / 2 - 1e-6)
        return self.having(axis, range(first, max(stop, first + 1)))

    def with_pixels(self, pixel_size: float) -> Self:
        """The same box with other voxels, and without the user's support."""
        other = replace(self, pixel_size=pixel_size, mask=None)
        for axis, limits in enumerate(self.limits * self.pixel_size / pixel_size):
            other = other.spanning(axis, *limits)
        return other

    def as_stack(self, row_count: int) -> "Region":
        """The same slices, for detector rows that are taken as a stack. The user's support is that of any slice."""
        mask = self.mask if self.mask is None or row_count == self.shape[0] else self.mask.any(0, keepdim=True)
        stack = _StackRegion(**{**vars(self), "shape": (row_count, *self.shape[1:]), "mask": mask})
        return stack.spanning(1, *self.limits[1]).spanning(2, *self.limits[2])

    def facing(self, depth: np.ndarray, axis: np.ndarray, snap_deg: float = 0.0) -> Self:
        """The image with its rows along ``depth``, and its slices across ``axis`` as far as that can be."""
        rows = 1 if abs(axis[2]) > 0.7 > abs(depth[2]) else int(np.abs(ARRAY_AXES @ depth).argmax())
        first, last = (k for k in range(3) if k != rows)
        axes = (last, rows, first) if np.abs(ARRAY_AXES[last] @ axis) > 0.7 else (first, rows, last)
        _, down, along = ARRAY_AXES[list(axes)] @ depth
        turn = (math.degrees(math.atan2(along, down)) + 90) % 180 - 90
        turn = 90.0 * round(turn / 90) if abs(turn - 90 * round(turn / 90)) <= snap_deg + 1e-9 else turn
        return replace(self, box=tuple(range(self.shape[k]) for k in axes), axes=axes, turn_deg=turn)

    def upright(self, geometry: Geometry, turns: bool) -> Self:
        """With the missing directions gathered about the box's rows, as networks know them, if it ``turns``."""
        region = self.facing(poor_direction(geometry), geometry.axis, _ALIGNED_DEG)
        return region if turns else replace(region, turn_deg=0.0)

    def seen_from_box(self, geometry: Geometry) -> Geometry:
        """The geometry in the coordinates of ``grid``."""
        centre = self.limits.mean(1)
        if self.axes == (0, 1, 2) and not self.turn_deg and not centre.any():
            return geometry
        return moved(as_3d(geometry), ARRAY_AXES.T @ self.directions, self.pixel_size * centre @ self.directions)

    def rows_crossing(self, geometry: Geometry, slices: range) -> range:
        """The detector rows whose rays cross these slices of the image, within the box."""
        part = self.having(self.axes.index(0), slices)
        points = corners(part.grid)[:, ::-1] + part.limits.mean(1) * self.pixel_size
        rows, count = as_3d(geometry).locate(points @ self.directions)[0], as_3d(geometry).detector_rows
        return (
            range(count)
            if np.isnan(rows).any()
            else range(max(0, math.floor(rows.min())), min(count, math.ceil(rows.max()) + 1))
        )

    def reached(self, geometry: Geometry, rows: range) -> Self:
        """The box, cut along its first axis to what the rays of these detector rows reach."""
        pixels, rays = outermost_rays(geometry, rows)
        starts, steps = self.in_voxels(pixels) - self.limits.mean(1) * (0, 1, 1), self.in_voxels(rays)
        steps = steps / np.linalg.norm(steps[..., 1:], axis=-1, keepdims=True).clip(1e-9)
        heights = starts[..., 0] - (starts[..., 1:] * steps[..., 1:]).sum(-1) * steps[..., 0]
        spread = (np.abs(steps[..., 1:]) @ [len(part) / 2 for part in self.box[1:]]) * np.abs(steps[..., 0]) + 1.5
        held, far = self.box[0], self.spanning(0, (heights - spread).min(), (heights + spread).max()).box[0]
        return self.having(0, range(max(held.start, far.start), min(held.stop, far.stop)) or held)

    def for_rows(self, geometry: Geometry, rows: range) -> Self:
        """What ``reached`` gives, with no more of the user's support than that needs."""
        part = self.reached(geometry, rows)
        if self.mask is None or self.axes[0] != 0:
            return part
        first = int(np.clip(part.box[0].start - self.first_masked, 0, len(self.mask) - 1))
        mask = self.mask[first : max(first + 1, part.box[0].stop - self.first_masked)].clone()
        return replace(part, mask=mask, first_masked=self.first_masked + first)

    def support(self) -> Tensor | None:
        """Where in the box the object may lie, ``[row, col]`` or ``[slice, row, col]``. None if that is everywhere."""
        if self.mask is not None:
            held = [range(side) for side in self.sides]
            held[self.axes.index(0)] = slices = (
                range(self.shape[0]) if self.axes[0] and self.turn_deg else self.box[self.axes.index(0)]
            )
            mask = self._carried(
                self._masks(slices).permute(self.axes).float(), held, self.box, -self.turn_deg, "bilinear"
            )
            return (mask[0] if len(self.mask) == 1 and not self.axes[0] else mask) > 0.01
        if self.slab is None:
            return None
        depths = self.distances_along(self.slab.normal) - self.slab.depth / self.pixel_size
        inside = torch.from_numpy(np.abs(depths) < self.slab.reach / self.pixel_size + SLAB_SLACK)
        return None if inside.all() else inside

    def holding(self, wanted: tuple[range, ...]) -> tuple[range, ...]:
        """The part of the box from which these voxels of the image are interpolated. It is never empty."""
        parts = [wanted[axis] for axis in self.axes]
        if self.turn_deg:
            ends = [np.array([part.start, part.stop]) - side / 2 for part, side in zip(parts, self.sides, strict=True)]
            points = np.array(list(product(*ends))) @ ARRAY_AXES[list(self.axes)] @ self.directions.T + self.sides / 2
            parts[1:] = [range(math.floor(at.min()) - 2, math.ceil(at.max()) + 2) for at in points.T[1:]]
        firsts = [
            int(np.clip(part.start, held.start, held.stop - 1)) for part, held in zip(parts, self.box, strict=True)
        ]
        return tuple(
            range(first, max(first + 1, min(part.stop, held.stop)))
            for first, part, held in zip(firsts, parts, self.box, strict=True)
        )

    def to_image(self, volume: Tensor, slices: range, window: tuple[range, ...] | None = None) -> Tensor:
        """These slices of the image, or a ``window`` of their rows and columns. What the box does not hold is zero."""
        if not volume.is_floating_point():
            return self.to_image(volume.float(), slices, window) > _SHARE_OF_A_CURVE
        wanted = (slices, *(window or map(range, self.shape[1:])))
        image = self._carried(volume, self.box, [wanted[axis] for axis in self.axes], self.turn_deg, "bicubic")
        image = image.movedim((0, 1, 2), self.axes)
        if self.turn_deg and self.mask is not None:
            return image * self._masks(slices)[:, wanted[1]][..., wanted[2]].to(image)
        return image.contiguous()

    def _masks(self, slices: range) -> Tensor:
        assert self.mask is not None
        return self.mask[(torch.tensor(slices) - self.first_masked).clamp(0, len(self.mask) - 1)]

    def _carried(self, volume: Tensor, held: tuple | list, wanted: tuple | list, turn_deg: float, mode: str) -> Tensor:
        if not turn_deg:
            return _window(volume, held, wanted)
        volume = _window(volume, held, (wanted[0], *held[1:]))
        cos, sin = math.cos(math.radians(turn_deg)), math.sin(math.radians(turn_deg))
        down, along = np.ix_(*(np.array(wanted[k]) - (self.sides[k] - 1) / 2 for k in (1, 2)))
        turned = {2: cos * along - sin * down, 1: cos * down + sin * along}
        places = [(2 * (at - held[k].start) + self.sides[k]) / len(held[k]) - 1 for k, at in turned.items()]
        lattice = torch.from_numpy(np.stack(places, -1)).to(volume.dtype).to(volume.device)
        inside = (lattice.abs() <= 1).all(-1)
        return grid_sample(volume[None], lattice[None], mode, "border", align_corners=False)[0] * inside


class _StackRegion(Region):
    """Each row is a slice of its own, and the rays are those of a grid that is centred on the axis."""

    @property
    def grid(self) -> Grid:
        return Grid(tuple(map(len, self.box[1:])), self.pixel_size)

    def spanning(self, axis: int, low: float, high: float) -> Self:
        return super().spanning(axis, -max(-low, high), max(-low, high)) if axis else self

    def upright(self, geometry: Geometry, turns: bool) -> Self:
        """A method turns slices for itself, and ends on the image's own pixels."""
        return self

    def seen_from_box(self, geometry: Geometry) -> Geometry:
        return geometry.at_angles(geometry.angles_deg - self.turn_deg)

    def rows_crossing(self, geometry: Geometry, slices: range) -> range:
        return range(max(0, slices.start), min(self.shape[0], slices.stop))

    def reached(self, geometry: Geometry, rows: range) -> Self:
        return self.having(0, rows)


def outermost_rays(geometry: Geometry, rows: range) -> tuple[np.ndarray, np.ndarray]:
    """Points and directions [row, view, column, 3] of the rays at the corners of these detector rows."""
    ends = (range(part.start, part.stop, max(1, len(part) - 1)) for part in (rows, range(geometry.detector_count)))
    return geometry.window(*ends, binned=False).all_rays()


def _window(volume: Tensor, held: tuple | list, wanted: tuple | list) -> Tensor:
    shared = [range(max(a.start, b.start), min(a.stop, b.stop)) for a, b in zip(held, wanted, strict=True)]
    if not all(shared):
        return volume.new_zeros(tuple(map(len, wanted)))
    part = volume[tuple(slice(s.start - h.start, s.stop - h.start) for s, h in zip(shared, held, strict=True))]
    margins = [n for s, w in zip(shared[::-1], wanted[::-1], strict=True) for n in (s.start - w.start, w.stop - s.stop)]
    return pad(part, margins) if any(margins) else part
