"""Other libraries in our conventions, as references for tests and benchmarks. No method imports them.

A peer takes a scan in which a pixel is 1 long, the side of the image, and the one setting that is tuned. It yields
its images as they improve, each with the budget that it has had.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np


class Attempt(NamedTuple):
    budget: int | None
    """Iterations, where the caller chose them."""
    image: np.ndarray
    remark: str = ""


Attempts = Iterator[Attempt]
