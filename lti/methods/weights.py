"""How an ℓ1 penalty is shared among a frame's subbands."""

import torch
from torch import Tensor

from lti.operators.frames import Frame


def subband_weights(frame: Frame, scale_growth: float, directions: tuple[int, ...] | None = None) -> Tensor:
    """Zero for the low pass. The root makes the norm independent of decimation and of the number of directions.

    ``directions`` gives that number for each scale, where the frame holds only some of them.
    """
    scales = torch.tensor([subband.scale for subband in frame.subbands])
    counts = (torch.bincount(scales) if directions is None else torch.tensor([1, *directions]))[scales]
    return (scales > 0) * max(scale_growth, 1e-3) ** (scales - frame.scales) * (frame.sampling() / counts).sqrt()
