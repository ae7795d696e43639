"""Growth with the image: N², with 15N/32 views over 120°. A power is the growth since the size before, as N to that."""

import math
import time
from collections.abc import Iterator
from typing import Any

import numpy as np

from lti.core.geometry import ParallelBeam
from lti.core.grid import Grid
from lti.core.scan import Scan
from lti.phantoms.fixed import SHEPP_LOGAN, project_ellipses
from lti.pipeline.reconstruct import reconstruct
from scripts.benchmarks._timing import in_own_process, peak_megabytes


def run() -> Iterator[dict[str, Any]]:
    for method in ("auto", "tv"):
        before: dict[str, float] = {}
        for side in (256, 512, 1024):
            (seconds, at_rest), peak = in_own_process(_cost, method, _scan(64), _scan(side))
            costs = {"seconds": seconds, "peak MB": peak, "MB over start-up": peak - at_rest}
            powers = {f"power of {key}": math.log2(costs[key] / max(before[key], 1e-3)) for key in before}
            yield {"method": method, "size": side, **costs, **powers}
            before = costs


def _cost(method: str, warm_up: Scan, scan: Scan) -> tuple[float, float]:
    reconstruct(warm_up, method)
    at_rest, began = peak_megabytes(), time.perf_counter()
    reconstruct(scan, method)
    return time.perf_counter() - began, at_rest


def _scan(side: int) -> Scan:
    geometry = ParallelBeam(np.linspace(-60, 60, 15 * side // 32), int(1.42 * side))
    clean = project_ellipses(SHEPP_LOGAN, geometry, side / 2)
    return Scan(np.random.default_rng(0).normal(clean, 0.01 * clean.max()).astype("f4"), geometry, Grid((side, side)))
