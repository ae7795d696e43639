"""A device beside the CPU, with 120 views over ±60°: milliseconds, and the relative difference of the results."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from lti.core.cone_beam import ConeBeam
from lti.core.geometry import Geometry, ParallelBeam
from lti.core.grid import Grid
from lti.core.scan import Scan
from lti.evaluation.metrics import relative_error
from lti.operators.gpu import torch_kernels
from lti.operators.gpu.selection import kernels_for
from lti.operators.radon import Radon
from lti.phantoms.ellipsoids import draw_ellipsoids, random_ellipsoids
from lti.phantoms.fixed import SHEPP_LOGAN, draw_ellipses
from lti.pipeline.reconstruct import reconstruct
from scripts.benchmarks._timing import fastest

_ANGLES = np.linspace(-60, 60, 120)
_IMAGE_SIDE, _VOLUME_SIDE = 512, 128
_METHODS = ("fbp", "tv", "cascade")


def run(device: str = "cpu") -> Iterator[dict[str, Any]]:
    side, grid = _IMAGE_SIDE, Grid((_IMAGE_SIDE,) * 2)
    yield from _rows(ParallelBeam(_ANGLES, side * 3 // 2), grid, draw_ellipses(SHEPP_LOGAN, side), device)
    side, grid = _VOLUME_SIDE, Grid((_VOLUME_SIDE,) * 3)
    cone = ConeBeam(_ANGLES, (side * 3 // 2,) * 2, 2.0, source_origin=4 * side, source_detector=8 * side)
    yield from _rows(cone, grid, draw_ellipsoids(random_ellipsoids(0.45 * side), grid), device)


def _rows(geometry: Geometry, grid: Grid, truth: np.ndarray, device: str) -> Iterator[dict[str, Any]]:
    label = {"scan": f"{geometry.kind} {'x'.join(map(str, grid.shape))}"}
    radon, plain = Radon(geometry, grid), Radon(geometry, grid, "torch")
    here, there = torch.from_numpy(truth), torch.from_numpy(truth).to(device)
    kernels = "numba" if there.is_cpu else "torch" if kernels_for(there) is torch_kernels else "triton"
    for name, pair in {"torch": plain, kernels: radon}.items():
        row = _compared(partial(_both_ways, radon, here), partial(_both_ways, pair, there), device, 5)
        yield label | {"work": "forward plus adjoint", "kernels": name} | row
    scan = Scan(radon(here), geometry, grid)
    for method in _METHODS:
        row = _compared(partial(_image, scan, method, "cpu"), partial(_image, scan, method, device), device, 1)
        yield label | {"work": method, "kernels": kernels} | row


def _both_ways(radon: Radon, image: Tensor) -> Tensor:
    return radon.adjoint(radon(image))


def _image(scan: Scan, method: str, device: str) -> Tensor:
    return reconstruct(scan, method, device=device).image


def _compared(here: Callable[[], Tensor], there: Callable[[], Tensor], device: str, repeats: int) -> dict[str, float]:
    results: dict[str, Tensor] = {}
    works = (lambda: results.update(here=here()), lambda: results.update(there=there()))
    cpu, other = fastest(*works, repeats=repeats, device=device)
    off = relative_error(results["there"].cpu(), results["here"])
    return {"CPU": 1e3 * cpu, "device": 1e3 * other, "times the CPU": cpu / other, "off the CPU": off}
