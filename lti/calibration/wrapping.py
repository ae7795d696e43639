"""Integers that overflowed, or that were stored with the wrong sign."""

from typing import NamedTuple

import numpy as np

from lti.problem.noise import thinned

_LEAST_JUMPS = 6
_SMOOTHER = 0.3


class Unwrapping(NamedTuple):
    """Puts values back on the branch that makes each view continuous."""

    period: float
    lowest: float
    """Values belong in [lowest, lowest + period), or start there if they span more than one period."""
    is_wide: bool = False

    def __call__(self, values: np.ndarray) -> np.ndarray:
        values = (values - self.lowest) % self.period + self.lowest
        return np.unwrap(values, period=self.period).astype(values.dtype) if self.is_wide else values


def find_unwrapping(values: np.ndarray, dtype: np.dtype, flats: np.ndarray | None = None) -> Unwrapping | None:
    """``values`` are ``[..., bin]``, as floats, and ``dtype`` is the type that they were stored in."""
    if dtype.kind not in "iu" or dtype.itemsize > 4:
        return None
    period, rows = 2.0 ** (8 * dtype.itemsize), thinned(values).astype(float)
    # Signed values that pass smoothly through zero would jump as unsigned ones, so the smoother reading is right.
    if dtype.kind == "i" and np.sum(np.diff(rows % period) ** 2) < _SMOOTHER * np.sum(np.diff(rows) ** 2):
        return Unwrapping(period, 0.0)
    if not _jumps_by(rows, period):
        # The flats are the brightest frames, and may be all that passed the largest signed value.
        is_lost = flats is not None and dtype.kind == "i" and np.median(flats) < min(0, np.median(rows))
        return Unwrapping(period, 0.0) if is_lost else None
    whole = np.unwrap(rows, period=period)
    # Each view was unwrapped from its own first bin, which noise can put on either side of the cut.
    start = float(np.angle(np.exp(2j * np.pi * rows[:, 0] / period).mean()) / (2 * np.pi) * period)
    whole -= period * np.round((whole[:, :1] - start) / period)
    low, high = np.quantile(whole, [0.001, 0.999])
    # Counts are positive, and line integrals start near zero.
    turns = np.floor(low / period + 0.02) if start - low > high - start else np.round(start / period)
    low, high, start = (value - turns * period for value in (low, high, start))
    if high - low > 0.95 * period:
        return Unwrapping(period, start - period / 2, is_wide=True)
    is_unsigned = dtype.kind == "i" and low >= 0 and high < period
    return Unwrapping(period, 0.0 if is_unsigned else float(np.round((low + high - period) / 2)))


def _jumps_by(rows: np.ndarray, period: float) -> bool:
    """Whether neighbours differ by about a period, and would otherwise continue as smoothly as those beside them."""
    steps = np.abs(np.diff(rows))
    is_jump = steps > period / 2
    if is_jump.sum() < _LEAST_JUMPS or steps.shape[1] < 3:
        return False
    short = np.minimum(steps, period - steps)
    beside = np.pad(short, ((0, 0), (2, 2)), "reflect")
    # Two bins away, as a lone reading near the limit has a second jump right beside its first.
    usual = np.maximum(beside[:, :-4], beside[:, 4:])[is_jump]
    return bool(np.median(short[is_jump]) < min(0.25 * period, 3 * np.median(usual) + 2))
