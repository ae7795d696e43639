"""Coarser copies of a stored volume, which viewers show while zoomed out."""

import math
from typing import Any

import numpy as np

# Small enough for a thumbnail, or a first view in 3D.
COARSEST_SIDE = 64
_BLOCK_VALUES = 2**24


def halved(values: np.ndarray, axes: tuple[int, ...]) -> np.ndarray:
    """Means of pairs. An odd last element stays as it is."""
    for axis in axes:
        along = np.moveaxis(values, axis, 0)
        means = along[::2].copy()
        means[: len(along) // 2] += along[1::2]
        means[: len(along) // 2] /= 2
        values = np.moveaxis(means, 0, axis)
    return values


def axes_to_halve(shape: tuple[int, ...], spacing: list[float]) -> tuple[int, ...]:
    """None at the coarsest level. An axis whose voxels are already twice as long as another's waits for it."""
    if max(shape) <= COARSEST_SIDE:
        return ()
    finest = min(step for size, step in zip(shape, spacing, strict=True) if size > 1)
    return tuple(axis for axis, size in enumerate(shape) if size > 1 and spacing[axis] < 2 * finest)


def fill_halved(source: Any, target: Any, axes: tuple[int, ...]) -> None:
    """A few slices at a time, so that memory does not grow with their number."""
    if source.ndim == 2:
        target[...] = halved(source[...], axes)
        return
    factor = 2 if source.ndim - 3 in axes else 1
    step, in_space = (
        max(1, _BLOCK_VALUES // (factor * math.prod(source.shape[-2:]))),
        tuple(a - source.ndim for a in axes),
    )
    for time in np.ndindex(source.shape[:-3]):
        for first in range(0, target.shape[-3], step):
            block = source[*time, factor * first : factor * (first + step)]
            target[*time, first : first + step] = halved(block, in_space)
