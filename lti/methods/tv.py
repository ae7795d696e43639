"""Total-variation regularisation."""

from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from lti.core.grid import Grid
from lti.core.options import Options, option
from lti.core.reconstruction import Reconstruction
from lti.core.scan import Scan
from lti.operators.base import is_traced
from lti.operators.ramp import RowFilter
from lti.problem.coarser import Coarser
from lti.problem.coupling import Coupling
from lti.problem.pedestal import start_of
from lti.problem.problem import Problem
from lti.problem.regularisation import automatic_weight
from lti.problem.result import finished
from lti.problem.scales import coarse_start, iteration_budget, rescaled, starts_coarse
from lti.problem.subsets import Subsets
from lti.solvers.ordered_tv import OrderedTv
from lti.solvers.pdhg import Pdhg, Penalised, SquaredError, Term
from lti.solvers.penalties import total_variation

_DATA_SHARE, _DATA_SHARE_FOR_DETAIL = 0.7, 0.55
"""The part of PDHG's step budget that goes to the data term."""
_PRIMAL_STEP, _PRIMAL_STEP_EXPONENT = 0.04, 0.6
"""The primal step is the first over the weight to the power of the second: the quickest on validation phantoms."""
_START_DATA_STEPS, _ROUGH_ITERATIONS = 6, 40
_ITERATIONS_AT_128 = 400
_WEIGHT_IN_3D = 0.7
"""Of the weight for slices, as a third difference adds to the penalty. It beat 0.3 on a simulated plate."""
_NOISE_SHARES, _WEIGHT_IN_NOISE = (0.6, 0.85), 1.2
"""Where noise is this much of a view's variance, the best weight is higher. Found on particles at 10 electrons."""
_SLICE_OVERLAP = 6
_SPARSITY = 0.3
"""The weight of a change's ℓ1 norm over that of its total variation."""
_CHANGE_ITERATIONS_AT_128 = 60
_REGISTRATION_DOUBT = 0.2
"""In bins. A ray that grazes one of the reference's faces is uncertain by so much of its slope."""


@dataclass(frozen=True)
class TvOptions(Options):
    weight: float | None = option(None, "the weight of Σ|∇f|, which is added to ½‖Af − y‖²; ∇ takes pixel differences")
    tolerance: float = option(2e-5, "stop when an iteration changes the image by less than this")
    nonnegative: bool = option(True, "keep f ≥ 0")
    volume: bool = option(False, "penalise differences between a stack's slices too, as with any 3D geometry")


def tv(scan: Scan, grid: Grid, options: TvOptions) -> Reconstruction:
    """Isotropic total variation with f ≥ 0, by preconditioned PDHG."""
    problem = Problem.of(scan, grid, nonnegative=options.nonnegative)
    return _solved(problem, options)


def finer(scan: Scan, grid: Grid, options: TvOptions, coarser: Coarser) -> Reconstruction:
    """On one tile."""
    problem = replace(Problem.of(scan, grid, nonnegative=options.nonnegative), whole=coarser.whole)
    return _solved(problem, options, coarser.image / problem.attenuation)


def _solved(problem: Problem, options: TvOptions, start: Tensor | None = None) -> Reconstruction:
    in_3d = options.volume and problem.shape[0] > 1
    weight = problem.chosen_weight(options.weight, automatic_weight(problem) * (_weight_in_3d(problem) if in_3d else 1))
    minimise = minimise_tv if problem.reference is None else minimise_change
    x, history = minimise(problem, weight, options.iterations, options.tolerance, in_3d, start)
    return finished("tv", problem, x, options, history, {"weight": problem.physical_weight(weight)})


def _weight_in_3d(problem: Problem) -> float:
    share = problem.noise.mean() ** 2 / problem.data.detach().var(-1, correction=0).mean().clamp_min(1e-30)
    return float(np.interp(float(share), _NOISE_SHARES, (_WEIGHT_IN_3D, _WEIGHT_IN_NOISE)))


def coupling(options: TvOptions) -> Coupling:
    return Coupling(_SLICE_OVERLAP, linked=True) if options.volume else Coupling()


def minimise_tv(
    problem: Problem,
    weight: Tensor,
    iterations: int | None = None,
    tolerance: float = 2e-5,
    in_3d: bool = False,
    start: Tensor | None = None,
) -> tuple[Tensor, list[float]]:
    """``start`` is a solution on larger pixels. Without one, a large image makes its own."""

    def solve_half(half: Problem, factor: float) -> Tensor:
        return minimise_tv(half, weight * factor, None, tolerance, in_3d)[0]

    for_detail = start is not None or starts_coarse(problem)
    start = coarse_start(problem, solve_half, _START_DATA_STEPS) if start is None else start
    budget = iterations or iteration_budget(problem, round(_ITERATIONS_AT_128 * _share_of_budget(problem)))
    subsets = Subsets(problem) if problem.geometry.couples_rows else None
    return _iterated(problem, weight, start, budget, subsets, "tv", tolerance, for_detail, in_3d, free_edge=True)


def minimise_change(
    problem: Problem, weight: Tensor, iterations: int | None, tolerance: float, in_3d: bool, start: Tensor | None
) -> tuple[Tensor, list[float]]:
    """As ``minimise_tv``, but the penalty is on the change from the problem's reference, which must also be sparse."""

    def solve(change: Problem, weight: Tensor, start: Tensor | None, sparsity: float) -> tuple[Tensor, list[float]]:
        for_detail = start is not None or starts_coarse(change)
        if start is None and for_detail:
            half = rescaled(replace(change, pedestal=None, nonnegative=False), 2)
            factor = half.problem.ray_density / change.ray_density / 2
            start = change.feasible(half.to_parent(solve(half.problem, weight * factor, None, 2 * sparsity)[0]))
        budget = iterations or iteration_budget(change, _CHANGE_ITERATIONS_AT_128)
        subsets = Subsets(change) if change.geometry.couples_rows else None
        start = change.zeros() if start is None else start
        return _iterated(change, weight, start, budget, subsets, "change", tolerance, for_detail, in_3d, True, sparsity)

    assert problem.reference is not None
    reference = problem.inside_support(problem.reference)
    expected = problem.radon(reference)
    slopes = sum((each.abs() for each in _slopes(expected, problem.linked)), torch.zeros_like(expected))
    weights = problem.weighted(1 / (1 + (_REGISTRATION_DOUBT * slopes / problem.misfit) ** 2))
    rest = replace(problem, data=problem.data - expected, ray_weights=weights, reference=None)
    rest.pedestal = reference.clamp_min(0)
    change, history = solve(rest, weight, None if start is None else start - reference, _SPARSITY)
    return problem.feasible(reference + change), history


def _slopes(rays: Tensor, has_rows: bool) -> tuple[Tensor, ...]:
    return torch.gradient(rays, dim=(0, 2) if has_rows and len(rays) > 1 else (2,))


def _share_of_budget(problem: Problem) -> float:
    """Most iterations go to filling the wedge. In 3D they are too dear to spend where little is missing."""
    return min(max(problem.geometry.wedge.missing_deg / 60, 0.2), 1.0) if problem.geometry.couples_rows else 1.0


def tv_solver(
    problem: Problem,
    weight: Tensor,
    spare: float = 0.0,
    for_detail: bool = False,
    in_3d: bool = False,
    free_edge: bool = False,
) -> Pdhg:
    """Minimises ½‖Ax − y‖² + Σ weight·|∇x| over feasible x. ``weight`` may differ from pixel to pixel.

    ``spare`` is the share of the step budget left over for terms that the caller adds. ``for_detail`` says that the
    start is a coarser solution. The image then has less far to go than the duals, so they get the longer steps.
    ``in_3d`` takes the gradient across a stack's slices too. ``free_edge`` leaves the step at the edge of a given
    support unpunished, which would wear away a sheet's faces.
    """
    tau, data_share = _steps(problem, weight, for_detail)
    shape = problem.shape if in_3d else problem.radon.grid.shape
    variation = total_variation(shape, weight, inside=problem.support if free_edge and problem.is_cut else None)
    terms: list[Term] = [
        SquaredError(problem.radon, problem.data, (data_share - spare) / tau, problem.metric, 1.0, problem.ray_weights),
        Penalised(variation, (1 - data_share) / (variation.norm_squared * tau)),
    ]
    return Pdhg(terms, problem.feasible, tau)


def rough_tv(problem: Problem, length: float = 1.0, subsets: Subsets | None = None) -> Tensor:
    """A quick image that is close to TV's at the automatic weight. ``length`` multiplies the iterations of training."""
    start = (subsets or problem).data_steps(start_of(problem), _START_DATA_STEPS)
    return _iterated(problem, automatic_weight(problem), start, round(length * _ROUGH_ITERATIONS), subsets, "start")[0]


def _steps(problem: Problem, weight: Tensor, for_detail: bool) -> tuple[float, float]:
    """The primal step, and the data's share of the step budget."""
    tau = _PRIMAL_STEP / max(float(weight.mean()), 1e-3) ** _PRIMAL_STEP_EXPONENT
    if for_detail:
        return tau * max(128 / problem.whole_grid.extent, 0.2), _DATA_SHARE_FOR_DETAIL
    return tau, _DATA_SHARE


def _iterated(
    problem: Problem,
    weight: Tensor,
    start: Tensor,
    iterations: int,
    subsets: Subsets | None,
    label: str,
    tolerance: float = 0.0,
    for_detail: bool = False,
    in_3d: bool = False,
    free_edge: bool = False,
    sparsity: float = 0.0,
) -> tuple[Tensor, list[float]]:
    """The image and the history of ``tv_solver``, by a quicker way wherever compiled code can run.

    ``sparsity`` adds that share of the weight on the image's ℓ1 norm.
    """
    if not start.is_cpu or any(map(is_traced, (start, problem.data, weight))) or weight.numel() > len(weight):
        plain = tv_solver(problem, weight, 0.0, for_detail, in_3d, free_edge)
        if sparsity:
            shrinkage = plain.tau * sparsity * weight
            plain.prox = lambda x: problem.feasible(x - x.clamp(-shrinkage, shrinkage))
        return plain.run(plain.start(start), iterations, tolerance, label).x, plain.history
    (tau, share), parts = _steps(problem, weight, for_detail), [problem] if subsets is None else subsets.parts
    # Subsets share the low frequencies. What one alone measures is visited rarely, and so needs shorter steps.
    caution = len(parts) ** -0.5
    terms = [
        SquaredError(part.radon, part.data, caution * share / tau, _capped(part.metric, caution), 1.0, part.ray_weights)
        for part in parts
    ]
    in_3d, is_free = in_3d or problem.geometry.couples_rows, free_edge and problem.is_cut
    solver = OrderedTv(terms, weight, tau, 1 - share, in_3d, problem.floor, problem.support, is_free, sparsity)
    return solver.run(start, iterations, tolerance, label), solver.history


def _capped(metric: RowFilter, share: float) -> RowFilter:
    return metric.with_response(metric.response.clamp_max(share * metric.response.max()))
