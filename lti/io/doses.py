"""The electron dose that a sample had received by the end of each view of a tilt series."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

_MOST_ANGLE_ERROR_DEG = 1.0
_MOST_VIEWS = 5000


class Doses(NamedTuple):
    angles_deg: np.ndarray
    received: np.ndarray
    """Electrons per Å², by the end of the view at each angle."""

    def at(self, angles_deg: np.ndarray) -> np.ndarray | None:
        """For a stack with these angles, which may have been sorted or have lost views. None if they do not match."""
        from scipy.optimize import linear_sum_assignment

        count = len(self.angles_deg)
        if not len(angles_deg) <= count <= _MOST_VIEWS or not np.isfinite(angles_deg).all():
            return None
        if len(angles_deg) == count and np.ptp(angles_deg - self.angles_deg) <= 2 * _MOST_ANGLE_ERROR_DEG:
            return self.received
        # The second term keeps views at the same angle in their order.
        places = np.subtract.outer(np.arange(len(angles_deg)), np.arange(count)) / count
        _, matches = linear_sum_assignment(np.subtract.outer(angles_deg, self.angles_deg) ** 2 + 1e-6 * places**2)
        errors = angles_deg - self.angles_deg[matches]
        # Alignment may add one offset to all angles, which can only be told from lost views if none were lost.
        offset = np.median(errors) if len(angles_deg) == count else 0
        return self.received[matches] if np.abs(errors - offset).max() <= _MOST_ANGLE_ERROR_DEG else None


def summed_doses(angles_deg: np.ndarray, each: np.ndarray, times: Sequence[Any]) -> Doses | None:
    """From each view's own dose, and keys that sort the views in time. Microscopes write 0 for an unknown dose."""
    if not len(each) or not np.isfinite(each).all() or each.min() < 0 or np.median(each) == 0:
        return None
    order, received = sorted(range(len(each)), key=times.__getitem__), np.empty(len(each))
    received[order] = np.cumsum(each[order])
    return Doses(angles_deg, received)
