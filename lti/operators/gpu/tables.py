"""What the kernels are given. Places count in voxels or pixels from the centre, where float32 is most precise."""

from typing import NamedTuple, Protocol

import numpy as np
import torch
from torch import Tensor

from lti.core.devices import sent, uploaded


class Sheets(NamedTuple):
    """Rays that cross every plane of a volume ``[plane, side, inner]``. In 2D a sheet is one ray, and inner is 1.

    In the plane t, ray i of a sheet is at side + t·side_slope across the plane, and along the inner axis at
    place + t·place_slope + i·(pitch + t·pitch_slope). A plane where that pitch is under ``least_pitch`` is too near
    the source, or behind it, and is left out.
    """

    table: Tensor
    """[7, sheet]: side, side_slope, place, place_slope, pitch, pitch_slope, least_pitch."""
    rays: int
    numbers: Tensor
    """Where each sheet belongs in the data."""
    reaches_source: bool
    """Whether any plane is left out."""

    @classmethod
    def of(cls, table: np.ndarray, rays: int, numbers: np.ndarray, planes: int, like: Tensor) -> "Sheets":
        pitch, pitch_slope, least_pitch = table[4:]
        reaches_source = bool((pitch - np.abs(pitch_slope) * planes / 2 < least_pitch).any())
        return cls(uploaded(table, like), rays, sent(torch.tensor(numbers), like.device), reaches_source)


class Kernels(Protocol):
    """Every array has a batch as its first axis."""

    def integrate(self, volumes: Tensor, sheets: Sheets) -> Tensor:
        """[sheet, ray]: the line integrals by Joseph's method, for voxels of side 1."""

    def spread(self, values: Tensor, sheets: Sheets, volumes: Tensor) -> None:
        """Add the transpose of ``integrate`` to ``volumes``."""

    def smear(self, images: Tensor, matrices: Tensor, volumes: Tensor) -> None:
        """Add to each voxel of contiguous ``volumes`` the sum over the views of image(sheet, ray) / w².

        ``images`` are [view, sheet, ray]. ``matrices`` [view, 3, 4] take (p, q, inner, 1) to (sheet·w, ray·w, w), and
        only the ray depends on the inner axis. A view is left out where w is under ``NEAREST``.
        """


def centred(count: int, like: Tensor) -> Tensor:
    """The places of ``count`` elements, made on the device."""
    return torch.arange((1 - count) / 2, count / 2, dtype=like.dtype, device=like.device)
