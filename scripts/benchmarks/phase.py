"""`--phase auto` beside the best of a sweep of lengths, on Fresnel fringes of a porous ball: 60 views over 120°.

The error is that of `auto` after the best gain. Lengths are pixels, and the open beam has 20,000 photons.
"""

from collections.abc import Iterator
from functools import cache
from typing import Any

import numpy as np

from lti.core.geometry import ParallelBeam
from lti.core.scan import Scan
from lti.evaluation.tuning import downhill
from lti.pipeline.load import calibrate
from lti.pipeline.reconstruct import reconstruct
from scripts.benchmarks.simulators.contrast import Balls

_ANGLES, _PHOTONS = np.linspace(-60, 60, 60), 2e4
_CASES = ((1.5, 30, 0.3, False), (3, 10, 0.3, True), (3, 200, 0.06, False), (6, 500, 0.03, False))
"""The true length, δ/β, the largest line integral, and whether the ball is on the axis."""
_FACTORS = 1.12 ** np.arange(-5, 6)


def run() -> Iterator[dict[str, Any]]:
    for seed, case in enumerate(_CASES, 100):
        yield _row(seed, *case)


def _row(seed: int, length: float, delta_beta: float, peak: float, is_centred: bool) -> dict[str, Any]:
    balls = Balls.random(seed, (24, 80), peak, is_centred)
    counts = np.random.default_rng(seed).poisson(_PHOTONS * balls.transmission(_ANGLES, length, delta_beta))
    scan = Scan(-np.log(counts / _PHOTONS).swapaxes(0, 1).astype(np.float32), ParallelBeam(_ANGLES, 80))
    truth = balls.volume()

    @cache
    def error(phase: float | str) -> float:
        image = reconstruct(calibrate(scan, phase=phase)).image.numpy()
        return float(np.linalg.norm(image * (image * truth).sum() / (image**2).sum() - truth) / np.linalg.norm(truth))

    best = length * _FACTORS[downhill(lambda k: error(length * _FACTORS[k]), range(len(_FACTORS)), len(_FACTORS) // 2)]
    return {
        "length": length,
        "δ/β": delta_beta,
        "warned": any("--phase" in warning for warning in calibrate(scan).warnings),
        "no filter": error(0.0),
        "auto": error("auto"),
        "best length": best,
        "its error": error(best),
        "ratio": error("auto") / error(best),
    }
