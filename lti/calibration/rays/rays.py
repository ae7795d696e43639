"""Values with their weights, and a count of the rays that were left out."""

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np

from lti.problem.gaps import interpolated


@dataclass(frozen=True)
class Rays:
    values: np.ndarray
    """``[row, view, bin]``."""
    weights: np.ndarray | None = None
    """None while all are 1."""
    faults: Counter[str] = field(default_factory=Counter)
    """The number of rays that were left out, for each kind of finding."""

    @classmethod
    def joined(cls, parts: list["Rays"]) -> "Rays":
        """The rows of all the parts."""
        weights = np.concatenate([part.all_weights for part in parts])
        faults = sum((part.faults for part in parts), Counter())
        return cls(np.concatenate([part.values for part in parts]), None if (weights == 1).all() else weights, faults)

    @property
    def all_weights(self) -> np.ndarray:
        return np.ones(self.values.shape, np.float32) if self.weights is None else self.weights

    def with_values(self, values: np.ndarray) -> "Rays":
        return replace(self, values=values.astype(self.values.dtype, copy=False))

    def without(self, bad: np.ndarray, kind: str, fill: bool = True) -> "Rays":
        """The ``bad`` rays get weight 0, and with ``fill`` the values between the good ones of their views."""
        if not bad.any():
            return self
        bad = bad & (self.all_weights > 0)
        weights = np.where(bad, 0, self.all_weights)
        values = np.where(bad, interpolated(self.values, weights == 0), self.values) if fill else self.values
        return Rays(values, weights, self.faults + Counter({kind: int(bad.sum())}))


RowReader = Callable[[range], Rays]
