"""The CPU back end: packs slices into vector lanes and calls the compiled loops."""

import math
from collections.abc import Iterator

import torch
from torch import Tensor

from lti.operators.compiled import parallel_section, thread_count
from lti.operators.radon import kernels, packing
from lti.operators.radon.rays import BORDER, Rays

_LANES = (1, 8, 16)
"""Sixteen pay even where a vector holds eight, as they share the work of following a ray."""
_LEAST_BATCH = 3
"""Fewer slices are quicker one by one."""
_BAND_ROWS = {1: 128, 8: 32, 16: 32 if torch.backends.cpu.get_cpu_capability() == "AVX512" else 16}
"""For each count of lanes, the rows that fit the cache."""


def project(images: Tensor, tables: tuple[Rays, Rays], bins: int) -> Tensor:
    sinograms, (steep, flat) = images.new_empty(len(images), bins), tables
    for group, count, lanes in _groups(len(images)):
        packed, upright = images.new_zeros(bins, lanes), _empty_plane(images, lanes)
        packing.pack(images[group].detach().contiguous().numpy(), upright.numpy())
        _run(upright, packed, steep, transpose=False)
        if len(flat.bin):
            turned = _empty_plane(images.mT, lanes)
            packing.add_transposed(upright.numpy(), turned.numpy(), (0,) * lanes)
            _run(turned, packed, flat, transpose=False)
        sinograms[group] = packed[:, :count].T
    return sinograms


def backproject(sinograms: Tensor, tables: tuple[Rays, Rays], shape: tuple[int, int]) -> Tensor:
    images, (steep, flat) = sinograms.new_empty(len(sinograms), *shape), tables
    for group, count, lanes in _groups(len(images)):
        packed, upright = sinograms.new_zeros(sinograms.shape[1], lanes), _empty_plane(images, lanes)
        packed[:, :count] = sinograms[group].detach().T
        _run(upright, packed, steep, transpose=True)
        if len(flat.bin):
            turned = _empty_plane(images.mT, lanes)
            _run(turned, packed, flat, transpose=True)
            packing.add_transposed(turned.numpy(), upright.numpy(), (0,) * lanes)
        packing.unpack(upright.numpy(), images[group].numpy())
    return images


def _groups(slices: int) -> Iterator[tuple[slice, int, int]]:
    first = 0
    while first < slices:
        count = 1 if slices - first < _LEAST_BATCH else min(_LANES[-1], slices - first)
        yield slice(first, first + count), count, next(lanes for lanes in _LANES if lanes >= count)
        first += count


def _empty_plane(images: Tensor, lanes: int) -> Tensor:
    return images.new_zeros(images.shape[1], images.shape[2] + 2 * BORDER, lanes)


def _run(plane: Tensor, sinogram: Tensor, rays: Rays, transpose: bool) -> None:
    rows, _, lanes = plane.shape
    arrays = plane.view(-1).numpy(), sinogram.view(-1).numpy()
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
