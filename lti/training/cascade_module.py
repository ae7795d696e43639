"""Trains the cascade."""

from collections.abc import Callable
from functools import partial
from typing import Any

from torch import Tensor, nn

from lti.core.errors import positive_count
from lti.methods.cascade.replay import ReplayBuffer, Unfinished, advanced, begun
from lti.networks.two_networks import TwoNetworkCascade
from lti.training.data import Draw
from lti.training.full_passes import loss_of_full_passes
from lti.training.module import Budget, TrainingModule


class CascadeModule(TrainingModule):
    """``ReplayBuffer`` says what ``pool_size`` and ``survival`` are.

    On a GPU, a step of a cascade of two networks can be ``gpu_passes`` passes of ``gpu_slices`` slices each.
    """

    def __init__(
        self,
        model: nn.Module,
        schedule: Budget,
        pool_size: int = 256,
        survival: float = 0.85,
        gpu_passes: int = 0,
        gpu_slices: int = 384,
    ) -> None:
        super().__init__(model, schedule)
        self.replay = ReplayBuffer(self.model, pool_size, survival)
        self.gpu_passes, self.gpu_slices = gpu_passes, positive_count("model.module.gpu_slices", gpu_slices)
        self.model.borrows_intervals = bool(self.model.config.interval_factors)

    @property
    def preparation(self) -> Callable[[Any], Unfinished]:
        return partial(begun, self.model.config)

    @property
    def pixels(self) -> int:
        return self.replay.pixels

    def step_loss(self, draw: Draw) -> Tensor:
        new_batch = partial(draw, self.device)
        if self.gpu_passes and self.device.type != "cpu" and isinstance(self.model, TwoNetworkCascade):
            return loss_of_full_passes(self.replay, new_batch, self.gpu_passes, self.gpu_slices)
        return self.replay.loss(new_batch, self.schedule.batches_a_step)

    def reconstruct(self, example: Any) -> tuple[Tensor, Tensor]:
        batch = last = example
        while batch is not None:
            ((stage, _),) = advanced(self.model, [batch], [()])
            last = batch._replace(stage=stage)
            batch = last.following(self.model)
        return last.stage.start, last.problem.feasible(last.stage.image)

    def target(self, example: Any) -> Tensor:
        return example.finer[-1][1].truth if example.finer else example.truth
