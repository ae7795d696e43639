"""The network of the cascade: one weight-shared stage that improves an image and says how sure it is."""

from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import torch
from torch import Tensor, nn

from lti.networks.schedule import Schedule
from lti.networks.unet import Context, UNet

SCAN_CONDITIONS = 4
CONTEXT_PLANES, CONTEXT_CONDITIONS = 2, 4
_COARSE_DOUBT = 1.3


@dataclass(frozen=True)
class CascadeConfig:
    widths: tuple[int, ...] = (32, 48, 80, 128)
    depths: tuple[int, ...] = (1, 1, 1, 2)
    start: str = "tv"
    """``tv`` or ``fbp``."""
    stages: int = 8
    data_steps: int = 8
    resolution: int = 128
    """Pixels across an object in training. Larger images are completed at this size."""
    single_material: bool = False
    """The objects are one material and air, inside the circle that the grid holds."""
    hardening: tuple[float, ...] = ()
    """Coefficients of 1, y, y², … that turn the material's measured values into line integrals."""
    hardening_peaks: tuple[float, ...] = ()
    """The correction holds for scans whose largest value lies between these two."""
    extra_bend: float = 0.0
    """Added to each scan's cubic hardening term. Fitted to the segmentations of the HTC 2022 teaching scans."""
    volumetric: bool = False
    """It links neighbouring slices, is told the support, the sign and what the rays miss, and has detail stages."""
    detail_stages: int = 4
    """Of a volumetric model: the passes at each level that is finer than ``resolution``."""
    interval_factors: tuple[float, ...] = ()
    """Multiples of the expected error that hold the truth as often as ``INTERVAL_LEVELS`` say in validation."""
    detail_network: bool = False
    """Detail stages have a U-Net of their own. The few channels at the finest scale cannot serve both tasks well."""
    detail_data_steps: int | None = None
    """In a detail stage, if not ``data_steps``."""
    error_stretch: float = 0.0
    """Of a volumetric model: how much its larger expected errors are raised. Calibrated with ``interval_factors``."""
    block_network: bool = False
    """Linked slices have a U-Net of their own for whole shapes, and the first one is left to single slices."""
    averages_mirrors: bool = False
    """With a detail network: a single slice's whole shapes are the mean over four mirror images in every stage."""
    refinement_share: float = 1.0
    """Of a volumetric model: how far its image moves towards the refined one. Their errors partly cancel."""
    narrow_arc_deg: float = 0.0
    """With a detail network: the wedge of a narrower arc fills slowly, so its start and its refinement are longer."""

    @property
    def schedule(self) -> Schedule:
        """These files hold it as separate fields, and leave some of it unsaid."""
        return Schedule(
            resolution=self.resolution,
            stages=min(self.stages, Schedule.stages) if self.detail_network else self.stages,
            data_steps=self.data_steps,
            averages_mirrors=self.averages_mirrors,
            detail_stages=Schedule.detail_stages if self.detail_network else self.detail_stages,
            last_stages_in_support=self.detail_stages,
            detail_data_steps=self.detail_data_steps or self.data_steps,
            refinement_share=self.refinement_share,
            narrow_arc_deg=self.narrow_arc_deg,
            coarse_doubt=_COARSE_DOUBT if self.block_network else 0.0,
        )

    @property
    def cubic_hardening_offset(self) -> float:
        """``extra_bend``, which keeps its name in stored models and configurations."""
        return self.extra_bend


class Prediction(NamedTuple):
    image: Tensor
    log_error: Tensor
    """Logarithm of the expected absolute error of each pixel."""

    def scaled(self, factor: Tensor) -> "Prediction":
        return Prediction(self.image * factor, self.log_error + factor.log())


class Question(NamedTuple):
    """What one pass is given. Images are [slice, row, col] with bright parts near 1."""

    previous: Tensor
    change: Tensor
    """What data steps add to ``previous``."""
    start: Tensor
    conditions: Tensor
    stage: int
    context: Context | None = None

    def flipped(self, axes: tuple[int, ...]) -> "Question":
        def flip(parts: Any) -> Any:
            images = {name: each for name, each in parts._asdict().items() if getattr(each, "ndim", 0) > 2}
            return parts._replace(**{name: each.flip(axes) for name, each in images.items()})

        return flip(self)._replace(context=self.context and flip(self.context)) if axes else self


class CascadeModel(nn.Module):
    """Of formats 1 to 4, with up to three U-Nets. Later cascades are its subclasses."""

    kind: ClassVar[str] = "cascade"
    learns_intervals: ClassVar[bool] = False
    borrows_intervals = False
    """Its ``interval_factors`` were calibrated for the weights that it was trained or adapted from."""

    def __init__(self, config: CascadeConfig) -> None:
        super().__init__()
        self.config = config
        context = ((CONTEXT_PLANES, CONTEXT_CONDITIONS), (1,)) if config.volumetric else (None, (0,))
        shape: Any = (4, 3, SCAN_CONDITIONS + 2, config.widths, config.depths, *context)
        self.unet = UNet(*shape)
        self.detail = UNet(*shape) if config.volumetric and config.detail_network else None
        self.block = UNet(*shape) if config.volumetric and config.block_network else None

    @property
    def schedule(self) -> Schedule:
        return self.config.schedule

    def forward(self, question: Question) -> Prediction:
        previous, change, *_, context = question
        context = context and context._replace(conditions=context.conditions[:, :CONTEXT_CONDITIONS])
        outputs = self._unet_for(context)(*stage_inputs(*question[:5]), bool(context and context.linked), context)
        correction, gate, log_error = outputs.unbind(1)
        return Prediction(previous + (0.3 + 0.3 * gate) * change + 0.1 * correction, log_error - 4)

    def _unet_for(self, context: Context | None) -> UNet:
        if context and context.is_detail and self.detail:
            return self.detail
        return self.block if context and context.linked and self.block else self.unet


def stage_inputs(
    previous: Tensor, change: Tensor, start: Tensor, conditions: Tensor, stage: int
) -> tuple[Tensor, Tensor]:
    """Four images [slice, 4, row, col], and the conditions with the size of ``change`` and the stage added."""
    strength = change.square().mean((-2, -1), keepdim=True).add(1e-8).sqrt()
    images = torch.stack([previous, previous + change, 0.4 * change / strength, 4 * (previous - start)], 1)
    progress = torch.full_like(strength[:, 0], 2 / (1 + stage) - 1)
    return images, torch.cat([conditions, (strength[:, 0] / 0.02).log() / 2, progress], 1)


def brightness(images: Tensor) -> Tensor:
    """A smooth stand-in for the peak of each image, which empty borders and single pixels hardly move."""
    cubes = images.clamp_min(0) ** 3
    return ((cubes * images).sum((-2, -1), keepdim=True) + 1e-9) / (cubes.sum((-2, -1), keepdim=True) + 1e-6)
