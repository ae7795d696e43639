"""Training of the cascade one stage at a time, on a pool of its own unfinished reconstructions."""

import random
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from lti.methods.cascade.stages import Stage, first_detail_stage, first_stage, in_turn, next_stage
from lti.networks.cascade import CascadeModel
from lti.networks.losses import error_map_loss, gain_loss
from lti.networks.mirrors import ALL_MIRRORS
from lti.problem.problem import Problem
from lti.problem.scales import rescaled

_COARSE_STAGES, _DETAIL_STAGES = 4, 2
"""At the level before a detail level. Later ones change little."""
_UNSEEN_DISCOUNT = 0.9


class TrainingBatch(NamedTuple):
    """A batch of objects in the units of their problem."""

    truth: Tensor
    problem: Problem
    coarsening: float = 1.0
    """Above 1, it teaches detail stages, which start from the model's image on pixels this many times as large."""
    further_coarsening: float = 1.0
    """Above 1, that image is itself the work of detail stages."""


class ReplayBuffer:
    """No gradient passes between stages, so a step costs one pass, and a simulated batch serves several.

    The pool must be large. A batch that returns within a few dozen steps is still remembered, and the network
    then learns to recall truths instead of inferring them. ``survival`` is the chance that a batch goes on.
    """

    def __init__(
        self, model: CascadeModel, pool_size: int, survival: float, chance: random.Random | None = None
    ) -> None:
        self.model, self.pool_size, self.survival, self.chance = model, pool_size, survival, chance or random
        self.pool: list[tuple[TrainingBatch, Stage]] = []

    def loss(self, new_batch: Callable[[], TrainingBatch]) -> Tensor:
        if len(self.pool) < self.pool_size:
            batch = new_batch()
            stage = opening_stage(batch, self.model)
        else:
            batch, stage = self.pool.pop(self.chance.randrange(len(self.pool)))
        stage = next_stage(batch.problem, self.model, stage, [self.chance.choice(ALL_MIRRORS)])
        if stage.done < stage_count(self.model, stage) and self.chance.random() < self.survival:
            self.pool.append((batch, stage._replace(image=stage.image.detach(), log_error=stage.log_error.detach())))
        images = (batch.problem.inside_support(stage.image), stage.start, batch.truth)
        # What few views see cannot be known, and would drown the rest.
        seen = 1 if stage.planes is None else 1 - _UNSEEN_DISCOUNT * stage.planes[:, 1].clamp(0, 1)
        # Linked slices are one object, of which an empty slice is a small part.
        gain = gain_loss(*((seen * image)[None] if batch.problem.linked else seen * image for image in images))
        return gain + error_map_loss(stage.log_error, images[0], batch.truth)


@torch.no_grad()
def opening_stage(batch: TrainingBatch, model: CascadeModel) -> Stage:
    if batch.coarsening == 1:
        return first_stage(batch.problem, model)
    coarse = rescaled(batch.problem, batch.coarsening)
    stage = opening_stage(TrainingBatch(batch.truth, coarse.problem, batch.further_coarsening), model)
    for _ in range(_DETAIL_STAGES if stage.is_detail else _COARSE_STAGES):
        stage = next_stage(coarse.problem, model, stage, in_turn(stage))
    return first_detail_stage(batch.problem, coarse.to_parent(coarse.problem.feasible(stage.image)))


def stage_count(model: CascadeModel, stage: Stage) -> int:
    return model.config.detail_stages if stage.is_detail else model.config.stages
