"""The Radon transform as a module."""

from types import ModuleType
from typing import Literal

from torch import Tensor

from lti.core.errors import InputError
from lti.core.geometry import Geometry
from lti.core.grid import Grid
from lti.operators.base import LinearOperator
from lti.operators.radon import numba_backend, torch_backend
from lti.operators.radon.rays import trace


class Radon(LinearOperator):
    """Line integrals ``[..., angle, detector]`` of images ``[..., row, col]``, by Joseph's method.

    ``backend="auto"`` takes Numba on the CPU and plain torch on any other device.
    """

    def __init__(self, geometry: Geometry, grid: Grid, backend: Literal["auto", "numba", "torch"] = "auto") -> None:
        if backend not in ("auto", "numba", "torch"):
            raise InputError(f"unknown back end {backend!r}: choose auto, numba or torch")
        geometry.check_grid(grid)
        super().__init__(grid.shape, geometry.shape)
        self.geometry, self.grid, self.backend = geometry, grid, backend
        self._rays = trace(geometry, grid)

    def _forward(self, batch: Tensor) -> Tensor:
        views, bins = self.geometry.shape
        return self._backend_for(batch).project(batch, self._rays, views * bins).view(-1, views, bins)

    def _adjoint(self, batch: Tensor) -> Tensor:
        return self._backend_for(batch).backproject(batch.flatten(1), self._rays, self.grid.shape)

    def _backend_for(self, batch: Tensor) -> ModuleType:
        if self.backend == "numba" and not batch.is_cpu:
            raise InputError(f"the numba back end runs on the CPU, not on {batch.device}")
        return numba_backend if batch.is_cpu and self.backend != "torch" else torch_backend

    def extra_repr(self) -> str:
        return f"{self.geometry}, {self.grid}"
