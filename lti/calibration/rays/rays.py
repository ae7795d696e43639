"""Values with their weights, and a count of the rays that were left out."""

import math
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from lti.problem.gaps import interpolated


@dataclass(frozen=True)
class Rays:
    values: np.ndarray
    """``[row, view, bin]``."""
    weights: np.ndarray | None = None
    """None while all are 1."""
    left_out: tuple[tuple[str, np.ndarray], ...] = ()
    """Kinds of finding, each with the number of its rays in each view."""

    @classmethod
    def joined(cls, parts: list["Rays"]) -> "Rays":
        """The rows of all the parts."""
        weights = np.concatenate([part.all_weights for part in parts])
        values, left_out = np.concatenate([part.values for part in parts]), sum((part.left_out for part in parts), ())
        return cls(values, None if (weights == 1).all() else weights, left_out)

    @property
    def faults(self) -> Counter[str]:
        return sum((Counter({kind: math.ceil(counts.sum())}) for kind, counts in self.left_out), Counter())

    @property
    def all_weights(self) -> np.ndarray:
        return np.ones(self.values.shape, np.float32) if self.weights is None else self.weights

    def with_values(self, values: np.ndarray) -> "Rays":
        return replace(self, values=values.astype(self.values.dtype, copy=False))

    def without(self, bad: np.ndarray, kind: str, fill: bool = True) -> "Rays":
        """The ``bad`` rays get weight 0, and with ``fill`` the values between the good ones of their views."""
        if not bad.any():
            return self
        rows, weights, values = bad.any((1, 2)), self.all_weights.copy(), self.values.copy()
        bad = bad[rows] & (weights[rows] > 0)
        weights[rows] *= ~bad
        if fill:
            values[rows] = np.where(bad, interpolated(values[rows], weights[rows] == 0), values[rows])
        return Rays(values, weights, (*self.left_out, (kind, bad.sum((0, 2)))))


RowReader = Callable[[range], Rays]
