"""A small residual U-Net that is told about the scan."""

from collections.abc import Sequence
from itertools import pairwise

import torch
from torch import Tensor, nn
from torch.nn.functional import interpolate, pad, pixel_shuffle, pixel_unshuffle

from lti.networks.precision import training_precision
from lti.networks.winograd import Conv3x3

_EMBEDDING = 64


class ConditionedBlock(nn.Module):
    """Two convolutions around a skip, with a gain and a bias per channel that depend on the scan."""

    def __init__(self, width: int) -> None:
        super().__init__()
        self.first = Conv3x3(width, width, bias=False)
        self.second = Conv3x3(width, width, bias=False)
        self.modulation = nn.Linear(_EMBEDDING, 2 * width)
        nn.init.kaiming_normal_(self.first.weight)
        nn.init.zeros_(self.modulation.weight)
        nn.init.zeros_(self.modulation.bias)

    def forward(self, features: Tensor, embedding: Tensor) -> Tensor:
        gain, bias = self.modulation(embedding)[..., None, None].chunk(2, 1)
        return self.second(torch.addcmul(bias, self.first(features), 1 + gain).relu_()).add_(features)


class UNet(nn.Module):
    """Takes any image size, and starts as the zero map.

    It works on 2×2 pixel blocks, which quarters the cost of the widest level.
    """

    def __init__(
        self, inputs: int, outputs: int, conditions: int, widths: Sequence[int], depths: Sequence[int]
    ) -> None:
        super().__init__()
        self.embed = nn.Sequential(
            nn.Linear(conditions, _EMBEDDING), nn.SiLU(), nn.Linear(_EMBEDDING, _EMBEDDING), nn.SiLU()
        )
        self.stem = Conv3x3(4 * inputs, widths[0])
        levels = list(zip(widths, depths, strict=True))
        self.encoders = nn.ModuleList(_Blocks(*level) for level in levels)
        self.decoders = nn.ModuleList(_Blocks(*level) for level in levels[:-1])
        self.downs = nn.ModuleList(nn.Conv2d(fine, coarse, 2, stride=2) for fine, coarse in pairwise(widths))
        self.ups = nn.ModuleList(nn.Conv2d(coarse, fine, 1) for fine, coarse in pairwise(widths))
        self.head = Conv3x3(widths[0], 4 * outputs)
        for parameter in self.head.parameters():
            nn.init.zeros_(parameter)
        self.to(memory_format=torch.channels_last)  # type: ignore[call-overload]

    def forward(self, images: Tensor, conditions: Tensor) -> Tensor:
        rows, columns = images.shape[-2:]
        multiple = 2 ** len(self.encoders)
        blocks = pixel_unshuffle(pad(images, (0, -columns % multiple, 0, -rows % multiple)), 2)
        with training_precision(self.stem.weight):
            features = self.stem(blocks.contiguous(memory_format=torch.channels_last))
            features = self.head(self._level(0, features, self.embed(conditions)))
        return pixel_shuffle(features.to(images.dtype).contiguous(), 2)[..., :rows, :columns]

    def _level(self, level: int, features: Tensor, embedding: Tensor) -> Tensor:
        features = self.encoders[level](features, embedding)
        if level == len(self.downs):
            return features
        below = self._level(level + 1, self.downs[level](features), embedding)
        return self.decoders[level](interpolate(self.ups[level](below), scale_factor=2).add_(features), embedding)


class _Blocks(nn.ModuleList):
    def __init__(self, width: int, depth: int) -> None:
        super().__init__(ConditionedBlock(width) for _ in range(depth))

    def forward(self, features: Tensor, embedding: Tensor) -> Tensor:
        for block in self:
            features = block(features, embedding)
        return features
