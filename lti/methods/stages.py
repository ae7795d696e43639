"""The stages of the cascade, which training and reconstruction share."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from lti.methods.fbp import filtered_backprojection
from lti.methods.models import NO_MIRROR, Mirrors, mirrored, scan_conditions
from lti.methods.problem import Problem
from lti.methods.tv import rough_tv
from lti.networks.cascade import CascadeModel, brightness
from lti.preprocess.outline import fit_circle


class Stage(NamedTuple):
    """The cascade after ``done`` passes through the network."""

    image: Tensor
    log_error: Tensor
    start: Tensor
    done: int
    outline: Tensor | None
    """For an object of one material, the share of each pixel that it can fill."""


def first_stage(problem: Problem, model: CascadeModel) -> Stage:
    outline = round_outline(problem) if model.config.single_material else None
    if model.config.start == "fbp":
        start = filtered_backprojection(problem)
    else:
        start = rough_tv(problem if outline is None else replace(problem, support=outline.ceil()))
    return Stage(start, torch.zeros_like(start), start, 0, outline)


def next_stage(
    problem: Problem, model: CascadeModel, stage: Stage, mirrors: Mirrors = NO_MIRROR, data_steps: int | None = None
) -> Stage:
    """Data steps, then the network. Its answers are averaged over ``mirrors``."""
    peak = brightness(stage.start)
    previous = stage.image.detach()
    change = torch.zeros_like(previous)
    if model.config.data_steps:
        previous, ceiling = problem.feasible(previous), None
        if stage.outline is not None:
            previous, ceiling = previous * stage.outline.ceil(), 1.02 * material_level(previous) * stage.outline
        change = problem.data_steps(previous, data_steps or model.config.data_steps, ceiling) - previous
    conditions = scan_conditions(problem, peak)
    images = [previous / peak, change / peak, stage.start / peak]
    image, log_error = mirrored(lambda *images: model(*images, conditions, stage.done), images, mirrors)
    return stage._replace(image=image * peak, log_error=log_error + peak.log(), done=stage.done + 1)


def material_level(images: Tensor) -> Tensor:
    """The attenuation of an object of one material: the upper quartile of its bright pixels, [slice, 1, 1]."""
    bright = images.where(images >= 0.5 * brightness(images), torch.nan)[:, ::2, ::2]
    return bright.flatten(1).nanquantile(0.75, 1).nan_to_num()[:, None, None]


def round_outline(problem: Problem) -> Tensor:
    """For each slice the disc that casts its shadow, or the whole grid where no disc does."""
    x, y = problem.grid.coordinates()
    outlines = problem.zeros() + 1
    for outline, sinogram in zip(outlines, problem.data.detach().cpu().numpy(), strict=True):
        if circle := fit_circle(sinogram, problem.geometry):
            outline.copy_(torch.from_numpy(np.clip(0.5 + circle[2] - np.hypot(x - circle[0], y - circle[1]), 0, 1)))
    return outlines
