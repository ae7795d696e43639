"""The one loop that every solver runs in."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from contextlib import closing
from typing import Generic, Protocol, TypeVar

from torch import Tensor

from lti.core.progress import steps

Map = Callable[[Tensor], Tensor]


class State(Protocol):
    @property
    def x(self) -> Tensor: ...


S = TypeVar("S", bound=State)


class Solver(ABC, Generic[S]):
    """A solver is its ``step``. ``history`` holds ‖x⁺ − x‖ / ‖x⁺‖ for each step of the last run."""

    history: list[float]

    @abstractmethod
    def step(self, state: S) -> S: ...

    def iterated(self, state: S, count: int) -> S:
        """With no history and no test, so that a GPU is never waited for."""
        for _ in range(count):
            state = self.step(state)
        return state

    def run(
        self,
        state: S,
        iterations: int,
        tolerance: float = 0.0,
        label: str | None = None,
        until: Callable[[S], bool] | None = None,
    ) -> S:
        """Stop after ``iterations``, after five moves in a row under ``tolerance``, or when ``until`` holds."""
        self.history = []
        with closing(steps(label or type(self).__name__, iterations)) as budget:
            for _ in budget:
                previous, state = state.x.detach(), self.step(state)
                x = state.x.detach()
                self.history.append(float((x - previous).norm() / x.norm().clamp_min(1e-30)))
                if has_settled(self.history, tolerance) or (until and until(state)):
                    break
        return state


def has_settled(history: list[float], tolerance: float) -> bool:
    return len(history) >= 5 and max(history[-5:]) < tolerance


def inner(left: Tensor, right: Tensor) -> Tensor:
    """One inner product a slice, [slice, 1, 1], so that each slice of a batch is a problem of its own."""
    return (left * right).flatten(1).sum(1)[:, None, None]


def ratio(numerator: Tensor, denominator: Tensor) -> Tensor:
    """A quotient that is zero where the denominator has vanished, as it does at an exact solution."""
    usable = denominator > 1e-30
    return numerator / denominator.where(usable, 1.0) * usable
