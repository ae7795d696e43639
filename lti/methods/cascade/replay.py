"""Training of the cascade one stage at a time, on a pool of its own unfinished reconstructions."""

import random
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from lti.methods.cascade.stages import Stage, data_change, first_detail_stage, first_stage, posed, stage_volumes
from lti.networks.cascade import CascadeModel, Prediction, Question
from lti.networks.losses import error_map_loss, gain_loss, interval_loss
from lti.networks.mirrors import ALL_MIRRORS
from lti.networks.two_networks import compressed
from lti.problem.planes import as_slices, family_of
from lti.problem.problem import Problem
from lti.problem.scales import Rescaled, rescaled

_STAGES_BEFORE_FINER = {False: 4, True: 2}
"""For whole shapes and for detail. Later ones change little."""
_UNSEEN_DISCOUNT = 0.9
_COMPRESSED_SHARE = 0.1
"""Of the loss. Without it, what lies beside a dense insert would hardly count."""

Frame = tuple[int, int, int]
"""The slices, rows and columns of a pass through a network."""


class TrainingBatch(NamedTuple):
    """A batch of objects in the units of their problem."""

    truth: Tensor
    problem: Problem
    coarsening: float = 1.0
    """Above 1, it teaches detail stages, which start from the model's image on pixels this many times as large."""
    further_coarsening: float = 1.0
    """Above 1, that image is itself the work of detail stages."""
    reference: Tensor | None = None
    objects: int = 1
    """Linked slices are those of so many objects, one after another."""


class Unfinished(NamedTuple):
    """A batch on its way from its coarsest resolution to its own."""

    truth: Tensor
    problem: Problem
    stage: Stage
    finer: tuple[tuple[Rescaled, "Unfinished"], ...] = ()
    """The step up to each resolution that follows, and the batch there, whose images are not yet known."""
    objects: int = 1

    def stage_count(self, model: CascadeModel) -> int:
        schedule, is_detail = model.schedule, self.stage.is_detail
        count = max(schedule.detail_stages, schedule.last_stages_in_support) if is_detail else schedule.stages
        return min(count, _STAGES_BEFORE_FINER[is_detail]) if self.finer else count

    def following(self, model: CascadeModel) -> "Unfinished | None":
        if self.stage.done < self.stage_count(model):
            return self
        if not self.finer:
            return None
        (level, above), *rest = self.finer
        start = above.problem.feasible(level.to_parent(self.problem.feasible(self.stage.image)))
        stage = above.stage._replace(image=start, start=start, doubt=level.to_parent(self.stage.log_error))
        return above._replace(stage=stage, finer=tuple(rest))


@torch.no_grad()
def begun(config: Any, batch: TrainingBatch) -> Unfinished:
    """All the work on a batch that needs no weights, so that another process can do it."""
    truth, problem, *factors, reference, objects = TrainingBatch(*batch)
    finer: list[tuple[Rescaled, Unfinished]] = []
    for factor in (each for each in factors if each != 1):
        level, stage = rescaled(problem, factor), first_detail_stage(problem, problem.zeros(), config, reference)
        finer.insert(0, (level, Unfinished(truth, problem.with_step_sizes(), stage, (), objects)))
        truth, problem = level.from_parent(truth), level.problem
        reference = None if reference is None else level.from_parent(reference)
    stage = first_stage(problem, config, reference=reference)
    return Unfinished(truth, problem.with_step_sizes(), stage, tuple(finer), objects)


class ReplayBuffer:
    """No gradient passes between stages, so a step costs one pass, and a simulated batch serves several.

    The pool must be large. A batch that returns within a few dozen steps is still remembered, and the network
    then learns to recall truths instead of inferring them. ``survival`` is the chance that a batch goes on.
    """

    def __init__(
        self, model: CascadeModel, pool_size: int, survival: float, chance: random.Random | None = None
    ) -> None:
        self.model, self.pool_size, self.survival, self.chance = model, pool_size, survival, chance or random
        self.pool: list[Unfinished] = []
        self.pixels = 0
        """That have passed through a network."""

    def loss(self, new_batch: Callable[[], Unfinished], batch_count: int = 1) -> Tensor:
        """Of one stage of so many batches, each with its own scanner."""
        return torch.stack(self.losses([self._taken(new_batch) for _ in range(batch_count)])).mean()

    def losses(self, batches: list[Unfinished], frame: Frame | None = None) -> list[Tensor]:
        """Of the next stage of each. Those that go on return to the pool."""
        mirrors = [self.chance.choice(ALL_MIRRORS) for _ in batches]
        losses = []
        for batch, (stage, peak) in zip(batches, advanced(self.model, batches, mirrors, frame), strict=True):
            losses.append(self._loss(batch, stage, peak))
            stage = stage._replace(image=stage.image.detach(), log_error=stage.log_error.detach())
            following = batch._replace(stage=stage).following(self.model)
            # A batch for detail has not yet served its purpose.
            if following and (batch.finer or self.chance.random() < self.survival):
                self.pool.append(following)
            self.pixels += batch.truth.numel()
        return losses

    def _taken(self, new_batch: Callable[[], Unfinished]) -> Unfinished:
        """While the pool fills, half of the batches are new."""
        if not self.pool or (len(self.pool) < self.pool_size and self.chance.random() < 0.5):
            return new_batch()
        return self.pool.pop(self.chance.randrange(len(self.pool)))

    def _loss(self, batch: Unfinished, stage: Stage, peak: Tensor) -> Tensor:
        problem, image = batch.problem, batch.problem.inside_support(stage.image)
        # What few views see cannot be known, and would drown the rest.
        seen = 1 if stage.planes is None else 1 - _UNSEEN_DISCOUNT * stage.planes[:, 1].clamp(0, 1)

        def gain(*images: Tensor) -> Tensor:
            """An empty slice is only a small part of an object of linked slices."""
            objects = batch.objects if problem.linked else len(image)
            return gain_loss(*((seen * each).reshape(objects, -1) for each in images))

        images = (image, stage.start, batch.truth)
        if not self.model.learns_intervals:
            return gain(*images) + error_map_loss(stage.log_error, image, batch.truth)
        dim = gain(*(compressed(each / peak) for each in images))
        intervals = interval_loss(stage.log_error - peak.log(), image / peak, batch.truth / peak)
        return gain(*images).lerp(dim, _COMPRESSED_SHARE) + intervals


def advanced(
    model: Any, batches: list[Unfinished], mirrors: list[tuple[int, ...]], frame: Frame | None = None
) -> list[tuple[Stage, Tensor]]:
    """Each batch's next stage, and the brightness that the network saw it at. They share one pass of ``frame``."""
    questions: list[Question] = []
    peaks, families = [], [family_of(batch.problem, batch.stage.done) for batch in batches]
    for (_, problem, stage, *_), axes, family in zip(batches, mirrors, families, strict=True):
        volumes = stage_volumes(stage, *data_change(problem, model, stage))
        volumes = {name: each.transpose(0, -1) if family else each for name, each in volumes.items()}
        question, peak = posed(as_slices(problem, family), stage, **volumes)
        questions.append(question.flipped(axes))
        peaks.append(peak)
    answers = model.together(questions, [batch.objects for batch in batches], frame) if frame else map(model, questions)
    stages = []
    for batch, answer, peak, axes, family in zip(batches, answers, peaks, mirrors, families, strict=True):
        image, log_error = Prediction(*(each.flip(axes) for each in answer)).scaled(peak)
        image, log_error, peak = (each.transpose(0, -1) if family else each for each in (image, log_error, peak))
        stages.append((batch.stage._replace(image=image, log_error=log_error, done=batch.stage.done + 1), peak))
    return stages
