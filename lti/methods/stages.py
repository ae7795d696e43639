"""The stages of the cascade, which training and reconstruction share."""

from typing import NamedTuple

import torch
from torch import Tensor

from lti.methods.fbp import filtered_backprojection
from lti.methods.models import NO_MIRROR, Mirrors, mirrored, scan_conditions
from lti.methods.problem import Problem
from lti.methods.tv import rough_tv
from lti.networks.cascade import CascadeModel, brightness


class Stage(NamedTuple):
    """The cascade after ``done`` passes through the network."""

    image: Tensor
    log_error: Tensor
    start: Tensor
    done: int


def material_level(images: Tensor) -> Tensor:
    """The attenuation of an object of one material: the upper quartile of its bright pixels, [slice, 1, 1]."""
    bright = images.where(images >= 0.5 * brightness(images), torch.nan)[:, ::2, ::2]
    return bright.flatten(1).nanquantile(0.75, 1).nan_to_num()[:, None, None]


def first_stage(problem: Problem, model: CascadeModel) -> Stage:
    start = filtered_backprojection(problem) if model.config.start == "fbp" else rough_tv(problem)
    return Stage(start, torch.zeros_like(start), start, 0)


def next_stage(problem: Problem, model: CascadeModel, stage: Stage, mirrors: Mirrors = NO_MIRROR) -> Stage:
    """Data steps, then the network. Its answers are averaged over ``mirrors``."""
    peak = brightness(stage.start)
    previous = stage.image.detach()
    change = torch.zeros_like(previous)
    if model.config.data_steps:
        previous = problem.feasible(previous)
        ceiling = 1.02 * material_level(previous) if model.config.single_material else None
        change = problem.data_steps(previous, model.config.data_steps, ceiling) - previous
    conditions = scan_conditions(problem, peak)
    images = [previous / peak, change / peak, stage.start / peak]
    image, log_error = mirrored(lambda *images: model(*images, conditions, stage.done), images, mirrors)
    return Stage(image * peak, log_error + peak.log(), stage.start, stage.done + 1)
