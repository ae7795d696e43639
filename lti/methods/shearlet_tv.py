"""The two steps of Raffetto, "Reconstruction of images from limited-angle computed tomography data", §5.3.

Unlike hers, it has up to five scales, a small penalty on Σf against a positive background, no β₂, and a first step by
ADMM that weights fine scales more. ``experiment=thesis`` has her settings.
"""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from lti.core.grid import Grid
from lti.core.options import Options, option
from lti.core.reconstruction import Reconstruction
from lti.core.scan import Scan
from lti.methods import shearlet
from lti.operators.frames import CompactShearlet, visible_subbands
from lti.operators.frames.base import filter_bank
from lti.problem.problem import Problem
from lti.problem.regularisation import subband_weights
from lti.problem.result import finished
from lti.solvers.penalties import sparsity, total_variation
from lti.solvers.vmila import Vmila

_FIRST_STEP_SHARE = 0.25
"""Of shearlet's automatic weight, since the second step smooths too."""
_FIRST_STEP_SCALES = 3
_FIRST_STEP_LOW_PASS = 0.3
_FIRST_STEP_ITERATIONS, _SECOND_STEP_ITERATIONS = 60, 100


@dataclass(frozen=True)
class ShearletTvOptions(Options):
    weight: float | None = option(None, "α, the weight of the first step, as in shearlet")
    iterations: int | None = option(None, "the maximum number of iterations in each step")
    shear_levels: tuple[int, ...] | None = option(None, "as in shearlet; Raffetto has 2,1; the first step uses three")
    scale_growth: float = option(3.0, "the first step's ratio of weights between scales, as in shearlet")
    tv_weight: float | None = option(None, "β₁, the weight of anisotropic TV, relative to the typical attenuation")
    invisible_weight: float = option(0.0, "β₂, the weight of the invisible coefficients' ℓ1 norm, in the same unit")
    low_pass_weight: float = option(1.0, "the weight that ties the low-pass band to that of the first step")
    mass_weight: float | None = option(None, "the weight of Σf, which prevents a positive bias in the background")
    second_step: bool = option(True, "false returns the first step alone")
    plain_first_step: bool = option(False, "follow Raffetto: weight all coefficients alike, and solve by VMILA")


def shearlet_tv(scan: Scan, grid: Grid, options: ShearletTvOptions) -> Reconstruction:
    """ℓ1 of compact shearlets, then TV that keeps the visible coefficients."""
    problem = Problem.of(scan, grid)
    weight = problem.chosen_weight(options.weight, _FIRST_STEP_SHARE * shearlet.automatic_weight(problem))
    # Most of what the wedge removes is coarse, and TV may only change what lies outside the low pass.
    levels = options.shear_levels or (1,) * min(5, max(1, round(math.log2(min(problem.grid.shape))) - 3))
    extent = problem.grid.extent
    beta = 0.07 * min(extent, 256) / 256 if options.tv_weight is None else options.tv_weight
    mass = 13 * beta / extent if options.mass_weight is None else options.mass_weight

    frame = CompactShearlet(problem.grid.shape, levels[-_FIRST_STEP_SCALES:])
    by_subband = subband_weights(frame, options.scale_growth)
    by_subband[0] = _FIRST_STEP_LOW_PASS
    budget = shearlet.ShearletOptions(iterations=options.iterations or _FIRST_STEP_ITERATIONS)
    if options.plain_first_step:
        by_subband, budget = torch.ones_like(by_subband), replace(budget, solver="vmila")
    x, history = shearlet.minimise_l1(problem, frame, weight, by_subband, budget)
    if options.second_step:
        solver = complete_by_tv(problem, CompactShearlet(problem.grid.shape, levels), x, beta, mass, options)
        x = solver.run(solver.start(x), options.iterations or _SECOND_STEP_ITERATIONS, label="shearlet-tv").x
        history = history + solver.history
    chosen = {"weight": problem.physical_weight(weight), "shear_levels": levels, "tv_weight": beta, "mass_weight": mass}
    return finished("shearlet-tv", problem, x, options, history, chosen)


def complete_by_tv(
    problem: Problem, frame: CompactShearlet, first: Tensor, beta: float, mass: float, options: ShearletTvOptions
) -> Vmila:
    """Minimises ½‖M_vis SH(f − f*)‖² + beta·TV(f) + β₂·‖M_inv SH f‖₁ + mass·Σf over f ≥ 0."""
    visible = visible_subbands(frame, problem.geometry.wedge)
    fidelity = visible.double()
    fidelity[0] = options.low_pass_weight
    # SHᵀM²SH is a single filter, which spares two transforms a step.
    response = (frame.spread(fidelity) * frame.responses**2).sum(0, keepdim=True).to(first)

    def hessian(x: Tensor) -> Tensor:
        return filter_bank(x, response)[:, 0]

    ones = torch.ones_like(problem.noise)
    penalties = [total_variation(problem.grid.shape, beta * ones, isotropic=False)]
    if options.invisible_weight and not visible.all():
        penalties.append(sparsity(frame, options.invisible_weight * ones, ~visible))
    norm = float(response.max()) or 1.0
    return Vmila(hessian, hessian(first) - mass, norm, penalties, problem.feasible, scaled=False, eta=0.1)
