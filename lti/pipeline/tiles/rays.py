"""The data of one level on disk, less the projections of what has been solved so far."""

import math
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from torch import Tensor

from lti.core.geometry3d import Geometry3D, as_3d
from lti.core.grid import Grid
from lti.core.memory import rays_at_once
from lti.core.scan import Levels, Scan
from lti.core.vector_geometry import moved
from lti.io.scratch import DiskArray
from lti.operators.radon import Radon
from lti.pipeline.plan import Plan
from lti.pipeline.tiles.layout import Level
from lti.problem.binning import bin_detector, merge_views, merged_views
from lti.problem.source import Source
from lti.region.tiles import Box, Windows, centre_of, shape_of


@dataclass(frozen=True)
class LevelRays:
    """``values`` and ``weights`` are ``[view, row, column]``, and ``geometry`` is seen from the region's box."""

    geometry: Geometry3D
    levels: Levels
    values: DiskArray
    weights: DiskArray | None

    @classmethod
    def written(cls, plan: Plan, source: Source, level: Level, box: Box, path: Path, view_step: int = 1) -> "LevelRays":
        """Of the detector's rows that cross ``box``. They are read, binned and written a few at a time."""
        assert plan.tiling is not None
        binning, rows, views = level.binning, plan.tiling.rows, slice(view_step // 2, None, view_step)
        rays = plan.geometry.views(plan.views[views]).rows(slice(rows.start, rows.stop))
        binned = as_3d(plan.tiling.region.seen_from_box(rays)).binned(binning)
        needed = Windows.of(binned, box, level.grid).rows or range(1)
        needed = range(binned.detector_rows) if plan.tiling.margin == 0 and view_step == 1 else needed
        most = rays_at_once() / math.prod(plan.geometry.shape[1:])
        size, values, weights = max(1, int(most / binning)), None, None
        for first in range(0, len(needed), size):
            part = needed[first : first + size]
            scan = _read(
                replace(plan, views=plan.views[views]), source, rows[part.start * binning : part.stop * binning]
            )
            scan = bin_detector(scan, binning)
            merged = merge_views(scan, level.view_step_deg, rays.path) if level.view_step_deg else scan
            shape, place = (merged.sinogram.shape[1], len(needed), binned.detector_count), slice(first, first + size)
            if values is None:
                (values := DiskArray(path, shape)).create()
            values[:, place] = merged.sinogram.transpose(0, 1).numpy()
            if merged.weights is not None:
                (weights := DiskArray(path.with_suffix(".weights"), shape)).create()
                # Less 1, so that the rows which have no weights need not be written.
                weights[:, place] = merged.weights.transpose(0, 1).numpy() - 1
        assert values is not None and merged.levels is not None
        geometry = binned.rows(slice(needed.start, needed.stop))
        if level.view_step_deg:
            geometry = as_3d(merged_views(geometry, level.view_step_deg, rays.path)[1])
        return cls(geometry, merged.levels, values, weights)

    def subtract(self, volume: Tensor, box: Box, grid: Grid, windows: Windows) -> None:
        """Takes the projections of ``volume``, which fills ``box``, from these windows."""
        geometry = moved(windows.geometry(self.geometry), origin=centre_of(box, grid))
        projections = Radon(geometry, Grid(shape_of(box), grid.pixel_size))(volume).numpy()
        for number, (view, rows, columns) in enumerate(windows.placed(self.geometry.detector_shape)):
            self.values.plane(view, "r+")[rows, columns] -= projections[:, number]

    def scan(self, box: Box, grid: Grid, windows: Windows) -> Scan:
        """These windows, as seen from the middle of ``box``."""

        def read(array: DiskArray) -> np.ndarray:
            places = windows.placed(self.geometry.detector_shape)
            return np.stack([np.array(array.plane(view)[rows, columns]) for view, rows, columns in places], 1)

        geometry = moved(windows.geometry(self.geometry), origin=centre_of(box, grid))
        weights, grid = None if self.weights is None else read(self.weights) + 1, Grid(shape_of(box), grid.pixel_size)
        return Scan(read(self.values), geometry, grid, levels=self.levels, weights=weights)

    def norm(self, windows: Windows) -> float:
        """Weighted, within these windows."""
        total = 0.0
        for view in windows.views:
            place = tuple(map(slice, windows.firsts[view], windows.stops[view]))
            weights = 1 if self.weights is None else self.weights.plane(view)[place] + 1
            total += float(np.sum(self.values.plane(view)[place] ** 2 * weights, dtype=float))
        return math.sqrt(total)

    def remove(self) -> None:
        for array in filter(None, (self.values, self.weights)):
            array.path.unlink()


def _read(plan: Plan, source: Source, rows: range) -> Scan:
    """With a row more at each end at first, which a blur across the rows needs."""
    wider = range(max(rows.start - 1, 0), min(rows.stop + 1, source.row_count))
    scan = source.read(wider).with_rays(lambda rays: rays.detach().cpu().float())
    return replace(plan, device=None).rays(scan, wider).rows(slice(rows.start - wider.start, rows.stop - wider.start))
