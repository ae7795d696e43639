"""Relative errors on CAD parts that no model was trained on: 96 voxels across, in a cone beam, with views 1.5° apart.

Each part lies flat, slightly tilted. It is projected from a grid twice as fine, with 0.5% noise. TV has the weight that
is best for that very scan. Pictures go to runs/parts.png.
"""

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import meshio
import numpy as np
import torch
from scipy.spatial.transform import Rotation

from lti.core.cone_beam import ConeBeam
from lti.core.grid import Grid
from lti.core.scan import Scan
from lti.evaluation.datasets import Case
from lti.evaluation.metrics import relative_error, trust_scores
from lti.evaluation.tuning import best_factor
from lti.io.clinical import data_folder
from lti.phantoms.simulate import OVERSAMPLING, measure_volume
from lti.pipeline.reconstruct import reconstruct
from lti.report.sheet import save_sheet
from scripts.benchmarks.simulators.surfaces import filled

_SIDE = 96
_NOISE = 0.005
_POSE = Rotation.from_euler("xy", (20, 3), degrees=True)


def run(arcs: Sequence[int] = (60, 90), model: Any = None) -> Iterator[dict[str, Any]]:
    pictures = []
    for path in sorted((data_folder() / "parts").glob("*.stl")):
        cases = [part_case(path, arc) for arc in arcs]
        volumes = {path.stem: cases[0].truth}
        for arc, case in zip(arcs, cases, strict=True):
            result, classical = reconstruct(case.scan, model=model), _best_tv(case)
            errors = {"tv": relative_error(classical, case.truth), "auto": relative_error(result.image, case.truth)}
            covered = trust_scores(result, case.truth, case.noise or 1)["in_90%_interval"]
            yield {"part": path.stem, "arc": arc, **errors, "in_90%_interval": covered}
            volumes |= {f"tv, {arc}°": classical, f"auto, {arc}°": result.image}
        fullest = int(cases[0].truth.sum((1, 2)).argmax())
        pictures.append([(name, volume[fullest].numpy()) for name, volume in volumes.items()])
    Path("runs").mkdir(exist_ok=True)
    save_sheet(pictures, Path("runs/parts.png"), 2 * _SIDE, (0, 1.2), force=True)


def part_case(path: Path, arc: int) -> Case:
    with np.errstate(over="ignore"):  # In meshio's test of whether the file is binary.
        mesh = meshio.read(path)
    points = _POSE.apply(mesh.points[:, np.argsort(np.ptp(mesh.points, axis=0))])
    points -= (points.min(0) + points.max(0)) / 2
    points *= 0.46 * _SIDE / np.hypot(*points[:, 1:].T).max()
    grid = Grid((2 * int(points[:, 0].max()) + 6, _SIDE, _SIDE))
    fine_shape = grid.refined(OVERSAMPLING).shape
    fine = filled((OVERSAMPLING * points + (np.array(fine_shape) - 1) / 2)[mesh.cells_dict["triangle"]], fine_shape)
    angles, detector = np.arange(-arc / 2, arc / 2 + 1, 1.5), (grid.shape[0] * 5 // 4, _SIDE)
    geometry = ConeBeam(angles, detector, 2, source_origin=4 * _SIDE, source_detector=8 * _SIDE)
    truth, clean = measure_volume(torch.from_numpy(fine), geometry, grid)
    deviation = _NOISE * float(clean.max())
    noise = torch.from_numpy(np.random.default_rng(arc).standard_normal(clean.shape, np.float32))
    return Case(Scan(clean + deviation * noise, geometry, grid), truth, noise=deviation)


def _best_tv(case: Case) -> torch.Tensor:
    automatic, images = reconstruct(case.scan, "tv", iterations=1).settings["weight"], {}

    def solved(factor: float) -> list[torch.Tensor]:
        images[factor] = reconstruct(case.scan, "tv", weight=factor * automatic, iterations=300).image
        return [images[factor]]

    return images[best_factor(solved, [case])]
