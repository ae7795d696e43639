"""Trains the cascade."""

from collections.abc import Callable
from functools import partial
from typing import Any

from torch import Tensor, nn

from lti.methods.cascade.replay import ReplayBuffer, Unfinished, advanced, begun
from lti.training.data import Draw
from lti.training.module import Budget, TrainingModule


class CascadeModule(TrainingModule):
    """``ReplayBuffer`` says what ``survival`` is. Its pool holds ``pool_size`` batches, or those of so many steps."""

    def __init__(
        self, model: nn.Module, schedule: Budget, pool_size: int = 256, survival: float = 0.85, pool_steps: int = 0
    ) -> None:
        super().__init__(model, schedule)
        self.replay, self.pool_steps = ReplayBuffer(self.model, pool_size, survival), pool_steps
        self.model.borrows_intervals = bool(self.model.config.interval_factors)

    @property
    def preparation(self) -> Callable[[Any], Unfinished]:
        return partial(begun, self.model.config)

    @property
    def pixels(self) -> int:
        return self.replay.pixels

    def step_loss(self, draw: Draw) -> Tensor:
        self.replay.pool_size = max(self.replay.pool_size, self.pool_steps * self.batch_count)
        return self.replay.loss(lambda: draw(self.device), self.batch_count)

    def reconstruct(self, example: Any) -> tuple[Tensor, Tensor]:
        batch = last = example
        while batch is not None:
            ((stage, _),) = advanced(self.model, [batch], [()])
            last = batch._replace(stage=stage)
            batch = last.following(self.model)
        return last.stage.start, last.problem.feasible(last.stage.image)

    def target(self, example: Any) -> Tensor:
        return example.finer[-1][1].truth if example.finer else example.truth
