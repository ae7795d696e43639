"""Rays of weight 0, filled in from the rays beside them."""

import numpy as np
import torch
from torch import Tensor

from lti.core.geometry import Geometry


class GapFilling:
    """Linear interpolation along the last axis across the entries that are not ``known``.

    Gaps at the ends take the nearest known value, and a row with none becomes zero.
    """

    def __init__(self, known: Tensor) -> None:
        self.known, count = known, known.shape[-1]
        lines = (known.any(-1) & ~known.all(-1)).flatten().nonzero()  # Most have no gap.
        known = known.reshape(-1, count)[lines[:, 0]]
        place, gaps = torch.arange(count, device=known.device).expand(known.shape), ~known
        left = place.where(known, -1).cummax(-1).values
        right = place.where(known, count).flip(-1).cummin(-1).values.flip(-1)
        left, right = left.where(left >= 0, right), right.where(right < count, left)
        self._gaps = (lines * count + place)[gaps]
        here, left, right = (index[gaps] for index in (place, left, right))
        self._left, self._right = self._gaps + left - here, self._gaps + right - here
        self._right_share = (here - left) / (right - left).clamp_min(1) * (right > left)

    def __call__(self, values: Tensor) -> Tensor:
        flat = (values * self.known).flatten()
        between = flat[self._left].lerp(flat[self._right], self._right_share.to(values))
        return flat.index_copy(0, self._gaps, between).view(self.known.shape)

    def adjoint(self, values: Tensor) -> Tensor:
        between, share = values.flatten()[self._gaps], self._right_share.to(values)
        flat = (values * self.known).flatten().index_add(0, self._left, between * (1 - share))
        return flat.index_add(0, self._right, between * share).view(self.known.shape)


def filled(sinograms: Tensor, known: Tensor, geometry: Geometry) -> Tensor:
    """Unknown rays interpolated along the detector, and views without any known ray from the views beside them."""
    if known.all():
        return sinograms
    values, has_rays = GapFilling(known)(sinograms), known.any(-1, keepdim=True)
    if has_rays.all():
        return values
    order = torch.from_numpy(geometry.path[0]).to(values.device)
    across_views = GapFilling(has_rays.expand(known.shape)[..., order, :].mT.contiguous())
    return across_views(values[..., order, :].mT).mT[..., order.argsort(), :]


def interpolated(values: np.ndarray, bad: np.ndarray) -> np.ndarray:
    """``values`` with the ``bad`` ones interpolated along the last axis. A row with no good value becomes zero."""
    rows, values = bad.any(-1), np.where(bad, 0, values)
    if rows.any():
        values[rows] = GapFilling(torch.from_numpy(~bad[rows]))(torch.from_numpy(values[rows])).numpy()
    return values
