"""Makes a network's image fit the data, by a short run of TV that is drawn towards it."""

from torch import Tensor

from lti.methods.cascade.stages import peak_of
from lti.methods.tv import tv_solver
from lti.operators.blur import Blur
from lti.problem.problem import Problem
from lti.solvers.pdhg import SquaredError

PRIOR_STEP_FRACTION = 0.1
"""The share of PDHG's step budget that goes to the pull towards the network's image."""
PRIOR_BLUR = 0.6
"""In the network's pixels: it says nothing about finer detail."""
PRIOR_RELATIVE_STD = 0.03
"""The network's error in one of its pixels, as a share of the image's brightness."""
_REFINEMENT_ITERATIONS = 35


def refine(problem: Problem, prior: Tensor, factor: float, weight: Tensor) -> Tensor:
    """Minimises ½‖Ax − y‖² + weight·TV(x) + μ/2·‖B(x − prior)‖², where B blurs to pixels ``factor`` times as large."""
    solver = tv_solver(problem, weight, PRIOR_STEP_FRACTION, for_detail=factor > 1, free_edge=True)
    smooth = Blur(problem.grid.shape, PRIOR_BLUR * factor)
    pull = (problem.misfit / (PRIOR_RELATIVE_STD * factor * peak_of(problem, prior))) ** 2
    solver.terms.append(SquaredError(smooth, smooth(prior), PRIOR_STEP_FRACTION / solver.tau, weight=pull))
    return solver.run(solver.start(prior), _REFINEMENT_ITERATIONS, label="refine").x
