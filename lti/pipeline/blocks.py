"""Overlapping blocks of slices. Each reads the detector rows that cross it, and solves all that their rays reach."""

import math
from itertools import pairwise
from typing import NamedTuple

from lti.core.geometry import Geometry
from lti.core.memory import require_working_memory, working_memory
from lti.region.region import Region

_LANES, _LINKED_SLICES = 8, 32
"""The least in a block. The projector takes the first many in the time of about two."""
_BLOCK_BYTES = 3e9
"""Blocks are made to fit this, and not the machine, so that no result depends on where it is computed."""
_WRITTEN_BYTES = 120
_USUAL_WORK, _MOST_WORK = 1.15, 2.0
"""Slices solved in all blocks over those of one whole block. Blocks grow to the first, and give way to tiles at the
second."""
DATA_HELD, _TABLE_BYTES = 16, 200
"""Arrays of the data's size; and bytes of the projector's tables for each ray of a row."""


class Block(NamedTuple):
    """Numbered as in the whole scan."""

    rows: range
    """Of the data, to be read."""
    slices: range
    """Of the image, which these give."""
    residual_rows: range
    """Those for which its result holds the residual, so that each row is in one block."""


def divide(
    wanted: range, region: Region, geometry: Geometry, images_held: int, overlap: int | None, has_tiles: bool = False
) -> tuple[Block, ...]:
    """``overlap`` slices on each side get all their rays, though they are not kept. None asks for a single block.

    A scan whose largest block does not fit the memory gets no blocks if the method ``has_tiles``, and is else refused.
    """
    sides, rays, spare = tuple(map(len, region.box[1:])), math.prod(geometry.shape[-2:]), overlap or 0

    def laid_out(size: int) -> tuple[list[range], list[range], int, float]:
        """The blocks' slices and rows, how many slices they solve, and the bytes of the largest."""
        parts, rows = _parts(wanted, size, spare, region, geometry)
        solved = [len(region.reached(geometry, each).box[0]) for each in rows]
        return parts, rows, sum(solved), block_bytes((max(solved), *sides), max(map(len, rows)), rays, images_held)

    can_split, work = overlap is not None and region.axes[0] == 0, laid_out(len(wanted))[2]
    size = (_LINKED_SLICES if overlap else _LANES) if can_split else len(wanted)
    while size < len(wanted) and laid_out(size)[2] > _USUAL_WORK * work:
        size = math.ceil(1.5 * size)
    parts, rows, _, needed = laid_out(size := min(size, len(wanted)))
    while can_split and needed > min(_BLOCK_BYTES, working_memory()) and (size := size * 4 // 5) >= max(spare, 1):
        if (smaller := laid_out(size))[3] > 0.96 * needed:
            break
        parts, rows, _, needed = smaller
    if has_tiles and (needed > working_memory() or laid_out(size)[2] > _MOST_WORK * work):
        return ()
    shape, binning = "x".join(map(str, region.grid.shape)), math.ceil((needed / working_memory()) ** (1 / 3))
    what = f"an image of {shape} pixels, " + ("even in blocks," if len(parts) > 1 else "which cannot be split,")
    way_out = f"--bin {binning} would fit (times any --bin given, and with the default --size)"
    require_working_memory(needed, what, way_out)
    return tuple(map(Block, rows, parts, _residual_rows(parts, region, geometry)))


def written_parts(wanted: tuple[range, ...]) -> tuple[Block, ...]:
    """Of a volume that was solved in tiles."""
    size = max(1, int(min(_BLOCK_BYTES, working_memory()) / _WRITTEN_BYTES / len(wanted[1]) / len(wanted[2])))
    return tuple(Block(range(0), wanted[0][k : k + size], range(0)) for k in range(0, len(wanted[0]), size))


def block_bytes(shape: tuple[int, ...], rows: int, rays_a_row: float, images_held: int) -> float:
    values = images_held * math.prod(shape) + DATA_HELD * rays_a_row * rows
    return 4 * values + _TABLE_BYTES * rays_a_row + 100 * math.prod(shape[1:])


def _parts(
    wanted: range, size: int, overlap: int, region: Region, geometry: Geometry
) -> tuple[list[range], list[range]]:
    """Slices above and below all rays join the nearest block that has some, and so does a thin last block."""
    firsts = wanted[: max(1, len(wanted) - min(2 * overlap, size // 2)) : size]
    around = (range(first - overlap, stop + overlap) for first, stop in pairwise([*firsts, wanted.stop]))
    crossed = {part.start + overlap: rows for part in around if (rows := region.rows_crossing(geometry, part))}
    edges = [wanted.start, *list(crossed)[1:], wanted.stop]
    return [range(*pair) for pair in pairwise(edges)], list(crossed.values()) or [range(geometry.shape[0])]


def _residual_rows(parts: list[range], region: Region, geometry: Geometry) -> list[range]:
    """Blocks share the detector half way through the rows that both cross. If rows run against slices, none has any."""
    rows = [region.rows_crossing(geometry, part) for part in parts]
    if any(after.start < before.start or after.stop < before.stop for before, after in pairwise(rows)):
        return [range(0)] * len(parts)
    is_whole = parts[-1].stop - parts[0].start == region.shape[0]
    outer = range((region.shape[0], *geometry.shape)[-3]) if is_whole else None
    cuts = [(before.stop + after.start) // 2 for before, after in pairwise(rows)]
    return [range(*pair) for pair in pairwise([(outer or rows[0]).start, *cuts, (outer or rows[-1]).stop])]
