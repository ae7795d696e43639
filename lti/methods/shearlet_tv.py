"""The classical two-step method of the thesis's §5.3."""

from dataclasses import dataclass

import torch
from torch import Tensor

from lti.core.grid import Grid
from lti.core.reconstruction import Reconstruction
from lti.core.scan import Scan
from lti.methods import shearlet
from lti.methods.options import Options, option
from lti.methods.problem import Problem
from lti.methods.result import finished
from lti.operators.frames import CompactShearlet, visible_subbands
from lti.operators.frames.base import filter_bank
from lti.solvers.penalties import sparsity, total_variation
from lti.solvers.vmila import Vmila


@dataclass(frozen=True)
class ShearletTvOptions(Options):
    weight: float | None = option(None, "α of the first step, as in shearlet")
    iterations: int | None = option(None, "the most iterations of each step")
    shear_levels: tuple[int, ...] = option((2, 1), "of the compact system, coarse to fine")
    scale_growth: float = option(1.0, "of the first step, as in shearlet")
    tv_weight: float = option(0.01, "β₁, for anisotropic TV, as a share of the typical attenuation")
    invisible_weight: float = option(0.001, "β₂, for the ℓ1 norm of invisible coefficients, likewise")
    low_pass_weight: float = option(0.1, "of the low pass's squared difference from the first step")
    second_step: bool = option(True, "false returns the first step alone")


def shearlet_tv(scan: Scan, grid: Grid, options: ShearletTvOptions) -> Reconstruction:
    """ℓ1 of compact shearlets, then TV that keeps the visible coefficients."""
    problem = Problem.of(scan, grid)
    weight = problem.chosen_weight(options.weight, shearlet.automatic_weight(problem))
    frame = CompactShearlet(grid.shape, options.shear_levels)
    first_step = shearlet.ShearletOptions(iterations=options.iterations, scale_growth=options.scale_growth)
    x, history = shearlet.minimise_l1(problem, frame, weight, first_step)
    if options.second_step:
        solver = complete_by_tv(problem, frame, x, options)
        x = solver.run(solver.start(x), options.iterations or 60, label="shearlet-tv").x
        history = history + solver.history
    budget = options.iterations
    return finished(
        "shearlet-tv",
        problem,
        x,
        options,
        history,
        weight=problem.physical_weight(weight),
        iterations=budget or len(history),
    )


def complete_by_tv(problem: Problem, frame: CompactShearlet, first: Tensor, options: ShearletTvOptions) -> Vmila:
    """Minimises ½‖M_vis SH(f − f*)‖² + β₁·TV(f) + β₂·‖M_inv SH f‖₁ over f ≥ 0."""
    visible = visible_subbands(frame, problem.geometry.wedge)
    fidelity = visible.double()
    fidelity[0] = options.low_pass_weight
    # SHᵀM²SH is a single filter, which spares two transforms a step.
    response = (frame.spread(fidelity) * frame.responses**2).sum(0, keepdim=True).to(first)

    def hessian(x: Tensor) -> Tensor:
        return filter_bank(x, response)[:, 0]

    ones = torch.ones_like(problem.noise)
    penalties = [total_variation(problem.grid.shape, options.tv_weight * ones, isotropic=False)]
    if options.invisible_weight and not visible.all():
        penalties.append(sparsity(frame, options.invisible_weight * ones, ~visible))
    return Vmila(hessian, hessian(first), float(response.max()) or 1.0, penalties, problem.feasible, scaled=False)
