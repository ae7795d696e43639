"""auto over tuned 3D TV, on real volumes that no model was trained on: 16 slices of 128², ±60° by 2°."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import interpolate

from lti.core.geometry import ParallelBeam
from lti.core.grid import Grid
from lti.evaluation.datasets import Case
from lti.evaluation.metrics import relative_error, trust_scores
from lti.evaluation.tuning import best_factor
from lti.io.training_volumes import TEST_VOLUMES, UNSEEN_VOLUMES, public_volume
from lti.phantoms.simulate import OVERSAMPLING, measure
from lti.pipeline.reconstruct import reconstruct

_TUNING_SLICES, _SCORED_SLICES = range(20, 28), range(110, 126)


def run(model: Any = None) -> Iterator[dict[str, Any]]:
    for name in (*UNSEEN_VOLUMES, *TEST_VOLUMES):
        for noise in (0.005, 0.03):
            case = block_case(name, _SCORED_SLICES, noise)
            classical = relative_error(tuned_tv(case, block_case(name, _TUNING_SLICES, noise)), case.truth)
            linked, alone = reconstruct(case.scan, model=model), reconstruct(case.scan, model=model, linked=False)
            yield {
                "volume": name,
                "noise": noise,
                "3D TV": classical,
                "auto over it": relative_error(linked.image, case.truth) / classical,
                "slices alone": relative_error(alone.image, case.truth) / classical,
                **(trust_scores(linked, case.truth, case.noise or 1) if linked.uncertainty is not None else {}),
            }


def block_case(name: str, slices: range, noise: float, size: int = 128, arc: int = 120) -> Case:
    """The middle of those slices, voxel for pixel, cut to a cylinder. Views are 2° apart."""
    volume, grid = torch.from_numpy(public_volume(name)[slices.start : slices.stop]), Grid((size, size))
    top, left = ((side - size) // 2 for side in volume.shape[1:])
    part = volume[None, :, top : top + size, left : left + size]
    inside = np.hypot(*grid.refined(OVERSAMPLING).coordinates()) < size / 2 - 1
    fine = interpolate(part, scale_factor=OVERSAMPLING, mode="bicubic")[0].clamp_min(0) * torch.from_numpy(inside)
    geometry = ParallelBeam(np.linspace(-arc / 2, arc / 2, arc // 2 + 1), size)
    truth, scan = measure(fine, geometry, grid, noise, np.random.default_rng(slices.start))
    return Case(scan, truth, noise=noise * float(scan.sinogram.amax((-2, -1)).mean()))


def tuned_tv(case: Case, validation: Case) -> Tensor:
    """With the weight that is best on other slices of the same volume."""
    automatic = reconstruct(validation.scan, "tv", volume=True, iterations=1).settings["weight"]

    def solved(chosen: Case, factor: float, iterations: int) -> Tensor:
        return reconstruct(chosen.scan, "tv", volume=True, weight=factor * automatic, iterations=iterations).image

    return solved(case, best_factor(lambda factor: [solved(validation, factor, 400)], [validation]), 800)
