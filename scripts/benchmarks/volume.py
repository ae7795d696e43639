"""auto through the whole command at ten times the slices, and on one slice of 2048². Scans have 60 views over 120°."""

import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import torch

from lti.core.cone_beam import ConeBeam
from lti.core.geometry import Geometry, ParallelBeam
from lti.core.grid import Grid
from lti.core.scan import Scan
from lti.io.hdf5 import save_scan
from lti.operators.radon import Radon
from lti.phantoms.solids import pores
from lti.phantoms.space import lattice
from scripts.benchmarks._timing import command_cost

_ANGLES, _SIDE = np.linspace(-60, 60, 60), 128


def run() -> Iterator[dict[str, Any]]:
    for beam in ("parallel", "cone"):
        few, many = (_cost(rod(beam, slices, _SIDE)) for slices in (40, 400))
        yield {"beam": beam, "shape": "40 of 128²", **few}
        yield {"beam": beam, "shape": "400 of 128²", **many, **{f"{key}, times": many[key] / few[key] for key in few}}
    yield {"beam": "parallel", "shape": "1 of 2048²", **_cost(rod("parallel", 1, 2048))}


def rod(beam: str, slices: int, side: int) -> Scan:
    """Of rock. Only its cost is measured, so the scan may come from the projector that inverts it."""
    rng, points = np.random.default_rng(0), lattice((slices, side, side))
    volume = pores(rng, points * _SIDE / side) * (points[0, ..., :2].norm(dim=-1) < 0.45 * side)
    geometry: Geometry = ParallelBeam(_ANGLES, side)
    if beam == "cone":
        geometry = ConeBeam(_ANGLES, (slices, side), 1.5, source_origin=12 * side, source_detector=18 * side)
    clean = Radon(geometry, Grid(volume.shape[-geometry.ndim :]))(volume)
    return Scan(clean + 0.005 * clean.max() * torch.from_numpy(rng.standard_normal(clean.shape, np.float32)), geometry)


def _cost(scan: Scan) -> dict[str, float]:
    with tempfile.TemporaryDirectory() as folder:
        save_scan(scan, path := Path(folder) / "scan.h5")
        seconds, megabytes = command_cost("reconstruct", path, "-o", Path(folder) / "out.zarr")
    return {"seconds": seconds, "peak MB": round(megabytes)}
