"""Runs one block of a 3D scan."""

from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from lti.core.directions import Directions
from lti.core.geometry3d import Geometry3D, as_3d
from lti.core.reconstruction import Reconstruction
from lti.core.scan import Scan
from lti.pipeline.plan import Block, Plan
from lti.pipeline.three_d.blocks import reached
from lti.pipeline.three_d.field import Field, crossings
from lti.pipeline.three_d.placement import Placement
from lti.pipeline.three_d.visible import visible_volume


@dataclass(frozen=True, kw_only=True)
class VolumePlan(Plan):
    """Its support is on the image's grid."""

    field: Field
    directions: Directions
    detector_rows: range
    """Those for which the result holds a residual: each row in one block, or none if they run against the slices."""

    def for_block(self, block: Block) -> "VolumePlan":
        index, pairs = self.blocks.index(block), list(pairwise(each.rows for each in self.blocks))
        cuts = [self.detector_rows.start, *((a.stop + b.start) // 2 for a, b in pairs), self.detector_rows.stop]
        is_upside_down = any(b.start < a.start or b.stop < a.stop for a, b in pairs)
        return replace(
            self, blocks=(block,), detector_rows=range(0) if is_upside_down else range(*cuts[index : index + 2])
        )

    def posed(self, scan: Scan) -> tuple[Scan, Placement]:
        """Some rows of the scan as the method gets them, and the box that it solves."""
        scan = self.prepared(scan)
        geometry, support = as_3d(scan.geometry), self.constraints.support
        placement = reached(self.field.placement, geometry)
        if self.field.rays_leave:
            staying = torch.from_numpy(_stays_inside(self.field.placement, geometry)).to(scan.sinogram)
            scan = replace(scan, weights=staying * (self.levels.ray_weight if scan.weights is None else scan.weights))
        known = replace(self.constraints, support=None if support is None else placement.from_image(support))
        return replace(scan, geometry=placement.seen_from_box(geometry), constraints=known), placement

    def run(self, scan: Scan) -> Reconstruction:
        """``scan`` holds the rows of this plan's one block."""
        (block,), (posed, placement) = self.blocks, self.posed(scan)
        result = self._solved(posed, placement.grid)
        if not (self.directions.is_upright or self.is_image_alone):
            turned = Directions.from_rays(placement.in_voxels(np.array(self.directions.rays))[:, ::-1] * (1, -1, -1))
            result = replace(result, visible=visible_volume(result.image, turned))
        residual = self._own_residual(result.data_residual, block, scan)
        result = replace(result, data_residual=None).with_tensors(lambda v: self._in_image(v, placement, block))
        if placement.turn_deg and self._is_nonnegative():  # Cubic interpolation overshoots.
            result = replace(result, image=result.image.clamp_min(0))
        result = replace(result, data_residual=residual).with_tensors(lambda v: v.to(scan.sinogram.device))
        notes = (*self.notes, *result.notes)
        return replace(
            result, grid=self.grid, wedge=self.directions, notes=notes, warnings=self.warnings, unit=scan.unit
        )

    def _in_image(self, volume: Tensor, placement: Placement, block: Block) -> Tensor:
        values, support = placement.to_image(volume, block.slices).contiguous(), self.constraints.support
        return values if support is None else values * support[block.slices.start : block.slices.stop].to(values)

    def _is_nonnegative(self) -> bool:
        is_free = self.constraints.signed or self.method in ("fbp", "lsqr", "lti")
        return not is_free and getattr(self.options, "nonnegative", True)

    def _own_residual(self, residual: Tensor | None, block: Block, scan: Scan) -> Tensor | None:
        own, held = self.detector_rows, block.rows
        if residual is None or not own:
            return None
        residual = pad(residual, (0, 0, 0, 0, held.start - own.start, own.stop - held.stop))
        if self.views is None:
            return residual
        every_view = residual.new_zeros(len(residual), *scan.geometry.shape[1:])
        every_view[:, list(self.views)] = residual
        return every_view


def _stays_inside(placement: Placement, geometry: Geometry3D) -> np.ndarray:
    """[row, view, column]: whether a ray enters and leaves a plate within its box."""
    halves = np.array(placement.grid.shape) / 2 + 1e-6
    places = (crossings(placement, *geometry.rays(view)) - placement.centre for view in range(geometry.shape[1]))
    return np.stack([(np.abs(view) <= halves).all((0, -1)) for view in places], 1)
