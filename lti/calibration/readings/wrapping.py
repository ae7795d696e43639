"""Integers that overflowed, or that were stored with the wrong sign."""

from dataclasses import dataclass

import numpy as np

from lti.calibration.acceptance import CLEARLY, Rival, accepted
from lti.calibration.correction import Calibration, Correction, Outcome
from lti.calibration.findings import Finding
from lti.calibration.rays.rays import Rays, RowReader
from lti.calibration.readings.fields import Field, given_fields
from lti.problem.noise import thinned

_LEAST_JUMPS = 6


def unwrap_integers(scan: Calibration) -> Outcome:
    dtype = scan.facts.frames.array.dtype
    if not scan.options.mend or dtype.kind not in "iu" or dtype.itemsize > 4:
        return
    flats = scan.once(given_fields).flats
    branch = _branch(scan.sampled.values, dtype, None if flats is None else flats.stored(scan.sampled_rows))
    if branch is not None:
        yield (
            unwrapping := Unwrapping(Field(scan.facts.path, scan.facts.frames), 2.0 ** (8 * dtype.itemsize), *branch)
        )
        values = unwrapping(scan.sampled.values)
        yield Finding("wrapped", dtype.name, low=values.min(), high=values.max())


@dataclass(frozen=True)
class Unwrapping(Correction):
    """Puts values back on the branch that makes each view continuous."""

    views: Field
    """They are read again, as single precision has lost the last bits of 32."""
    period: float
    lowest: float
    """Values belong in [lowest, lowest + period), or start there if they span more than one period."""
    is_wide: bool

    def __call__(self, values: np.ndarray) -> np.ndarray:
        values = (values.astype(float) - self.lowest) % self.period + self.lowest
        return np.unwrap(values, period=self.period) if self.is_wide else values

    def apply(self, read: RowReader, rows: range) -> Rays:
        return read(rows).with_values(np.ascontiguousarray(self(self.views.stored(rows))))


def _branch(values: np.ndarray, dtype: np.dtype, flats: np.ndarray | None) -> tuple[float, bool] | None:
    """The lowest value, and whether the values span more than a period. None if they are right as they are."""
    period, rows = 2.0 ** (8 * dtype.itemsize), thinned(values).astype(float)
    # Signed values that pass smoothly through zero would jump as unsigned ones, so the smoother reading is right.
    signed, unsigned = (float(np.linalg.norm(np.diff(each))) for each in (rows, rows % period))
    if dtype.kind == "i" and accepted([Rival(False, signed), Rival(True, unsigned, [CLEARLY])]):
        return 0.0, False
    if not _jumps_by(rows, period):
        # The flats are the brightest frames, and may be all that passed the largest signed value.
        is_lost = flats is not None and dtype.kind == "i" and np.median(flats) < min(0, np.median(rows))
        return (0.0, False) if is_lost else None
    whole = np.unwrap(rows, period=period)
    # Each view was unwrapped from its own first bin, which noise can put on either side of the cut.
    start = float(np.angle(np.exp(2j * np.pi * rows[:, 0] / period).mean()) / (2 * np.pi) * period)
    whole -= period * np.round((whole[:, :1] - start) / period)
    low, high = np.quantile(whole, [0.001, 0.999])
    # Counts are positive, and line integrals start near zero.
    turns = np.floor(low / period + 0.02) if start - low > high - start else np.round(start / period)
    low, high, start = (value - turns * period for value in (low, high, start))
    if high - low > 0.95 * period:
        return start - period / 2, True
    is_unsigned = dtype.kind == "i" and low >= 0 and high < period
    return 0.0 if is_unsigned else float(np.round((low + high - period) / 2)), False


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
