"""The primal-dual fixed point method of Chen, Huang and Zhang."""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from lti.solvers.base import Map, Solver
from lti.solvers.penalties import Penalty


class PdfpState(NamedTuple):
    x: Tensor
    v: Tensor
    push: Tensor
    """λ·Wᵀv."""


@dataclass
class Pdfp(Solver[PdfpState]):
    """Minimises G(x) + μ‖Wx‖₁ over feasible x, for tau < 2 / Lipschitz(∇G) and λ < 1 / ‖W‖².

    y = feasible(x − tau·∇G(x) − λWᵀv)
    v⁺ = (I − shrink by μ·tau/λ)(Wy + v)
    x⁺ = feasible(x − tau·∇G(x) − λWᵀv⁺)
    """

    gradient: Map
    penalty: Penalty
    feasible: Map
    tau: float

    def start(self, x: Tensor) -> PdfpState:
        return PdfpState(x, x.new_zeros(len(x), *self.penalty.operator.range_shape), torch.zeros_like(x))

    def step(self, state: PdfpState) -> PdfpState:
        transform, lam = self.penalty.operator, 0.99 / self.penalty.norm_squared
        descended = state.x - self.tau * self.gradient(state.x)
        y = self.feasible(descended - state.push)
        v = self.penalty.project(transform(y) + state.v, self.tau / lam)
        push = lam * transform.adjoint(v)
        return PdfpState(self.feasible(descended - push), v, push)
