"""Smooth windows in frequency whose squares add up to one."""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from lti.operators.frames.base import Subband


class Window(NamedTuple):
    """A subband's filter at the integer frequencies where it is not zero, on one side of the origin."""

    subband: Subband
    rows: np.ndarray
    columns: np.ndarray
    values: np.ndarray


class Tiling(NamedTuple):
    """How a frame cuts the plane of frequencies (x, y), which are in cycles a pixel."""

    low_pass: Callable[[np.ndarray, np.ndarray], np.ndarray]
    """A squared window that is 1 near the origin and 0 wherever |x| or |y| is 1 or more."""
    turn: Callable[[np.ndarray, np.ndarray], np.ndarray]
    """Position around the origin, in half turns, with 0 at −45°."""
    orientation_deg: Callable[[float], float]
    """The direction at a position."""


def falling(t: np.ndarray) -> np.ndarray:
    """From 1 at t ≤ 0 to 0 at t ≥ 1, with falling(t) + falling(1 − t) = 1."""
    return 0.5 + 0.5 * np.cos(np.pi * np.clip(t, 0, 1))


def tile(
    shape: tuple[int, int],
    directions: Sequence[int],
    tiling: Tiling,
    is_wanted: Callable[[Subband], bool] = lambda _: True,
) -> Iterator[Window]:
    """The low pass, then for each octave from coarse to fine its number of ``directions``."""
    scales = len(directions)
    for scale in range(scales + 1):
        reach = 2.0 ** (scale - scales)
        rows, columns, share = _frequencies(shape, reach)
        x, y = columns / shape[1], -rows / shape[0]
        outer = tiling.low_pass(x / reach, y / reach) if scale < scales else 1.0
        ring = share * (outer - (tiling.low_pass(2 * x / reach, 2 * y / reach) if scale else 0.0))
        inside = ring > 1e-16
        rows, columns, ring = rows[inside], columns[inside], ring[inside]
        if scale == 0:
            yield Window(Subband(0, None), rows, columns, np.sqrt(ring))
            continue
        count = directions[scale - 1]
        position = tiling.turn(x[inside], y[inside]) * count
        for direction in range(count):
            subband = Subband(scale, round(tiling.orientation_deg(direction / count), 9) % 180)
            if not is_wanted(subband):
                continue
            offset = np.abs((position - direction + count) % (2 * count) - count)
            near = np.flatnonzero(offset < 1 - 1e-9)
            # Twice the energy, as the opposite side of a real image's spectrum is left out.
            values = np.sqrt(2 * ring[near] * falling(offset[near]))
            yield Window(subband, rows[near], columns[near], values)


def _frequencies(shape: tuple[int, int], reach: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Frequencies up to ``reach``. The Nyquist one comes with both signs, and a share of a half each time."""
    limits = [int(min(reach, 0.5) * side) for side in shape]
    rows, columns = (axis.ravel() for axis in np.meshgrid(*(np.arange(-n, n + 1) for n in limits), indexing="ij"))
    share = np.where(2 * np.abs(rows) == shape[0], 0.5, 1.0) * np.where(2 * np.abs(columns) == shape[1], 0.5, 1.0)
    return rows, columns, share
