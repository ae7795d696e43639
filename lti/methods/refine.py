"""Brings a network's image to the scan's own grid, and adds the detail that is finer than the network's pixels."""

from dataclasses import replace

import torch
from torch import Tensor

from lti.core.grid import Grid
from lti.core.progress import listening, steps
from lti.methods.models import ALL_MIRRORS
from lti.methods.problem import Problem
from lti.methods.stages import Stage, next_stage
from lti.methods.tv import tv_solver
from lti.networks.cascade import CascadeModel, brightness
from lti.operators.blur import Blur
from lti.operators.radon import Radon
from lti.solvers.pdhg import SquaredError

_SPARE = 0.1
_BLUR = 0.6
_DOUBT = 0.03
"""The network's error in one of its pixels, as a share of the image's brightness."""
_ITERATIONS = 35
_SHARPENING_DATA_STEPS = 4
_DETAIL_BLUR = 0.75


def refine(problem: Problem, prior: Tensor, factor: float, weight: Tensor) -> Tensor:
    """Minimises ½‖Ax − y‖² + weight·TV(x) + μ/2·‖B(x − prior)‖², where B blurs to pixels ``factor`` times as large."""
    solver = tv_solver(problem, weight, _SPARE, for_detail=factor > 1)
    smooth = Blur(problem.grid.shape, _BLUR * factor)
    pull = float((problem.misfit / (_DOUBT * factor * brightness(prior))).min() ** 2)
    solver.terms.append(SquaredError(smooth, smooth(prior), _SPARE / solver.tau, weight=pull))
    return solver.run(solver.start(prior), _ITERATIONS, label="refine").x


@torch.no_grad()
def sharpen(problem: Problem, model: CascadeModel, x: Tensor, factor: float) -> Stage:
    """Four late stages on the scan's own pixels. The network sees no whole shape there, so only its detail is kept."""
    # A quarter turn loses nothing, and brings the wedge within 45° of where the network knows it.
    turns = round(problem.geometry.wedge.centre_deg / 90) % 2
    if turns:
        geometry = problem.geometry.replace(angles_deg=problem.geometry.angles_deg - 90)
        problem = replace(problem, radon=Radon(geometry, Grid((x.shape[-1], x.shape[-2]))))
    x = x.rot90(-turns, (-2, -1))
    stage = Stage(x, torch.zeros_like(x), x, model.config.stages * 5 // 8, None)
    for index in steps("sharpen", len(ALL_MIRRORS)):
        with listening(None):
            stage = next_stage(problem, model, stage, [ALL_MIRRORS[index]], _SHARPENING_DATA_STEPS)
    image = problem.feasible(stage.image)
    image = problem.feasible(image - Blur(problem.grid.shape, _DETAIL_BLUR * factor)(image - x))
    image, log_error = (part.rot90(turns, (-2, -1)) for part in (image, stage.log_error))
    return stage._replace(image=image, log_error=log_error)
