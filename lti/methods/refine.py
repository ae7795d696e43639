"""Brings a network's image to the scan's own grid, and adds the detail that is finer than the network's pixels."""

from torch import Tensor

from lti.methods.problem import Problem
from lti.methods.tv import minimise_tv, tv_solver
from lti.networks.cascade import brightness
from lti.operators.blur import Blur
from lti.solvers.pdhg import SquaredError

_SPARE = 0.1
_BLUR = 0.6
_DOUBT = 0.03
"""The network's error in one of its pixels, as a share of the image's brightness."""
_ITERATIONS = 35
_TV_ALONE_DEG, _NETWORK_ALONE_DEG = 12, 52


def refine(problem: Problem, prior: Tensor, factor: float, weight: Tensor) -> Tensor:
    """Minimises ½‖Ax − y‖² + weight·TV(x) + μ/2·‖B(x − prior)‖², where B blurs to pixels ``factor`` times as large."""
    solver = tv_solver(problem, weight, _SPARE)
    smooth = Blur(problem.grid.shape, _BLUR * factor)
    pull = float((problem.misfit / (_DOUBT * factor * brightness(prior))).min() ** 2)
    solver.terms.append(SquaredError(smooth, smooth(prior), _SPARE / solver.tau, weight=pull))
    x = solver.run(solver.start(prior), _ITERATIONS, label="refine").x

    # Across a narrow wedge, TV on fine pixels places edges better than a network on coarse ones.
    share = (problem.geometry.wedge.missing_deg - _TV_ALONE_DEG) / (_NETWORK_ALONE_DEG - _TV_ALONE_DEG)
    if factor > 1 and share < 1:
        x = minimise_tv(problem, weight)[0].lerp(x, max(share, 0.0))
    return x
