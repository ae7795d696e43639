"""What the learned methods share: finding their model, and describing a scan to it."""

import copy
import math
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from lti.core.errors import InputError
from lti.methods.problem import Problem
from lti.networks.cascade import Prediction
from lti.networks.store import load_model

Mirrors = Sequence[tuple[int, ...]]
ALL_MIRRORS: Mirrors = ((), (-1,), (-2,), (-2, -1))
NO_MIRROR: Mirrors = ((),)


def resolve_model(given: Any, default: str) -> tuple[Any, str]:
    """The model, and a name for the result's settings."""
    if isinstance(given, nn.Module) and hasattr(given, "kind"):
        return given, type(given).__name__
    if given is not None and not isinstance(given, str | Path):
        raise InputError(f"model must be a name, a path or a model of lti, not {type(given).__name__}")
    name = default if given is None else given
    return load_model(name), str(name)


def method_of(model: Any) -> str:
    """The method that a model was trained for."""
    return "unet" if model.kind == "cascade" and model.config.start == "fbp" else model.kind


def model_for(method: str, given: Any, default: str, like: Tensor) -> tuple[Any, str]:
    """As ``resolve_model``, but checked to suit the method, and on the device and in the dtype of ``like``."""
    model, name = resolve_model(given, default)
    if method_of(model) != method:
        raise InputError(f"--model {name} is for --method {method_of(model)}, not for {method}")
    return (copy.deepcopy(model) if model is given else model).to(like).requires_grad_(False), name


def scan_conditions(problem: Problem, peak: Tensor) -> Tensor:
    """What a network is told, each near ±1: arc, sparsity of the views, reach of the detector, noise in the image."""
    geometry, extent = problem.geometry, problem.grid.extent
    arc = max(geometry.wedge.measured_deg, 10)
    reach = min(geometry.detector_count * geometry.axis_spacing / extent, 1.1)
    noise = (problem.misfit / peak / problem.ray_density**0.5)[:, 0]
    fixed = noise.new_tensor([arc / 50 - 1.9, min(max(math.log(arc / geometry.shape[0]), -1), 2.5), 3 * (reach - 1)])
    return torch.cat([fixed.expand(len(noise), -1), (noise / 0.05).log().clamp(-3, 3) / 1.5], 1)


def mirrored(predict: Callable[..., Prediction], images: list[Tensor], mirrors: Mirrors) -> Prediction:
    """The mean answer over mirror images, which a wedge centred on 0° cannot tell apart."""
    answers = []
    for axes in mirrors:
        answers.append([output.flip(axes) for output in predict(*(image.flip(axes) for image in images))])
    return Prediction(*(torch.stack(outputs).mean(0) for outputs in zip(*answers, strict=True)))
