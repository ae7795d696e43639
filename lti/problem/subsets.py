"""Ordered subsets of the views. A step with one moves the low frequencies, which are slow, as far as one with all.

In 3D the projector is most of the work. Frequencies that only one subset measures get a shorter step, and TV's
minimiser is unchanged.
"""

from itertools import cycle

import numpy as np
from torch import Tensor

from lti.problem.problem import Problem
from lti.problem.scales import with_views
from lti.solvers.fista import Fista

_MOST_SUBSETS, _LEAST_VIEWS = 4, 6


class Subsets:
    """``parts`` interleave along the path, and neighbours in the list lie far apart. Few views stay one part."""

    def __init__(self, problem: Problem) -> None:
        order = problem.geometry.path[0]
        count = min(_MOST_SUBSETS, len(order) // _LEAST_VIEWS)
        firsts = [*range(0, count, 2), *range(1, count, 2)]
        self.parts = [with_views(problem, np.sort(order[k::count])) for k in firsts] if count > 1 else [problem]
        self._problem, self._turns = problem, cycle(self.parts)

    def data_steps(self, x: Tensor, count: int) -> Tensor:
        """As ``Problem.data_steps``, with the next part in each step."""
        solver = Fista(lambda x: next(self._turns).descent(x), self._problem.feasible)
        return solver.iterated(solver.start(x), count).x
