"""A user's network as the stage of a cascade. docs/extending.md describes what it is given."""

import inspect
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from lti.core.errors import InputError
from lti.core.plugins import first_line
from lti.networks.cascade import CONTEXT_CONDITIONS, CascadeConfig, CascadeModel, Prediction, Question, stage_inputs
from lti.networks.registry import Builder, network_named

IMAGES = 6
_MULTIPLE = 16
"""Of the sides that the network sees, so that it may halve them four times."""
_ERROR_WIDTH = 12


@dataclass(frozen=True)
class OwnConfig(CascadeConfig):
    stages: int = 6
    volumetric: bool = True
    detail_data_steps: int | None = 4
    network: str = ""
    """The name of its class."""
    arguments: dict[str, Any] = field(default_factory=dict)
    """Of that class's constructor."""


class OwnCascade(CascadeModel):
    """``own`` corrects the image. A small head learns its expected error, and has no say in the image."""

    def __init__(self, config: OwnConfig, builder: Builder | None = None) -> None:
        nn.Module.__init__(self)
        self.config, self.detail, self.block = config, None, None
        if not config.volumetric or config.start != "tv":
            raise InputError("a cascade with a network of your own is volumetric, and starts from tv")
        builder = builder or network_named(config.network)
        try:
            self.own = builder(**config.arguments)
            self._wanted = {"conditions", "linked"} & set(inspect.signature(self.own.forward).parameters)
        except Exception as error:
            raise InputError(f"cannot build the network {config.network}: {first_line(error)}") from error
        self.error_head = nn.Sequential(
            nn.Conv2d(IMAGES + 1, _ERROR_WIDTH, 3, padding=1), nn.ReLU(), nn.Conv2d(_ERROR_WIDTH, 1, 3, 1, 2, 2)
        )

    def forward(self, question: Question) -> Prediction:
        previous, change, *_, context = question
        assert context is not None
        images, conditions = stage_inputs(*question[:5])
        images = torch.cat([images, context.planes.expand(len(images), -1, -1, -1)], 1)
        conditions = torch.cat([conditions, context.conditions[:, :CONTEXT_CONDITIONS]], 1)
        correction = self._correction(images, conditions, context.linked)
        log_error = self.error_head(torch.cat([images, correction.detach()], 1))
        return Prediction(previous + change + 0.1 * correction[:, 0], log_error[:, 0] - 4)

    def _correction(self, images: Tensor, conditions: Tensor, linked: bool) -> Tensor:
        rows, columns = images.shape[-2:]
        images, extras = pad(images, (0, -columns % _MULTIPLE, 0, -rows % _MULTIPLE)), {"conditions": conditions}
        keywords = {name: value for name, value in (extras | {"linked": linked}).items() if name in self._wanted}
        who, shape = f"the network {self.config.network}", (len(images), 1, *images.shape[2:])  # type: ignore[attr-defined]
        try:
            answer = self.own(images, **keywords)
        except (RuntimeError, TypeError, ValueError) as error:
            raise InputError(f"{who} failed on images of shape {tuple(images.shape)}: {first_line(error)}") from error
        if getattr(answer, "shape", None) != shape:
            raise InputError(
                f"{who} must return a tensor of shape {shape}, not {getattr(answer, 'shape', answer)!s:.80}"
            )
        if not self.training and not answer.isfinite().all():
            raise InputError(f"{who} returned NaN or infinite values")
        return answer[..., :rows, :columns].to(images.dtype)
