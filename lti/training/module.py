"""What all training modules share: the optimiser, a schedule that follows the budget, and validation."""

import math
import time
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import asdict, dataclass
from typing import Any

import lightning
import torch
from torch import Tensor, nn

from lti.core.errors import InputError, positive_count
from lti.core.progress import listening, report
from lti.networks.losses import relative_errors
from lti.networks.muon import Muon, parameter_groups
from lti.networks.unet import ConditionedBlock
from lti.training.data import Draw

_WARM_UP_STEPS = 40
_PIXELS_A_PASS = 128**2


@dataclass(frozen=True)
class Budget:
    """Training ends at ``minutes`` or at the trainer's ``max_steps``, whichever comes first."""

    minutes: float | None = None
    optimizer: str = "muon"
    learning_rate: float = 2e-3
    weight_decay: float = 0.02
    decay_share: float = 0.6
    """The learning rate falls linearly to zero over this last part of the budget."""
    batches_a_step: int = 1
    """Each has its own scanner."""
    compile: bool = False
    """Fuses the steps between the convolutions. Whole blocks of changing sizes fail in torch 2.14's compiler."""

    def __post_init__(self) -> None:
        if self.optimizer not in ("muon", "adamw"):
            raise InputError(f"schedule.optimizer must be muon or adamw, not {self.optimizer!r}")
        positive_count("schedule.batches_a_step", self.batches_a_step)
        if self.minutes is not None and not self.minutes > 0:
            raise InputError(f"minutes must be positive, not {self.minutes}")


class TrainingModule(lightning.LightningModule, ABC):
    def __init__(self, model: nn.Module, schedule: Budget) -> None:
        super().__init__()
        self.model: Any = model
        self.schedule = schedule
        self.seconds = 0.0
        """Spent so far, over all resumed runs."""
        self.earlier_steps = 0
        """Of runs that left only their weights."""
        self._clock = self._began = time.monotonic()
        self._losses: list[Tensor] = []

    @property
    def preparation(self) -> Callable[[Any], Any] | None:
        """Work on each batch that needs no weights, and so is done where the batch is simulated."""
        return None

    @property
    def pixels(self) -> int:
        """That have passed through the network in this run, if the module counts them."""
        return 0

    @property
    def steps(self) -> int:
        return self.earlier_steps + self.global_step

    def step_loss(self, draw: Draw) -> Tensor:
        return torch.stack([self.loss(draw) for _ in range(self.schedule.batches_a_step)]).mean()

    def loss(self, draw: Draw) -> Tensor:
        """Of one batch."""
        raise NotImplementedError

    @abstractmethod
    def reconstruct(self, example: Any) -> tuple[Tensor, Tensor]:
        """The model's starting images and its final ones."""

    def target(self, example: Any) -> Tensor:
        """What ``reconstruct`` should return."""
        return example.truth

    @property
    def progress(self) -> float:
        by_steps = self.steps / self.trainer.max_steps if self.trainer.max_steps > 0 else 0.0
        by_time = self.seconds / (60 * self.schedule.minutes) if self.schedule.minutes else 0.0
        return min(max(by_steps, by_time), 1.0)

    def parameter_groups(self, network: nn.Module | None = None) -> list[dict[str, Any]]:
        return parameter_groups(network or self.model, self.schedule.optimizer == "muon")

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return Muon(self.parameter_groups(), self.schedule.learning_rate, self.schedule.weight_decay)

    def on_train_start(self) -> None:
        self._clock = self._began = time.monotonic()
        self.trainer.should_stop = self.progress >= 1
        if self.schedule.compile:
            compiled = torch.compile(ConditionedBlock.activated, dynamic=True)
            for block in (each for each in self.model.modules() if isinstance(each, ConditionedBlock)):
                vars(block)["activated"] = compiled

    def training_step(self, draw: Draw, _index: int) -> Tensor:
        warmth = min(1.0, (self.global_step + 1) / _WARM_UP_STEPS)
        rate = self.schedule.learning_rate * warmth * min(1.0, (1 - self.progress) / self.schedule.decay_share)
        for group in self.trainer.optimizers[0].param_groups:
            group["lr"] = rate * group.get("rate", 1.0)
        with listening(None):
            loss = self.step_loss(draw)
        self._losses.append(loss.detach())
        if (self.global_step + 1) % max(self.trainer.log_every_n_steps, 1) == 0:  # type: ignore[attr-defined]
            scores = {"train/loss": self.mean_loss(), "train/rate": rate, "train/minutes": self.seconds / 60}
            passes = self.pixels / _PIXELS_A_PASS / (time.monotonic() - self._began)
            self.log_dict(scores | ({"train/passes_a_second": passes} if passes else {}), batch_size=1)
        return loss

    def mean_loss(self) -> float:
        """Since the last call. It waits for the device, so it is asked only before logging and saving."""
        losses, self._losses = self._losses, []
        mean = float(torch.stack(losses).mean()) if losses else 0.0
        if not math.isfinite(mean):
            raise InputError("training diverged: lower schedule.learning_rate, or check the images")
        return mean

    def on_train_batch_end(self, *_: Any) -> None:
        now = time.monotonic()
        self.seconds = self.trainer.strategy.broadcast(self.seconds + now - self._clock)
        self._clock = now
        report("training", min(int(1000 * self.progress), 1000), 1000)
        if self.progress >= 1:
            self.trainer.should_stop = True

    def validation_step(self, draw: Draw, index: int) -> None:
        example = draw(self.device)
        start, image = self.reconstruct(example)
        truth = self.target(example)
        before, after = relative_errors(start, truth), relative_errors(image, truth)
        scores = {"val/start_error": before.mean(), "val/error": after.mean(), "val/ratio": (after / before).mean()}
        self.log_dict(scores, batch_size=len(image), sync_dist=True)
        if index == 0 and hasattr(self.logger, "log_image"):
            rows = torch.cat([truth, start, image], -1) / truth.amax((-2, -1), keepdim=True)
            picture = (rows.flatten(0, 1).clamp(0, 1) * 255).byte().cpu().numpy()
            self.logger.log_image("val/images", [picture], caption=["truth, start, result"])  # type: ignore[union-attr]

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        self.mean_loss()
        checkpoint["lti"] = {"format_version": 1, "seconds": self.seconds, "earlier_steps": self.earlier_steps}
        checkpoint["lti"]["network"] = {"kind": self.model.kind, **asdict(self.model.config)}

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        self.seconds = checkpoint["lti"]["seconds"]
        self.earlier_steps = checkpoint["lti"].get("earlier_steps", 0)
