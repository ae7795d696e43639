"""Which edge directions a scan measures."""

from dataclasses import dataclass, field

import numpy as np
from numpy.typing import ArrayLike

Arc = tuple[float, float]

_TOLERANCE_DEG = 1e-6


@dataclass(frozen=True)
class Wedge:
    """Measured directions as (first, last) arcs in degrees, modulo 180.

    A view at angle a measures the edges whose normal is (cos a, sin a). A geometry's ``wedge`` gives its own.

    Parameters
    ----------
    arcs : tuple of (float, float)
        The first and last direction of each arc, in degrees.
    outer_missing_deg : float
        What the outer parts of the field miss at most, where an offset detector leaves them fewer directions.

    Examples
    --------
    >>> import lti
    >>> wedge = lti.Wedge.from_angles(range(-60, 61, 2))
    >>> wedge.missing_deg
    60.0
    >>> wedge.contains([0, 90, 170]).tolist()
    [True, False, True]
    """

    arcs: tuple[Arc, ...]
    outer_missing_deg: float = field(default=0.0, kw_only=True, compare=False, repr=False)

    @classmethod
    def from_angles(cls, angles_deg: ArrayLike) -> "Wedge":
        return cls(covered_arcs(angles_deg, 180))

    @property
    def is_upright(self) -> bool:
        """Whether the rays lie in the slices, so that ``arcs`` say all."""
        return True

    @property
    def measured_deg(self) -> float:
        return min(180.0, sum(last - first for first, last in self.arcs))

    @property
    def missing_deg(self) -> float:
        return 180.0 - self.measured_deg

    @property
    def is_complete(self) -> bool:
        return round(max(self.missing_deg, self.outer_missing_deg)) == 0

    @property
    def gaps(self) -> tuple[Arc, ...]:
        """The missing directions."""
        arcs = sorted(self.arcs)
        next_firsts = [first for first, _ in arcs[1:]] + [arcs[0][0] + 180]
        return tuple((last, first) for (_, last), first in zip(arcs, next_firsts, strict=True) if first > last)

    @property
    def centre_deg(self) -> float:
        """The direction opposite the middle of the widest gap, in [−90, 90)."""
        if not self.gaps:
            return 0.0
        first, last = max(self.gaps, key=lambda gap: gap[1] - gap[0])
        return ((first + last) / 2) % 180 - 90

    def describe(self) -> str:
        """What is missing, in a few words."""
        if self.outer_missing_deg:
            outer = f"up to {self.outer_missing_deg:.0f}° further out"
            return f"{self.missing_deg:.0f}° of 180° are missing at the axis, and {outer}"
        return "no direction is missing" if self.is_complete else f"{self.missing_deg:.0f}° of 180° are missing"

    def widened(self, margin_deg: float) -> "Wedge":
        """For ``contains``: its arcs may overlap."""
        return Wedge(tuple((first - margin_deg, last + margin_deg) for first, last in self.arcs))

    def contains(self, directions_deg: ArrayLike) -> np.ndarray:
        directions = np.asarray(directions_deg, dtype=float)
        inside = [
            (directions - first + _TOLERANCE_DEG) % 180 <= last - first + 2 * _TOLERANCE_DEG
            for first, last in self.arcs
        ]
        return np.any(inside, axis=0)


def path_taper(path_deg: np.ndarray, angles_deg: np.ndarray, width_deg: float = 20.0) -> np.ndarray:
    """At ``angles_deg``: 1 well inside the source's path, falling smoothly to 0 at its ends."""
    depth = np.zeros_like(angles_deg)
    for first, last in covered_arcs(path_deg, 360):
        along = (angles_deg - first) % 360
        depth = np.maximum(depth, width_deg if last - first == 360 else np.minimum(along, last - first - along))
    return np.sin(np.pi / 2 * np.minimum(depth / width_deg, 1)) ** 2


def covered_arcs(angles_deg: ArrayLike, period_deg: float) -> tuple[Arc, ...]:
    """Join views into arcs, on a circle of ``period_deg``."""
    directions, _, _, is_gap = _steps(angles_deg, period_deg)
    gaps = np.flatnonzero(is_gap)
    if gaps.size == 0:
        return ((0.0, float(period_deg)),)
    firsts, lasts = directions[(gaps + 1) % len(directions)], directions[np.roll(gaps, -1)]
    firsts = np.where(firsts > lasts, firsts - period_deg, firsts)
    return tuple(sorted(zip(firsts.tolist(), lasts.tolist(), strict=True)))


def along_the_path(angles_deg: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The order of the views from just after the widest gap, and their angles in that order, rising without a wrap."""
    order = np.argsort(angles_deg % 360, kind="stable")
    wrapped = angles_deg[order] % 360
    first = int(np.diff(wrapped, prepend=wrapped[-1] - 360).argmax())
    return np.roll(order, -first), np.concatenate([wrapped[first:], wrapped[:first] + 360])


def view_widths(angles_deg: ArrayLike, period_deg: float = 180) -> np.ndarray:
    """The angle in radians that each view stands for: half the step to each neighbour, gaps left out.

    Repeated views share their width.
    """
    _, which, after, is_gap = _steps(angles_deg, period_deg)
    after[is_gap] = np.median(after[~is_gap]) if not is_gap.all() else min(after.min(), 180.0)
    return np.deg2rad((after + np.roll(after, 1)) / 2 / np.bincount(which))[which]


def longest_step_deg(usual_step_deg: float) -> float:
    """A gap is over three usual steps; but 8° never is one, and more than 30° always is."""
    return float(np.clip(3 * usual_step_deg, 8, 30))


def _steps(angles_deg: ArrayLike, period_deg: float) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """The distinct directions in order, which one each view has, the step after each, and whether that is a gap."""
    wrapped = np.round(np.asarray(angles_deg, dtype=float) % period_deg, 6) % period_deg
    directions, which = np.unique(wrapped, return_inverse=True)
    after = np.diff(directions, append=directions[0] + period_deg)
    return directions, which, after, after > longest_step_deg(np.median(after))
