"""The stages of the cascade, which training and reconstruction share."""

from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from lti.core.progress import listening, steps
from lti.methods.cascade.context import context_conditions, context_planes, volume_peak
from lti.methods.cascade.materials import material_of
from lti.methods.fbp import filtered_backprojection
from lti.methods.tv import rough_tv
from lti.networks.cascade import CascadeModel, Prediction, brightness
from lti.networks.mirrors import ALL_MIRRORS, NO_MIRROR, Mirrors, mirrored
from lti.networks.unet import Context
from lti.problem.conditions import scan_conditions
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


def network_view(problem: Problem, model: CascadeModel) -> Rescaled:
    """The problem at the size and the turn at which the network infers whole shapes."""
    return canonical(problem, model.config.resolution, material_of(model.config).round_field)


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
) -> tuple[Stage, list[float]]:
    """Run the stages on a canonical problem. Also returns the relative change of the image in each.

    Without ``mirrors``, each stage takes one mirror image in turn. The result is the mean of the last ``averaged``.
    ``start_length`` is that of ``rough_tv``.
    """
    count = count or model.config.stages
    stage, history = first_stage(problem, model, start_length, subsets), []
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
    problem: Problem, model: CascadeModel, start_length: float = 1.0, subsets: Subsets | None = None
) -> Stage:
    outline = material_of(model.config).outline(problem)
    if model.config.start == "fbp":
        start = filtered_backprojection(problem)
    elif outline is None:
        start = rough_tv(problem, start_length, subsets)
    else:
        start = rough_tv(replace(problem, support=problem.inside_support(outline.ceil())), start_length)
    planes = context_planes(problem) if model.config.volumetric else None
    return Stage(start, torch.zeros_like(start), start, 0, outline, planes, subsets=subsets)


def first_detail_stage(problem: Problem, coarser: Tensor) -> Stage:
    """``coarser`` is the result of the level before, brought to this problem's grid."""
    start = problem.feasible(coarser)
    return Stage(start, torch.zeros_like(start), start, 0, None, context_planes(problem), True)


def next_stage(
    problem: Problem, model: CascadeModel, stage: Stage, mirrors: Mirrors = NO_MIRROR, data_steps: int | None = None
) -> Stage:
    """Data steps, then the network. Its answers are averaged over ``mirrors``."""
    previous = stage.image.detach()
    change = torch.zeros_like(previous)
    if model.config.data_steps:
        previous = problem.feasible(previous)
        ceiling = material_of(model.config).ceiling(previous, stage.outline)
        previous = previous if stage.outline is None else previous * stage.outline.ceil()
        usual = (stage.is_detail and model.config.detail_data_steps) or model.config.data_steps
        if stage.subsets is None:
            change = problem.data_steps(previous, data_steps or usual, ceiling) - previous
        else:
            change = stage.subsets.data_steps(previous, data_steps or usual) - previous
    return predict(problem, model, stage, previous, change, mirrors)


def predict(
    problem: Problem, model: CascadeModel, stage: Stage, previous: Tensor, change: Tensor, mirrors: Mirrors
) -> Stage:
    """One pass through the network. ``change`` is what data steps added to ``previous``."""

    def on_slices(stack: Problem, previous: Tensor, change: Tensor, start: Tensor, *planes: Tensor) -> Prediction:
        sizes = start if stack.nonnegative else start.abs()
        peak = volume_peak(stack, sizes) if planes else brightness(sizes)
        conditions = scan_conditions(stack, peak)

        def network(previous: Tensor, change: Tensor, start: Tensor, planes: Tensor | None = None) -> Prediction:
            if planes is None:
                return model(previous, change, start, conditions, stage.done)
            context = Context(planes, context_conditions(stack, peak, stage.is_detail), stack.linked, stage.is_detail)
            return model(previous, change, start, conditions, stage.done, context)

        image, log_error = mirrored(network, [previous / peak, change / peak, start / peak, *planes], mirrors)
        return Prediction(image * peak, log_error + peak.log())

    volumes = [previous, change, stage.start] + ([] if stage.planes is None else [stage.planes])
    image, log_error = on_planes(problem, volumes, stage.done, on_slices, model.config.volumetric)
    return stage._replace(image=image, log_error=log_error, done=stage.done + 1)


def in_turn(stage: Stage) -> Mirrors:
    """One mirror image a stage, which does nearly as well as the mean over all four."""
    return [ALL_MIRRORS[stage.done % len(ALL_MIRRORS)]]


def peak_of(problem: Problem, images: Tensor) -> Tensor:
    """The scale in which the network sees the images, [slice, 1, 1]."""
    return brightness(images if problem.nonnegative else images.abs())
