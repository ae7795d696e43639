"""The projector beside ASTRA's CPU projector: 512², 120 views, 725 bins, forward plus adjoint, ms a slice."""

from collections.abc import Iterator
from functools import cache
from typing import Any

import numpy as np
import torch
from torch import Tensor

from lti.core.geometry import FanBeam, Geometry, ParallelBeam
from lti.core.grid import Grid
from lti.evaluation.metrics import relative_error
from lti.operators.radon import Radon
from lti.phantoms.fixed import SHEPP_LOGAN, draw_ellipses, project_ellipses
from scripts.benchmarks._timing import fastest
from scripts.benchmarks.peers.astra import AstraProjector


def run(device: str = "cpu") -> Iterator[dict[str, Any]]:
    angles = np.linspace(-60, 60, 120)
    yield _row(ParallelBeam(angles, 725), device)
    yield _row(FanBeam(angles, 725, 1.5, source_origin=1000, source_detector=1500), device)


def _row(geometry: Geometry, device: str) -> dict[str, Any]:
    grid, image = Grid((512, 512)), torch.from_numpy(draw_ellipses(SHEPP_LOGAN, 512))
    radon, batch = Radon(geometry, grid), image.repeat(16, 1, 1).to(device)
    with AstraProjector(geometry, grid) as peer:
        works = (lambda: radon.adjoint(radon(batch[0])), lambda: radon.adjoint(radon(batch)))
        astra, single, batched = fastest(
            lambda: peer.adjoint(peer.forward(image.numpy())), *works, repeats=7, device=device
        )
        theirs = torch.from_numpy(peer.forward(image.numpy()))
    ours = radon(batch[0]).cpu()
    return {
        "beam": geometry.kind,
        "ASTRA": 1e3 * astra,
        "one slice": 1e3 * single,
        "times ASTRA": astra / single,
        "batch of 16": 1e3 * batched / 16,
        "times ASTRA, batched": 16 * astra / batched,
        "share of the limit": _operations(radon, image) / single / _peak_rate(device),
        "share of the limit, batched": 16 * _operations(radon, image) / batched / _peak_rate(device),
        "off ASTRA": relative_error(ours, theirs),
        "off exact": relative_error(ours, torch.from_numpy(project_ellipses(SHEPP_LOGAN, geometry, 256))),
    }


def _operations(radon: Radon, image: Tensor) -> float:
    """In each direction a ray does two multiplications and two additions in each row that it crosses."""
    angles, _ = radon.geometry.lines()
    rows_per_length = np.maximum(np.abs(np.cos(angles)), np.abs(np.sin(angles)))
    return 8 * float((radon(torch.ones_like(image)).numpy() * rows_per_length).sum())


@cache
def _peak_rate(device: str) -> float:
    """The arithmetic limit, taken as the float32 operations a second of a large matrix product."""
    matrix = torch.rand(2048, 2048, device=device)
    return 2 * len(matrix) ** 3 / fastest(lambda: matrix @ matrix, device=device)[0]
