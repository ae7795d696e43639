"""Filters along the detector: the ramp of FBP, and the clipped ramp that preconditions the solvers."""

import numpy as np
import torch
from scipy.fft import next_fast_len
from torch import Tensor

from lti.core.geometry import Geometry
from lti.core.grid import Grid
from lti.core.wedge import view_widths
from lti.operators.base import LinearOperator

_MOST_BINS_BY_MATRIX = 64
"""Up to here a product with the filter's matrix is quicker than two FFTs."""


class RowFilter(LinearOperator):
    """Filters each zero-padded row by a real ``response`` [row, frequency], so it is its own adjoint."""

    def __init__(self, shape: tuple[int, int], response: Tensor) -> None:
        super().__init__(shape, shape)
        self.shape, self.response = shape, response
        self._matrices: dict[torch.dtype, Tensor] = {}

    def with_response(self, response: Tensor) -> "RowFilter":
        return RowFilter(self.shape, response)

    def filtered(self, values: Tensor, response: Tensor) -> Tensor:
        """With another response, and differentiable in that too."""
        return filter_rows(values, response)

    def largest(self, response: Tensor) -> Tensor:
        """Of each view's response."""
        return response.amax(-1, keepdim=True)

    def _forward(self, batch: Tensor) -> Tensor:
        bins = batch.shape[-1]
        if bins > _MOST_BINS_BY_MATRIX or self.response.ndim != 2 or not batch.is_cpu:
            return self.filtered(batch, self.response.to(batch))
        if batch.dtype not in self._matrices:
            impulses = torch.eye(bins, dtype=batch.dtype, device="cpu")
            self._matrices[batch.dtype] = filter_rows(impulses, self.response.to(batch)[:, None]).contiguous()
        matrices = self._matrices[batch.dtype]
        rows = batch.reshape(-1, len(matrices), bins).transpose(0, 1)
        return torch.bmm(rows, matrices).transpose(0, 1).contiguous().view(batch.shape)

    def _adjoint(self, batch: Tensor) -> Tensor:
        return self._forward(batch)


def filter_rows(rows: Tensor, response: Tensor) -> Tensor:
    """What ``RowFilter`` does, differentiable in the response too."""
    length = 2 * (response.shape[-1] - 1)
    return torch.fft.irfft(torch.fft.rfft(rows, length) * response, length)[..., : rows.shape[-1]]


def ramp_response(bins: int, spacing: float) -> np.ndarray:
    """|ω| from the band-limited ramp's samples in space, which keeps the mean of an image right."""
    length = _even_fast_length(2 * bins)
    distance = np.minimum(np.arange(length), length - np.arange(length))
    kernel = np.where(distance % 2 == 1, -1 / (np.pi * np.maximum(distance, 1)) ** 2, 0.0)
    kernel[0] = 0.25
    return np.fft.rfft(kernel).real / spacing


def ramp_preconditioner(geometry: Geometry, grid: Grid) -> RowFilter:
    """M with AᵀMA close to the identity on all that the scan measures.

    It is the ramp where neighbouring views overlap in frequency, and flat beyond, where each view stands alone.
    """
    spacing = geometry.axis_spacing
    frequency = np.fft.rfftfreq(_even_fast_length(geometry.detector_count + 8), spacing)
    ramp = view_widths(geometry.angles_deg)[:, None] * np.hypot(frequency, 0.4 / grid.extent)
    alone = 1 / grid.extent
    response = (ramp**-4 + alone**-4) ** -0.25 * spacing / grid.pixel_size**2
    return RowFilter(geometry.shape, torch.from_numpy(response))


def _even_fast_length(at_least: int) -> int:
    return 2 * int(next_fast_len((at_least + 1) // 2, real=True))
