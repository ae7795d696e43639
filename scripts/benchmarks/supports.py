"""auto with and without the object's exact outline, on 16 test objects of 256² at 90°, with 0.5% noise."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy.ndimage import binary_fill_holes

from lti.evaluation.datasets import Setting, simulated_cases
from lti.evaluation.metrics import relative_error
from lti.io.clinical import Split
from lti.pipeline.reconstruct import reconstruct

_FAMILIES = ("ellipses", "shapes", "porous", "ct")


def run(split: Split = "test", count: int = 4, model: Any = None) -> Iterator[dict[str, Any]]:
    for family in _FAMILIES:
        for number, case in enumerate(simulated_cases(Setting(family, 256, 90, 0.005), split, count)):
            outline = binary_fill_holes(np.abs(case.truth.numpy()) > 1e-3 * float(case.truth.max()))
            plain, told = (reconstruct(case.scan, model=model, support=support) for support in (None, outline))
            errors = [relative_error(result.image, case.truth) for result in (plain, told)]
            row = {"object": f"{family} {number}", "without": errors[0], "with": errors[1]}
            yield row | {"ratio": errors[1] / errors[0], "took": f"{plain.method}, {told.method}"}
