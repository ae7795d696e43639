"""3D PSNR in dB on the engine of R²-Gaussian's benchmark: 256³, from few cone-beam views all round.

As in that paper (Zha et al., 2024), the scan is projected from the reconstruction's own grid. The noise is not their
draw. Pictures go to runs/published.png.
"""

import time
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch
from scipy.ndimage import zoom
from torch import Tensor

from lti.core.cone_beam import ConeBeam
from lti.core.grid import Grid
from lti.core.scan import Scan
from lti.io.clinical import data_folder
from lti.operators.radon import Radon
from lti.pipeline.reconstruct import reconstruct
from lti.report.sheet import save_sheet

_PUBLISHED_DB = {25: (34.64, 34.69), 50: (39.00, 36.90), 75: (40.23, 38.23)}
"""By the number of views: R²-Gaussian and SAX-NeRF, from the former's repository."""
_PHOTONS = 1e5
_READ_NOISE = 10


def run(views: Sequence[int] = (25, 50), model: Any = None, device: str = "cpu") -> Iterator[dict[str, Any]]:
    with np.load(data_folder() / "published" / "engine.npz") as file:
        truth = torch.from_numpy(zoom(file["volume"] / np.float32(255), (2, 1, 1)).clip(0, 1))
    volumes = {"truth": truth}
    for count in views:
        scan, began = published_scan(truth, count), time.perf_counter()
        image = volumes[f"{count} views"] = reconstruct(scan, model=model, device=device).image
        scores = {"auto": float(-10 * (image - truth).square().mean().log10()), "seconds": time.perf_counter() - began}
        yield {"views": count, **scores, **dict(zip(("R²-Gaussian", "SAX-NeRF"), _PUBLISHED_DB[count], strict=True))}
    cuts = [[(name, each.select(axis, len(each) // 2).numpy()) for name, each in volumes.items()] for axis in (0, 1)]
    Path("runs").mkdir(exist_ok=True)
    save_sheet(cuts, Path("runs/published.png"), 384, (0, 1), force=True)


def published_scan(truth: Tensor, views: int) -> Scan:
    """The cube has a side of 2, and the detector one of 4, with twice as many pixels across."""
    side, rng = len(truth), np.random.default_rng(views)
    angles = np.linspace(0, 360, views, endpoint=False)
    geometry = ConeBeam(angles, (2 * side, 2 * side), 2 / side, source_origin=5, source_detector=7)
    grid = Grid(tuple(truth.shape), 2 / side)
    clean = Radon(geometry, grid)(truth).numpy()
    counts = rng.poisson(_PHOTONS * np.exp(-clean / clean.max())) + rng.normal(0, _READ_NOISE, clean.shape)
    return Scan((-clean.max() * np.log(counts / _PHOTONS)).clip(0).astype(np.float32), geometry, grid)
