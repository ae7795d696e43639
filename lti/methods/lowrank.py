"""Low-rank tensor regression: the image, or a whole volume, as a short sum of outer products."""

from dataclasses import dataclass

import torch
from torch import Tensor

from lti.core.errors import InputError
from lti.core.grid import Grid
from lti.core.memory import require_memory
from lti.core.options import Options, option
from lti.core.progress import listening, steps
from lti.core.reconstruction import Reconstruction
from lti.core.scan import Scan
from lti.problem.problem import Problem
from lti.problem.result import finished
from lti.problem.scales import iteration_budget, rescaled
from lti.solvers.cp_regression import CpRegression, CpState, decompose

_RANKS = (1, 2, 3, 4, 6, 8, 11, 15, 21, 30, 42, 60, 85, 120)
_MOST_RANK = 1000
_HELD_OUT_SHARE = 0.15
_ROUGH_STEPS = 12
_TRIAL_SWEEPS = 8
_TRIAL_SIDE = 128


@dataclass(frozen=True)
class LowRankOptions(Options):
    weight: float | None = option(None, "ρ, the weight of the elastic net, which is added to ‖AW − s‖²")
    iterations: int | None = option(None, "the maximum number of sweeps, by default 100, or fewer over 128 pixels")
    rank: int | None = option(None, "the rank, by default the one that best predicts held-out rays")
    mix: float = option(2.0, "λ of the elastic net, from 1 (lasso) to 2 (ridge)")
    tolerance: float = option(1e-4, "ε: stop when a sweep lowers the objective by less than this share")
    volume: bool = option(False, "fit a stack's slices at once, with three factors, as with any 3D geometry")


def lowrank(scan: Scan, grid: Grid, options: LowRankOptions) -> Reconstruction:
    """Rank-R CP regression with the elastic net, by alternating least squares."""
    if not 1 <= options.mix <= 2 or (options.rank is not None and not 1 <= options.rank <= _MOST_RANK):
        raise InputError(
            f"mix must be from 1 to 2 and rank from 1 to {_MOST_RANK}, not {options.mix:g} and {options.rank}"
        )
    problem = Problem.of(scan, grid)
    require_memory(100 * problem.zeros().numel(), "fitting these slices at once", "use --slices, or a smaller --size")
    rho = float(problem.chosen_weight(options.weight, automatic_weight(problem)).mean())
    is_whole = problem.geometry.couples_rows or (options.volume and len(problem.data) > 1)
    images, ranks = [], []
    for part in [problem] if is_whole else [problem.of_slices([index]) for index in range(len(problem.data))]:
        solver = regression(part, rho, options.mix)
        rough = part.data_steps(part.zeros(), _ROUGH_STEPS).squeeze(0)
        start = solver.start(decompose(rough, options.rank or _held_out_rank(part, rho, options.mix)))
        budget = options.iterations or iteration_budget(problem, 100)
        state: CpState = solver.run(start, budget, label="lowrank", until=lambda state: state.fall < options.tolerance)
        images.append(state.x.view(part.shape))
        ranks.append(state.factors[0].shape[1])
    weight = problem.physical_weight(torch.tensor(rho))
    chosen = {"weight": weight, "rank": max(ranks)}
    return finished("lowrank", problem, torch.cat(images), options, solver.history, chosen)


def automatic_weight(problem: Problem) -> Tensor:
    """With λ = 2 the penalty is the nuclear norm, so this follows the largest singular value of backprojected noise."""
    return 2 * problem.misfit * (problem.ray_density * problem.grid.extent) ** 0.5


def regression(problem: Problem, rho: float, mix: float, used: Tensor | float = 1.0) -> CpRegression:
    """With two factors for one slice and three for more, on the rays where ``used`` is 1."""
    radon, data = problem.least_squares()

    def forward(x: Tensor) -> Tensor:
        return radon(x.reshape(problem.shape)) * used

    def adjoint(residuals: Tensor) -> Tensor:
        return radon.adjoint(residuals).squeeze(0)

    return CpRegression(forward, adjoint, data * used, rho, mix, typical_curvature=4 * problem.ray_density)


def _held_out_rank(problem: Problem, rho: float, mix: float) -> int:
    """Climb the ranks until two in a row predict unseen rays no better."""
    if problem.grid.extent > 1.5 * _TRIAL_SIDE:
        coarse = rescaled(problem, problem.grid.extent / _TRIAL_SIDE).problem
        problem, rho = coarse, rho * float(automatic_weight(coarse).mean() / automatic_weight(problem).mean())
    data = problem.data
    used = (torch.rand(data.shape, generator=torch.Generator().manual_seed(0)) > _HELD_OUT_SHARE).to(data)
    solver = regression(problem, rho, mix, used)
    # The start must not have seen the held-out rays either: they are filled in from the image as it improves.
    rough = problem.zeros()
    for _ in range(8):
        rough = problem.with_data(data.where(used > 0, problem.radon(rough))).data_steps(rough, 3)
    rough = rough.squeeze(0)
    ranks = [rank for rank in _RANKS if rough.ndim > 2 or rank <= min(rough.shape)]
    errors: dict[int, float] = {}
    for index in steps("ranks", len(ranks)):
        with listening(None):
            x = solver.run(solver.start(decompose(rough, ranks[index])), _TRIAL_SWEEPS).x
        errors[ranks[index]] = float(
            problem.mean_square((problem.radon(problem.inside_support(x.view(problem.shape))) - data) * (1 - used))
            .sum()
            .sqrt()
        )
        if index >= 2 and min(errors[rank] for rank in ranks[index - 1 : index + 1]) >= 0.995 * min(
            errors[r] for r in ranks[: index - 1]
        ):
            break
    return min(errors, key=errors.__getitem__)
