"""Trains both networks of the microlocal prior, on labels computed from the phantoms."""

import random
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.functional import binary_cross_entropy_with_logits

from lti.core.devices import sent
from lti.methods.microlocal import first_image, visible_orientations, wavefront
from lti.networks.cascade import brightness
from lti.networks.microlocal import MicrolocalConfig, Switches
from lti.networks.mirrors import ALL_MIRRORS
from lti.operators.frames.dtcwt import ORIENTATIONS_DEG
from lti.phantoms.features import edge_band, wavefront_set
from lti.problem.problem import Problem
from lti.training.data import Draw, Example
from lti.training.module import Budget, TrainingModule
from lti.training.replay import Replay


class Labelled(NamedTuple):
    problem: Problem
    image: Tensor
    edges: Tensor
    wavefronts: Tensor
    """Of each of ``ALL_MIRRORS``."""


@torch.no_grad()
def _labelled(config: MicrolocalConfig, example: Example) -> Labelled:
    truth, problem, *_ = example
    wavefronts = np.stack([wavefront_set(truth.flip(axes).numpy(), ORIENTATIONS_DEG) for axes in ALL_MIRRORS])
    labels = (torch.from_numpy(each) for each in (edge_band(truth.numpy()), wavefronts))
    return Labelled(problem, first_image(problem, config), *labels)


class MicrolocalModule(TrainingModule):
    """No gradient passes through the binary masks, so each network learns from its own labels."""

    def __init__(self, model: nn.Module, schedule: Budget, reuses: int = 4, skip_share: float = 0.1) -> None:
        super().__init__(model, schedule)
        self.skip_share = skip_share
        self.replay: Replay[Labelled] = Replay(reuses)

    @property
    def preparation(self) -> Callable[[Example], Labelled]:
        return partial(_labelled, self.model.config)

    def loss(self, draw: Draw) -> Tensor:
        problem, image, _, wavefronts = self.replay.next(lambda: draw(self.device))
        mirror = random.randrange(len(ALL_MIRRORS))
        labels, image = wavefronts[mirror].to(image), image.flip(ALL_MIRRORS[mirror])
        switches = Switches(*(random.random() >= self.skip_share for _ in Switches._fields))
        found = wavefront(problem, self.model, image, switches, brightness(image))
        visible = sent(visible_orientations(problem).nonzero()[:, 0], self.device)
        return _mask_loss(found.logits, labels) + _mask_loss(found.visible_logits[:, visible], labels[:, visible])

    def reconstruct(self, example: Labelled) -> tuple[Tensor, Tensor]:
        """The singular support from the visible subbands alone, and from all six."""
        found = wavefront(example.problem, self.model, example.image, Switches(), brightness(example.image))
        return found.binary.any(1).to(example.image), found.logits.sigmoid().amax(1)

    def target(self, example: Labelled) -> Tensor:
        return example.edges.to(example.image)


def _mask_loss(logits: Tensor, labels: Tensor) -> Tensor:
    """Cross-entropy for calibrated probabilities, and Dice since edges are a hundredth of the pixels."""
    likely = logits.sigmoid()
    dice = (2 * (likely * labels).sum() + 1) / (likely.square().sum() + labels.sum() + 1)
    return 30 * binary_cross_entropy_with_logits(logits, labels) + 0.5 * (1 - dice)
