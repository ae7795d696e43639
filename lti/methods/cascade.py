"""A learned completion that alternates with data steps, then a refinement at the scan's full resolution."""

import math
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from lti.core.grid import Grid
from lti.core.progress import listening, steps
from lti.core.reconstruction import Reconstruction
from lti.core.scan import Scan
from lti.methods.models import ALL_MIRRORS, Mirrors, model_for
from lti.methods.options import ModelOptions, option
from lti.methods.own_hardening import bent, best_bend
from lti.methods.problem import Problem
from lti.methods.refine import refine, sharpen
from lti.methods.result import finished
from lti.methods.scales import Rescaled, canonical
from lti.methods.stages import Stage, first_stage, next_stage
from lti.methods.tv import automatic_weight
from lti.networks.cascade import CascadeModel
from lti.preprocess.hardening import correct_hardening

DEFAULT_MODEL = "general"
_ERROR_IN_AIR = 0.3
_BEFORE_SHARPENING, _FOR_ONE_MATERIAL = 2.0, 3.0
"""Factors on the automatic weight. Sharpening does best from a clean image, and one material has no texture to lose."""


@dataclass(frozen=True)
class CascadeOptions(ModelOptions):
    weight: float | None = option(None, "of the refinement's total variation, as in tv")
    iterations: int | None = option(None, "passes through the network; left out, as many as in training")
    hardening: bool = option(True, "apply the model's beam-hardening correction, if it has one")
    sharpen: bool = option(True, "end with four passes on the scan's own pixels, if the network ran on larger ones")


def cascade(scan: Scan, grid: Grid, options: CascadeOptions) -> Reconstruction:
    """Learned completion that alternates with data steps."""
    model, name = model_for("cascade", options.model, DEFAULT_MODEL, scan.sinogram)
    is_corrected = options.hardening and hardening_applies(scan, model)
    problem = Problem.of(correct_hardening(scan, model.config.hardening) if is_corrected else scan, grid)
    chosen: dict[str, Any] = {"model": name, "hardening": is_corrected}
    if is_corrected and model.config.single_material:
        chosen["bend"] = best_bend(network_view(problem, model).problem, model) + model.config.extra_bend
        problem = replace(problem, data=bent(problem.data, chosen["bend"]))
    view = network_view(problem, model)
    sharpens = options.sharpen and view.factor > 1 and not model.config.single_material
    strength = _FOR_ONE_MATERIAL if model.config.single_material else _BEFORE_SHARPENING if sharpens else 1
    weight = problem.chosen_weight(options.weight, strength * automatic_weight(problem))
    chosen["weight"] = problem.physical_weight(weight)

    stage, history = complete(view.problem, model, options.iterations)
    x = refine(problem, problem.feasible(view.to_parent(stage.image)), view.factor, weight)
    error = view.to_parent(stage.log_error).exp()
    if sharpens:
        fine = sharpen(problem, model, x, view.factor)
        x, error = fine.image, error.hypot(fine.log_error.exp())
    result = finished("cascade", problem, x, options, history, chosen, uncertainty=expected_error(error, x))
    if is_corrected:
        return result.noting("corrected beam hardening with the model's curve: --set hardening=false keeps the data")
    if options.hardening and model.config.hardening:
        return result.noting("beam hardening was not corrected: the values lie outside the model's curve")
    return result


def expected_error(error: Tensor, x: Tensor) -> Tensor:
    """The network's estimate, made smaller where x is empty: it is made before f ≥ 0 clears the air."""
    return error * (x + _ERROR_IN_AIR * error) / (x + error).clamp_min(1e-30)


def hardening_applies(scan: Scan, model: CascadeModel) -> bool:
    low, high = model.config.hardening_peaks or (-math.inf, math.inf)
    return bool(model.config.hardening) and low <= float(scan.sinogram.max()) <= high


def network_view(problem: Problem, model: CascadeModel) -> Rescaled:
    return canonical(problem, model.config.resolution, round_field=model.config.single_material)


@torch.no_grad()
def complete(
    problem: Problem, model: CascadeModel, count: int | None = None, mirrors: Mirrors = ALL_MIRRORS
) -> tuple[Stage, list[float]]:
    """Run the stages on a canonical problem. Also returns the relative change of the image in each."""
    stage, history = first_stage(problem, model), []
    for _ in steps("cascade", count or model.config.stages):
        with listening(None):
            before, stage = stage.image, next_stage(problem, model, stage, mirrors)
        history.append(float((stage.image - before).norm() / stage.image.norm().clamp_min(1e-30)))
    return stage, history
