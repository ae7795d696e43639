"""Line integrals with their weights, and a count of the faults that were found in them."""

from collections import Counter
from dataclasses import dataclass, field

import numpy as np

from lti.problem.gaps import interpolated


@dataclass
class Rays:
    values: np.ndarray
    """``[slice, view, bin]``."""
    weights: np.ndarray | None = None
    """None while all are 1."""
    faults: Counter[str] = field(default_factory=Counter)
    """The number of rays that were left out, for each cause."""

    @classmethod
    def joined(cls, parts: list["Rays"]) -> "Rays":
        """The slices of all the parts."""
        weights = np.concatenate(
            [np.ones_like(part.values) if part.weights is None else part.weights for part in parts]
        )
        faults = sum((part.faults for part in parts), Counter())
        return cls(np.concatenate([part.values for part in parts]), None if (weights == 1).all() else weights, faults)

    def leave_out(self, bad: np.ndarray, cause: str, fill: bool = True) -> None:
        """Give the ``bad`` rays weight 0, and with ``fill`` the values between the good ones of their views."""
        if not bad.any():
            return
        if self.weights is None:
            self.weights = np.ones(self.values.shape, np.float32)
        bad = np.broadcast_to(bad, self.values.shape) & (self.weights > 0)
        self.faults[cause] += int(bad.sum())
        self.weights[bad] = 0
        if fill:
            self.values[bad] = interpolated(self.values, self.weights == 0)[bad]
