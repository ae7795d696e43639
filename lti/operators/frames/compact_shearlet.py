"""Compactly supported cone-adapted shearlets, built as ShearLab's are: a wavelet times a sheared fan filter."""

from collections.abc import Sequence

import numpy as np
import torch
from numpy.polynomial import Polynomial
from torch import Tensor

from lti.core.errors import InputError
from lti.core.grid import Grid
from lti.operators.frames.base import Frame, Subband, filter_bank, filter_bank_adjoint
from lti.operators.frames.shearlet import checked_shear_levels, orientation_of_slope

_MOST_DOUBLINGS = 7
_HALF_BAND = Polynomial([2, 3, 0, -1]) / 4
"""Maximally flat, in cos ω: from 1 at ω = 0 to 0 at ω = π."""
_LOW_PASS = 1 - (1 - _HALF_BAND) ** 2
"""Near the half band's square root, which keeps the frame bounds close."""
_COSINE = np.array([[0.5, 0, 0.5]])
_FAN_VARIABLE = np.array([[0, 1, 0], [-1, 0, -1], [0, 1, 0]]) / 4
"""(cos ω_y − cos ω_x) / 2, which is positive in the horizontal cone: McClellan's transform."""


class CompactShearlet(Frame):
    """Compactly supported shearlets, with real coefficients ``[..., subband, row, col]``.

    The frame has norm 1 but is not tight, so ``inverse`` uses the dual frame. After Kutyniok, Lim and Reisenhofer,
    "ShearLab 3D: Faithful digital shearlet transforms based on compactly supported shearlets".

    Parameters
    ----------
    shape : (int, int)
        Rows and columns of the images, which are ``[..., row, col]``.
    shear_levels : sequence of int
        One integer d per scale, from coarse to fine, giving 4·2^d directions.

    Raises
    ------
    InputError
        If the levels are out of range, or would make atoms of thousands of pixels.

    Examples
    --------
    >>> frame, image = lti.CompactShearlet((32, 32), (0, 1)), torch.rand(32, 32)
    >>> torch.allclose(frame.inverse(frame(image)), image, atol=1e-4)
    True
    """

    def __init__(self, shape: tuple[int, int], shear_levels: Sequence[int] = (2, 1)) -> None:
        shape, levels = Grid(shape).shape, checked_shear_levels(shear_levels)
        if max(len(levels) - scale + level for scale, level in enumerate(levels)) > _MOST_DOUBLINGS:
            raise InputError(f"compact shear_levels {list(levels)} make atoms of thousands of pixels: use fewer")
        low = _cascade(len(levels))
        subbands, responses = [Subband(0, None)], [_response(low.T @ low, shape)]
        for scale, level in enumerate(levels, 1):
            upright, count = _unsheared(len(levels) - scale, level), 4 * 2**level
            for direction in range(count):
                cone, shear = divmod(4 * direction / count, 2)
                kernel = _sheared(upright, shear - 1)
                subbands.append(Subband(scale, round(orientation_of_slope(direction / count), 9) % 180))
                responses.append(_response(np.rot90(kernel) if cone else kernel, shape))
        super().__init__(shape, subbands)
        self.shear_levels = levels
        stacked = torch.stack(responses)
        self.responses = stacked / stacked.square().sum(0).max().sqrt()
        self._cast = self.responses

    def inverse(self, coefficients: Tensor) -> Tensor:
        return filter_bank_adjoint(coefficients, (self.responses / self.responses.square().sum(0)).to(coefficients))

    def _forward(self, batch: Tensor) -> Tensor:
        return filter_bank(batch, self._responses_like(batch))

    def _adjoint(self, batch: Tensor) -> Tensor:
        return filter_bank_adjoint(batch, self._responses_like(batch))

    def _responses_like(self, batch: Tensor) -> Tensor:
        if (self._cast.dtype, self._cast.device) != (batch.dtype, batch.device):
            self._cast = self.responses.to(batch)
        return self._cast


def _unsheared(depth: int, level: int) -> np.ndarray:
    """The atom for vertical edges, ``depth`` scales below the finest."""
    wavelet = _convolved(_cascade(depth), _dilated(_kernel(_LOW_PASS, -_COSINE), 1, 2**depth))
    fan = _dilated(_kernel(_LOW_PASS, _FAN_VARIABLE), 2 ** (depth + level + 1), 2**depth)
    return _convolved(_convolved(fan, wavelet), _cascade(depth + level + 1).T)


def _sheared(kernel: np.ndarray, slope: float) -> np.ndarray:
    """Slide each row along itself. Parts of a pixel are interpolated by a Lanczos filter, so support stays compact."""
    rows, columns = kernel.shape
    margin, taps = int(np.ceil(abs(slope) * rows / 2)) + 6, np.arange(-6, 7)
    result = np.zeros((rows, columns + 2 * margin))
    for row, values in enumerate(kernel):
        shift = slope * (row - rows // 2)
        whole = round(shift)
        distance = taps - (shift - whole)
        weights = np.sinc(distance) * np.sinc(distance / 6.5)
        result[row, margin + whole - 6 : margin + whole + columns + 6] = np.convolve(values, weights / weights.sum())
    return result


def _cascade(depth: int) -> np.ndarray:
    """The low pass of ``depth`` octaves, as one row."""
    kernel = np.ones((1, 1))
    for octave in range(depth):
        kernel = _convolved(kernel, _dilated(_kernel(_LOW_PASS, _COSINE), 1, 2**octave))
    return kernel


def _kernel(polynomial: Polynomial, variable: np.ndarray) -> np.ndarray:
    """The filter whose response is ``polynomial`` of the response of ``variable``, by Horner's rule."""
    kernel = np.full((1, 1), polynomial.coef[-1])
    for coefficient in polynomial.coef[-2::-1]:
        kernel = _convolved(kernel, variable)
        kernel[kernel.shape[0] // 2, kernel.shape[1] // 2] += coefficient
    return kernel


def _dilated(kernel: np.ndarray, down: int, along: int) -> np.ndarray:
    result = np.zeros(((kernel.shape[0] - 1) * down + 1, (kernel.shape[1] - 1) * along + 1))
    result[::down, ::along] = kernel
    return result


def _response(kernel: np.ndarray, shape: tuple[int, int]) -> Tensor:
    """Of a kernel that is symmetric about its centre, wrapped around the image."""
    rows, columns = ((np.arange(n) - n // 2) % side for n, side in zip(kernel.shape, shape, strict=True))
    wrapped = np.bincount((rows[:, None] * shape[1] + columns).ravel(), kernel.ravel(), shape[0] * shape[1])
    return torch.fft.rfft2(torch.from_numpy(wrapped).view(shape)).real


def _convolved(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    from scipy.signal import fftconvolve  # Its import would add half a second to every command.

    return fftconvolve(first, second)
