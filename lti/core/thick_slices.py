"""Thick slices are cubes in a space that is squashed along z. Rays stay straight there, and only get shorter."""

import numpy as np
import torch
from torch import Tensor

from lti.core.geometry import Geometry
from lti.core.geometry3d import as_3d
from lti.core.vector_geometry import VectorGeometry, moved


def squashed(geometry: Geometry, stretch: float) -> VectorGeometry:
    """The same rays, where voxels ``stretch`` times as high as wide are cubes."""
    return moved(as_3d(geometry), np.diag([1, 1, 1 / stretch]))


def length_shares(geometry: Geometry, stretch: float) -> Tensor:
    """``[row, view, column]``: the length of each ray in that space, over its true one."""
    geometry = as_3d(geometry)
    sources, centres, across, down = torch.from_numpy(geometry.frames.copy()).float()
    if geometry.beam == "parallel":
        rises = sources[:, 2:] ** 2 / sources.square().sum(1, keepdim=True)
        return (1 - rises * (1 - stretch**-2)).sqrt().expand(geometry.shape)
    rows, columns = (torch.arange(count) - (count - 1) / 2 for count in geometry.detector_shape)
    shares = torch.empty(geometry.shape)
    for view, middle in enumerate(centres - sources):
        x, y, z = (middle[k] + rows[:, None] * down[view, k] + columns * across[view, k] for k in range(3))
        level, rise = x**2 + y**2, z**2
        shares[:, view] = ((level + rise / stretch**2) / (level + rise)).sqrt()
    return shares
