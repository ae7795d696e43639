"""Trains Learning the Invisible: first the unrolled ADMM, then PhantomNet on its outputs."""

import random
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from lti.methods.invisible import inpaint, recover_visible
from lti.networks.losses import error_map_loss, gain_loss
from lti.networks.mirrors import ALL_MIRRORS, NO_MIRROR
from lti.problem.pedestal import start_of
from lti.problem.problem import Problem
from lti.problem.result import visible_part
from lti.training.data import Draw, Example
from lti.training.module import Budget, TrainingModule
from lti.training.replay import Replay


class Started(NamedTuple):
    truth: Tensor
    problem: Problem
    image: Tensor


@torch.no_grad()
def _started(data_steps: int, example: Example) -> Started:
    truth, problem = example
    return Started(truth, problem, problem.data_steps(start_of(problem), data_steps))


class LtiModule(TrainingModule):
    """The ADMM has the first ``admm_share`` of the budget. After that it is fixed, so each of its outputs
    serves ``reuses`` steps of PhantomNet, mirrored at random.
    """

    def __init__(self, model: nn.Module, schedule: Budget, admm_share: float = 0.15, reuses: int = 3) -> None:
        super().__init__(model, schedule)
        self.admm_share = admm_share
        self.replay: Replay[Started] = Replay(reuses)

    @property
    def preparation(self) -> Callable[[Example], Started]:
        return partial(_started, self.model.config.start_steps)

    def parameter_groups(self, network: nn.Module | None = None) -> list[dict[str, Any]]:
        admm = {"params": list(self.model.admm.parameters()), "weight_decay": 0.0, "rate": 20.0}
        return [admm, *super().parameter_groups(self.model.phantomnet)]

    def training_step(self, draw: Draw, index: int) -> Tensor:
        loss = super().training_step(draw, index)
        if self.progress < self.admm_share:
            self.trainer.optimizers[0].param_groups[0]["lr"] *= min(1, 2 * (1 - self.progress / self.admm_share))
        return loss

    def loss(self, draw: Draw) -> Tensor:
        if self.progress < self.admm_share:
            truth, problem, start = draw(self.device)
            first = recover_visible(problem, self.model, start=start)
            # Errors in the visible part count again, as nothing later can mend them.
            return gain_loss(first, start, truth) + gain_loss(
                truth + visible_part(problem, first - truth), start, truth
            )
        truth, problem, first = self.replay.next(lambda: self._after_admm(draw(self.device)))
        missing = inpaint(problem, self.model, first, [random.choice(ALL_MIRRORS)])
        completed = first + missing.image
        image = self._recombined(problem, first, missing.image)
        # On a turned grid other subbands are invisible, so the visible ones must hold sense too.
        return (
            gain_loss(image, first, truth)
            + 0.25 * gain_loss(completed, first, truth)
            + error_map_loss(missing.log_error, image, truth)
        )

    def _after_admm(self, example: Started) -> Started:
        return example._replace(image=recover_visible(example.problem, self.model, start=example.image))

    def reconstruct(self, example: Started) -> tuple[Tensor, Tensor]:
        first = self._after_admm(example).image
        missing = inpaint(example.problem, self.model, first, NO_MIRROR).image
        return first, self._recombined(example.problem, first, missing)

    def _recombined(self, problem: Problem, first: Tensor, missing: Tensor) -> Tensor:
        return first + missing - (visible_part(problem, missing) if self.model.config.keep_visible else 0)
