"""Overlapping blocks of slices. Each reads the detector rows that cross it, and solves all that their rays reach."""

import math
from collections.abc import Callable
from itertools import pairwise

import numpy as np

from lti.core.geometry3d import Geometry3D, corners
from lti.core.memory import machine_memory, require_memory
from lti.pipeline.plan import Block
from lti.pipeline.three_d.placement import Placement

OVERLAP = 4
"""Slices on each side of a block that get all their rays, though they are not kept."""
_USUAL_SLICES, _FEWEST_SLICES = 64, 8
_BLOCK_BYTES = 3e9
"""Blocks are made to fit this, and not the machine, so that no result depends on where it is computed."""
_MOST_WORK = 1.6
"""Slices solved in all blocks over those of the volume. A steeper cone gets fewer, taller blocks."""
_DATA_HELD = 14


def block_of(slices: range, placement: Placement, geometry: Geometry3D, overlap: int = OVERLAP) -> Block:
    """Its rows are empty if no ray crosses these slices."""
    slab = placement.having(placement.axes.index(0), range(slices.start - overlap, slices.stop + overlap))
    points = corners(slab.grid)[:, ::-1] + slab.centre * slab.image.pixel_size
    rows = geometry.locate(points @ slab.directions)[0]
    if np.isnan(rows).any():
        return Block(range(geometry.detector_rows), slices)
    return Block(range(max(0, math.floor(rows.min())), min(geometry.detector_rows, math.ceil(rows.max()) + 1)), slices)


def reached(placement: Placement, geometry: Geometry3D) -> Placement:
    """The box, cut along z to what the rays of these detector rows reach."""
    if placement.axes[0] != 0:
        return placement
    sources, centres, across, down = geometry.window(*(range(0, n, n) for n in geometry.detector_shape)).frames
    pixels = np.stack([centres + a * across + b * down for a in (-0.5, 0, 0.5) for b in (-0.5, 0.5)])
    starts = placement.in_voxels(pixels) - placement.centre * (0, 1, 1)
    steps = placement.in_voxels(pixels - sources if geometry.beam == "cone" else sources)
    steps = steps / np.linalg.norm(steps[..., 1:], axis=-1, keepdims=True).clip(1e-9)
    heights = starts[..., 0] - (starts[..., 1:] * steps[..., 1:]).sum(-1) * steps[..., 0]
    spread = (np.abs(steps[..., 1:]) @ [len(part) / 2 for part in placement.box[1:]]) * np.abs(steps[..., 0]) + 1
    held, far = placement.box[0], placement.spanning(0, (heights - spread).min(), (heights + spread).max()).box[0]
    return placement.having(0, range(max(held.start, far.start), min(held.stop, far.stop)) or held)


def divide(
    wanted: range, placement: Placement, geometry: Geometry3D, volumes_held: int, overlap: int
) -> tuple[Block, ...]:
    """Refuses a scan whose largest block does not fit the memory."""
    area = len(placement.box[1]) * len(placement.box[2])

    def blocks(count: int) -> tuple[list[Block], list[int], float]:
        """With the slices that each solves, and the bytes of the largest."""
        parts = _crossed(wanted, count, lambda slices: block_of(slices, placement, geometry, overlap))
        parts = parts or [Block(range(geometry.detector_rows), wanted)]
        solved = [len(reached(placement, geometry.rows(slice(b.rows.start, b.rows.stop))).box[0]) for b in parts]
        rays = max(len(block.rows) for block in parts) * math.prod(geometry.shape[1:])
        return parts, solved, 4 * (volumes_held * area * max(solved) + _DATA_HELD * rays)

    usual = max(_USUAL_SLICES, placement.sides[1:].max() // 2)
    count = max(1, round(len(wanted) / usual)) if placement.axes[0] == 0 else 1
    whole = blocks(1)[1][0]
    while count > 1 and sum(blocks(count)[1]) > _MOST_WORK * whole:
        count = count * 2 // 3
    chosen, _, needed = blocks(count)
    while needed > _BLOCK_BYTES and placement.axes[0] == 0 and len(wanted) / count >= 1.5 * _FEWEST_SLICES:
        count = math.ceil(1.3 * count)
        smaller, _, less = blocks(count)
        if less > 0.93 * needed:
            break
        chosen, needed = smaller, less
    shape, binning = "x".join(map(str, placement.grid.shape)), math.ceil((1.2 * needed / machine_memory()) ** (1 / 3))
    what = f"a volume of {shape} voxels, " + ("even in blocks," if len(chosen) > 1 else "which cannot be split,")
    require_memory(needed, what, f"--bin {binning} would fit (times any --bin given, and with the default --size)")
    return tuple(chosen)


def _crossed(wanted: range, count: int, block: Callable[[range], Block]) -> list[Block]:
    """Equal blocks. Slices above and below all rays join the nearest block that has some."""
    edges = np.linspace(wanted.start, wanted.stop, count + 1).round().astype(int).tolist()
    parts = [part for first, stop in pairwise(edges) if (part := block(range(first, stop))).rows]
    if parts:
        parts[0] = parts[0]._replace(slices=range(wanted.start, parts[0].slices.stop))
        parts[-1] = parts[-1]._replace(slices=range(parts[-1].slices.start, wanted.stop))
    return parts
