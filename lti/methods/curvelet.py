"""Sparse synthesis from curvelets: all of them, or as in Frikel's adapted form only the visible ones."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from lti.core.grid import Grid
from lti.core.options import Options, option
from lti.core.reconstruction import Reconstruction
from lti.core.scan import Scan
from lti.core.wedge import Wedge
from lti.operators.base import largest_eigenvalue
from lti.operators.blur import Blur
from lti.operators.frames import Curvelet
from lti.problem.problem import Problem
from lti.problem.regularisation import frame_weight, subband_weights
from lti.problem.result import finished
from lti.problem.weighted import bridged_weighting
from lti.solvers.fista import Fista, FistaState
from lti.solvers.penalties import sparsity

SCALE_GROWTH = 2.0
_FILLING_STEPS = 60
_FILLING_BLUR = 0.8
"""In pixels. No non-negative image has exactly the same projections, and a fit to their finest detail draws streaks."""


@dataclass(frozen=True)
class CurveletOptions(Options):
    weight: float | None = option(None, "the weight of the finest scale's ℓ1 norm, which is added to ½‖AΓx − y‖²")
    scale_growth: float = option(SCALE_GROWTH, "the ratio of each scale's weight to that of the next coarser one")
    directions: tuple[int, ...] | None = option(None, "the number of directions at each scale, coarse to fine")
    momentum: bool = option(True, "use FISTA, or else ISTA")
    nonnegative: bool = option(True, "end with the nearest image that has the same projections and f ≥ 0")


def curvelet(scan: Scan, grid: Grid, options: CurveletOptions) -> Reconstruction:
    """ℓ1 synthesis from curvelets, by FISTA."""
    return _reconstruct("curvelet", scan, grid, options, None)


def adapted_curvelet(scan: Scan, grid: Grid, options: CurveletOptions) -> Reconstruction:
    """ℓ1 synthesis from the visible curvelets alone. The others are never computed."""
    # Away from the axis, a divergent beam's rays measure other directions too.
    wedge = scan.geometry.wedge.widened(scan.geometry.ray_spread_deg(grid))
    return _reconstruct("curvelet-adapted", scan, grid, options, wedge)


def automatic_weight(problem: Problem) -> Tensor:
    return frame_weight(problem, 25)


class Synthesis:
    """Minimises ½‖AΓx − data‖² + weight·‖x‖₁ over coefficients x, where Γ is ``frame.adjoint``."""

    def __init__(self, problem: Problem, frame: Curvelet, scale_growth: float = SCALE_GROWTH) -> None:
        self.problem, self.frame, self.weighted = problem, frame, bridged_weighting(problem.ray_weights)
        self.weights = subband_weights(frame, scale_growth, frame.directions).to(problem.data)
        # Each scale takes a step of its own, as AᵀA halves from one octave to the next until views stop overlapping.
        scales = torch.tensor([band.scale for band in frame.subbands]).to(problem.data)
        frequency = (2 ** (scales - frame.scales - 2)).where(scales > 0, 0.3 / problem.grid.extent)
        steps = frequency.clamp_max(problem.ray_density / problem.grid.extent / 2)
        roots = frame.spread(steps.sqrt())
        self.zeros = problem.data.new_zeros(problem.shape[0], *frame.range_shape)
        is_shared = problem.ray_weights is None and problem.support is None
        like = self.zeros.view(-1, *problem.radon.domain_shape[:-2], *frame.range_shape)[0] if is_shared else self.zeros
        norm = largest_eigenvalue(lambda x: roots * self._gradient(roots * x, 0.0), like, 6)
        self.steps = steps / (1.1 * norm)

    def solver(self, data: Tensor, weight: Tensor, momentum: bool = True) -> Fista:
        steps, penalty = self.frame.spread(self.steps), sparsity(self.frame, weight, self.steps * self.weights)
        return Fista(lambda x: self._gradient(x, data).mul_(steps), lambda x: x - penalty.project(x), momentum)

    def image(self, state: FistaState) -> Tensor:
        return self.problem.inside_support(self.frame.adjoint(state.x))

    def _gradient(self, x: Tensor, data: Tensor | float) -> Tensor:
        problem = self.problem
        residual = problem.radon(problem.inside_support(self.frame.adjoint(x))) - data
        return self.frame(problem.inside_support(problem.radon.adjoint(self.weighted(residual))))


def _reconstruct(name: str, scan: Scan, grid: Grid, options: CurveletOptions, wedge: Wedge | None) -> Reconstruction:
    problem = Problem.of(scan, grid, nonnegative=options.nonnegative)
    weight = problem.chosen_weight(options.weight, automatic_weight(problem))
    frame = Curvelet(problem.grid.shape, options.directions, wedge)
    synthesis = Synthesis(problem, frame, options.scale_growth)
    solver = synthesis.solver(problem.data, weight, options.momentum)
    start, count = synthesis.zeros, options.iterations or 80
    if problem.ray_weights is not None:
        # Large early residuals would leave streaks along the unused rays, so the start fits the interpolated data.
        even = Synthesis(replace(problem, ray_weights=None), frame, options.scale_growth)
        opening = even.solver(problem.data, weight, options.momentum)
        start = opening.run(opening.start(start), (count + 1) // 2, label=name).x
    x = synthesis.image(solver.run(solver.start(start), count, label=name))
    x = _filled(problem, x) if problem.nonnegative else x
    chosen = {
        "weight": problem.physical_weight(weight),
        "directions": frame.directions,
        "coefficients": frame.range_shape[0],
    }
    return finished(name, problem, x, options, solver.history, chosen)


def _filled(problem: Problem, x: Tensor) -> Tensor:
    """A feasible image with the same projections.

    Without its invisible part, x dips far below zero. Merely cutting that off would spoil the fit.
    """
    blur, unmeasured = Blur(problem.grid.shape, _FILLING_BLUR), problem.with_data(torch.zeros_like(problem.data))
    solver = Fista(lambda image: blur(unmeasured.descent(blur(image - x))), problem.feasible)
    return solver.iterated(solver.start(problem.feasible(x)), _FILLING_STEPS).x
