"""Every decision about one scan. Running it decides nothing."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from lti.core.errors import InputError
from lti.core.geometry import Geometry
from lti.core.grid import Grid
from lti.core.options import Options
from lti.core.reconstruction import Reconstruction
from lti.core.scan import Constraints, Levels, Scan
from lti.core.thick_slices import length_shares, squashed
from lti.core.wedge import Wedge
from lti.methods.registry import METHODS
from lti.pipeline.blocks import Block
from lti.pipeline.tiles.layout import Tiling
from lti.problem.levels import as_slice
from lti.problem.result import image_alone
from lti.problem.row_blur import projector_blur, with_blurred_rows
from lti.reference.volume import Registered
from lti.region.bounds import rays_inside
from lti.region.region import Region
from lti.region.visible import visible_volume


@dataclass(frozen=True)
class Plan:
    method: str
    options: Options
    grid: Grid
    geometry: Geometry
    """The simplest description of all the scan's rays. For thick slices it is squashed, as the region is."""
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
    window: tuple[range, ...] | None = None
    """The rows and the columns of the image that are wanted, if not all."""
    tiling: Tiling | None = None
    """For a volume that is solved in tiles. Its blocks then read no rows, and are only the parts that are written."""
    dtype: torch.dtype | None = None
    """The precision to work in, if not the scan's. Results come back in the scan's."""
    reference: Registered | None = None

    @property
    def slices(self) -> range:
        return range(self.blocks[0].slices.start, self.blocks[-1].slices.stop)

    @property
    def result_grid(self) -> Grid:
        sides = self.grid.shape[-2:] if self.window is None else map(len, self.window)
        return replace(self.grid, shape=(*self.grid.shape[:-2], *sides))

    @property
    def batch_size(self) -> int:
        return max(len(block.rows) for block in self.blocks)

    def noting(self, *notes: str) -> "Plan":
        return replace(self, notes=(*self.notes, *notes))

    def for_block(self, block: Block) -> "Plan":
        """The plan for ``block.rows`` alone, which is all that a worker needs."""
        region = self.region.for_rows(self.geometry, block.rows)
        reference = self.reference and self.reference.within(region, block.rows)
        return replace(self, region=region, blocks=(block,), adapted=None, reference=reference)

    def rays(self, scan: Scan, rows: range) -> Scan:
        """These rows of the scan, with the views, the weights and the values that the method gets."""
        geometry, is_direct = self.geometry.rows(as_slice(rows)), METHODS[self.method].is_direct
        scan = moved(replace(scan, geometry=geometry, levels=self.levels), self.device, self.dtype)
        scan = scan if len(self.views) == len(geometry.angles_deg) else scan.views(self.views)
        scan = self.reference.matched(self.reference.still(scan, rows)) if self.reference else scan
        if self.region.loses_rays:
            staying = torch.from_numpy(rays_inside(self.region, scan.geometry)).to(scan.sinogram)
            scan = replace(scan, weights=staying * (self.levels.ray_weight if scan.weights is None else scan.weights))
        if self._is_squashed:
            scan = replace(
                scan, sinogram=scan.sinogram / length_shares(scan.geometry, 1 / self.grid.stretch).to(scan.sinogram)
            )
        return (
            scan
            if is_direct or self.reference
            else with_blurred_rows(scan, projector_blur(self.geometry, Grid(self.region.shape, self.grid.pixel_size)))
        )

    @property
    def _is_squashed(self) -> bool:
        return self.grid.stretch != 1 and self.geometry.couples_rows and not METHODS[self.method].is_direct

    def placed(self, scan: Scan, support: Tensor | None, reference: Tensor | None = None) -> Scan:
        """``scan`` is seen from its grid. A direct method's weights hold only in the true space, so it gets that."""
        scan = replace(scan, constraints=replace(self.constraints, support=support, reference=reference))
        if self.grid.stretch == 1 or not METHODS[self.method].is_direct:
            return scan
        grid = replace(scan.default_grid(), slice_spacing=self.grid.slice_spacing)
        return replace(scan, geometry=squashed(scan.geometry, 1 / grid.stretch), grid=grid)

    def prepared(self, scan: Scan) -> Scan:
        """The rows of this plan's one block as the method gets them, with the grid that it solves."""
        scan, region = self.rays(scan, self.blocks[0].rows), self.region
        scan = replace(scan, geometry=region.seen_from_box(scan.geometry), grid=region.grid)
        return self.placed(scan, region.support(), self.reference.in_region(region) if self.reference else None)

    def run(self, scan: Scan) -> Reconstruction:
        """Reconstruct this plan's one block from its rows ``[row, view, column]``, or else any slices of a stack."""
        if [len(block.rows) for block in self.blocks] != [len(scan.sinogram)]:
            return self.for_block(Block(*[range(len(scan.sinogram))] * 3)).run(scan)
        (block,), prepared = self.blocks, self.prepared(scan)
        with image_alone(self.is_image_alone):
            solved = METHODS[self.method].run(prepared, prepared.default_grid(), self.options)
        if (rays := self.oblique_rays) is not None and not self.is_image_alone:
            solved = replace(solved, visible=visible_volume(solved.image, rays))
        residual, result = solved.data_residual, self.in_image(replace(solved, data_residual=None), block.slices)
        residual = None if residual is None else self.as_measured(residual, block.rows)
        result = replace(result, data_residual=self._own_residual(residual, block), unit=scan.unit)
        result = result.with_tensors(lambda values: values.to(scan.sinogram.device))
        return result.with_tensors(lambda values: values.to(scan.sinogram) if values.is_floating_point() else values)

    def as_measured(self, rays: Tensor, rows: range) -> Tensor:
        """From line integrals in the method's space, which is squashed for thick slices, to the scan's."""
        if not self._is_squashed:
            return rays
        return rays * length_shares(self.geometry.rows(as_slice(rows)).views(self.views), 1 / self.grid.stretch).to(
            rays
        )

    @property
    def oblique_rays(self) -> np.ndarray | None:
        """The views' directions along the region's axes, unless the missing ones are a wedge within the slices."""
        return None if self.wedge.is_upright else self.region.in_voxels(self.geometry.central_rays[self.views])

    def in_image(self, solved: Reconstruction, slices: range) -> Reconstruction:
        """From a solution on the region's box to these slices of the result."""
        result = solved.with_tensors(lambda values: self.region.to_image(values, slices, self.window))
        if self.region.turn_deg and solved.image.min() >= 0:  # Cubic interpolation overshoots.
            result = replace(result, image=result.image.clamp_min(0))
        notes = (*self.notes, *result.notes)
        if self.reference:
            result = replace(result, settings=result.settings | {"density": self.reference.density})
        return replace(result, grid=self.result_grid, wedge=self.wedge, notes=notes, warnings=self.warnings)

    def _own_residual(self, residual: Tensor | None, block: Block) -> Tensor | None:
        own, held = block.residual_rows, block.rows
        if residual is None or not own:
            return None
        every_view = residual.new_zeros(len(own), *self.geometry.shape[-2:])
        every_view[:, self.views] = pad(residual, (0, 0, 0, 0, held.start - own.start, own.stop - held.stop))
        return every_view


def moved(scan: Scan, device: str | None, dtype: torch.dtype | None) -> Scan:
    """It is cast first, since Apple's GPUs have no float64."""
    scan = scan if dtype in (None, scan.sinogram.dtype) else scan.to(dtype)
    try:
        return scan.to(device)
    except (RuntimeError, AssertionError, TypeError, ImportError) as error:
        raise InputError(f"cannot use --device {device}: {str(error).strip().splitlines()[0][:150]}") from error
