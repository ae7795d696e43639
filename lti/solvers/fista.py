"""Proximal gradient descent, with and without momentum."""

import math
from dataclasses import dataclass
from typing import NamedTuple

from torch import Tensor

from lti.solvers.base import Map, Solver


class FistaState(NamedTuple):
    x: Tensor
    ahead: Tensor
    t: float


@dataclass
class Fista(Solver[FistaState]):
    """Minimises f(x) + g(x). ``descent`` is step·∇f and ``prox`` is the proximal map of step·g.

        x⁺ = prox(ahead − descent(ahead))
        t⁺ = (1 + √(1 + 4t²)) / 2
        ahead⁺ = x⁺ + (t − 1) / t⁺ · (x⁺ − x)

    Without ``momentum``, ahead⁺ = x⁺, which is ISTA.
    """

    descent: Map
    prox: Map
    momentum: bool = True

    def start(self, x: Tensor) -> FistaState:
        return FistaState(x, x, 1.0)

    def step(self, state: FistaState) -> FistaState:
        x = self.prox(state.ahead - self.descent(state.ahead))
        if not self.momentum:
            return self.start(x)
        t = (1 + math.sqrt(1 + 4 * state.t**2)) / 2
        return FistaState(x, x.lerp(state.x, (1 - state.t) / t), t)
