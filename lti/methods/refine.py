"""Adds to a network's image the detail that is finer than the network's pixels."""

from torch import Tensor

from lti.methods.problem import Problem
from lti.methods.tv import tv_solver
from lti.networks.cascade import brightness
from lti.operators.blur import Blur
from lti.solvers.pdhg import SquaredError

_SPARE = 0.1


def refine(
    problem: Problem, prior: Tensor, factor: float, weight: Tensor, trust=0.03, blur=0.6, w=1.0, its=40
) -> Tensor:
    """Minimises ½‖Ax − y‖² + weight·TV(x) + μ/2·‖B(x − prior)‖², where B blurs to the network's resolution."""
    solver = tv_solver(problem, weight * w, _SPARE)
    smooth = Blur(problem.grid.shape, blur * factor)
    pull = float((problem.misfit / (trust * factor * brightness(prior))).mean() ** 2)
    solver.terms.append(SquaredError(smooth, smooth(prior), _SPARE / solver.tau, weight=pull))
    return solver.run(solver.start(prior), its, label="refine").x
