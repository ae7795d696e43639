"""auto over tuned TV at 512², on 8 objects a row. TV's weight is tuned on 8 validation objects at 256²."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from lti.core.scan import Scan
from lti.evaluation.datasets import Case, Setting, simulated_cases
from lti.evaluation.metrics import relative_error
from lti.evaluation.tuning import best_factor, converged_tv
from lti.pipeline.reconstruct import reconstruct

_COUNT = 8
SETTINGS = (*(Setting("ellipses", 512, arc, 0.01) for arc in (30, 60, 90, 120, 160)), Setting("ct", 512, 120, 0.005))


def run() -> Iterator[dict[str, Any]]:
    for setting in SETTINGS:
        cases = simulated_cases(setting, "test", _COUNT)
        batch = replace(cases[0].scan, sinogram=torch.stack([case.scan.sinogram for case in cases]))
        classical = tuned_tv_error(setting)
        for model in (None, "ct") if setting.dataset == "ct" else (None,):
            yield _row(setting, model, batch, cases, classical)


def tuned_tv_error(setting: Setting) -> float:
    iterations = int(np.clip(24_000 / setting.arc, 200, 500))  # A wide wedge fills slowly.
    validation = simulated_cases(replace(setting, size=256), "validation", _COUNT)
    factor = best_factor(lambda factor: converged_tv(validation, factor, iterations), validation)
    cases = simulated_cases(setting, "test", _COUNT)
    return _mean_error(converged_tv(cases, factor, iterations), cases)


def _row(setting: Setting, model: str | None, batch: Scan, cases: list[Case], classical: float) -> dict[str, Any]:
    result = reconstruct(batch, model=model)
    return {
        "objects": f"{setting.dataset}, {setting.arc:g}°",
        "model": model or "general",
        "took": result.method,
        "TV": classical,
        "auto over it": _mean_error(list(result.image), cases) / classical,
    }


def _mean_error(images: list[Tensor], cases: list[Case]) -> float:
    return float(np.mean([relative_error(image, case.truth) for image, case in zip(images, cases, strict=True)]))
