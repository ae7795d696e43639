"""Joseph's method as a table of rays, which both back ends walk.

A steep ray visits each image row once and interpolates between two neighbours in it. A flat ray does the same
in the transposed image. Positions are fixed-point indices into the flattened, zero-bordered image, so that a
step is one integer addition and the projector and its adjoint use the very same weights.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from lti.core.geometry import Geometry
from lti.core.grid import Grid

FRACTION_BITS = 32
FRACTION_MASK = (1 << FRACTION_BITS) - 1
FRACTION_UNIT = 2.0**-FRACTION_BITS
BORDER = 2
"""Zero columns on each side: one for rays that graze the image, one for rounding."""
_MOST_REMEMBERED = 500_000
"""Rays. Every block of a volume asks for the same few tables, which are kept unless they are large."""


class Rays(NamedTuple):
    """Rays that cross the rows of one image. At row r a ray is at ``start + r·step``, for first ≤ r < stop."""

    bin: np.ndarray
    """Index into the flattened sinogram."""
    start: np.ndarray
    step: np.ndarray
    first: np.ndarray
    stop: np.ndarray
    length: np.ndarray
    """Path length through one row."""


def trace(geometry: Geometry, grid: Grid) -> tuple[Rays, Rays]:
    """The steep rays, for the image, and the flat rays, for its transpose. Nobody may write to them."""
    return (_remembered if geometry.shape[0] * geometry.shape[1] <= _MOST_REMEMBERED else _trace)(geometry, grid)


def _trace(geometry: Geometry, grid: Grid) -> tuple[Rays, Rays]:
    normal, distance = geometry.lines()
    cos, sin = np.cos(normal).ravel(), np.sin(normal).ravel()
    distance = np.broadcast_to(distance / grid.pixel_size, geometry.shape).ravel()
    # The margin sends a diagonal ray the same way however its angle is written.
    is_steep = np.abs(cos) >= np.abs(sin) - 1e-9
    steep, flat = np.flatnonzero(is_steep), np.flatnonzero(~is_steep)
    rows, columns = grid.shape
    return (
        _cross_rows(steep, cos[steep], -sin[steep], distance[steep], (rows, columns), grid.pixel_size),
        _cross_rows(flat, -sin[flat], cos[flat], distance[flat], (columns, rows), grid.pixel_size),
    )


_remembered = lru_cache(maxsize=6)(_trace)


def _cross_rows(
    bins: np.ndarray, across: np.ndarray, down: np.ndarray, distance: np.ndarray, shape: tuple[int, int], pixel: float
) -> Rays:
    """Rays across·column + down·row = distance, with rows and columns counted from the centre."""
    rows, columns = shape
    slope = -down / across
    column = distance / across - slope * (rows - 1) / 2 + (columns - 1) / 2
    safe_slope = np.where(np.abs(slope) < 1e-12, 1e-12, slope)
    enters, leaves = np.sort([(-1 - column) / safe_slope, (columns - column) / safe_slope], axis=0)
    first = np.clip(np.ceil(enters), 0, rows).astype(np.int32)
    stop = np.clip(np.floor(leaves) + 1, 0, rows).astype(np.int32)
    hit = first < stop
    one = 1 << FRACTION_BITS
    return Rays(
        bin=bins[hit],
        start=np.round((column[hit] + BORDER) * one).astype(np.int64),
        step=np.round(slope[hit] * one).astype(np.int64) + (columns + 2 * BORDER) * one,
        first=first[hit],
        stop=stop[hit],
        length=pixel / np.abs(across[hit]),
    )
