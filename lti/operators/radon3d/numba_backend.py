"""The CPU back end: lays a volume out for each inner axis, and shares the bundles and the bands among threads."""

import math
from collections.abc import Callable
from itertools import pairwise

import numpy as np
import torch
from torch import Tensor

from lti.core.grid import Grid
from lti.operators.compiled import aligned_zeros, in_threads
from lti.operators.radon3d import kernels, warps
from lti.operators.radon3d.bundles import axis_order
from lti.operators.radon3d.cursor import WIDTH
from lti.operators.radon3d.lines import new_scratch

_BAND_BYTES = 2e6
"""Of the volume: a band stays in the last-level cache while a group of views crosses it."""
_GROUP_BYTES = 4e6
_LEAST_GROUP, _LEAST_BAND = 4, 12

Tables = dict[int, np.ndarray]


def project(volume: Tensor, tables: Tables, grid: Grid, data: Tensor) -> None:
    """Fill ``data``, which starts as zeros."""
    for inner, bundles in tables.items():
        padded, inside = _padded(volume, inner)
        inside.copy_(volume.detach())
        _project(padded.numpy(), grid.shape[inner], bundles, grid.pixel_size, data.numpy())


def backproject(data: Tensor, tables: Tables, grid: Grid, volume: Tensor) -> None:
    """Add the transpose to ``volume``."""
    values = data.detach().contiguous().numpy()

    def prepare(images: np.ndarray, bundles: np.ndarray) -> None:
        warps.warp(images, bundles, values, True)
        warps.weigh(images, bundles, grid.pixel_size)

    _into_volume(volume, tables, prepare, kernels.backproject)


def smear(data: Tensor, tables: Tables, grid: Grid, volume: Tensor) -> None:
    """Add the voxel-driven backprojection to ``volume``."""
    values = data.detach().contiguous().numpy()
    _into_volume(volume, tables, lambda images, bundles: warps.unwarp(images, bundles, values), kernels.smear)


def _project(padded: np.ndarray, depth: int, table: np.ndarray, voxel: float, data: np.ndarray) -> None:
    def work(bundles: np.ndarray) -> None:
        images = _images(bundles, padded.dtype)
        for band in _bands(padded, 1):
            kernels.project(padded, depth, images, bundles, *band, new_scratch(depth, padded.dtype))
        warps.weigh(images, bundles, voxel)
        warps.warp(images, bundles, data, False)

    threads = torch.get_num_threads()
    in_threads(work, _split(table, threads * math.ceil(_group_count(table) / threads)))


def _into_volume(volume: Tensor, tables: Tables, prepare: Callable[..., None], kernel: Callable[..., None]) -> None:
    threads = torch.get_num_threads()

    def work(padded: np.ndarray, depth: int, bundles: np.ndarray) -> None:
        images = _images(bundles, padded.dtype)
        in_threads(lambda pair: prepare(*pair), [*zip(_split(images, threads), _split(bundles, threads), strict=True)])
        in_threads(
            lambda band: kernel(padded, depth, images, bundles, *band, new_scratch(images.shape[2], padded.dtype)),
            _bands(padded, threads),
        )

    for inner, table in tables.items():
        padded, inside = _padded(volume, inner)
        for bundles in _split(table, math.ceil(_group_count(table) / threads)):
            work(padded.numpy(), volume.shape[inner], bundles)
        volume += inside


def _padded(volume: Tensor, inner: int) -> tuple[Tensor, Tensor]:
    """Zeros in the kernels' layout, and a view of their inside with the volume's own axes."""
    order = axis_order(inner)
    p, q, depth = (volume.shape[axis] for axis in order)
    padded = volume.new_zeros(p + 2, q + 2, _whole_vectors(depth + 2))
    return padded, padded[1:-1, 1:-1, 1 : depth + 1].movedim((0, 1, 2), order)


def _images(bundles: np.ndarray, dtype: np.dtype) -> np.ndarray:
    shape = len(bundles), bundles["sheets"].max() + 2, _whole_vectors(bundles["rays"].max() + 2)
    return aligned_zeros(shape, dtype)


def _whole_vectors(count: int) -> int:
    return WIDTH * math.ceil(count / WIDTH)


def _group_count(table: np.ndarray) -> int:
    each = 4 * table["sheets"].max() * table["rays"].max()
    return math.ceil(len(table) / max(_LEAST_GROUP, _GROUP_BYTES / each))


def _split(values: np.ndarray, parts: int) -> list[np.ndarray]:
    return np.array_split(values, min(parts, len(values)))


def _bands(padded: np.ndarray, threads: int) -> list[tuple[int, int]]:
    count = min(padded.nbytes / _BAND_BYTES, len(padded) / _LEAST_BAND)
    edges = np.linspace(0, len(padded), min(threads * math.ceil(count / threads), len(padded)) + 1).astype(int).tolist()
    return list(pairwise(edges))
