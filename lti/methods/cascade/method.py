"""The cascade from a scan to a result."""

from dataclasses import replace

from lti.core.grid import Grid
from lti.core.reconstruction import Reconstruction
from lti.core.scan import Scan
from lti.methods.cascade import earlier
from lti.methods.cascade.effort import Effort, effort_of
from lti.methods.cascade.options import CascadeOptions, Solution
from lti.methods.cascade.pyramid import climb
from lti.methods.cascade.setup import DEFAULT_MODEL, Setup, set_up
from lti.methods.cascade.uncertainty import stretched
from lti.networks.cascade import CascadeModel
from lti.networks.selection import model_for
from lti.problem.coupling import Coupling
from lti.problem.pedestal import with_full_faces, without_pedestal
from lti.problem.problem import Problem
from lti.problem.regularisation import automatic_weight
from lti.problem.result import finished, is_image_alone

_SLICE_OVERLAP = 4
"""Slices further away than this change a linked slice by under 1%."""


def cascade(scan: Scan, grid: Grid, options: CascadeOptions) -> Reconstruction:
    """Learned completion that alternates with data steps."""
    setup = settle(scan, grid, options).model
    problem = Problem.of(setup.corrected(scan), grid)
    x, error, weight, history = solve(problem, _network(setup, scan), options)
    chosen = {**setup.settings, "weight": problem.physical_weight(weight), "linked": problem.linked}
    return finished("cascade", problem, x, options, history, chosen, uncertainty=error).noting(*setup.all_notes)


def solve(problem: Problem, model: CascadeModel, options: CascadeOptions) -> Solution:
    driver, faint = _by_pyramid if model.config.volumetric else earlier.by_refinement, without_pedestal(problem)
    image, error, weight, history = driver(faint, model, options)
    if faint is problem or faint.pedestal is None:
        return Solution(image, error, weight, history)
    image, unit = with_full_faces(faint, image), faint.attenuation / problem.attenuation
    return Solution(problem.inside_support(image + faint.pedestal) * unit, error * unit, weight * unit, history)


def _by_pyramid(problem: Problem, model: CascadeModel, options: CascadeOptions) -> Solution:
    """The network runs at every level up to the scan's own pixels."""
    effort, automatic = _effort(problem, model, options), automatic_weight(problem)
    weight = problem.chosen_weight(options.weight, automatic * effort.refines)
    x, error, history = climb(problem, model, effort, float(weight.mean() / automatic.mean()))
    error = error if is_image_alone() else stretched(problem, x, error, model.config.error_stretch)
    return Solution(x, error, weight, history)


def _effort(problem: Problem, model: CascadeModel, options: CascadeOptions) -> Effort:
    effort = (effort_of if model.config.detail_network else earlier.effort_of_one_network)(model, options.fast, problem)
    return effort._replace(stages=options.iterations or effort.stages, last_stages=effort.last_stages * options.sharpen)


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
