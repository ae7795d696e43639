"""The decisions that hold for a whole scan, and its division into blocks of slices."""

from dataclasses import dataclass, field, replace
from math import prod
from typing import Any, NamedTuple

import torch

from lti.core.geometry import Geometry
from lti.core.grid import Grid
from lti.core.memory import require_memory
from lti.core.options import Options
from lti.core.reconstruction import Reconstruction
from lti.core.scan import Constraints, Levels, Scan
from lti.methods.registry import METHODS, Method
from lti.problem.field import cropped
from lti.problem.result import image_alone

_LANES = 8
"""Slices that the projector takes at the price of about two."""
_BATCH_BYTES = 2e9
_LINKED_BYTES, _MOST_LINKED_BYTES = 3.5e9, 8e9
_LINKED_SLICES = (16, 40)
"""The fewest and the most in a block, with its overlap."""
_BYTES_A_RAY = 200
_SINOGRAMS_HELD = 16


class Block(NamedTuple):
    """Numbered as in the whole scan."""

    rows: range
    """Of the data, to be read."""
    slices: range
    """Of the volume, which these give."""


@dataclass(frozen=True)
class Plan:
    """One method, weight and scale for all the slices of a scan. Running it decides nothing."""

    method: str
    options: Options
    grid: Grid
    working_grid: Grid
    levels: Levels
    batch_size: int
    notes: tuple[str, ...]
    device: str | None = None
    """Where to work, if not where the scan is. Results come back to the scan's device."""
    constraints: Constraints = field(default_factory=Constraints)
    """The support is on the working grid. If it has slices, they are those of the whole scan."""
    views: tuple[int, ...] | None = None
    """Those in use, if some have no ray with any weight."""
    blocks: tuple[Block, ...] = ()
    warnings: tuple[str, ...] = ()
    kept: slice = field(default_factory=lambda: slice(None))
    """Of the slices that ``run`` is given, those that it returns."""
    adapted: Any = None
    """The network that was adapted to this scan and kept, if any."""
    is_image_alone: bool = False
    """No output holds the split or the data residual, so they are left out."""

    def for_block(self, block: Block) -> "Plan":
        """The plan for ``block.rows`` alone, which is all that a worker needs."""
        support, first = self.constraints.support, block.slices.start - block.rows.start
        if support is not None and support.ndim == 3:
            support = support[block.rows.start : block.rows.stop].clone()
        constraints, kept = replace(self.constraints, support=support), slice(first, first + len(block.slices))
        return replace(self, constraints=constraints, blocks=(block,), kept=kept, adapted=None)

    def prepared(self, scan: Scan) -> Scan:
        """The scan as the method gets it."""
        scan = scan if self.views is None else scan.views(torch.tensor(self.views).numpy())
        return replace(scan, levels=self.levels, constraints=self.constraints).to(self.device)

    def run(self, scan: Scan) -> Reconstruction:
        """Reconstruct one block of slices ``[slice, angle, detector]``."""
        result = self._solved(self.prepared(scan), self.working_grid)
        result = cropped(result.with_tensors(lambda values: values[self.kept].to(scan.sinogram.device)), self.grid)
        if self.views is not None and result.data_residual is not None:
            every_view = result.data_residual.new_zeros(len(result.image), *scan.geometry.shape)
            every_view[:, list(self.views)] = result.data_residual
            result = replace(result, data_residual=every_view)
        return replace(result, notes=(*self.notes, *result.notes), warnings=self.warnings, unit=scan.unit)

    def _solved(self, scan: Scan, grid: Grid) -> Reconstruction:
        with image_alone(self.is_image_alone):
            return METHODS[self.method].run(scan, grid, self.options)


def batch_size(method: Method, geometry: Geometry, grid: Grid) -> int:
    """As many slices as fill the projector's lanes within a fixed budget, so that no result depends on the machine."""
    rays, (rows, columns) = geometry.shape[0] * geometry.shape[1], grid.shape
    a_slice = _bytes_a_slice(method, geometry, grid)
    size = _LANES if _LANES * a_slice <= _BATCH_BYTES else 1
    needed = size * a_slice + _BYTES_A_RAY * rays + 100 * rows * columns
    require_memory(needed, f"an image of {rows}x{columns} from {rays:,} rays", "choose a smaller --size, or --bin")
    return size


def linked_batch_size(method: Method, geometry: Geometry, grid: Grid) -> int | None:
    """As ``batch_size``, for slices that need their neighbours. None if too few of them fit the budget."""
    a_slice, (fewest, most) = _bytes_a_slice(method, geometry, grid), _LINKED_SLICES
    if fewest * a_slice > _MOST_LINKED_BYTES:
        return None
    size = min(max(int(_LINKED_BYTES / a_slice) // _LANES * _LANES, fewest), most)
    require_memory(size * a_slice, f"a block of {size} linked slices", "use --set linked=false, or --bin")
    return size


def _bytes_a_slice(method: Method, geometry: Geometry, grid: Grid) -> int:
    return 4 * (method.images_held * prod(grid.shape) + _SINOGRAMS_HELD * prod(geometry.shape))


def blocks_of(wanted: range, row_count: int, size: int, overlap: int = 0) -> tuple[Block, ...]:
    """Each reads at most ``size`` rows: its slices, and ``overlap`` more on each side where the scan has them."""
    size = size if row_count <= size else size - 2 * overlap
    parts = (wanted[first : first + size] for first in range(0, len(wanted), size))
    return tuple(Block(range(max(0, p.start - overlap), min(row_count, p.stop + overlap)), p) for p in parts)
