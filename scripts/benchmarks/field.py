"""lti beside other libraries: means over three objects, and peak memory. A teaching disc's error is 1 − MCC."""

import sys
from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import torch
from torch.nn.functional import avg_pool2d

from lti.core.geometry import FanBeam
from lti.core.reconstruction import segmented
from lti.core.scan import Scan
from lti.evaluation.datasets import Case, Setting, simulated_cases, teaching_scan
from lti.evaluation.metrics import matthews, relative_error
from lti.evaluation.tuning import downhill
from lti.io.clinical import Split
from lti.problem.binning import bin_detector
from scripts.benchmarks._contenders import (
    AUTO,
    DEEPINVERSE,
    OTHERS,
    TV,
    Contender,
    automatic_tv_weight,
    timed,
)
from scripts.benchmarks._timing import in_own_process

_SIDES, _COUNT = (256, 512), 3
MODELS = {"ellipses": None, "ct": "ct", "teaching": "discs"}
_NOISES = {"ellipses": 0.01, "ct": 0.005}
_DISCS = {"validation": ("tb",), "test": ("ta", "tc", "td")}


def run() -> Iterator[dict[str, Any]]:
    for dataset in MODELS:
        yield from rows(dataset)


def rows(dataset: str) -> Iterator[dict[str, Any]]:
    models = [(AUTO, model) for model in dict.fromkeys((None, MODELS[dataset]))]
    return scored(dataset, [*models, *tuned(dataset, (TV, *OTHERS)).items()])


def tuned(dataset: str, contenders: Sequence[Contender]) -> dict[Contender, Any]:
    """On a validation object at the smaller size. Those that cannot take its beam are left out."""
    (validation,) = _cases(dataset, _SIDES[0], "validation")
    has_fan = isinstance(validation.scan.geometry, FanBeam)
    return {each: _tuned(each, validation) for each in contenders if each.has_fan or not has_fan}


def scored(dataset: str, entries: Sequence[tuple[Contender, Any]]) -> Iterator[dict[str, Any]]:
    for side in _SIDES:
        cases = _cases(dataset, side, "test")
        for contender, setting in entries:
            for row in _means(contender, setting, cases, side):
                print(dataset, side, *row.values(), sep=", ", file=sys.stderr)  # The table is long in coming.
                yield {"data": dataset, "size": side, **row}


def _means(contender: Contender, setting: Any, cases: list[Case], side: int) -> Iterator[dict[str, Any]]:
    """A row for each budget that all the objects reach. Runs that end by themselves share a last one."""
    if contender.name == "svmbir":  # Its first run at a size stores the system matrix, and is not timed.
        next(contender.attempts(cases[0].scan, side, setting))
    scans, scores = [case.scan for case in cases], defaultdict(list)
    given = [setting * automatic_tv_weight(scan, side) if contender is DEEPINVERSE else setting for scan in scans]
    (runs, at_rest), megabytes = in_own_process(timed, contender, scans, side, given)
    for case, attempts in zip(cases, runs, strict=True):
        for (budget, image, remark), seconds in attempts:
            scores["to its end" if remark else budget].append((_error(image, case), seconds, megabytes - at_rest))
    for iterations, found in scores.items():
        if len(found) == len(cases):
            means = dict(zip(("error", "seconds", "MB over start-up"), np.mean(found, 0).tolist(), strict=True))
            named = {"method": contender.name, "setting": "" if setting is None else setting}
            yield {**named, "iterations": iterations or "", **means}


def _tuned(contender: Contender, case: Case) -> Any:
    def error(index: int) -> float:
        attempts = contender.attempts(case.scan, len(case.truth), contender.settings[index])
        return min(_error(attempt.image, case) for attempt in attempts)

    count = len(contender.settings)
    return contender.settings[downhill(error, range(count), count // 2)]


def _error(image: np.ndarray, case: Case) -> float:
    found = torch.from_numpy(np.ascontiguousarray(image)).float()
    return relative_error(found, case.truth) if case.mask is None else 1 - matthews(segmented(found), case.mask)


def _cases(dataset: str, side: int, split: Split) -> list[Case]:
    """Simulations have 120 views over 120°, and the real discs 121 over 60°. A pixel is 1 long."""
    if dataset == "teaching":
        return [_disc_case(name, side) for name in _DISCS[split]]
    setting = Setting(dataset, side, 120, _NOISES[dataset], 120, 2 * round(0.709 * side))
    return simulated_cases(setting, split, _COUNT if split == "test" else 1)


def _disc_case(name: str, side: int) -> Case:
    full, mask = teaching_scan(name)
    factor = len(mask) // side
    scan, truth = bin_detector(full.within(0, 60), factor), avg_pool2d(mask.float()[None], factor)[0]
    geometry = scan.geometry.in_units_of(factor * full.default_grid().pixel_size)
    return Case(Scan(scan.sinogram, geometry), truth, truth > 0.5, has_values=False)
