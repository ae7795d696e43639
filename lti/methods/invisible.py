"""Learning the Invisible (Bubba et al.), as in §5.2 of the thesis."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from lti.core.grid import Grid
from lti.core.options import ModelOptions, option
from lti.core.reconstruction import Reconstruction
from lti.core.scan import Scan
from lti.methods import shearlet, tv
from lti.methods.cascade.context import side_of
from lti.methods.cascade.effort import effort_of, has_levels
from lti.methods.cascade.pyramid import climb
from lti.methods.cascade.stages import starting_image
from lti.networks.cascade import brightness
from lti.networks.selection import model_for
from lti.operators.blur import Blur
from lti.operators.frames import visible_subbands
from lti.problem.conditions import scan_conditions
from lti.problem.planes import as_slices
from lti.problem.problem import Problem
from lti.problem.regularisation import subband_weights
from lti.problem.result import finished, visible_part
from lti.problem.scales import coarse_start, starts_coarse
from lti.problem.subsets import Subsets

_CORRECTION_BLUR = 0.4
"""In the network's pixels."""


@dataclass(frozen=True)
class LtiOptions(ModelOptions):
    weight: float | None = option(None, "the first step's weight, as in shearlet, before the learned factors")
    iterations: int | None = option(None, "the number of unrolled ADMM steps, by default as in training")
    inpaint: bool = option(True, "false returns the first step f* alone")


def learn_the_invisible(scan: Scan, grid: Grid, options: LtiOptions) -> Reconstruction:
    """Learning the Invisible: f = SHᵀ(visible(SH f*) + invisible(PhantomNet(SH f*))), f* by unrolled ADMM."""
    problem = Problem.of(scan, grid)
    model, name = model_for("lti", options.model, "lti", problem.data)
    weight = problem.chosen_weight(options.weight, _base_weight(problem))
    strength = float(weight.mean() / _base_weight(problem).mean())
    count = options.iterations or model.config.steps
    effort = effort_of(model, False, problem)

    @torch.no_grad()
    def first_step(each: Problem) -> Tensor:
        if starts_coarse(each) and model.config.start == "data":
            start = coarse_start(each, lambda half, _: first_step(half), 0)
        elif starts_coarse(each):
            start = tv.minimise_tv(each, tv.automatic_weight(each))[0]
        else:
            start = starting_image(
                each, model.config, effort.start_length, Subsets(each) if effort.has_subsets else None
            )
        return recover_visible(each, model, start, strength, count)

    first = first_step(problem)
    completed, error, _ = climb(problem, model, effort, 0, lambda each: first if each is problem else first_step(each))
    if has_levels(problem, model) and not effort.last_stages:
        # Without a network for detail, all that is finer than PhantomNet's pixels stays as the first step found it.
        width = _CORRECTION_BLUR * side_of(problem) / model.schedule.resolution
        completed = first + Blur(problem.grid.shape, width)(completed - first)
    x = recombined(problem, model, first, completed) if options.inpaint else first
    visible = visible_part(problem, first if model.config.keep_visible else x)
    chosen = {"model": name, "weight": problem.physical_weight(weight), "iterations": count}
    return finished("lti", problem, x, options, (), chosen, visible=visible, uncertainty=error)


def recombined(problem: Problem, model: Any, first: Tensor, completed: Tensor) -> Tensor:
    """The visible coefficients of the one, and the invisible coefficients of the other."""
    return completed + visible_part(problem, first - completed) if model.config.keep_visible else completed


def recover_visible(
    problem: Problem, model: Any, start: Tensor, strength: float = 1.0, count: int | None = None
) -> Tensor:
    """The first step, f*."""
    frame = shearlet.sparsifying_frame(problem.grid.shape)
    solver = shearlet.admm(problem, frame, strength * _base_weight(problem), subband_weights(frame, 6.0))
    visible = visible_subbands(frame, problem.geometry.wedge)
    # The slices of a 3D problem share their rays, and so their step sizes.
    peak = brightness(start.reshape(len(problem.noise), -1, start.shape[-1]))
    return model.admm(solver, start, visible, scan_conditions(as_slices(problem), peak), count)


def _base_weight(problem: Problem) -> Tensor:
    """The learned thresholds are factors on this, so it must not change."""
    return 5 * tv.automatic_weight(problem)
