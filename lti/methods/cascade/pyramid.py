"""A volumetric model's way up to a large image: whole shapes at its own size, then detail at each finer level."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from lti.core.progress import listening, steps
from lti.methods.cascade.context import side_of
from lti.methods.cascade.effort import Effort
from lti.methods.cascade.refine import refine
from lti.methods.cascade.stages import complete, first_detail_stage, in_turn, next_stage
from lti.networks.cascade import CascadeModel
from lti.networks.mirrors import ALL_MIRRORS
from lti.problem.problem import Problem
from lti.problem.regularisation import automatic_weight
from lti.problem.scales import Rescaled, level_count, rescaled, upright_turn
from lti.problem.subsets import Subsets


def levels_below(upright: Rescaled, model: CascadeModel) -> list[Rescaled]:
    """From the coarsest up, each about half the size of its parent. The last one's parent is ``upright.problem``.

    Sizes go by the image before it was turned: the empty corners that turning adds hold no shape.
    """
    factor = side_of(upright.parent) / model.schedule.resolution
    count = level_count(factor)
    levels: list[Rescaled] = []
    for _ in range(count):
        levels.insert(0, rescaled(levels[0].problem if levels else upright.problem, factor ** (1 / count)))
    return levels


def climb(
    problem: Problem,
    model: CascadeModel,
    effort: Effort,
    smoothing: float,
    start: Callable[[Problem], Tensor | None] = lambda _: None,
) -> tuple[Tensor, Tensor, list[float]]:
    """The image, its expected error, and the history of the coarsest level.

    That level ends with a refinement, at ``smoothing`` times TV's automatic weight. It makes the image fit the data
    where a real scan differs from any simulated one. Under a narrow arc the last level does too. ``start`` may give
    the image that the coarsest level begins with.
    """
    upright = rescaled(problem, 1, upright_turn(problem))
    levels = levels_below(upright, model)
    coarsest = levels[0].problem if levels else upright.problem
    mirrors, share = ALL_MIRRORS if effort.averages_mirrors else None, model.schedule.refinement_share
    subsets = Subsets(coarsest) if effort.has_subsets else None
    lengths = effort.averaged_stages, effort.start_length, effort.data_steps
    stage, history = complete(coarsest, model, effort.stages, mirrors, *lengths, subsets, start(coarsest))
    image, log_error = coarsest.feasible(stage.image), stage.log_error
    image = _refined(coarsest, image, smoothing, share) if levels else image
    doubt = log_error + math.log(model.schedule.coarse_doubt or 1)
    for level in levels:
        count = effort.last_stages if level is levels[-1] else effort.detail_stages
        doubt = level.to_parent(log_error if model.learns_intervals else doubt)
        image, log_error = with_detail(level.parent, model, level.to_parent(image), doubt, count, effort)
    image = problem.feasible(upright.to_parent(image))
    if effort.refines_last:
        image = _refined(problem, image, smoothing, 1)
    elif not levels:
        image = _refined(problem, image, smoothing, share)
    return image, upright.to_parent(log_error).exp(), history


@torch.no_grad()
def with_detail(
    problem: Problem, model: CascadeModel, coarser: Tensor, doubt: Tensor, count: int, effort: Effort
) -> tuple[Tensor, Tensor]:
    """The image after ``count`` detail stages, and the logarithm of its error, which keeps ``doubt``."""
    stage = first_detail_stage(problem, coarser, model.config)._replace(log_error=doubt)
    stage = stage._replace(doubt=doubt) if model.learns_intervals else stage
    stage = stage._replace(subsets=Subsets(problem)) if effort.has_subsets else stage
    for _ in steps("detail", count):
        with listening(None):
            stage = next_stage(problem, model, stage, in_turn(stage), effort.detail_data_steps)
    log_error = stage.log_error.maximum(doubt) if model.schedule.coarse_doubt else stage.log_error
    return problem.feasible(stage.image), log_error


def _refined(problem: Problem, image: Tensor, smoothing: float, share: float) -> Tensor:
    return image.lerp(refine(problem, image, 1, smoothing * automatic_weight(problem)), share) if smoothing else image
