"""Gaussian smoothing."""

import torch
from torch import Tensor

from lti.operators.base import LinearOperator


class Blur(LinearOperator):
    """A periodic Gaussian filter with a standard deviation of ``width`` pixels. Its norm is 1."""

    def __init__(self, shape: tuple[int, ...], width: float) -> None:
        super().__init__(shape, shape)
        down = torch.fft.fftfreq(shape[0], dtype=torch.float64)[:, None]
        along = torch.fft.rfftfreq(shape[1], dtype=torch.float64)
        self._response = torch.exp(-2 * (torch.pi * width) ** 2 * (down**2 + along**2))

    def _forward(self, batch: Tensor) -> Tensor:
        return torch.fft.irfft2(torch.fft.rfft2(batch) * self._response.to(batch), self.domain_shape)

    def _adjoint(self, batch: Tensor) -> Tensor:
        return self._forward(batch)
