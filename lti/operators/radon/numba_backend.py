"""The CPU back end: packs slices into vector lanes and calls the compiled loops."""

from collections.abc import Iterator

import numba
import torch
from torch import Tensor

from lti.operators.radon import kernels
from lti.operators.radon.rays import BORDER, Rays

_LANES = 8
_BAND_ROWS = 32


def project(images: Tensor, tables: tuple[Rays, Rays], bins: int) -> Tensor:
    sinograms = images.new_empty(len(images), bins)
    for group, count, lanes in _groups(len(images)):
        packed = images.new_zeros(bins, lanes)
        for rays, oriented in zip(tables, (images[group], images[group].mT), strict=True):
            if len(rays.bin):
                plane = _empty_plane(oriented, lanes)
                plane[:, BORDER:-BORDER, :count] = oriented.detach().permute(1, 2, 0)
                _run(plane, packed, rays, transpose=False)
        sinograms[group] = packed[:, :count].T
    return sinograms


def backproject(sinograms: Tensor, tables: tuple[Rays, Rays], shape: tuple[int, int]) -> Tensor:
    images = sinograms.new_zeros(len(sinograms), *shape)
    for group, count, lanes in _groups(len(images)):
        packed = sinograms.new_zeros(sinograms.shape[1], lanes)
        packed[:, :count] = sinograms[group].detach().T
        for rays, oriented in zip(tables, (images[group], images[group].mT), strict=True):
            if len(rays.bin):
                plane = _empty_plane(oriented, lanes)
                _run(plane, packed, rays, transpose=True)
                oriented.add_(plane[:, BORDER:-BORDER, :count].permute(2, 0, 1))
    return images


def thread_count() -> int:
    """Make Numba use as many threads as torch does, and return that number."""
    wanted = torch.get_num_threads()
    threads = min(wanted, numba.config.NUMBA_NUM_THREADS)  # type: ignore[attr-defined]
    if threads > 1:
        numba.set_num_threads(threads)
        # Numba's first start resets the OpenMP thread count, which torch shares.
        if torch.get_num_threads() != wanted:
            torch.set_num_threads(wanted)
    return threads


def _groups(slices: int) -> Iterator[tuple[slice, int, int]]:
    for first in range(0, slices, _LANES):
        count = min(_LANES, slices - first)
        yield slice(first, first + count), count, 1 if count == 1 else _LANES


def _empty_plane(images: Tensor, lanes: int) -> Tensor:
    return images.new_zeros(images.shape[1], images.shape[2] + 2 * BORDER, lanes)


def _run(plane: Tensor, sinogram: Tensor, rays: Rays, transpose: bool) -> None:
    rows, _, lanes = plane.shape
    arrays = plane.view(-1, lanes).numpy(), sinogram.numpy()
    threads = thread_count()
    band = min(_BAND_ROWS, -(-rows // threads))
    if threads == 1:
        # No thread pool is touched, so this is safe in a forked data loader.
        (kernels.backproject if transpose else kernels.project)(*arrays, rays, rows, band, (0,) * lanes, 0, 1)
    else:
        kernel = kernels.backproject_in_threads if transpose else kernels.project_in_threads
        kernel(*arrays, tuple(rays), rows, band, (0,) * lanes, threads)
