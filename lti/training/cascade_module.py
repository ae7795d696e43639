"""Trains the cascade."""

from typing import Any

from torch import Tensor, nn

from lti.methods.cascade.replay import ReplayBuffer, TrainingBatch, opening_stage, stage_count
from lti.methods.cascade.stages import next_stage
from lti.training.data import Draw, Example
from lti.training.module import Schedule, TrainingModule


class CascadeModule(TrainingModule):
    """``ReplayBuffer`` says what ``pool_size`` and ``survival`` are.

    For the first ``tied_share`` of the budget one U-Net learns every task, and the others then start as its copies.
    """

    def __init__(
        self, model: nn.Module, schedule: Schedule, pool_size: int = 256, survival: float = 0.85, tied_share: float = 0
    ) -> None:
        super().__init__(model, schedule)
        self.replay, self.tied_share = ReplayBuffer(self.model, pool_size, survival), tied_share
        self.model.borrows_intervals = bool(self.model.config.interval_factors)

    def on_train_batch_start(self, *_: Any) -> None:
        self.model.is_tied = self.progress < self.tied_share

    def on_train_batch_end(self, *_: Any) -> None:
        # After every step, so that a run which is stopped early leaves a whole model.
        for network in filter(None, (self.model.detail, self.model.block) if self.model.is_tied else ()):
            network.load_state_dict(self.model.unet.state_dict())
        super().on_train_batch_end()

    def loss(self, draw: Draw) -> Tensor:
        return self.replay.loss(lambda: TrainingBatch(*draw(self.device)))

    def reconstruct(self, example: Example) -> tuple[Tensor, Tensor]:
        stage = opening_stage(TrainingBatch(*example), self.model)
        while stage.done < stage_count(self.model, stage):
            stage = next_stage(example.problem, self.model, stage)
        return stage.start, example.problem.feasible(stage.image)
