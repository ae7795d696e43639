"""The cascade from a scan to a result."""

from dataclasses import replace

import torch

from lti.core.grid import Grid
from lti.core.reconstruction import Reconstruction
from lti.core.scan import Scan
from lti.methods.cascade import earlier
from lti.methods.cascade.effort import Effort, effort_of, has_levels
from lti.methods.cascade.options import CascadeOptions, Solution
from lti.methods.cascade.pyramid import climb, with_detail
from lti.methods.cascade.setup import DEFAULT_MODEL, Setup, set_up
from lti.methods.cascade.uncertainty import stretched
from lti.networks.cascade import CascadeModel
from lti.networks.selection import model_for
from lti.problem.coarser import Coarser
from lti.problem.coupling import Coupling
from lti.problem.pedestal import less_pedestal, with_full_faces, without_pedestal
from lti.problem.problem import Problem
from lti.problem.regularisation import automatic_weight
from lti.problem.result import finished, is_image_alone


def cascade(scan: Scan, grid: Grid, options: CascadeOptions) -> Reconstruction:
    """Learned completion that alternates with data steps."""
    setup = settle(scan, grid, options).model
    problem = Problem.of(setup.corrected(scan), grid)
    return _result(problem, solve(problem, _network(setup, scan), options), options, setup)


def finer(scan: Scan, grid: Grid, options: CascadeOptions, coarser: Coarser) -> Reconstruction:
    """Detail stages on one tile. The options are settled."""
    faint = problem = replace(Problem.of(scan, grid), whole=coarser.whole)
    model, start = _network(options.model, scan), coarser.image / problem.attenuation
    if coarser.pedestal is not None:
        faint = less_pedestal(problem, *(value / problem.attenuation for value in coarser.pedestal))
        start = (coarser.image - coarser.pedestal[0]) / faint.attenuation
    if not has_levels(faint, model):  # As thin as the images that the network completes, so it needs no start.
        return _result(
            problem, _on_pedestal(problem, faint, _by_pyramid(faint, model, options)), options, options.model
        )
    effort = _effort(faint, model, options)
    count = effort.last_stages if coarser.is_last else effort.detail_stages
    doubt = torch.zeros_like(start) if coarser.uncertainty is None else coarser.uncertainty / faint.attenuation
    image, log_error = with_detail(faint, model, start, doubt.clamp_min(1e-9).log(), count, effort)
    solution = Solution(image, log_error.exp(), 0 * problem.noise, [])
    return _result(problem, _on_pedestal(problem, faint, solution), options, options.model)


def _result(problem: Problem, solution: Solution, options: CascadeOptions, setup: Setup) -> Reconstruction:
    chosen = {**setup.settings, "weight": problem.physical_weight(solution.weight), "linked": problem.linked}
    chosen |= {} if solution.pedestal is None else {"pedestal": solution.pedestal}
    result = finished("cascade", problem, solution.image, options, solution.history, chosen, None, solution.error)
    return result.noting(*setup.all_notes)


def solve(problem: Problem, model: CascadeModel, options: CascadeOptions) -> Solution:
    driver, faint = _by_pyramid if model.config.volumetric else earlier.by_refinement, without_pedestal(problem)
    return _on_pedestal(problem, faint, driver(faint, model, options))


def _on_pedestal(problem: Problem, faint: Problem, solution: Solution) -> Solution:
    """From a solution of ``faint`` to one of ``problem``."""
    if faint is problem or faint.pedestal is None:
        return solution
    has_faces = problem.whole is None or problem.whole.shape[1] == problem.shape[1]
    image, unit = (
        with_full_faces(faint, solution.image) if has_faces else solution.image,
        faint.attenuation / problem.attenuation,
    )
    levels = [float(values.mean()) for values in (faint.pedestal * faint.attenuation, faint.attenuation)]
    image, error, weight = problem.inside_support(image + faint.pedestal), solution.error, solution.weight
    return Solution(image * unit, error * unit, weight * unit, solution.history, levels if problem.linked else None)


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


def has_tiles(options: CascadeOptions) -> bool:
    """Of settled options."""
    return options.model.model.network.config.volumetric and options.model.hardening is None


def coupling(options: CascadeOptions) -> Coupling:
    """Of settled options."""
    network = options.model.model.network
    return Coupling(network.schedule.reach, options.linked) if network.config.volumetric else Coupling()


def _network(setup: Setup, scan: Scan) -> CascadeModel:
    return model_for("cascade", setup.model, DEFAULT_MODEL, scan.sinogram)[0]
