"""What a tile knows of the volume that it is a part of."""

from typing import NamedTuple

from torch import Tensor


class Whole(NamedTuple):
    """The volume at the tile's level. Weights and networks go by its size, so that all tiles are solved alike."""

    shape: tuple[int, ...]
    centre: tuple[float, ...] = (0.0, 0.0, 0.0)
    """Of the tile, as (x, y, z) in voxels from the volume's own."""
    brightness: float = 0.0
    """Of the volume's slices at the tile's height, as an attenuation."""


class Coarser(NamedTuple):
    """The solution of the level before, on the tile's own voxels."""

    image: Tensor
    uncertainty: Tensor | None
    whole: Whole
    pedestal: list[float] | None
    """The uniform density that the coarsest level took out, and the contrast of what was left."""
    is_last: bool
