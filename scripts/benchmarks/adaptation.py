"""What --adapt 3 takes off the error: 48 slices of 96², ±45° by 2°, 0.5% noise."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.random import Generator
from torch import Tensor

from lti.core.geometry import ParallelBeam
from lti.core.grid import Grid
from lti.evaluation.datasets import Case
from lti.evaluation.metrics import relative_error
from lti.io.training_volumes import UNSEEN_VOLUMES
from lti.phantoms.simulate import OVERSAMPLING, measure
from lti.phantoms.space import lattice, smooth_field, turned
from lti.pipeline.reconstruct import reconstruct
from scripts.benchmarks.real_volumes import block_case

_SLICES, _SIDE, _NOISE = 48, 96, 0.005


def run(minutes: float = 3) -> Iterator[dict[str, Any]]:
    yield scored("a printed lattice", lattice_case(np.random.default_rng(5)), minutes)
    for name in UNSEEN_VOLUMES:
        yield scored(name, block_case(name, range(100, 100 + _SLICES), _NOISE, _SIDE, 90), minutes)


def scored(name: str, case: Case, minutes: float) -> dict[str, Any]:
    plain, adapted = (reconstruct(case.scan, adapt=time) for time in (None, minutes))
    before, after = (relative_error(result.image, case.truth) for result in (plain, adapted))
    note = next(note for note in adapted.notes if "adapted" in note)
    return {"material": name, "error": before, "adapted": after, "ratio": after / before, "note": note}


def lattice_case(rng: Generator) -> Case:
    points = lattice((_SLICES, *(OVERSAMPLING * _SIDE,) * 2), 1 / OVERSAMPLING, 1.0)
    fine = _struts(rng, points) * (points[0, ..., :2].norm(dim=-1) < _SIDE / 2 - 1)
    truth, scan = measure(fine, ParallelBeam(np.linspace(-45, 45, 46), _SIDE), Grid((_SIDE, _SIDE)), _NOISE, rng)
    return Case(scan, truth)


def _struts(rng: Generator, points: Tensor, pitch: float = 13, radius: float = 2.3) -> Tensor:
    """A slightly warped cubic lattice of rods in a resin, which is like no training phantom."""
    places = turned(rng, points) + smooth_field(rng, points, 40)[..., None]
    from_rod = (places % pitch - pitch / 2).abs().sort().values[..., :2].norm(dim=-1)
    return 0.25 + 0.75 * (radius - from_rod + 0.5).clamp(0, 1)
