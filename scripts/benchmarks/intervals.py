"""The multiples of general's uncertainty that hold the truth, inside validation objects.

Shipped is 1.07 times their mean: no multiple suits both the fibres and the rock, and too wide is the safer fault.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np

from lti.core.reconstruction import INTERVAL_LEVELS
from lti.evaluation.datasets import Case, Setting, simulated_cases
from lti.evaluation.metrics import inside_object
from lti.io.training_volumes import UNSEEN_VOLUMES
from lti.pipeline.reconstruct import reconstruct
from scripts.benchmarks.real_volumes import block_case

_SETTINGS = (
    Setting("ellipses", 128, 100, 0.01),
    Setting("shapes", 128, 60, 0.005),
    Setting("porous", 128, 140, 0.03),
    Setting("letters", 128, 100, 0.01),
    Setting("ct", 128, 120, 0.005),
    Setting("ct", 256, 120, 0.005),
)


def run(model: Any = "general") -> Iterator[dict[str, Any]]:
    groups = {f"{each.dataset}, {each.size}²": simulated_cases(each, "validation", 2) for each in _SETTINGS}
    groups |= {name: [block_case(name, range(40, 48), noise) for noise in (0.005, 0.03)] for name in UNSEEN_VOLUMES}
    factors = [(name, _factors(case, model)) for name, cases in groups.items() for case in cases]
    for name, found in [*factors, ("geometric mean", np.exp(np.log([found for _, found in factors]).mean(0)))]:
        yield {"objects": name, **{f"{level:.0%}": float(f) for level, f in zip(INTERVAL_LEVELS, found, strict=True)}}


def _factors(case: Case, model: Any) -> np.ndarray:
    result = reconstruct(case.scan, "cascade", model=model)
    assert result.uncertainty is not None
    multiples = ((result.image - case.truth).abs() / result.uncertainty).numpy()
    return np.quantile(multiples[inside_object(case.truth)], INTERVAL_LEVELS)
