"""The projector of a coarse fit."""

import numpy as np
import torch
from torch import Tensor

from lti.core.geometry import Geometry
from lti.core.grid import Grid
from lti.operators.base import LinearOperator
from lti.operators.radon import Radon
from lti.operators.radon3d.batched import BatchedRadon
from lti.region.region import Region

_MOST_RIPPLE = 0.1
"""A path that is off by more leaves the region's box."""


class CoarseRadon(LinearOperator):
    """In units of the region's voxels. Each ray's path through a slab is exact.

    Interpolation alone ripples by 2% in a slab of six voxels, which is more than the structure of a faint slab.
    """

    def __init__(self, geometry: Geometry, region: Region, support: Tensor | None) -> None:
        self.geometry, self.grid = (
            region.seen_from_box(geometry).in_units_of(region.pixel_size),
            Grid(region.grid.shape),
        )
        super().__init__(self.grid.shape, self.geometry.shape)
        self._radon = (BatchedRadon if self.grid.ndim == 3 else Radon)(self.geometry, self.grid)
        self._gains: Tensor | None = None
        if region.slab is not None:
            inside = torch.ones(self.grid.shape) * (1 if support is None else support)
            rises = torch.from_numpy(np.abs(geometry.all_rays()[1] @ region.slab.normal)).float()
            depths = self._radon(inside) * rises
            self._gains = (depths.median() / depths).nan_to_num(1).clamp(1 - _MOST_RIPPLE, 1 + _MOST_RIPPLE)

    def _forward(self, batch: Tensor) -> Tensor:
        rays = self._radon._forward(batch)
        return rays if self._gains is None else rays.mul_(self._gains)

    def _adjoint(self, batch: Tensor) -> Tensor:
        return self._radon._adjoint(batch if self._gains is None else batch * self._gains)
