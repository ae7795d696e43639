"""lti beside RTK and mbirjax on the real cone-beam walnut at 85³, cut to 90°, against FDK of its full turn.

Each peer is tuned on another arc at 64³, and gets a taller volume, without which its end slices blow up. Those slices,
which few rays cross, are left out of every score.
"""

import time
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import torch

from lti.core.grid import Grid
from lti.evaluation.datasets import Case, Setting, cases
from lti.evaluation.metrics import relative_error
from lti.evaluation.tuning import downhill
from scripts.benchmarks._contenders import AUTO, CONE_PEERS, FAST_AUTO, Contender
from scripts.benchmarks.peers import Attempts


def run() -> Iterator[dict[str, Any]]:
    validation, test = walnut(64, 1), walnut(85, 0)
    next(_attempts(AUTO, validation, None))  # Loads the kernels, as tuning loads the peers.
    for contender in (AUTO, FAST_AUTO, *CONE_PEERS):
        yield from rows(contender, test, tuned(contender, validation))


def walnut(side: int, arc_number: int) -> Case:
    return cases(Setting("walnut_cone", side, 90, scanner="cone"), "test", 3)[arc_number]


def tuned(contender: Contender, case: Case) -> Any:
    """By the error at the first budget."""
    settings = contender.settings
    if len(settings) == 1:
        return settings[0]
    best = downhill(
        lambda index: _error(next(_attempts(contender, case, settings[index])).image, case),
        range(len(settings)),
        len(settings) // 2,
    )
    return settings[best]


def rows(contender: Contender, case: Case, setting: Any) -> Iterator[dict[str, Any]]:
    began = time.perf_counter()
    for budget, image, _ in _attempts(contender, case, setting):
        row = {"method": contender.name, "setting": "" if setting is None else setting, "iterations": budget or ""}
        yield row | {"seconds": time.perf_counter() - began, "error": _error(image, case)}


def _attempts(contender: Contender, case: Case, setting: Any) -> Attempts:
    slices, _, side = case.truth.shape
    taller = Grid((slices + 2 * (slices // 10), side, side), case.scan.default_grid().pixel_size)
    return contender.attempts(replace(case.scan, grid=taller) if contender in CONE_PEERS else case.scan, side, setting)


def _error(image: np.ndarray, case: Case) -> float:
    ends = len(case.truth) // 16
    cut = ends + (len(image) - len(case.truth)) // 2
    return relative_error(torch.from_numpy(image[cut:-cut].copy()), case.truth[ends:-ends])
