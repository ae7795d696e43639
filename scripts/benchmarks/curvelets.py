"""curvelet-adapted over curvelet: Shepp-Logan, 256², 45° to 135°, 1% noise, the same 80 iterations.

The projector, which both need, costs less for each slice of a stack.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any

from lti.evaluation.datasets import Setting, simulated_cases
from lti.evaluation.metrics import relative_error
from lti.pipeline.reconstruct import reconstruct
from scripts.benchmarks._timing import fastest


def run() -> Iterator[dict[str, Any]]:
    for views, slices in ((91, 1), (31, 1), (91, 16)):
        (case,) = simulated_cases(Setting("shepp-logan", 256, 90, 0.01, views, centre=90), "test", 1)
        scan = replace(case.scan, sinogram=case.scan.sinogram.repeat(slices, 1, 1))
        works = [partial(reconstruct, scan, method) for method in ("curvelet", "curvelet-adapted")]
        (whole, adapted), seconds = (work() for work in works), fastest(*works, repeats=3 if slices == 1 else 1)
        yield {
            "views": views,
            "slices": slices,
            "coefficients": adapted.settings["coefficients"] / whole.settings["coefficients"],
            "time": seconds[1] / seconds[0],
            "error": relative_error(adapted.image[0], case.truth) / relative_error(whole.image[0], case.truth),
        }
