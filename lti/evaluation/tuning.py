"""Baselines at their best: a factor on the automatic weight, chosen on validation cases."""

from collections.abc import Callable, Sequence
from functools import cache
from typing import Any

import torch
from torch import Tensor

from lti.core.scan import Scan
from lti.evaluation.datasets import Case
from lti.evaluation.metrics import relative_error
from lti.methods.tv import automatic_weight, minimise_tv
from lti.pipeline.reconstruct import reconstruct
from lti.problem.problem import Problem

_STEP = 1.6
_MOST_STEPS = 9
_CONVERGED_ITERATIONS, _CONVERGED_ITERATIONS_3D = 1000, 600
_CONVERGED_CHANGE = 1e-5


def best_factor(images_for: Callable[[float], Sequence[Tensor]], cases: Sequence[Case]) -> float:
    """Walk downhill from the automatic weight, in steps of 1.6, until both neighbours are worse."""

    def error(step: int) -> float:
        return sum(
            relative_error(image[case.inside], case.truth[case.inside])
            for image, case in zip(images_for(_STEP**step), cases, strict=True)
        )

    return _STEP ** downhill(error, range(-_MOST_STEPS, _MOST_STEPS + 1), 0)


def downhill(error: Callable[[int], float], steps: range, start: int) -> int:
    """The step, reached from ``start``, whose neighbours are both worse."""
    step, error = start, cache(error)
    for direction in (-1, 1):
        while step + direction in steps and error(step + direction) < error(step):
            step += direction
    return step


def converged_tv(cases: Sequence[Case], factor: float, iterations: int = _CONVERGED_ITERATIONS) -> list[Tensor]:
    """TV of cases that share a scanner, as one batch, each with its own automatic weight times ``factor``."""
    first = cases[0].scan
    if first.geometry.ndim == 3:
        weights = [factor * reconstruct(case.scan, "tv", iterations=1).settings["weight"] for case in cases]
        options: dict[str, Any] = {"iterations": _CONVERGED_ITERATIONS_3D, "tolerance": _CONVERGED_CHANGE}
        return [reconstruct(c.scan, "tv", weight=w, **options).image for c, w in zip(cases, weights, strict=True)]
    batch = Scan(torch.stack([case.scan.sinogram for case in cases]), first.geometry)
    problem = Problem.of(batch, first.default_grid(), shared_levels=False)
    x, _ = minimise_tv(problem, factor * automatic_weight(problem), iterations, _CONVERGED_CHANGE)
    return list(x * problem.attenuation)
