"""Conjugate gradients for convex objectives that lie under a quadratic at each point."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

from torch import Tensor

from lti.solvers.base import Map, Solver, ratio


class Quadratic(NamedTuple):
    """An upper bound of the objective that touches it at x."""

    gradient: Tensor
    curvature: Callable[[Tensor], Tensor]
    """dᵀHd for a direction d."""
    precondition: Map


class CgState(NamedTuple):
    x: Tensor
    direction: Tensor
    gradient: Tensor
    size: Tensor
    """gᵀPg."""


@dataclass
class ConjugateGradients(Solver[CgState]):
    """Polak–Ribière directions, with the step that minimises ``bound``, so that the objective never rises.

        d⁺ = −Pg + max(0, (g − g⁻)ᵀPg / g⁻ᵀPg⁻)·d
        x⁺ = x − gᵀd⁺ / d⁺ᵀHd⁺ · d⁺

    On a quadratic objective this is the linear method.
    """

    bound: Callable[[Tensor], Quadratic]

    def start(self, x: Tensor) -> CgState:
        return CgState(x, x * 0, x * 0, x.new_zeros(()))

    def step(self, state: CgState) -> CgState:
        gradient, curvature, precondition = self.bound(state.x)
        scaled = precondition(gradient)
        direction = (
            ratio(((gradient - state.gradient) * scaled).sum(), state.size).clamp_min(0) * state.direction - scaled
        )
        length = ratio(-(gradient * direction).sum(), curvature(direction))
        return CgState(state.x + length * direction, direction, gradient, (gradient * scaled).sum())
