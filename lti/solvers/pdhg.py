"""The primal-dual hybrid gradient method of Chambolle and Pock."""

from dataclasses import dataclass
from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from lti.operators.base import LinearOperator
from lti.operators.ramp import RowFilter
from lti.solvers.base import Map, Solver
from lti.solvers.penalties import Penalty
from lti.solvers.weighted import weighted_dual

RELAXATION = 1.8
NEGLIGIBLE = 1e-12
"""In empty pixels the relaxed image would decay into denormal numbers, which slow Intel's CPUs severalfold."""


class Term(Protocol):
    """One summand h(Kx) of the objective."""

    operator: LinearOperator

    def ascend(self, dual: Tensor, mapped: Tensor) -> Tensor:
        """prox_{Σh*}(dual + Σ·mapped), for the term's own step Σ."""


class SquaredError:
    """weight/2·‖Kx − data‖². With a ``metric``, the dual step Σ is step·metric, which changes only the speed.

    ``entry_weights`` weigh each squared entry, and need a metric.
    """

    def __init__(
        self,
        operator: LinearOperator,
        data: Tensor,
        step: float,
        metric: RowFilter | None = None,
        weight: Tensor | float = 1.0,
        entry_weights: Tensor | None = None,
    ) -> None:
        self.operator, self.data, self.weight, self.entry_weights = operator, data, weight, entry_weights
        self._gain: Map = lambda values: values * (step / (weight + step))
        self._slack: Tensor | None = None
        if metric is not None:
            response = step * metric.response / (weight + step * metric.response)
            self._gain, self._largest_gain = metric.with_response(response), metric.largest(response)

    def ascend(self, dual: Tensor, mapped: Tensor) -> Tensor:
        residual = self.weight * (mapped - self.data)
        dual = dual + self._gain(residual - dual)
        if self.entry_weights is not None:
            slack = (1 - self.entry_weights) * residual if self._slack is None else self._slack
            dual, self._slack = weighted_dual(dual, slack, self._gain, self._largest_gain, self.entry_weights)
        return dual


class Penalised:
    """An ℓ1 penalty with the dual step ``step``."""

    def __init__(self, penalty: Penalty, step: float) -> None:
        self.operator, self.penalty, self.step = penalty.operator, penalty, step

    def ascend(self, dual: Tensor, mapped: Tensor) -> Tensor:
        return self.penalty.project(dual.add(mapped, alpha=self.step))


class PdhgState(NamedTuple):
    x: Tensor
    relaxed: Tensor
    duals: tuple[Tensor, ...]


@dataclass
class Pdhg(Solver[PdhgState]):
    """Minimises g(x) + Σ hᵢ(Kᵢx). ``prox`` is the proximal map of tau·g, and tau·‖Σ KᵢᵀΣᵢKᵢ‖ ≤ 1.

    x⁺ = prox(relaxed − tau·Σ Kᵢᵀ dualᵢ)
    dualᵢ⁺ = dualᵢ + relaxation·(ascendᵢ(dualᵢ, Kᵢ(2x⁺ − relaxed)) − dualᵢ)
    relaxed⁺ = relaxed + relaxation·(x⁺ − relaxed)
    """

    terms: list[Term]
    prox: Map
    tau: float
    relaxation: float = RELAXATION

    def start(self, x: Tensor) -> PdhgState:
        shapes = (x.shape[: -len(term.operator.domain_shape)] + term.operator.range_shape for term in self.terms)
        return PdhgState(x, x, tuple(map(x.new_zeros, shapes)))

    def step(self, state: PdhgState) -> PdhgState:
        pairs = list(zip(self.terms, state.duals, strict=True))
        x = state.relaxed
        for term, dual in pairs:
            x = x.sub(term.operator.adjoint(dual), alpha=self.tau)
        x = self.prox(x)
        ahead = torch.lerp(state.relaxed, x, 2.0)
        duals = tuple(dual.lerp(term.ascend(dual, term.operator(ahead)), self.relaxation) for term, dual in pairs)
        return PdhgState(x, state.relaxed.lerp(x, self.relaxation).hardshrink(NEGLIGIBLE), duals)
