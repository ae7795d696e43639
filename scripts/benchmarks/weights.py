"""The error at the automatic weight over the least of a sweep: four kinds of test object, 64², 120°."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from lti.evaluation.datasets import Case, Setting, simulated_cases
from lti.evaluation.metrics import relative_error
from lti.pipeline.reconstruct import reconstruct

_METHODS = ("fbp", "lsqr", "tv", "shearlet", "shearlet-tv", "curvelet", "curvelet-adapted", "complementary", "dtcwt")
_FACTORS = (1 / 9, 1 / 3, 3, 9)


def run() -> Iterator[dict[str, Any]]:
    families = ("ellipses", "shapes", "holes", "porous")
    cases = {n: [simulated_cases(Setting(f, 64, 120, n, 61), "test", 1)[0] for f in families] for n in (0.005, 0.03)}
    for method in _METHODS:
        yield {"method": method, **{f"{noise:.1%} noise": _ratio(method, chosen) for noise, chosen in cases.items()}}


def _ratio(method: str, cases: list[Case]) -> float:
    ratios = []
    for case in cases:
        automatic = reconstruct(case.scan, method)
        swept = [reconstruct(case.scan, method, weight=f * automatic.settings["weight"]) for f in _FACTORS]
        errors = [relative_error(result.image, case.truth) for result in (automatic, *swept)]
        ratios.append(errors[0] / min(errors))
    return float(np.mean(ratios))
