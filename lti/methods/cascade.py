"""A learned completion that alternates with data steps, then a refinement at the scan's full resolution."""

import math
from dataclasses import dataclass

import torch

from lti.core.grid import Grid
from lti.core.progress import listening, steps
from lti.core.reconstruction import Reconstruction
from lti.core.scan import Scan
from lti.methods.models import ALL_MIRRORS, Mirrors, model_for
from lti.methods.options import ModelOptions, option
from lti.methods.problem import Problem
from lti.methods.refine import refine
from lti.methods.result import finished
from lti.methods.scales import Rescaled, canonical
from lti.methods.stages import Stage, first_stage, next_stage
from lti.methods.tv import automatic_weight
from lti.networks.cascade import CascadeModel
from lti.preprocess.hardening import correct_hardening

DEFAULT_MODEL = "general"


@dataclass(frozen=True)
class CascadeOptions(ModelOptions):
    weight: float | None = option(None, "of the refinement's total variation, as in tv")
    iterations: int | None = option(None, "passes through the network; left out, as many as in training")
    hardening: bool = option(True, "apply the model's beam-hardening correction, if it has one")


def cascade(scan: Scan, grid: Grid, options: CascadeOptions) -> Reconstruction:
    """Learned completion that alternates with data steps."""
    model, name = model_for("cascade", options.model, DEFAULT_MODEL, scan.sinogram)
    scan, notes = linearised(scan, model) if options.hardening else (scan, [])
    problem = Problem.of(scan, grid)
    weight = problem.chosen_weight(options.weight, automatic_weight(problem))
    view = network_view(problem, model)
    stage, history = complete(view.problem, model, options.iterations)
    x = problem.feasible(view.to_parent(stage.image))
    if not view.is_exact:
        x = refine(problem, x, view.factor, weight)
    error = view.to_parent(stage.log_error).exp()
    chosen = {"model": name, "weight": problem.physical_weight(weight)}
    result = finished("cascade", problem, x, options, history, chosen, uncertainty=error)
    return result.noting(*notes)


def linearised(scan: Scan, model: CascadeModel) -> tuple[Scan, list[str]]:
    """The scan after the model's beam-hardening correction, and a note on that."""
    if not model.config.hardening:
        return scan, []
    low, high = model.config.hardening_peaks or (-math.inf, math.inf)
    if not low <= float(scan.sinogram.max()) <= high:
        return scan, [
            f"beam hardening was not corrected: the model's curve is for scans that peak at {low:g} to {high:g}"
        ]
    note = "corrected beam hardening with the model's curve: --set hardening=false is for data that need none"
    return correct_hardening(scan, model.config.hardening), [note]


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
