"""The cascade of format 6: a large network for whole shapes, and a lean one for detail."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from lti.networks.cascade import CascadeModel, Prediction, Question, stage_inputs
from lti.networks.schedule import Schedule
from lti.networks.unet import Context, UNet

DIM = 0.03
"""Of an image's brightness. ``compressed`` is linear below this, and logarithmic above."""

_IMAGES = 12
_OUTPUTS = 4
_CONDITIONS = 13
_LINK_DISTANCES = (1, 2, 4)
"""In slices, for the successive blocks at one resolution."""


@dataclass(frozen=True)
class TwoNetworkConfig:
    widths: tuple[int, ...] = (48, 64, 128, 192)
    depths: tuple[int, ...] = (1, 2, 3, 4)
    detail_widths: tuple[int, ...] = (32, 48, 80)
    detail_depths: tuple[int, ...] = (1, 1, 2)
    schedule: Any = field(default_factory=Schedule)

    start: ClassVar[str] = "tv"
    volumetric: ClassVar[bool] = True
    detail_network: ClassVar[bool] = True
    single_material: ClassVar[bool] = False
    hardening: ClassVar[tuple[float, ...]] = ()
    interval_factors: ClassVar[tuple[float, ...]] = ()
    error_stretch: ClassVar[float] = 0.0

    def __post_init__(self) -> None:
        if not isinstance(self.schedule, Schedule):
            object.__setattr__(self, "schedule", Schedule(**self.schedule))

    @property
    def resolution(self) -> int:
        return self.schedule.resolution


class TwoNetworkCascade(CascadeModel):
    """Each network serves single and linked slices alike. Its expected error is trained to give the 90% interval."""

    learns_intervals = True

    def __init__(self, config: TwoNetworkConfig) -> None:
        nn.Module.__init__(self)
        self.config: Any = config
        self.shapes = self._network(_IMAGES, _OUTPUTS, _CONDITIONS, config.widths, config.depths)
        self.detail: UNet = self._network(_IMAGES, _OUTPUTS, _CONDITIONS, config.detail_widths, config.detail_depths)
        self.log_carried = nn.Parameter(torch.zeros(()))
        """Of the share of a coarser image's expected error that stays. Detail stages cannot see an invented shape."""

    def _network(self, *sizes: Any) -> UNet:
        return UNet(*sizes, link_distances=_LINK_DISTANCES)  # type: ignore[misc]

    def forward(self, question: Question) -> Prediction:
        context = _context_of(question)
        return self._prediction(question, self._unet_for(context)(*_inputs(question), context.linked))

    def together(self, questions: Sequence[Question], objects: Sequence[int], frame: Sequence[int]) -> list[Prediction]:
        """In one pass of the shape ``frame``, which fills a GPU. All are for one network.

        The linked slices of a question are those of so many ``objects``, one after another.
        """
        images, conditions = zip(*map(_inputs, questions), strict=True)
        count, rows, columns = frame
        framed = images[0].new_zeros(count, _IMAGES, rows, columns)
        volumes, places, first = torch.arange(count, device=framed.device), [], 0
        for question, each, number in zip(questions, images, objects, strict=True):
            places.append((slice(first, first + len(each)), ..., slice(each.shape[-2]), slice(each.shape[-1])))
            framed[places[-1]] = each
            if _context_of(question).linked:
                own = volumes[first : first + len(each)].view(number, -1)
                own.copy_(own[:, :1].clone())
            first += len(each)
        network = self._unet_for(_context_of(questions[0]))
        outputs = network(framed, pad(torch.cat(conditions), (0, 0, 0, count - first)), volumes)
        *parts, _ = outputs.split([*map(len, images), count - first])
        return [self._prediction(q, part[place[1:]]) for q, part, place in zip(questions, parts, places, strict=True)]

    def _unet_for(self, context: Context | None) -> UNet:
        return self.detail if context and context.is_detail else self.shapes

    def _prediction(self, question: Question, outputs: Tensor) -> Prediction:
        correction, gate, log_error, relative = outputs.unbind(1)
        previous, change, doubt = question.previous, question.change, _context_of(question).doubt
        correction = correction + relative * ((previous + change).square() + DIM**2).sqrt()
        log_error = log_error - 4
        if doubt is not None:
            log_error = torch.logaddexp(2 * log_error, 2 * (doubt + self.log_carried)) / 2
        return Prediction(previous + (0.3 + 0.3 * gate) * change + 0.1 * correction, log_error)


def compressed(images: Tensor) -> Tensor:
    """Shows plastic beside steel. Values near 1 stay so."""
    return torch.asinh(images / DIM) / 4


def _inputs(question: Question) -> tuple[Tensor, Tensor]:
    """The images and conditions of the earlier cascades come first, so that one of those can grow into this."""
    context, (images, conditions) = _context_of(question), stage_inputs(*question[:5])
    before, after = compressed(images[:, :2]).unbind(1)
    extras = [after, 2 * (after - before)]
    told = conditions.new_zeros(len(images), 2)
    if context.reference is None:
        extras += [torch.zeros_like(after)] * 4
    else:
        reference, fitted = context.reference.unbind(1)
        extras += [reference, fitted, 4 * (fitted - images[:, 1]), compressed((fitted - reference).abs())]
        contradiction = (fitted - reference).square().mean((-2, -1)).add(1e-8).sqrt()
        told = torch.stack([torch.ones_like(contradiction), (contradiction / 0.05).log() / 2], 1)
    images = torch.cat([images, context.planes.expand(len(images), -1, -1, -1), torch.stack(extras, 1)], 1)
    return images, torch.cat([conditions, context.conditions, told], 1)


def _context_of(question: Question) -> Context:
    assert question.context is not None
    return question.context
