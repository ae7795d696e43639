"""Who runs in the benchmark against the field, and what is tuned for each."""

import time
from importlib import import_module
from typing import Any, NamedTuple

import numpy as np

from lti.core.geometry import ParallelBeam
from lti.core.grid import Grid
from lti.core.scan import Scan
from lti.methods.tv import automatic_weight
from lti.pipeline.reconstruct import reconstruct
from lti.problem.problem import Problem
from scripts.benchmarks._timing import peak_megabytes
from scripts.benchmarks.peers import Attempt, Attempts


class Contender(NamedTuple):
    name: str
    function: str
    """``module:name``, imported only in the process that runs it, so that each pays for its own memory."""
    settings: tuple[Any, ...] = (None,)
    """In order. Tuning walks downhill from the middle one."""
    has_fan: bool = True

    def attempts(self, scan: Scan, side: int, setting: Any) -> Attempts:
        module, name = self.function.split(":")
        return getattr(import_module(module), name)(scan, side, setting)


_PEERS = "scripts.benchmarks.peers"
AUTO = Contender("lti auto", f"{__name__}:auto")
FAST_AUTO = Contender("lti auto, fast=true", f"{__name__}:fast_auto")
TV = Contender("lti tv", f"{__name__}:tv", tuple(1.6**step for step in range(-6, 7)))
LONGER_TV = Contender("lti tv", f"{__name__}:longer_tv")
DEEPINVERSE = Contender("DeepInverse TV", f"{_PEERS}.deepinverse:tv")
OTHERS = (
    Contender("ASTRA FBP", f"{_PEERS}.astra:fbp", ("ram-lak", "shepp-logan", "cosine", "hann", "parzen"), False),
    Contender("ASTRA SIRT", f"{_PEERS}.astra:sirt", (1.0, 1.5, 1.9, 1.99)),
    Contender("scikit-image FBP", f"{_PEERS}.scikit:fbp", ("ramp", "shepp-logan", "cosine", "hann"), False),
    Contender("scikit-image SART", f"{_PEERS}.scikit:sart", (0.04, 0.08, 0.15, 0.3, 0.6, 1.0), False),
    Contender("svmbir", f"{_PEERS}.svmbir:mbir", tuple(range(-5, 5))),
)
CONE_PEERS = (
    Contender("RTK SART", f"{_PEERS}.rtk:sart", (0.6, 1.0, 1.4, 1.8, 1.95)),
    Contender("RTK SART with TV", f"{_PEERS}.rtk:tv", (1e-4, 2e-4, 4e-4, 8e-4, 1.6e-3, 3.2e-3, 6.4e-3)),
    Contender("mbirjax", f"{_PEERS}.mbirjax:mbir", tuple(range(-5, 4))),
)


def auto(scan: Scan, side: int, model: str | None) -> Attempts:
    grid = Grid((side, side)) if scan.geometry.ndim == 2 else None
    yield Attempt(None, reconstruct(scan, "auto", grid, model=model).image.numpy())


def fast_auto(scan: Scan, _side: int, _setting: None) -> Attempts:
    yield Attempt(None, reconstruct(scan, fast=True).image.numpy())


def tv(scan: Scan, side: int, factor: float, iterations: int | None = None) -> Attempts:
    weight, grid = factor * automatic_tv_weight(scan, side), Grid((side, side))
    yield Attempt(iterations, reconstruct(scan, "tv", grid, weight=weight, iterations=iterations).image.numpy())


def longer_tv(scan: Scan, side: int, factor: float) -> Attempts:
    return tv(scan, side, factor, 600)


def automatic_tv_weight(scan: Scan, side: int) -> float:
    problem = Problem.of(Scan(scan.sinogram[None], scan.geometry), Grid((side, side)))
    return problem.physical_weight(automatic_weight(problem))


def timed(
    contender: Contender, scans: list[Scan], side: int, settings: list[Any]
) -> tuple[list[list[tuple[Attempt, float]]], float]:
    """Each scan's attempts with their seconds, and the megabytes that a small scan took first, loading the kernels."""

    def attempts(scan: Scan, setting: Any) -> list[tuple[Attempt, float]]:
        began = time.perf_counter()
        return [(attempt, time.perf_counter() - began) for attempt in contender.attempts(scan, side, setting)]

    shadow = np.sqrt((1 - np.linspace(-2, 2, 46) ** 2).clip(0), dtype=np.float32)
    next(contender.attempts(Scan(np.tile(shadow, (12, 1)), ParallelBeam(np.arange(12) * 10.0, 46)), 32, settings[0]))
    at_rest = peak_megabytes()
    return list(map(attempts, scans, settings)), at_rest
