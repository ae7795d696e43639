"""How the models of earlier designs run, so that a stored one keeps its images. ``general`` needs nothing here.

A model that is not ``volumetric`` (format 1, as ``discs`` is) knows one size of image, and is followed by a refinement.
A volumetric one without a ``detail_network`` (format 2) takes more passes at each level.
"""

from dataclasses import replace

import torch
from torch import Tensor

from lti.core.grid import Grid
from lti.core.progress import listening, steps
from lti.methods.cascade.effort import Effort, has_levels
from lti.methods.cascade.materials import material_of
from lti.methods.cascade.options import CascadeOptions, Solution
from lti.methods.cascade.refine import refine
from lti.methods.cascade.stages import Stage, complete, network_view, next_stage
from lti.networks.cascade import CascadeModel
from lti.networks.mirrors import ALL_MIRRORS
from lti.networks.schedule import Schedule
from lti.operators.blur import Blur
from lti.operators.radon import Radon
from lti.problem.problem import Problem
from lti.problem.regularisation import automatic_weight

_SMOOTHING_BEFORE_SHARPENING, _SMOOTHING_WITHOUT_TEXTURE = 2.0, 3.0
"""Factors on the automatic weight. Sharpening does best from a clean image, and one material has no texture to lose."""
_SHARPENING_DATA_STEPS = 4
_DETAIL_BLUR = 0.75
"""In the network's pixels: sharpening may change only what is finer. Chosen on the walnut and the tooth at 90°."""


def by_refinement(problem: Problem, model: CascadeModel, options: CascadeOptions) -> Solution:
    """Infer the shapes at the network's size, refine them on the scan's own grid, then sharpen the detail."""
    view, material = network_view(problem, model), material_of(model.config)
    sharpens = options.sharpen and view.factor > 1 and material.has_texture
    smoothing = _SMOOTHING_BEFORE_SHARPENING if sharpens else 1 if material.has_texture else _SMOOTHING_WITHOUT_TEXTURE
    weight = problem.chosen_weight(options.weight, smoothing * automatic_weight(problem))

    stage, history = complete(view.problem, model, options.iterations)
    x = refine(problem, problem.feasible(view.to_parent(stage.image)), view.factor, weight)
    error = view.to_parent(stage.log_error).exp()
    if sharpens:
        fine = sharpen(problem, model, x, view.factor)
        x, error = fine.image, error.hypot(fine.log_error.exp())
    return Solution(x, error, weight, history)


@torch.no_grad()
def sharpen(problem: Problem, model: CascadeModel, x: Tensor, factor: float) -> Stage:
    """Four late stages on the scan's own pixels. The network sees no whole shape there, so only its detail is kept."""
    # A quarter turn loses nothing, and brings the wedge within 45° of where the network knows it.
    turns = round(problem.geometry.wedge.centre_deg / 90) % 2
    if turns:
        geometry = problem.geometry.replace(angles_deg=problem.geometry.angles_deg - 90)
        support = None if problem.support is None else problem.support.rot90(-1, (-2, -1))
        problem = replace(problem, radon=Radon(geometry, Grid((x.shape[-1], x.shape[-2]))), support=support)
    x = x.rot90(-turns, (-2, -1))
    stage = Stage(x, torch.zeros_like(x), x, model.config.stages * 5 // 8, None)
    for index in steps("sharpen", len(ALL_MIRRORS)):
        with listening(None):
            stage = next_stage(problem, model, stage, [ALL_MIRRORS[index]], _SHARPENING_DATA_STEPS)
    image = problem.feasible(stage.image)
    image = problem.feasible(image - Blur(problem.grid.shape, _DETAIL_BLUR * factor)(image - x))
    image, log_error = (part.rot90(turns, (-2, -1)) for part in (image, stage.log_error))
    return stage._replace(image=image, log_error=log_error)


def effort_of_one_network(model: CascadeModel, fast: bool, problem: Problem) -> Effort:
    """Mirror images pay only where the coarsest level is also the last."""
    config = model.config
    if fast:
        return Effort(min(config.stages, Schedule.stages), 2, 1, 6, False)
    mirrors = not (problem.geometry.couples_rows or has_levels(problem, model))
    data_steps = config.detail_data_steps or config.data_steps
    return Effort(config.stages, config.detail_stages, config.detail_stages, data_steps, mirrors)
