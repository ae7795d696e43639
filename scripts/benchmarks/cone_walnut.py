"""The real cone-beam walnut at 128³, cut to an arc, against FDK of its full turn. TV is tuned on each case itself."""

import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from torch import Tensor

from lti.evaluation.datasets import Case, Setting, cases
from lti.evaluation.metrics import relative_error
from lti.evaluation.tuning import downhill
from lti.pipeline.reconstruct import reconstruct
from lti.report.sheet import save_sheet

_WEIGHT_STEP = 2.5


def run() -> Iterator[dict[str, Any]]:
    for arc in (90, 120):
        for index, case in enumerate(cases(Setting("walnut_cone", 128, arc, scanner="cone"), "test", 3)):
            row, volumes = scored(case)
            if (arc, index) == (90, 0):
                draw(case.truth, volumes)
            yield {"arc": arc, "middle": case.scan.geometry.wedge.centre_deg, **row}


def scored(case: Case) -> tuple[dict[str, float], dict[str, Tensor]]:
    volumes, seconds, weight = {}, {}, 0.0
    for method in ("fbp", "auto", "tv"):
        began = time.perf_counter()
        result = reconstruct(case.scan, method)
        volumes[method], seconds[method], weight = result.image, time.perf_counter() - began, result.settings["weight"]
    errors = {method: relative_error(volume, case.truth) for method, volume in volumes.items()}
    tried = {0: errors["tv"]}

    def tv_error(step: int) -> float:
        if step not in tried:
            volume = reconstruct(case.scan, "tv", weight=weight * _WEIGHT_STEP**step).image
            tried[step] = relative_error(volume, case.truth)
        return tried[step]

    best = tv_error(downhill(tv_error, range(-3, 4), 0))
    times = {f"{method}, seconds": value for method, value in seconds.items()}
    return {**errors, "tuned tv": best, "auto / tuned tv": errors["auto"] / best, **times}, volumes


def draw(truth: Tensor, volumes: dict[str, Tensor]) -> None:
    """A slice, and the upright cut that holds the middle ray."""
    shown = {"all views": truth, **{name: volumes[name] for name in ("fbp", "tv", "auto")}}
    rows = [[(name, v.select(axis, 3 * len(v) // 5).numpy()) for name, v in shown.items()] for axis in (0, 2)]
    Path("runs").mkdir(exist_ok=True)
    save_sheet(rows, Path("runs/cone_walnut.png"), 192, (0, 0.85 * float(truth.max())))
