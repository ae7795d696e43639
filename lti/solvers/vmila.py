"""The variable metric inexact line-search algorithm of Bonettini, Loris, Porta and Prato."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from lti.solvers.base import Map, Solver, inner, ratio
from lti.solvers.penalties import Penalty

_ARMIJO_SLOPE, _ARMIJO_SHRINK, _MOST_BACKTRACKS = 1e-4, 0.4, 20
_STEP_RANGE = (1e-3, 1e3)


class VmilaState(NamedTuple):
    x: Tensor
    normal: Tensor
    """Hx."""
    mapped: tuple[Tensor, ...]
    """Kᵢx."""
    duals: tuple[Tensor, ...]
    alpha: Tensor
    k: int


@dataclass
class Vmila(Solver[VmilaState]):
    """Minimises ½xᵀHx − bᵀx + f₁(x) over feasible x, where f₁ is the sum of ``penalties`` and ‖H‖ ≤ ``norm``.

    With g = Hx − b and a diagonal scaling S:

        h(y) = gᵀ(y − x) + (y − x)ᵀS⁻¹(y − x) / 2α + f₁(y) − f₁(x)
        y ≈ argmin h, by FISTA on the dual Ψ, until h(y) ≤ eta·Ψ
        x⁺ = x + λ(y − x), with λ from Armijo's backtracking

    α alternates between the two Barzilai–Borwein rules. If ``scaled``, which needs H ≥ 0 entry by entry,
    S = x / Hx, within a factor √(1 + 10¹⁰/k²) of 1 / norm. Otherwise S = 1 / norm.
    """

    hessian: Map
    b: Tensor
    norm: float
    penalties: Sequence[Penalty]
    feasible: Map
    scaled: bool = True
    eta: float = 1e-5
    inner_steps: int = 20

    def start(self, x: Tensor) -> VmilaState:
        mapped = tuple(penalty.operator(x) for penalty in self.penalties)
        return VmilaState(x, self.hessian(x), mapped, tuple(map(torch.zeros_like, mapped)), x.new_ones(len(x), 1, 1), 1)

    def step(self, state: VmilaState) -> VmilaState:
        gradient, penalty = state.normal - self.b, self._penalty(state.mapped)
        y, mapped_y, duals, h = self._inexact_prox(state, gradient, penalty)
        direction = y - state.x
        curved = self.hessian(direction)
        slope, curvature = inner(gradient, direction), inner(direction, curved)

        length = (h < 0).to(h)
        for _ in range(_MOST_BACKTRACKS):
            mapped = tuple(old.lerp(new, _like(length, old)) for old, new in zip(state.mapped, mapped_y, strict=True))
            change = length * slope + length**2 * curvature / 2 + self._penalty(mapped) - penalty
            too_long = (change > _ARMIJO_SLOPE * length * h) & (length > 0)
            if not too_long.any():
                break
            length = torch.where(too_long, length * _ARMIJO_SHRINK, length)

        x, normal = state.x + length * direction, state.normal + length * curved
        scaling = self._scaling(x, normal, state.k + 1)
        if state.k % 2:
            alpha = ratio(inner(direction / scaling, direction / scaling), inner(direction / scaling, curved))
        else:
            alpha = ratio(inner(direction * scaling, curved), inner(curved * scaling, curved * scaling))
        return VmilaState(x, normal, mapped, duals, alpha.where(alpha > 0, 1.0).clamp(*_STEP_RANGE), state.k + 1)

    def _inexact_prox(
        self, state: VmilaState, gradient: Tensor, penalty: Tensor
    ) -> tuple[Tensor, tuple[Tensor, ...], tuple[Tensor, ...], Tensor]:
        steps = state.alpha * self._scaling(state.x, state.normal, state.k)
        dual_step = 1 / (len(self.penalties) * steps.amax((-2, -1), keepdim=True))
        duals = ahead = state.duals
        for count in range(self.inner_steps):
            push = sum(p.operator.adjoint(dual) for p, dual in zip(self.penalties, ahead, strict=True))
            y = self.feasible(state.x - steps * (gradient + push))
            mapped = tuple(p.operator(y) for p in self.penalties)
            smooth = inner(y - state.x, gradient + (y - state.x) / (2 * steps)) - penalty
            h, psi = smooth + self._penalty(mapped), smooth + inner(push, y)  # type: ignore[arg-type]
            triples = zip(self.penalties, ahead, mapped, strict=True)
            moved = tuple(p.project(dual + _like(dual_step / p.norm_squared, k) * k) for p, dual, k in triples)
            ahead = tuple(new.lerp(old, -count / (count + 3)) for new, old in zip(moved, duals, strict=True))
            duals = moved
            if (h <= self.eta * psi.clamp_max(0)).all():
                break
        return y, mapped, duals, h

    def _scaling(self, x: Tensor, normal: Tensor, k: int) -> Tensor:
        if not self.scaled:
            return torch.full_like(x, 1 / self.norm)
        bound = math.sqrt(1 + 1e10 / k**2)
        return (self.norm * ratio(x, normal)).clamp(1 / bound, bound) / self.norm

    def _penalty(self, mapped: Sequence[Tensor]) -> Tensor:
        return torch.stack([p.value(values) for p, values in zip(self.penalties, mapped, strict=True)]).sum(0)


def _like(per_slice: Tensor, values: Tensor) -> Tensor:
    return per_slice.view(-1, *(1,) * (values.ndim - 1))
