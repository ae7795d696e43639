"""The beam hardening of one scan of a single material, which differs a little from day to day."""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d, interpolate

from lti.core.progress import listening
from lti.methods.problem import Problem
from lti.methods.stages import first_stage, material_level, next_stage
from lti.networks.cascade import CascadeModel
from lti.solvers.base import inner, ratio

_BENDS = np.linspace(-0.2, 0.15, 8)
"""From data that needed no correction at all to data that need half as much again."""
_STAGES = 5


def bent(data: Tensor, bend: Tensor | float) -> Tensor:
    """Lengthen the longest paths by about ``bend``, and keep the data's norm."""
    changed = data * (1 + bend * (data / data.max()) ** 2)
    return changed * ratio(inner(data, data), inner(changed, changed)).sqrt()


@torch.no_grad()
def best_bend(problem: Problem, model: CascadeModel) -> float:
    """The bend under which an image of material and air alone fits the strongest slice best."""
    strongest = [int(problem.data.flatten(1).norm(dim=1).argmax())] * len(_BENDS)
    data = bent(problem.data[strongest], torch.from_numpy(_BENDS).to(problem.data)[:, None, None])
    trials = replace(problem, data=data, noise=problem.noise[strongest], attenuation=problem.attenuation[strongest])
    with listening(None):
        stage = first_stage(trials, model)
        for _ in range(_STAGES):
            stage = next_stage(trials, model, stage)
    finer = interpolate(stage.image[None], scale_factor=4, mode="bicubic")
    paths = trials.radon(avg_pool2d((finer > material_level(stage.image) / 2).to(data), 4)[0])
    misfits = (paths * ratio(inner(paths, data), inner(paths, paths)) - data).var((-2, -1)).cpu().numpy()
    around = np.clip(misfits.argmin(), 1, len(_BENDS) - 2) + np.array([-1, 0, 1])
    curvature, slope, _ = np.polyfit(_BENDS[around], misfits[around], 2)
    return float(
        np.clip(-slope / (2 * curvature), _BENDS[0], _BENDS[-1]) if curvature > 0 else _BENDS[misfits.argmin()]
    )
