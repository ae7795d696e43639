"""The stages of the cascade, which training and reconstruction share."""

from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from lti.core.progress import listening, steps
from lti.methods.cascade.context import context_conditions, context_planes, volume_peak
from lti.methods.cascade.materials import material_of
from lti.methods.fbp import filtered_backprojection
from lti.methods.tv import rough_tv
from lti.networks.cascade import CascadeModel, Prediction, Question, brightness
from lti.networks.mirrors import ALL_MIRRORS, NO_MIRROR, Mirrors, mean_of
from lti.networks.unet import Context
from lti.problem.conditions import scan_conditions
from lti.problem.pedestal import start_of
from lti.problem.planes import on_planes
from lti.problem.problem import Problem
from lti.problem.scales import Rescaled, canonical
from lti.problem.subsets import Subsets


class Stage(NamedTuple):
    """The cascade after ``done`` passes through the network."""

    image: Tensor
    log_error: Tensor
    start: Tensor
    done: int
    outline: Tensor | None
    """The share of each pixel that the object can fill, where the model's material tells that."""
    planes: Tensor | None = None
    """The context of a volumetric model."""
    is_detail: bool = False
    """``start`` is the model's own image from a coarser level."""
    subsets: Subsets | None = None
    """With them, each data step takes only some of the views."""
    reference: Tensor | None = None
    doubt: Tensor | None = None
    """These two are as in ``Context``, in the problem's units."""


def network_view(problem: Problem, model: CascadeModel) -> Rescaled:
    """The problem at the size and the turn at which the network infers whole shapes."""
    return canonical(problem, model.schedule.resolution, material_of(model.config).round_field)


@torch.no_grad()
def complete(
    problem: Problem,
    model: CascadeModel,
    count: int | None = None,
    mirrors: Mirrors | None = ALL_MIRRORS,
    averaged: int = 1,
    start_length: float = 1.0,
    data_steps: int | None = None,
    subsets: Subsets | None = None,
    start: Tensor | None = None,
) -> tuple[Stage, list[float]]:
    """Run the stages on a canonical problem. Also returns the relative change of the image in each.

    Without ``mirrors``, each stage takes one mirror image in turn. The result is the mean of the last ``averaged``.
    ``start_length`` is that of ``rough_tv``, which gives the ``start`` unless that is given.
    """
    count = count or model.schedule.stages
    stage, history = first_stage(problem, model.config, start_length, subsets, start=start), []
    image, log_error = problem.zeros(), problem.zeros()
    averaged = min(averaged, (count + 2) // 2)  # The first stages are far from the answer.
    for index in steps("cascade", count):
        with listening(None):
            before, stage = stage.image, next_stage(problem, model, stage, mirrors or in_turn(stage), data_steps)
        history.append(float((stage.image - before).norm() / stage.image.norm().clamp_min(1e-30)))
        if index >= count - averaged:
            image += stage.image
            log_error += stage.log_error
    return stage._replace(image=image / averaged, log_error=log_error / averaged), history


def first_stage(
    problem: Problem,
    config: Any,
    start_length: float = 1.0,
    subsets: Subsets | None = None,
    reference: Tensor | None = None,
    start: Tensor | None = None,
) -> Stage:
    outline = material_of(config).outline(problem)
    if start is None and outline is not None and config.start == "tv":
        start = rough_tv(replace(problem, support=problem.inside_support(outline.ceil())), start_length)
    elif start is None:
        start = starting_image(problem, config, start_length, subsets)
    planes = context_planes(problem) if config.volumetric else None
    reference = _with_its_fit(problem, reference, config.schedule.data_steps)
    return Stage(start, torch.zeros_like(start), start, 0, outline, planes, subsets=subsets, reference=reference)


def starting_image(problem: Problem, config: Any, length: float = 1.0, subsets: Subsets | None = None) -> Tensor:
    if config.start == "data":
        return problem.data_steps(start_of(problem), config.start_steps)
    return filtered_backprojection(problem) if config.start == "fbp" else rough_tv(problem, length, subsets)


def first_detail_stage(problem: Problem, coarser: Tensor, config: Any, reference: Tensor | None = None) -> Stage:
    """``coarser`` is the result of the level before, brought to this problem's grid."""
    start, reference = problem.feasible(coarser), _with_its_fit(problem, reference, config.schedule.detail_data_steps)
    return Stage(start, torch.zeros_like(start), start, 0, None, context_planes(problem), True, reference=reference)


def _with_its_fit(problem: Problem, reference: Tensor | None, data_steps: int) -> Tensor | None:
    """The data steps show where the data contradict the reference."""
    if reference is None:
        return None
    return torch.stack([reference, problem.data_steps(problem.feasible(reference), data_steps)], 1)


def next_stage(
    problem: Problem, model: CascadeModel, stage: Stage, mirrors: Mirrors = NO_MIRROR, data_steps: int | None = None
) -> Stage:
    """Data steps, then the network. Its answers are averaged over ``mirrors``."""
    volumes = stage_volumes(stage, *data_change(problem, model, stage, data_steps))

    def on_slices(stack: Problem, *planes: Tensor) -> Prediction:
        question, peak = posed(stack, stage, **dict(zip(volumes, planes, strict=True)))
        answers = [[each.flip(axes) if axes else each for each in model(question.flipped(axes))] for axes in mirrors]
        return mean_of(answers).scaled(peak)

    reach = model.schedule.reach - 1 if model.config.volumetric else 0
    image, log_error = on_planes(problem, list(volumes.values()), stage.done, on_slices, reach)
    return stage._replace(image=image, log_error=log_error, done=stage.done + 1)


def data_change(
    problem: Problem, model: CascadeModel, stage: Stage, data_steps: int | None = None
) -> tuple[Tensor, Tensor]:
    """The image that the data steps begin at, and what they add to it."""
    previous, schedule = stage.image.detach(), model.schedule
    if not schedule.data_steps:
        return previous, torch.zeros_like(previous)
    previous = problem.feasible(previous)
    ceiling = material_of(model.config).ceiling(previous, stage.outline)
    previous = previous if stage.outline is None else previous * stage.outline.ceil()
    count = data_steps or (schedule.detail_data_steps if stage.is_detail else schedule.data_steps)
    if stage.subsets is None:
        return previous, problem.data_steps(previous, count, ceiling) - previous
    return previous, stage.subsets.data_steps(previous, count) - previous


def stage_volumes(stage: Stage, previous: Tensor, change: Tensor) -> dict[str, Tensor]:
    """All that has a plane for each slice, under the names that ``posed`` takes."""
    volumes = {"previous": previous, "change": change, "start": stage.start}
    optional = {"planes": stage.planes, "reference": stage.reference, "doubt": stage.doubt}
    return volumes | {name: each for name, each in optional.items() if each is not None}


def posed(
    stack: Problem,
    stage: Stage,
    previous: Tensor,
    change: Tensor,
    start: Tensor,
    planes: Tensor | None = None,
    reference: Tensor | None = None,
    doubt: Tensor | None = None,
) -> tuple[Question, Tensor]:
    """The question for one pass over these planes, and the brightness that its images were divided by."""
    sizes, context = start if stack.nonnegative else start.abs(), None
    peak = brightness(sizes) if planes is None else volume_peak(stack, sizes)
    if planes is not None:
        context = Context(
            planes,
            context_conditions(stack, peak, stage.is_detail),
            stack.linked,
            stage.is_detail,
            None if reference is None else reference / peak[:, None],
            None if doubt is None else doubt - peak.log(),
        )
    images = (previous / peak, change / peak, start / peak)
    return Question(*images, scan_conditions(stack, peak), stage.done, context), peak


def in_turn(stage: Stage) -> Mirrors:
    """One mirror image a stage, which does nearly as well as the mean over all four."""
    return [ALL_MIRRORS[stage.done % len(ALL_MIRRORS)]]


def peak_of(problem: Problem, images: Tensor) -> Tensor:
    """The scale in which the network sees the images, [slice, 1, 1]."""
    return brightness(images if problem.nonnegative else images.abs())
