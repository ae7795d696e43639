"""The whole command on larger and larger scans: tv on stacks of 128², and auto on one slice of 2048² (120 views)."""

import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from lti.core.geometry import ParallelBeam
from lti.evaluation.benchmarks._timing import command_cost
from lti.phantoms.fixed import SHEPP_LOGAN, project_ellipses


def run() -> Iterator[dict[str, Any]]:
    with tempfile.TemporaryDirectory() as folder:
        scan, output = Path(folder) / "scan.npy", Path(folder) / "out.zarr"
        for slices, size, method in ((16, 128, "tv"), (160, 128, "tv"), (1, 2048, "auto")):
            clean = project_ellipses(SHEPP_LOGAN, ParallelBeam(np.linspace(-60, 60, 120), size), size / 2)
            np.save(scan, np.random.default_rng(0).normal(clean, 0.005 * clean.max(), (slices, 120, size)).astype("f4"))
            seconds, megabytes = command_cost(
                "reconstruct", scan, "--angles", "-60:60", "--method", method, "-o", output
            )
            yield {"slices": slices, "size": size, "method": method, "seconds": seconds, "peak MB": round(megabytes)}
