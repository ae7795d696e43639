"""Trains Learning the Invisible: first the unrolled ADMM, then PhantomNet on its outputs."""

from typing import Any

import torch
from torch import Tensor, nn

from lti.core.errors import positive_count
from lti.methods.cascade.replay import Unfinished
from lti.methods.invisible import recombined, recover_visible
from lti.networks.losses import gain_loss
from lti.problem.result import visible_part
from lti.training.cascade_module import CascadeModule
from lti.training.data import Draw
from lti.training.module import Budget
from lti.training.replay import Replay

_ADMM_RATE = 20.0
"""Times the learning rate. Its few parameters are logarithms."""


class LtiModule(CascadeModule):
    """The ADMM has the first ``admm_share`` of the budget. After that it is fixed, so each of its outputs
    can start PhantomNet's stages ``reuses`` times, mirrored at random.
    """

    def __init__(
        self, model: nn.Module, schedule: Budget, admm_share: float = 0.15, reuses: int = 1, **keywords: Any
    ) -> None:
        super().__init__(model, schedule, **keywords)
        self.admm_share = admm_share
        self.first_steps: Replay[Unfinished] = Replay(positive_count("model.module.reuses", reuses))

    def parameter_groups(self, network: nn.Module | None = None) -> list[dict[str, Any]]:
        own = list(self.model.admm.parameters())
        others = super().parameter_groups()
        for group in others:
            group["params"] = [each for each in group["params"] if all(each is not other for other in own)]
        return [{"params": own, "weight_decay": 0.0, "rate": _ADMM_RATE}, *others]

    def training_step(self, draw: Draw, index: int) -> Tensor:
        loss = super().training_step(draw, index)
        if self.progress < self.admm_share:
            self.trainer.optimizers[0].param_groups[0]["lr"] *= min(1, 2 * (1 - self.progress / self.admm_share))
        return loss

    def step_loss(self, draw: Draw) -> Tensor:
        if self.progress >= self.admm_share:
            return super().step_loss(lambda device: self.first_steps.next(lambda: self._after_admm(draw(device))))
        truth, problem, stage, *_ = draw(self.device)
        first = recover_visible(problem, self.model, stage.start)
        # Errors in the visible part count again, as nothing later can correct them.
        visible, before = (truth + visible_part(problem, each - truth) for each in (first, stage.start))
        return gain_loss(first, stage.start, truth) + gain_loss(visible, before, truth)

    @torch.no_grad()
    def _after_admm(self, batch: Unfinished) -> Unfinished:
        first = recover_visible(batch.problem, self.model, batch.stage.start)
        return batch._replace(stage=batch.stage._replace(image=first, start=first))

    def reconstruct(self, example: Unfinished) -> tuple[Tensor, Tensor]:
        start, image = super().reconstruct(self._after_admm(example))
        return start, image if example.finer else recombined(example.problem, self.model, start, image)
