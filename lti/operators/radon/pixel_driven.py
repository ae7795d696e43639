"""The backprojection of FBP: each pixel looks up its own ray in every view. It is not the Radon adjoint.

That aliases when the pixels are finer than the spacing of the rays, and lacks the weights of a fan beam.
"""

import numpy as np
from numba import prange
from torch import Tensor
from torch.nn.functional import pad

from lti.core.devices import uploaded
from lti.core.geometry import FanBeam, Geometry
from lti.core.grid import Grid
from lti.operators.base import LinearOperator, is_traced
from lti.operators.compiled import compiled, parallel_section, thread_count
from lti.operators.gpu import torch_kernels
from lti.operators.gpu.selection import kernels_for
from lti.operators.radon.rays import FRACTION_BITS, FRACTION_MASK, FRACTION_UNIT
from lti.operators.simd import Lanes, add, load, scale, store, subtract

_LANES = 8


def smear(sinograms: Tensor, geometry: Geometry, grid: Grid, compiled: bool = True) -> Tensor:
    """Sum a batch of sinograms over the views, times (source to axis / source to pixel)² for a fan."""
    if not (compiled and sinograms.is_cpu) or sinograms.requires_grad or is_traced(sinograms):
        return PixelDriven(geometry, grid)(sinograms)
    padded = pad(sinograms, (1, 2))
    angles = np.deg2rad(geometry.angles_deg)
    x, y = (axis.ravel() / geometry.axis_spacing for axis in grid.coordinates())
    convergence = _convergence(geometry)
    centre = 1 - geometry.bin_positions[0] / geometry.detector_spacing
    images = sinograms.new_empty(len(sinograms), *grid.shape)
    lanes = 1 if len(sinograms) == 1 else _LANES
    for group, target in zip(padded.split(lanes), images.split(lanes), strict=True):
        packed = pad(group.permute(1, 2, 0), (0, lanes - len(group))).contiguous()
        arrays = target.numpy(), packed.numpy(), np.cos(angles), np.sin(angles), x, y
        if (threads := thread_count()) == 1:
            _smear_rows(*arrays, convergence, centre, (0,) * lanes, 0, 1)
        else:
            with parallel_section():
                _smear_in_threads(*arrays, convergence, centre, (0,) * lanes, threads)
    return images


class PixelDriven(LinearOperator):
    """``smear`` on any device, and under autograd: the backprojection of FDK, for one slice and one detector row."""

    def __init__(self, geometry: Geometry, grid: Grid, backend: str = "auto") -> None:
        super().__init__(geometry.shape, grid.shape)
        angles, pixel = np.deg2rad(geometry.angles_deg), grid.pixel_size / geometry.axis_spacing
        cos, sin, zero = pixel * np.cos(angles), pixel * np.sin(angles), np.zeros_like(angles)
        depth = _convergence(geometry) * np.stack([-cos, -sin, zero, zero], -1) + (0, 0, 0, 1)
        offset = geometry.bin_positions.mean() / geometry.detector_spacing
        place = np.stack([-sin, cos, zero, zero], -1) - offset * depth
        self._matrices, self._backend = np.stack([place, np.zeros_like(place), depth], 1), backend

    def _forward(self, batch: Tensor) -> Tensor:
        images = batch.new_zeros(len(batch), *self.range_shape)
        kernels_for(batch, self._backend).smear(batch[..., None], uploaded(self._matrices, batch), images[..., None])
        return images

    def _adjoint(self, batch: Tensor) -> Tensor:
        sinograms, matrices = batch.new_zeros(len(batch), *self.domain_shape), uploaded(self._matrices, batch)
        torch_kernels.smear_transposed(batch.contiguous()[..., None], matrices, sinograms[..., None])
        return sinograms


def _convergence(geometry: Geometry) -> float:
    return geometry.axis_spacing / geometry.source_origin if isinstance(geometry, FanBeam) else 0.0


@compiled(fastmath=True, error_model="numpy")
def _smear_rows(
    images: np.ndarray,
    packed: np.ndarray,
    cos: np.ndarray,
    sin: np.ndarray,
    x: np.ndarray,
    y: np.ndarray,
    convergence: float,
    centre: float,
    lanes: Lanes,
    part: int,
    parts: int,
) -> None:
    """``packed`` is [view, bin, lane], with one lane a slice, so that all slices share each pixel's place."""
    bins, line = packed.shape[1], np.empty((len(x), len(lanes)), images.dtype)
    lefts, near, far = np.empty(len(x), np.int32), np.empty(len(x), images.dtype), np.empty(len(x), images.dtype)
    for row in range(len(y) * part // parts, len(y) * (part + 1) // parts):
        line[:] = 0
        for view in range(len(cos)):
            c, s, up = cos[view], sin[view], y[row]
            if convergence == 0:
                _add_parallel_view(line, packed[view], x[0] * c + up * s + centre, (x[-1] - x[0]) * c, lanes)
                continue
            for column in range(len(x)):
                zoom = 1 / max(1 + convergence * (up * c - x[column] * s), 1e-3)
                place = min(max((x[column] * c + up * s) * zoom + centre, 0.0), bins - 2.0)
                left = np.int32(place)
                gain, share = zoom * zoom, place - left
                lefts[column], near[column], far[column] = left, gain - gain * share, gain * share
            for column in range(len(x)):
                at = view * bins + lefts[column]
                value = add(load(line, column, lanes), scale(load(packed, at, lanes), near[column]))
                store(line, column, add(value, scale(load(packed, at + 1, lanes), far[column])))
        for index in range(len(images)):
            for column in range(len(x)):
                images[index, row, column] = line[column, index]


@compiled(inline="always")
def _add_parallel_view(line: np.ndarray, view: np.ndarray, first: float, span: float, lanes: Lanes) -> None:
    """Along a row the place on the detector goes from ``first`` by ``span`` in equal steps, in fixed point."""
    position, step = np.int64(first / FRACTION_UNIT), np.int64(span / max(len(line) - 1, 1) / FRACTION_UNIT)
    for column in range(len(line)):
        at = position >> FRACTION_BITS
        if 0 <= at < len(view) - 1:
            left = load(view, at, lanes)
            rise = scale(subtract(load(view, at + 1, lanes), left), position & FRACTION_MASK)
            store(line, column, add(add(load(line, column, lanes), left), scale(rise, FRACTION_UNIT)))
        position += step


@compiled(parallel=True)
def _smear_in_threads(
    images: np.ndarray,
    packed: np.ndarray,
    cos: np.ndarray,
    sin: np.ndarray,
    x: np.ndarray,
    y: np.ndarray,
    convergence: float,
    centre: float,
    lanes: Lanes,
    parts: int,
) -> None:
    for part in prange(parts):
        _smear_rows(images, packed, cos, sin, x, y, convergence, centre, lanes, np.int64(part), parts)
