"""One affine map for each view, as alignment files hold them."""

import math
from dataclasses import dataclass

import numpy as np


def rotation(angle_deg: float) -> np.ndarray:
    """From bins towards rows."""
    cos, sin = math.cos(math.radians(angle_deg)), math.sin(math.radians(angle_deg))
    return np.array([[cos, -sin], [sin, cos]]).round(12)


@dataclass(frozen=True)
class Transforms:
    """aligned = matrix·recorded + shift, as in IMOD. Points are (bin, row), in pixels from the middle of the view."""

    matrices: np.ndarray
    """``[view, 2, 2]``."""
    shifts: np.ndarray
    """``[view, 2]``."""

    @classmethod
    def undoing(cls, shifts: np.ndarray, roll_deg: float = 0.0) -> "Transforms":
        """For views that show the point p at R(roll)·(p + shift)."""
        return cls(np.tile(rotation(-roll_deg), (len(shifts), 1, 1)), 0.0 - shifts)

    @property
    def roll_deg(self) -> float:
        """The mean angle from the recorded views' columns to the axis: IMOD's rotation angle, for a file's own x, y."""
        across = self.matrices[:, 0].mean(0)
        return math.degrees(math.atan2(across[1], across[0]))

    def of_views(self, views: np.ndarray) -> "Transforms":
        return Transforms(self.matrices[views], self.shifts[views])

    def transposed(self) -> "Transforms":
        """For the recorded views with rows and bins exchanged."""
        return Transforms(self.matrices[..., ::-1].copy(), self.shifts)

    def mirrored(self) -> "Transforms":
        """With the aligned views' bins in reverse."""
        return Transforms(self.matrices * [[-1], [1]], self.shifts * [-1, 1])

    def sources(self, rows: np.ndarray, shape: tuple[int, int], view: int) -> np.ndarray:
        """``[row, bin, 2]``: where these rows of an aligned view lie in the recorded one, from its middle."""
        x, y = np.meshgrid(np.arange(shape[1]) - (shape[1] - 1) / 2, rows - (shape[0] - 1) / 2)
        return (np.stack([x, y], -1) - self.shifts[view]) @ np.linalg.inv(self.matrices[view]).T
