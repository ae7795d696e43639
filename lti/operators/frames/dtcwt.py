"""The dual-tree complex wavelet transform: the only file that touches pytorch_wavelets.

That library's DTCWT is licensed for research only, so it is imported when a ``DTCWT`` is first applied.
"""

import math
import sys
from functools import cache, cached_property, lru_cache
from importlib.resources import files
from types import ModuleType
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from lti.core.devices import sent
from lti.core.errors import InputError
from lti.core.grid import Grid
from lti.operators.base import largest_eigenvalue
from lti.operators.frames.base import Frame, Subband

ORIENTATIONS_DEG = (105.0, 135.0, 165.0, 15.0, 45.0, 75.0)
"""The normals of the edges that the six subbands of a scale answer to."""
_MOST_DENSE_SIDE = 768


class DTCWT(Frame):
    """Dual-tree complex wavelets: six subbands a scale, as ``[..., coefficient, 2]``. The low pass is real.

    It is not tight: ``inverse`` differs from ``adjoint``, and ``norm_squared`` exceeds 1. Images are padded with
    zeros so that every level halves exactly. It uses ``pytorch_wavelets``, whose DTCWT is for research only.

    Parameters
    ----------
    shape : (int, int)
        Rows and columns of the images, which are ``[..., row, col]``.
    levels : int, optional
        The number of scales. By default the coarsest has about 8 pixels a side, with at most 5 scales.

    Raises
    ------
    InputError
        Unless ``levels`` is from 1 to 8.

    Examples
    --------
    >>> frame = lti.DTCWT((32, 32), 2)
    >>> low_pass, scales = frame.pyramid(frame(torch.rand(32, 32)))
    >>> tuple(scales[0].shape)
    (6, 16, 16, 2)
    """

    def __init__(self, shape: tuple[int, int], levels: int | None = None) -> None:
        shape = Grid(shape).shape
        levels = min(5, max(1, round(math.log2(min(shape))) - 3)) if levels is None else levels
        if levels not in range(1, 9):
            raise InputError(f"levels must be a whole number from 1 to 8, not {levels!r}")
        rows, columns = (side + -side % 2**levels for side in shape)
        boxes = [(rows >> level, columns >> level) for level in range(levels - 1, -1, -1)]
        boxes = boxes[:1] + [(height // 2, width // 2) for height, width in boxes]
        subbands = [Subband(0, None)] + [Subband(s, angle) for s in range(1, levels + 1) for angle in ORIENTATIONS_DEG]
        super().__init__(shape, subbands, [math.prod(boxes[band.scale]) for band in subbands])
        self.levels, self._boxes, self._padding = levels, boxes, (0, columns - shape[1], 0, rows - shape[0])

    @cached_property
    def norm_squared(self) -> float:  # type: ignore[override]
        return 1.05 * largest_eigenvalue(lambda x: self.adjoint(self(x)), torch.zeros(self.shape))

    def pyramid(self, coefficients: Tensor) -> tuple[Tensor, list[Tensor]]:
        """The low pass ``[..., row, col]``, and from fine to coarse each scale's ``[..., 6, row, col, 2]``."""
        sizes = [math.prod(box) * (6 if scale else 1) for scale, box in enumerate(self._boxes)]
        low, *highs = coefficients.split(sizes, -2)
        scales = [high.unflatten(-2, (6, *box)) for high, box in zip(highs, self._boxes[1:], strict=True)]
        return low[..., 0].unflatten(-1, self._boxes[0]), scales[::-1]

    def inverse(self, coefficients: Tensor) -> Tensor:
        low, highs = self.pyramid(coefficients.reshape(-1, 1, *self.range_shape))
        image = _modules(self.levels, low.dtype, low.device)[1]((low, highs))
        return image[..., : self.shape[0], : self.shape[1]].reshape(*coefficients.shape[:-2], *self.shape)

    def _forward(self, batch: Tensor) -> Tensor:
        low, parts = pad(batch, self._padding), []
        for level in range(self.levels):
            down, along = (_filters(level > 0, side, batch.dtype, batch.device) for side in low.shape[1:])
            (low, across), (upright, diagonal) = (
                half.chunk(2, -1) for half in _sandwich(down, along, low).chunk(2, -2)
            )
            parts.append(_to_orientations(torch.stack([upright, diagonal, across], 1)).flatten(1, -2))
        return torch.cat([pad(low.reshape(len(batch), -1, 1), (0, 1)), *parts[::-1]], 1)

    def _adjoint(self, batch: Tensor) -> Tensor:
        low, highs = self.pyramid(batch)
        for level in reversed(range(self.levels)):
            upright, diagonal, across = _from_orientations(highs[level]).unbind(1)
            sides = [side * (2 if level else 1) for side in low.shape[1:]]
            down, along = (_filters(level > 0, side, batch.dtype, batch.device, transposed=True) for side in sides)
            low = _sandwich(
                down, along, torch.cat([torch.cat([low, across], -1), torch.cat([upright, diagonal], -1)], -2)
            )
        return low[:, : self.shape[0], : self.shape[1]].contiguous()


def _to_orientations(bands: Tensor) -> Tensor:
    """Each 2×2 block of a real band holds the four trees. Sums and differences make two mirrored complex bands."""
    a, b, c, d = (bands[..., row::2, column::2] for row in (0, 1) for column in (0, 1))
    return torch.cat([torch.stack([a - d, b + c], -1), torch.stack([a + d, b - c], -1).flip(1)], 1).mul_(0.5**0.5)


def _from_orientations(highs: Tensor) -> Tensor:
    (real, imaginary), (other_real, other_imaginary) = highs[:, :3].unbind(-1), highs[:, 3:].flip(1).unbind(-1)
    top = torch.stack([real + other_real, imaginary + other_imaginary], -1).flatten(-2)
    bottom = torch.stack([imaginary - other_imaginary, other_real - real], -1).flatten(-2)
    return torch.stack([top, bottom], -2).flatten(-3, -2).mul_(0.5**0.5)


def _sandwich(down: Tensor, along: Tensor, images: Tensor) -> Tensor:
    """down · image · alongᵀ for each image."""
    for matrix in (down, along):
        if matrix.is_sparse:
            images = (matrix @ images.transpose(0, 1).flatten(1)).unflatten(1, (len(images), -1)).permute(1, 2, 0)
        else:
            images = images.mT @ matrix.T
    return images


@lru_cache(maxsize=64)
def _filters(is_deep: bool, side: int, dtype: torch.dtype, device: torch.device, transposed: bool = False) -> Tensor:
    """One level's low and high pass along one axis, read off the library as a matrix.

    That gives the exact transpose, which the library's inverse is not, and is ten times faster on a CPU.
    """
    library = _modules(1, torch.float64, torch.device("cpu"))[0]
    from pytorch_wavelets.dtcwt.lowlevel import coldfilt, colfilter

    with torch.inference_mode(False):
        unit = torch.eye(side, dtype=torch.float64)[None, None]
        if is_deep:
            passes = [coldfilt(unit, library.h0b, library.h0a, False), coldfilt(unit, library.h1b, library.h1a, True)]
        else:
            passes = [colfilter(unit, library.h0o), colfilter(unit, library.h1o)]
        matrix = sent(torch.cat(passes, 2)[0, 0].to(dtype), device)
        matrix = matrix.T.contiguous() if transposed else matrix
        return matrix.to_sparse() if side > _MOST_DENSE_SIDE else matrix


@cache
def _modules(levels: int, dtype: torch.dtype, device: torch.device) -> tuple[Any, Any]:
    # It reads its filters through pkg_resources, which setuptools has dropped, and stores them in the default dtype.
    stand_in: Any = ModuleType("pkg_resources")
    stand_in.resource_stream = lambda package, name: (files(package) / name).open("rb")
    is_ours = sys.modules.setdefault("pkg_resources", stand_in) is stand_in
    default = torch.get_default_dtype()
    try:
        from pytorch_wavelets import DTCWTForward, DTCWTInverse

        torch.set_default_dtype(dtype)
        filters = {"biort": "near_sym_b", "qshift": "qshift_b"}
        with torch.inference_mode(False):
            return DTCWTForward(J=levels, **filters).to(device), DTCWTInverse(**filters).to(device)
    finally:
        torch.set_default_dtype(default)
        if is_ours:
            del sys.modules["pkg_resources"]
