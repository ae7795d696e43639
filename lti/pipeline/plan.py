"""Every decision about one scan. Running it decides nothing."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from lti.core.geometry import Geometry
from lti.core.grid import Grid
from lti.core.options import Options
from lti.core.reconstruction import Reconstruction
from lti.core.scan import Constraints, Levels, Scan
from lti.core.wedge import Wedge
from lti.methods.registry import METHODS
from lti.problem.levels import as_slice
from lti.problem.result import image_alone
from lti.problem.row_blur import projector_blur, with_blurred_rows
from lti.region.bounds import rays_inside
from lti.region.region import Region
from lti.region.visible import visible_volume


class Block(NamedTuple):
    """Numbered as in the whole scan."""

    rows: range
    """Of the data, to be read."""
    slices: range
    """Of the image, which these give."""
    residual_rows: range
    """Those for which its result holds the residual, so that each row is in one block."""


@dataclass(frozen=True)
class Plan:
    method: str
    options: Options
    grid: Grid
    geometry: Geometry
    """The simplest description of all the scan's rays."""
    wedge: Wedge
    views: np.ndarray
    """Those in use."""
    region: Region
    levels: Levels
    constraints: Constraints
    """Without the support, which the region gives for each block."""
    device: str | None = None
    """Where to work, if not where the scan is. Results come back to the scan's device."""
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    blocks: tuple[Block, ...] = ()
    is_sound: bool = True
    """Some image explains the data, so a large residual would be the method's fault."""
    adapted: Any = None
    """The network that was adapted to this scan and kept, if any."""
    is_image_alone: bool = False
    """No output holds the split or the data residual, so they are left out."""

    @property
    def working_grid(self) -> Grid:
        return self.region.grid

    @property
    def batch_size(self) -> int:
        return max(len(block.rows) for block in self.blocks)

    def noting(self, *notes: str) -> "Plan":
        return replace(self, notes=(*self.notes, *notes))

    def for_block(self, block: Block) -> "Plan":
        """The plan for ``block.rows`` alone, which is all that a worker needs."""
        return replace(self, region=self.region.for_rows(self.geometry, block.rows), blocks=(block,), adapted=None)

    def prepared(self, scan: Scan) -> Scan:
        """The rows of this plan's one block as the method gets them, with the grid that it solves."""
        region, geometry = self.region, self.geometry.rows(as_slice(self.blocks[0].rows))
        scan = replace(scan, geometry=geometry, levels=self.levels, grid=region.grid).to(self.device)
        scan = scan if len(self.views) == len(geometry.angles_deg) else scan.views(self.views)
        if region.loses_rays:
            staying = torch.from_numpy(rays_inside(region, scan.geometry)).to(scan.sinogram)
            scan = replace(scan, weights=staying * (self.levels.ray_weight if scan.weights is None else scan.weights))
        if not METHODS[self.method].is_direct:
            scan = with_blurred_rows(scan, projector_blur(self.geometry, self.grid))
        known = replace(self.constraints, support=region.support())
        return replace(scan, geometry=region.seen_from_box(scan.geometry), constraints=known)

    def run(self, scan: Scan) -> Reconstruction:
        """Reconstruct this plan's one block from its rows ``[row, view, column]``, or else any slices of a stack."""
        if [len(block.rows) for block in self.blocks] != [len(scan.sinogram)]:
            return self.for_block(Block(*[range(len(scan.sinogram))] * 3)).run(scan)
        (block,), region = self.blocks, self.region
        with image_alone(self.is_image_alone):
            solved = METHODS[self.method].run(self.prepared(scan), region.grid, self.options)
        if not (self.wedge.is_upright or self.is_image_alone):
            solved = replace(
                solved, visible=visible_volume(solved.image, region.in_voxels(self.geometry.central_rays[self.views]))
            )
        result = replace(solved, data_residual=None).with_tensors(lambda values: region.to_image(values, block.slices))
        if region.turn_deg and solved.image.min() >= 0:  # Cubic interpolation overshoots.
            result = replace(result, image=result.image.clamp_min(0))
        result = replace(result, data_residual=self._own_residual(solved.data_residual, block), unit=scan.unit)
        result = replace(
            result, grid=self.grid, wedge=self.wedge, notes=(*self.notes, *result.notes), warnings=self.warnings
        )
        return result.with_tensors(lambda values: values.to(scan.sinogram.device))

    def _own_residual(self, residual: Tensor | None, block: Block) -> Tensor | None:
        own, held = block.residual_rows, block.rows
        if residual is None or not own:
            return None
        every_view = residual.new_zeros(len(own), *self.geometry.shape[-2:])
        every_view[:, self.views] = pad(residual, (0, 0, 0, 0, held.start - own.start, own.stop - held.stop))
        return every_view
