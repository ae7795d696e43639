"""Tiles against the whole, at sizes that fit both: Ketton rock as a cylinder, a plate and a sheet under a short sweep.

The noise is 0.5%, and tiles are forced by --memory 1.5. The region is 48 voxels across, or as deep as the volume is.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from lti.core.cone_beam import ConeBeam
from lti.core.grid import Grid
from lti.core.scan import Scan
from lti.core.vector_geometry import VectorGeometry
from lti.evaluation.metrics import relative_error
from lti.evaluation.volumes import material_of, scan_material
from lti.io.training_volumes import public_volume
from lti.pipeline.reconstruct import reconstruct
from lti.report.sheet import save_sheet

_STRETCH = 3


def run(kinds: Sequence[str] = ("cone", "plate", "sweep"), method: str = "cascade") -> Iterator[dict[str, Any]]:
    pictures = []
    for kind in kinds:
        scan, truth, options = simulated(kind)
        box = [(max(0, side // 3 - 24), min(side, side // 3 + 24)) for side in truth.shape]
        whole, tiles, part = (
            reconstruct(scan, method, **options, **more).image for more in ({}, {"memory": 1.5}, {"region": box})
        )
        errors = [relative_error(image, truth) for image in (whole, tiles)]
        row = {"scan": kind, "whole": errors[0], "tiles": errors[1], "ratio": errors[1] / errors[0]}
        yield row | {"region off the whole": relative_error(part, whole[*(slice(*ends) for ends in box)])}
        shown = {"truth": truth, "whole": whole, "tiles": tiles, "difference times 8": 8 * (tiles - whole).abs()}
        pictures.append([(label, volume[len(volume) // 2].numpy()) for label, volume in shown.items()])
    Path("runs").mkdir(exist_ok=True)
    save_sheet(pictures, Path("runs/tiles.png"), 360)


def simulated(kind: str) -> tuple[Scan, Tensor, dict[str, Any]]:
    """The scan, its truth, and what the user would say of it."""
    geometry, shape, thickness = {
        "cone": (
            ConeBeam(np.linspace(-50, 50, 40), (88, 224), 2, source_origin=280, source_detector=560),
            (56, 224, 224),
            None,
        ),
        "plate": (VectorGeometry.laminography(np.arange(0, 360, 9), (128, 224), tilt_deg=35), (24, 224, 224), 24),
        "sweep": (
            VectorGeometry.tomosynthesis(
                np.linspace(-24, 24, 25), (256, 320), source_origin=1500, source_detector=1530
            ),
            (16 * _STRETCH, 240, 300),
            16 * _STRETCH,
        ),
    }[kind]
    material, rng = material_of(torch.from_numpy(public_volume("ketton"))), np.random.default_rng(0)
    truth, scan, *_ = scan_material(material, geometry, Grid(shape), thickness, 0.005, rng)  # type: ignore[arg-type]
    if kind == "sweep":
        truth = truth.unflatten(0, (-1, _STRETCH)).mean(1)
        scan = replace(scan, grid=Grid(tuple(truth.shape), 1.0, _STRETCH))
    return scan, truth, {} if thickness is None else {"thickness": thickness}
