"""Trains the cascade."""

from torch import Tensor, nn

from lti.methods.cascade.replay import ReplayBuffer, TrainingBatch, opening_stage, stage_count
from lti.methods.cascade.stages import next_stage
from lti.training.data import Draw, Example
from lti.training.module import Schedule, TrainingModule


class CascadeModule(TrainingModule):
    """``ReplayBuffer`` says what ``pool_size`` and ``survival`` are."""

    def __init__(self, model: nn.Module, schedule: Schedule, pool_size: int = 256, survival: float = 0.85) -> None:
        super().__init__(model, schedule)
        self.replay = ReplayBuffer(self.model, pool_size, survival)

    def loss(self, draw: Draw) -> Tensor:
        return self.replay.loss(lambda: TrainingBatch(*draw(self.device)))

    def reconstruct(self, example: Example) -> tuple[Tensor, Tensor]:
        stage = opening_stage(TrainingBatch(*example), self.model)
        while stage.done < stage_count(self.model, stage):
            stage = next_stage(example.problem, self.model, stage)
        return stage.start, example.problem.feasible(stage.image)
