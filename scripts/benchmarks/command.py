"""Seconds a slice through the whole command, start-up included, beside ASTRA: volumes of 512², 120 views over 120°."""

import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import torch

from lti.core.geometry import ParallelBeam
from lti.core.grid import Grid
from lti.core.scan import Scan
from lti.evaluation.metrics import relative_error
from lti.phantoms.simulate import measure
from lti.phantoms.solids import ellipsoids
from lti.phantoms.space import lattice
from scripts.benchmarks._timing import command_cost, fastest
from scripts.benchmarks.peers import astra

_SIDE, _SLICES, _FBP_REPEATS = 512, 64, 8


def run() -> Iterator[dict[str, Any]]:
    truth, scan = _volume()
    middle = Scan(scan.sinogram[_SLICES // 2], scan.geometry)
    (peer_fbp,) = fastest(lambda: next(astra.fbp(middle, _SIDE, "ram-lak")))
    began = time.perf_counter()
    next(attempt for attempt in astra.sirt(middle, _SIDE, 1.9) if attempt.budget == 100)
    peer_sirt = time.perf_counter() - began
    volume = list(range(_SLICES))
    runs: tuple[tuple[str, list[str], list[int], str, float], ...] = (
        ("fbp", ["--method", "fbp"], volume * _FBP_REPEATS, "FBP", peer_fbp),
        ("auto", [], volume, "SIRT, 100 iterations", peer_sirt),
        ("auto, fast", ["--set", "fast=true"], volume, "SIRT, 100 iterations", peer_sirt),
        ("auto", [], [_SLICES // 2], "SIRT, 100 iterations", peer_sirt),
    )
    with tempfile.TemporaryDirectory() as folder:
        path, output = Path(folder) / "scan.npy", Path(folder) / "out.npy"
        for name, flags, slices, peer, peer_seconds in runs:
            np.save(path, scan.sinogram[slices].squeeze(0).numpy())
            seconds, megabytes = command_cost("reconstruct", path, "--angles", "-60:60", "-o", output, *flags)
            a_slice = seconds / len(slices)
            images = np.load(output, "r").reshape(-1, _SIDE, _SIDE)[:_SLICES].copy()
            yield {
                "method": name,
                "slices": len(slices),
                "error": relative_error(torch.from_numpy(images), truth[slices[:_SLICES]]),
                "seconds": a_slice,
                "peak MB": round(megabytes),
                "ASTRA": peer,
                "its seconds": peer_seconds,
                "times as fast": peer_seconds / a_slice,
            }


def _volume() -> tuple[torch.Tensor, Scan]:
    points, rng = lattice((_SLICES, 2 * _SIDE, 2 * _SIDE), 0.5, 1.0), np.random.default_rng(0)
    fine = (0.2 + ellipsoids(rng, points)) * (points[0, ..., :2].norm(dim=-1) < 0.48 * _SIDE)
    return measure(fine, ParallelBeam(np.linspace(-60, 60, 120), _SIDE), Grid((_SIDE, _SIDE)), 0.005, rng)
