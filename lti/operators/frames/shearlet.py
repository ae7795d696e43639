"""Band-limited shearlets."""

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from lti.core.errors import InputError
from lti.core.grid import Grid
from lti.operators.frames.spectral import SpectralFrame
from lti.operators.frames.windows import Tiling, falling, tile


class Shearlet(SpectralFrame):
    """Band-limited cone-adapted shearlets. A Parseval frame: ``adjoint`` is the inverse.

    Parameters
    ----------
    shape : (int, int)
        Rows and columns of the images, which are ``[..., row, col]``.
    shear_levels : sequence of int, optional
        One integer d per scale, from coarse to fine, giving 4·2^d directions. By default the scales reach down to
        about four cycles across the image.
    decimated : bool
        Complex coefficients ``[..., coefficient, 2]``, in place of real ones ``[..., subband, row, col]``.

    Raises
    ------
    InputError
        Unless there are 1 to 12 levels, each from 0 to 5.

    Examples
    --------
    >>> frame, image = lti.Shearlet((32, 32), (1, 1)), torch.rand(32, 32)
    >>> tuple(frame(image).shape)
    (17, 32, 32)
    >>> torch.allclose(frame.adjoint(frame(image)), image, atol=1e-5)
    True
    """

    def __init__(
        self, shape: tuple[int, int], shear_levels: Sequence[int] | None = None, decimated: bool = False
    ) -> None:
        shape = Grid(shape).shape
        levels = default_shear_levels(shape) if shear_levels is None else checked_shear_levels(shear_levels)
        super().__init__(shape, tile(shape, [4 * 2**level for level in levels], _CONES), decimated)
        self.shear_levels = levels


class ShearletPyramid(SpectralFrame):
    """Shearlets of eight directions, sampled as a U-Net's features are: every 2, 4, 8 … pixels. No coefficient is lost.

    The two finest scales share the first lattice, and the low pass shares the last. The sides must be multiples of its
    step.
    """

    def __init__(self, shape: tuple[int, int], resolutions: int) -> None:
        self._steps = [2 ** (number + 1) for number in range(resolutions)]
        strides = [self._steps[-1], *reversed(self._steps), self._steps[0]]
        super().__init__(shape, tile(shape, [8] * (resolutions + 1), _CONES), True, strides)
        self.channels = self.channel_counts(resolutions)

    @staticmethod
    def channel_counts(resolutions: int) -> list[int]:
        """From fine to coarse, with a real and an imaginary part for each subband."""
        return [16 + 16 * (number == 0) + 2 * (number == resolutions - 1) for number in range(resolutions)]

    def planes(self, images: Tensor) -> list[Tensor]:
        """[image, channel, row, col] from fine to coarse, each of about the size of a filtered image's values."""
        lattices = [(count // 2, self.shape[0] // step, self.shape[1] // step) for count, step in self._coarse_first()]
        parts = self(images).split([math.prod(lattice) for lattice in lattices], 1)
        planes = [
            part.unflatten(1, lattice).movedim(1, 3).flatten(3) for part, lattice in zip(parts, lattices, strict=True)
        ]
        return [each.movedim(3, 1) / step for each, step in zip(planes[::-1], self._steps, strict=True)]

    def images(self, planes: Sequence[Tensor]) -> Tensor:
        """The inverse of ``planes``."""
        parts = [
            (step * each).unflatten(1, (-1, 2)).movedim(2, -1) for each, step in zip(planes, self._steps, strict=True)
        ]
        return self.adjoint(torch.cat([part.flatten(1, 3) for part in parts[::-1]], 1))

    def _coarse_first(self) -> list[tuple[int, int]]:
        return [*zip(self.channels, self._steps, strict=True)][::-1]


def default_shear_levels(shape: tuple[int, int]) -> tuple[int, ...]:
    """Scales down to about four cycles across the image, with 8 directions on the three coarsest and 16 beyond."""
    scales = max(1, round(math.log2(min(shape))) - 2)
    return tuple(1 if scale < 3 else 2 for scale in range(scales))


def checked_shear_levels(levels: Sequence[int]) -> tuple[int, ...]:
    if not 1 <= len(levels) <= 12 or any(level not in range(6) for level in levels):
        raise InputError(f"shear_levels must be 1 to 12 whole numbers from 0 to 5, not {list(levels)}")
    return tuple(int(level) for level in levels)


def _square_low_pass(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    return falling(2 * np.abs(x) - 1) * falling(2 * np.abs(y) - 1)


def _turn_by_slope(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Distance along the unit square's border, so that equal steps are equal shears."""
    side = np.maximum(np.abs(x), np.abs(y))
    horizontal = np.abs(x) >= np.abs(y)
    along = np.where(horizontal, 1 + np.sign(x) * y / side, 3 - np.sign(y) * x / side)
    return along / 4 + (np.where(horizontal, x, y) < 0)


def orientation_of_slope(turn: float) -> float:
    cone, shear = divmod(4 * turn, 2)
    return 90 * cone + math.degrees(math.atan(shear - 1))


_CONES = Tiling(_square_low_pass, _turn_by_slope, orientation_of_slope)
