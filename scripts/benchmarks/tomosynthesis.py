"""The real tomosynthesis series at 128 pixels: how well each method predicts a view that it was not given."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import torch
from scipy.ndimage import binary_erosion, gaussian_filter

from lti.core.cone_beam import ConeBeam
from lti.core.scan import Scan
from lti.io.clinical import data_folder
from lti.operators.radon import Radon
from lti.pipeline.reconstruct import reconstruct
from lti.problem.binning import bin_detector
from lti.report.sheet import save_sheet

_WITHHELD = 4
_DEPTHS_MM = (-70, -25, 20, 65)


def run(binning: int = 4, methods: tuple[str, ...] = ("fbp", "tv", "auto")) -> Iterator[dict[str, Any]]:
    """Errors are those of the view's detail in the head: the series has no flat field, and a gain that varies."""
    scan, rows = bin_detector(_head_phantom(), binning), []
    given, withheld = scan.views(np.delete(np.arange(11), _WITHHELD)), scan.views(np.array([_WITHHELD]))
    side = scan.geometry.detector_count
    head = np.s_[side // 5 : -side // 8, side // 5 : -side // 3]
    for method in methods:
        result = reconstruct(given, method)
        pair = [v[:, 0].numpy() for v in (Radon(withheld.geometry, result.grid)(result.image), withheld.sinogram)]
        (predicted, measured), (a, b) = (
            [v[head] for v in pair],
            [(v - gaussian_filter(v, side / 30))[head] for v in pair],
        )
        yield {
            "method": f"{method} ({result.method})",
            "error": float(np.std(predicted - measured) / np.std(measured)),
            "error of the detail": float(np.linalg.norm(a - b) / np.linalg.norm(b)),
        }
        planes = [result.image[:, round((side - 1) / 2 - y / result.grid.pixel_size)] for y in _DEPTHS_MM]
        rows.append(
            [(f"{method}, y = {y} mm", _stretched(plane, head)) for y, plane in zip(_DEPTHS_MM, planes, strict=True)]
        )
    save_sheet([rows[0], rows[-1]], Path("docs/images/tomosynthesis.png"), 192, (0, 1), force=True)


def _head_phantom() -> Scan:
    """Each view is divided by its own air, and what lies outside the beam is left out."""
    with np.load(data_folder() / "tomosynthesis" / "head_phantom.npz") as file:
        counts, angles = file["projections"].swapaxes(0, 1).astype(np.float32), file["angles_deg"]
    is_lit = binary_erosion((counts > 0).all(1), iterations=8)[:, None]
    air = np.quantile(counts, 0.9, axis=(0, 2), keepdims=True)
    geometry = ConeBeam(angles, counts.shape[::2], 0.78125, source_origin=1000, source_detector=1500)
    return Scan(np.log(air / counts.clip(1)).astype(np.float32), geometry, weights=is_lit)


def _stretched(plane: torch.Tensor, head: Any) -> np.ndarray:
    low, high = np.quantile(plane[head].numpy(), [0.02, 0.995])
    return (plane.numpy() - low) / max(high - low, 1e-30)
