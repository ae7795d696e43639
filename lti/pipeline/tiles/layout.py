"""The levels of a large volume, and the tiles of each. Only the coarsest level is solved whole."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from lti.core.errors import InputError
from lti.core.geometry import Geometry
from lti.core.geometry3d import Geometry3D, as_3d
from lti.core.grid import Grid
from lti.core.memory import working_memory
from lti.core.orbits import image_velocities, orbits_of
from lti.methods.registry import Method
from lti.operators.radon3d.filters import central_motions, runs_along_rows
from lti.pipeline.blocks import block_bytes
from lti.problem.scales import binning_for, level_count, merging_step_deg
from lti.region.region import Region
from lti.region.tiles import Box, Windows, best_cut, grown, shape_of, whole_box

MARGIN = 12
"""Voxels around a tile that are solved with it, and then dropped."""
_PLATE_PART_MARGIN = 36
"""For a region of a slab. Its depths are told apart by structure far to the side, and it has no margin in depth."""
_REGION_MARGIN = 20
"""A coarser level reaches this many of its own voxels past the next one."""
_NATIVE_SIDE, _LEAST_SIDE = 128, 24
"""The levels are those that a network for images of the first size would climb in memory."""
_COARSE_OVERLAP = 6
"""Voxels of the coarsest level above and below the wanted slices, which get all their rays."""
_WORTH_TILES = 0.3
"""A region is solved apart if, with its margin, it is under this share of a slice."""
_DIRECT_DATA_HELD = 5


class Level(NamedTuple):
    grid: Grid
    """Centred on the box of the region, as the geometry is."""
    binning: int
    view_step_deg: float
    """Views closer than this are merged."""
    box: Box
    """What is solved at this level. Outside it, the level before stands."""
    tiles: tuple[Box, ...]


@dataclass(frozen=True)
class Tiling:
    region: Region
    rows: range
    """Of the detector, which are read."""
    levels: tuple[Level, ...]
    """From the coarsest, which is one tile. A direct method has only the finest, and no margins."""
    margin: int

    @property
    def work(self) -> list[list[int]]:
        """The voxels that each tile of each level solves."""
        boxes = ([grown(t, self.margin, whole_box(level.grid.shape)) for t in level.tiles] for level in self.levels)
        return [[math.prod(shape_of(box)) for box in level] for level in boxes]


def is_small_part(region: Region, wanted: Box) -> bool:
    """Whether coarse levels and tiles are quicker than solving all of the wanted slices."""
    held, sides = grown(region.holding(wanted), MARGIN, region.box), shape_of(region.box)
    share = math.prod(len(held[k]) / sides[k] for k in range(3) if k or region.axes[0])
    face = sides[2] * (max(sides[:2]) if region.axes[0] else sides[1])  # A slab stands on its edge.
    return share < _WORTH_TILES and level_count(math.sqrt(face) / _NATIVE_SIDE) > 0


def lay_out(region: Region, geometry: Geometry, wanted: Box, method: Method) -> Tiling:
    """``wanted`` counts in the image, and ``geometry`` has the views in use."""
    side, rows = math.sqrt(len(region.box[1]) * len(region.box[2])), range(geometry.shape[0])
    count = level_count(side / _NATIVE_SIDE)
    step = (side / _NATIVE_SIDE) ** (1 / count) if count else 2.0
    if region.axes[0] == 0 and not method.is_direct:
        spare = math.ceil(_COARSE_OVERLAP * step**count)
        rows = region.rows_crossing(geometry, range(wanted[0].start - spare, wanted[0].stop + spare)) or rows
        region = region.reached(geometry, rows)
    rays = as_3d(region.seen_from_box(geometry.rows(slice(rows.start, rows.stop))))
    held = region.holding(wanted)
    box = tuple(range(a.start - b.start, a.stop - b.start) for a, b in zip(held, region.box, strict=True))
    if method.is_direct:
        return Tiling(region, rows, (_direct_level(region.grid, rays, box, method),), 0)

    levels: list[Level] = []
    grid, binning, is_part = region.grid, 1, is_small_part(region, wanted)
    margin = _PLATE_PART_MARGIN if is_part and region.axes[0] else MARGIN
    while True:
        binned = rays.binned(binning)
        view_step = merging_step_deg(grid.pixel_size, region.grid) if levels else 0.0
        views = min(rays.shape[1], np.ptp(rays.path[1]) / max(view_step, 1e-9) + 1)
        fits = block_bytes(grid.shape, binned.detector_rows, views * binned.detector_count, method.volumes_held)
        if levels and fits < working_memory() and not (is_part and len(levels) < count):
            whole = whole_box(grid.shape)
            return Tiling(region, rows, (Level(grid, binning, view_step, whole, (whole,)), *levels), margin)
        levels.insert(0, Level(grid, binning, view_step, box, _tiles(grid, binned, views, box, margin, method)))
        coarser = _coarser(grid, step, region.slab is not None)
        if max(coarser.shape) < _LEAST_SIDE:
            raise _too_little_memory()
        box = grown(
            _carried(grown(box, margin, whole_box(grid.shape)), grid, coarser), _REGION_MARGIN, whole_box(coarser.shape)
        )
        grid, binning = coarser, binning * binning_for(binned, coarser.pixel_size)


def _coarser(grid: Grid, step: float, is_plate: bool) -> Grid:
    """A slab stays as thick as before. One that shrank between levels would leave a misfit in every ray."""
    thinnest = min(grid.shape)
    step = thinnest / max(1, round(thinnest / step)) if is_plate and thinnest > 2 * step**2 else step
    return Grid(tuple(math.ceil(side / step - 1e-6) for side in grid.shape), grid.pixel_size * step)


def _tiles(grid: Grid, geometry: Geometry3D, views: float, box: Box, margin: int, method: Method) -> tuple[Box, ...]:
    def fits(tile: Box) -> bool:
        rows, columns = Windows.of(geometry, tile, grid).shape
        # The next tile is read meanwhile.
        return block_bytes(shape_of(tile), rows, views * columns, method.volumes_held + 4) < working_memory()

    some = geometry.views(np.linspace(0, geometry.shape[1] - 1, 12).round().astype(int))
    ends = (range(0, count, max(1, (count - 1) // 2)) for count in geometry.detector_shape)
    rays = some.window(*ends, binned=False).all_rays()[1].reshape(-1, 3)
    if (tiles := best_cut(box, whole_box(grid.shape), margin, rays, fits)) is None:
        raise _too_little_memory()
    return tuple(tiles)


def _direct_level(grid: Grid, geometry: Geometry3D, box: Box, method: Method) -> Level:
    """Its weights hold for a grid about the rotation axis, so the volume is cut across that axis alone."""
    axis = 2 - int(np.abs(geometry.axis).argmax())
    box = tuple(part if k == axis else range(grid.shape[k]) for k, part in enumerate(box))

    def fits(tile: Box) -> bool:
        rays = len(filtered_windows(geometry, tile, grid).rows) * math.prod(geometry.shape[1:])
        return 4 * (method.volumes_held * math.prod(shape_of(tile)) + _DIRECT_DATA_HELD * rays) < working_memory()

    if (tiles := best_cut(box, box, 0, geometry.central_rays[:1], fits, (axis,))) is None:
        raise _too_little_memory()
    return Level(grid, 1, 0.0, box, tuple(tiles))


def filtered_windows(geometry: Geometry3D, box: Box, grid: Grid) -> Windows:
    """What a direct method needs of the detector: the whole of every line along which it filters, in every view."""
    motions = (central_motions(geometry, image_velocities(geometry, orbit)) for orbit in orbits_of(geometry))
    rows = Windows.of(geometry, box, grid).rows if all(map(runs_along_rows, motions)) else range(geometry.shape[0])
    ends = (rows.start, 0), (rows.stop, geometry.detector_count)
    return Windows(*(np.tile(end, (geometry.shape[1], 1)) for end in ends))


def _carried(box: Box, grid: Grid, other: Grid) -> Box:
    zoom, sides = grid.pixel_size / other.pixel_size, zip(box, grid.shape, other.shape, strict=True)
    ends = (((np.array([part.start, part.stop]) - old / 2) * zoom + new / 2) for part, old, new in sides)
    return tuple(range(math.floor(first), math.ceil(stop)) for first, stop in ends)


def _too_little_memory() -> InputError:
    return InputError("not even a small tile of this scan fits the memory: give a larger --memory, or use --bin")
