"""The CPU back end: packs slices into vector lanes and calls the compiled loops."""

import math
from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from lti.operators.compiled import aligned_zeros, parallel_section, thread_count
from lti.operators.radon import kernels, packing
from lti.operators.radon.rays import BORDER, Rays

_LANES = (1, 8, 16)
"""Sixteen pay even where a vector holds eight, as they share the work of following a ray."""
_LEAST_BATCH = 3
"""Fewer slices are quicker one by one."""
_BAND_ROWS = {1: 128, 8: 32, 16: 32 if torch.backends.cpu.get_cpu_capability() == "AVX512" else 16}
"""For each count of lanes, the rows that fit the cache."""


def project(images: Tensor, tables: tuple[Rays, Rays], bins: int) -> Tensor:
    result, (steep, flat) = images.new_empty(len(images), bins), tables
    # NumPy slices far quicker than torch, which counts on small images.
    slices, sinograms, shape = images.detach().contiguous().numpy(), result.numpy(), images.shape[1:]
    for group, count, lanes in _groups(len(slices)):
        packed, upright = aligned_zeros((bins, lanes), slices.dtype), _empty_plane(shape, lanes, slices.dtype)
        packing.pack(slices[group], upright)
        _run(upright, packed, steep, transpose=False)
        if len(flat.bin):
            turned = _empty_plane(shape[::-1], lanes, slices.dtype)
            packing.add_transposed(upright, turned, (0,) * lanes)
            _run(turned, packed, flat, transpose=False)
        sinograms[group] = packed[:, :count].T
    return result


def backproject(sinograms: Tensor, tables: tuple[Rays, Rays], shape: tuple[int, int]) -> Tensor:
    result, (steep, flat) = sinograms.new_empty(len(sinograms), *shape), tables
    values, images = sinograms.detach().numpy(), result.numpy()
    for group, count, lanes in _groups(len(images)):
        packed = aligned_zeros((values.shape[1], lanes), values.dtype)
        packed[:, :count] = values[group].T
        _run(upright := _empty_plane(shape, lanes, values.dtype), packed, steep, transpose=True)
        if len(flat.bin):
            _run(turned := _empty_plane(shape[::-1], lanes, values.dtype), packed, flat, transpose=True)
            packing.add_transposed(turned, upright, (0,) * lanes)
        packing.unpack(upright, images[group])
    return result


def _groups(slices: int) -> Iterator[tuple[slice, int, int]]:
    first = 0
    while first < slices:
        count = 1 if slices - first < _LEAST_BATCH else min(_LANES[-1], slices - first)
        yield slice(first, first + count), count, next(lanes for lanes in _LANES if lanes >= count)
        first += count


def _empty_plane(shape: tuple[int, ...], lanes: int, dtype: np.dtype) -> np.ndarray:
    return aligned_zeros((shape[0], shape[1] + 2 * BORDER, lanes), dtype)


def _run(plane: np.ndarray, sinogram: np.ndarray, rays: Rays, transpose: bool) -> None:
    rows, _, lanes = plane.shape
    arrays = plane.ravel(), sinogram.ravel()
    threads = thread_count()
    bands = threads * math.ceil(rows / threads / _BAND_ROWS[lanes])
    band = math.ceil(rows / bands)
    if threads == 1:
        # No thread pool is touched, so this is safe in a forked data loader.
        (kernels.backproject if transpose else kernels.project)(*arrays, rays, rows, band, (0,) * lanes, 0, 1)
    else:
        kernel = kernels.backproject_in_threads if transpose else kernels.project_in_threads
        with parallel_section():
            kernel(*arrays, tuple(rays), rows, band, (0,) * lanes, threads)
