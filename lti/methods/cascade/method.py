"""The cascade from a scan to a result."""

from dataclasses import dataclass, replace
from typing import NamedTuple

from torch import Tensor

from lti.core.grid import Grid
from lti.core.options import ModelOptions, option
from lti.core.reconstruction import Reconstruction
from lti.core.scan import Scan
from lti.methods.cascade.effort import Effort
from lti.methods.cascade.materials import material_of
from lti.methods.cascade.pyramid import climb
from lti.methods.cascade.refine import refine, sharpen
from lti.methods.cascade.setup import DEFAULT_MODEL, Setup, set_up
from lti.methods.cascade.stages import complete, network_view
from lti.methods.cascade.uncertainty import stretched
from lti.networks.cascade import CascadeModel
from lti.networks.selection import model_for
from lti.problem.coupling import Coupling
from lti.problem.pedestal import with_full_faces, without_pedestal
from lti.problem.problem import Problem
from lti.problem.regularisation import automatic_weight
from lti.problem.result import finished, is_image_alone

_SMOOTHING_BEFORE_SHARPENING, _SMOOTHING_WITHOUT_TEXTURE = 2.0, 3.0
"""Factors on the automatic weight. Sharpening does best from a clean image, and one material has no texture to lose."""
_SLICE_OVERLAP = 4
"""Slices further away than this change a linked slice by under 1%."""


@dataclass(frozen=True)
class CascadeOptions(ModelOptions):
    weight: float | None = option(None, "of the refinement's total variation, as in tv")
    iterations: int | None = option(None, "passes through the network; left out, as many as in training")
    hardening: bool = option(True, "apply the model's beam-hardening correction, if it has one")
    sharpen: bool = option(True, "end with passes on the scan's own pixels, if the network ran on larger ones")
    linked: bool | None = option(None, "whether the slices are neighbours in one volume; left out, the data tell")
    fast: bool = option(False, "fewer passes, for a somewhat larger error")


class Solution(NamedTuple):
    image: Tensor
    error: Tensor
    """The absolute error that the network expects in each pixel."""
    weight: Tensor
    history: list[float]


def cascade(scan: Scan, grid: Grid, options: CascadeOptions) -> Reconstruction:
    """Learned completion that alternates with data steps."""
    setup = settle(scan, grid, options).model
    problem = Problem.of(setup.corrected(scan), grid)
    x, error, weight, history = solve(problem, _network(setup, scan), options)
    chosen = {**setup.settings, "weight": problem.physical_weight(weight), "linked": problem.linked}
    return finished("cascade", problem, x, options, history, chosen, uncertainty=error).noting(*setup.notes)


def solve(problem: Problem, model: CascadeModel, options: CascadeOptions) -> Solution:
    driver, faint = _by_pyramid if model.config.volumetric else _by_refinement, without_pedestal(problem)
    image, error, weight, history = driver(faint, model, options)
    if faint is problem or faint.pedestal is None:
        return Solution(image, error, weight, history)
    image, unit = with_full_faces(faint, image), faint.attenuation / problem.attenuation
    return Solution(problem.inside_support(image + faint.pedestal) * unit, error * unit, weight * unit, history)


def _by_pyramid(problem: Problem, model: CascadeModel, options: CascadeOptions) -> Solution:
    """The network runs at every level up to the scan's own pixels."""
    effort, automatic = Effort.of(model, options.fast, problem), automatic_weight(problem)
    effort = effort._replace(
        stages=options.iterations or effort.stages, last_stages=effort.last_stages if options.sharpen else 0
    )
    weight = problem.chosen_weight(options.weight, automatic * effort.refines)
    x, error, history = climb(problem, model, effort, float(weight.mean() / automatic.mean()))
    error = error if is_image_alone() else stretched(problem, x, error, model.config.error_stretch)
    return Solution(x, error, weight, history)


def _by_refinement(problem: Problem, model: CascadeModel, options: CascadeOptions) -> Solution:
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


def settle(scan: Scan, grid: Grid, options: CascadeOptions) -> CascadeOptions:
    """The options with a ``Setup`` as their model."""
    if isinstance(options.model, Setup):
        return options
    return replace(options, model=set_up(scan, grid, options.model, options.hardening))


def coupling(options: CascadeOptions) -> Coupling:
    """Of settled options."""
    return Coupling(_SLICE_OVERLAP, options.linked) if options.model.model.network.config.volumetric else Coupling()


def _network(setup: Setup, scan: Scan) -> CascadeModel:
    return model_for("cascade", setup.model, DEFAULT_MODEL, scan.sinogram)[0]
