"""Steps 2 to 6 of the learned microlocal prior (Rautio et al.), for a wedge centred on 0°."""

from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.functional import interpolate

from lti.core.devices import sent, uploaded
from lti.networks.cascade import SCAN_CONDITIONS
from lti.networks.unet import UNet
from lti.operators.frames.dtcwt import DTCWT, ORIENTATIONS_DEG
from lti.operators.morphology import dilation, line, opening

_BANDS = len(ORIENTATIONS_DEG)
_OPENING_HALF_LENGTH = 3
_CARRY_HALF_LENGTH = 12
"""Pixels. A curve of radius r turns by 30° over a chord of 0.52·r, so this reaches for radii up to 23."""
_EDGE_LEVEL = 0.5


@dataclass(frozen=True)
class MicrolocalConfig:
    pdfp_steps: int = 30
    threshold_widths: tuple[int, ...] = (16, 24)
    completion_widths: tuple[int, ...] = (24, 48, 64, 96)
    resolution: int = 128


class Switches(NamedTuple):
    """Steps 3, 4 and 5. Training switches each off now and then, so that one model serves their ablation."""

    opening: bool = True
    learned_threshold: bool = True
    dilation: bool = True


class Wavefront(NamedTuple):
    """Each is ``[slice, orientation, row, col]``."""

    moduli: Tensor
    opened: Tensor
    visible_logits: Tensor
    binary: Tensor
    guess: Tensor
    logits: Tensor


class MicrolocalModel(nn.Module):
    kind: ClassVar[str] = "microlocal"

    def __init__(self, config: MicrolocalConfig) -> None:
        super().__init__()
        self.config = config
        conditions = SCAN_CONDITIONS + len(Switches._fields)
        first, second = config.threshold_widths, config.completion_widths
        self.threshold = UNet(_BANDS, _BANDS, conditions, first, (1,) * len(first))
        self.completion = UNet(2 * _BANDS + 2, _BANDS, conditions, second, (1,) * (len(second) - 1) + (2,))

    def forward(self, images: Tensor, visible: Tensor, conditions: Tensor, switches: Switches) -> Wavefront:
        """The images' bright parts are near 1. ``visible`` says which of the six orientations were measured."""
        seen = sent(visible, images.device)[:, None, None]
        conditions = torch.cat([conditions, 1 - uploaded([switches], conditions).expand(len(images), -1)], 1)
        moduli = finest_moduli(images)
        opened = open_along_edges(moduli) if switches.opening else moduli
        visible_logits = 2 * self.threshold(opened, conditions) - 4
        binary = (visible_logits > -0.5 if switches.learned_threshold else opened > _EDGE_LEVEL) & seen
        guess = carried_over(binary, visible) if switches.dilation else binary
        # The smeared image tells how much material lies behind each edge, which binary subbands cannot.
        inputs = torch.cat(
            [
                binary.to(images),
                guess.to(images),
                2 * images[:, None],
                4 * images.diff(dim=-2, append=images[:, -1:])[:, None],
            ],
            1,
        )
        return Wavefront(moduli, opened, visible_logits, binary, guess, 2 * self.completion(inputs, conditions) - 4)


def finest_moduli(images: Tensor) -> Tensor:
    """Step 2, brought back to the image's size, and scaled so that a sharp edge of height 1 is near 1."""
    frame = DTCWT((images.shape[-2], images.shape[-1]), 1)
    moduli = frame.pyramid(frame(images))[1][0].square().sum(-1).sqrt()
    return 6 * interpolate(moduli, scale_factor=2, mode="bilinear")[..., : images.shape[-2], : images.shape[-1]]


def open_along_edges(moduli: Tensor) -> Tensor:
    """Step 3. An edge runs at right angles to its subband's normal, and noise does not."""
    bands = zip(moduli.unbind(1), ORIENTATIONS_DEG, strict=True)
    return torch.stack([opening(band, line(normal + 90, _OPENING_HALF_LENGTH)) for band, normal in bands], 1)


def carried_over(binary: Tensor, visible: Tensor) -> Tensor:
    """Step 5. A smooth curve reaches the next orientation along the chord halfway between the two tangents.

    It may bend either way, so the element runs both ways. Each invisible subband gets what its neighbours
    towards the measured wedge hold, which they may have been handed in turn.
    """
    bands, is_known = list(binary.unbind(1)), visible.tolist()
    for _ in range(_BANDS // 2):
        sources = list(is_known)
        for band in (band for band in range(_BANDS) if not sources[band]):
            for side in (side for side in (-1, 1) if sources[(band + side) % _BANDS]):
                chord = line(ORIENTATIONS_DEG[band] + 15 * side + 90, _CARRY_HALF_LENGTH)
                bands[band], is_known[band] = bands[band] | dilation(bands[(band + side) % _BANDS], chord), True
    return torch.stack(bands, 1)
