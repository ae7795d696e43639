"""The one rule by which rival explanations of a scan compete, and the limits that all steps share.

A *misfit* is what a coarse image cannot explain, over the spread of the values. The *span* is their range.
"""

import math
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

STANDARD_ERRORS = 3.0
"""An estimate is significant beyond so many."""
SIGMAS = 6.0
"""One reading among millions is no noise beyond so many standard deviations."""
FAINT = 0.01
"""Of the span. The flat fields of real scans are no better, and their hardening and scatter leave such a misfit."""
LARGE = 0.04
"""Of the span. A larger misfit has a cause, and a smaller error of one ray costs less than the noise of most scans."""
CLEARLY = 1.8
"""The threshold of a rival that changes the whole scan. It must take the misfit to 0.6 of what it was."""
LEAST_VIEWS = 6
LEAST_BINS = 16
"""A smaller scan is not fitted."""
LEAST_ROWS = 8
"""With fewer, nothing is sought along the axis."""
SAMPLED_VIEWS = 24
"""Enough for a statistic that needs no image."""
VALUES_AT_ONCE = 16_000_000
"""The most that a step holds of a large scan."""


class Rival(NamedTuple):
    explanation: Any
    misfit: float
    """What it leaves."""
    thresholds: Sequence[float] = ()
    """For each thing that it changes: the squared misfit which that must remove, over what is then left."""

    @property
    def score(self) -> float:
        return 2 * math.log(self.misfit + 1e-15) + sum(map(math.log1p, self.thresholds))


def accepted(rivals: Iterable[Rival]) -> Any:
    """The explanation with the best balance. Gains count against what is left, so a poor fit proves nothing."""
    return min(rivals, key=lambda rival: rival.score).explanation
