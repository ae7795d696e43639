"""What all 3D geometries share: each view is a source or a direction, and a flat detector."""

import math
from functools import cached_property
from itertools import product
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from lti.core.directions import Directions
from lti.core.errors import InputError, positive_count
from lti.core.geometry import Geometry
from lti.core.grid import Grid
from lti.core.limits import check_detector


class Geometry3D(Geometry):
    """A flat detector of rows and columns. Data are ``[detector row, view, detector column]``."""

    ndim = 3
    beam: str
    """``cone`` or ``parallel``."""
    detector_rows: int
    vectors: np.ndarray
    """[view, 12]: the source or the rays' direction, the detector's centre, the column step and the row step."""

    @property
    def shape(self) -> tuple[Any, ...]:
        """Shape of the data: (rows, views, columns)."""
        return self.detector_rows, len(self.angles_deg), self.detector_count

    @property
    def detector_shape(self) -> tuple[int, int]:
        return self.detector_rows, self.detector_count

    @property
    def frames(self) -> np.ndarray:
        """``vectors`` as [4, view, 3], to unpack into sources, centres, column steps and row steps."""
        return self.vectors.reshape(-1, 4, 3).swapaxes(0, 1)

    @property
    def central_rays(self) -> np.ndarray:
        """[view, 3]: the unit direction of the ray through the origin."""
        rays = self.frames[0] * (-1 if self.beam == "cone" else 1)
        return rays / np.linalg.norm(rays, axis=1, keepdims=True)

    @cached_property
    def wedge(self) -> Directions:
        """The directions measured at the origin."""
        return Directions.from_rays(self.central_rays)

    @cached_property
    def matrices(self) -> np.ndarray:
        """[view, 3, 4]: from (x, y, z, 1) to w·(row, column, 1). w is 0 at the source and 1 on the detector."""
        sources, centres, across, down = self.frames
        first = centres - (self.detector_count - 1) / 2 * across - (self.detector_rows - 1) / 2 * down
        origin, depth = (sources, first - sources) if self.beam == "cone" else (first, sources)
        inverse = np.linalg.inv(np.stack([down, across, depth], -1))
        matrices = np.concatenate([inverse, -inverse @ origin[..., None]], -1)
        if self.beam == "parallel":
            matrices[:, 2] = 0, 0, 0, 1
        return matrices

    @property
    def magnification(self) -> float:
        return 1 / float(np.median(np.abs(self.matrices[:, 2, 3])))

    @property
    def row_pitch(self) -> float:
        return float(np.median(np.linalg.norm(self.frames[3], axis=1))) / self.magnification

    @property
    def source_distance(self) -> float:
        return float(np.linalg.norm(self.frames[0], axis=1).min()) if self.beam == "cone" else math.inf

    def ray_spread_deg(self, grid: Grid) -> float:
        return math.degrees(math.atan(grid.extent / 2 / self.source_distance))

    def locate(self, points: ArrayLike) -> np.ndarray:
        """Where points [point, 3] fall, as [2, view, point] of row and column. NaN behind the source."""
        mapped = self.matrices[..., :3] @ np.asarray(points, dtype=float).T + self.matrices[..., 3:]
        return (mapped[:, :2] / np.where(mapped[:, 2:] > 1e-9, mapped[:, 2:], np.nan)).swapaxes(0, 1)

    def rays(self, view: int) -> tuple[np.ndarray, np.ndarray]:
        """The pixel centres of one view and the unit directions of their rays, each [row, column, 3]."""
        pixels, directions = self._rays(self.frames[:, [view]])
        return pixels[:, 0], directions[:, 0]

    def all_rays(self) -> tuple[np.ndarray, np.ndarray]:
        return self._rays(self.frames)

    def _rays(self, frames: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        sources, centres, across, down = frames[:, :, None]
        rows, columns = (np.arange(count) - (count - 1) / 2 for count in self.detector_shape)
        pixels = centres + rows[:, None, None, None] * down + columns[:, None] * across
        directions = pixels - sources if self.beam == "cone" else np.broadcast_to(sources, pixels.shape)
        return pixels, directions / np.linalg.norm(directions, axis=-1, keepdims=True)

    def lines(self) -> tuple[np.ndarray, np.ndarray]:
        raise InputError(f"this step works on the rays of one slice, which a {type(self).__name__} does not have")

    def binning(self, factor: int, row_count: int) -> tuple[range, range]:
        """Pixels that are left over at the far ends are dropped."""
        rows, columns = self.detector_shape
        if factor > min(rows, columns):
            raise InputError(f"cannot bin a detector of {rows}x{columns} pixels by {factor}")
        return range(0, rows - rows % factor, factor), range(0, columns - columns % factor, factor)

    def rows(self, rows: slice) -> Self:
        chosen = range(self.detector_rows)[rows]
        return (
            self if len(chosen) == self.detector_rows else self.window(chosen, range(self.detector_count), binned=False)
        )

    def binned(self, factor: int) -> Self:
        """The geometry after averaging ``factor``×``factor`` pixels. Pixels left over at the far ends are dropped."""
        return self.window(*self.binning(factor, self.detector_rows))

    def default_grid(self) -> Grid:
        """One voxel a detector pixel: the detector's height along its columns, and its width along the other axes."""
        shape = [self.detector_count] * 3
        shape[2 - int(np.abs(self.frames[3]).mean(0).argmax())] = self.detector_rows
        return Grid(tuple(shape), self.axis_spacing)

    def swept_grid(self) -> Grid:
        return self.default_grid()

    def check_grid(self, grid: Grid) -> None:
        if grid.ndim != 3:
            raise InputError(f"a {type(self).__name__} needs a grid of (slices, rows, columns): give --size SxRxC")
        half = np.array(grid.lengths[::-1]) / 2
        if self.beam == "cone" and (np.abs(self.frames[0]) < half).all(1).any():
            raise InputError(
                f"the source lies inside the volume, which is {grid.extent:g} across: "
                "check the units, --source-origin, --size and --pixel-size"
            )
        places = self.locate(corners(grid))
        past = np.array(self.detector_shape)[:, None, None] - 0.5
        misses = ((places < -0.5).all(2) | (places > past).all(2)).any(0) | np.isnan(places[0]).all(1)
        if misses.all():
            raise InputError("no ray crosses the volume: check the detector's offsets and spacing, and --pixel-size")

    def __repr__(self) -> str:
        rest = self.parameters().items()
        numbers = "".join(f", {name}={value:g}" for name, value in rest if isinstance(value, float) and value)
        return f"{type(self).__name__}({len(self.angles_deg)} views, detector_shape={self.detector_shape}{numbers})"


def as_3d(geometry: Geometry) -> Geometry3D:
    assert isinstance(geometry, Geometry3D)
    return geometry


def corners(grid: Grid) -> np.ndarray:
    """The eight corners of a volume, [8, 3] as (x, y, z)."""
    return np.array(list(product((-0.5, 0.5), repeat=3))) * grid.lengths[::-1]


def detector_counts(detector_shape: Any) -> tuple[int, int]:
    if np.shape(detector_shape) != (2,):
        raise InputError(f"the detector's shape is (rows, columns), not {detector_shape!r}")
    rows, columns = detector_shape
    counts = positive_count("the detector's rows", rows), positive_count("the detector's columns", columns)
    check_detector(*counts)
    return counts


def circular_frames(angles_deg: np.ndarray, tilt_deg: float = 0.0) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Unit vectors [view, 3] along the central ray, to the next column and to the next row, for a turn about z."""
    angles, tilt = np.deg2rad(angles_deg), np.deg2rad(tilt_deg)
    across = np.stack([np.cos(angles), np.sin(angles), np.zeros_like(angles)], -1)
    central = np.cross([0, 0, np.cos(tilt)], across) + np.array([0, 0, np.sin(tilt)])
    return central, across, np.cross(central, across)
