"""The dual-tree complex wavelet transform: the only file that touches pytorch_wavelets.

That library's DTCWT is licensed for research only, so it is imported when a ``DTCWT`` is first applied.
"""

import math
import sys
from functools import cache, cached_property
from importlib.resources import files
from types import ModuleType
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from lti.core.errors import InputError
from lti.core.grid import Grid
from lti.operators.base import largest_eigenvalue
from lti.operators.frames.base import Frame, Subband

ORIENTATIONS_DEG = (105.0, 135.0, 165.0, 15.0, 45.0, 75.0)
"""The normals of the edges that the six subbands of a scale answer to."""


class DTCWT(Frame):
    """Six complex subbands at each of ``levels`` scales. The low pass is real, with zero imaginary parts.

    It is not tight: ``inverse`` differs from ``adjoint``, and ``norm_squared`` exceeds 1. Images are padded
    with zeros so that every level halves exactly.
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
        low, highs = _modules(self.levels, batch.dtype, batch.device)[0](pad(batch, self._padding)[:, None])
        return torch.cat([part.reshape(len(batch), -1, 2) for part in (pad(low[..., None], (0, 1)), *highs[::-1])], 1)

    def _adjoint(self, batch: Tensor) -> Tensor:
        # The library's backward pass is the transpose, and its inverse is not.
        with torch.inference_mode(False), torch.enable_grad():
            image = torch.zeros(len(batch), *self.shape, dtype=batch.dtype, device=batch.device, requires_grad=True)
            return torch.autograd.grad(self._forward(image), image, batch.detach().clone())[0]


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
