"""A small residual U-Net that is told about the scan."""

from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple, TypeVar

import torch
from torch import Tensor, nn
from torch.nn.functional import interpolate, pad, pixel_shuffle, pixel_unshuffle

from lti.networks import fused
from lti.networks.precision import training_precision
from lti.networks.winograd import Conv3x3

Layer = TypeVar("Layer", bound=nn.Module)

_EMBEDDING = 64


class ConditionedBlock(nn.Module):
    """Two convolutions around a skip, with a gain and a bias per channel that depend on the scan.

    With ``links``, W·(f[z−1] + f[z+1] − 2f[z]) is first added to the features f, where W is a 1×1 convolution that
    starts at zero. A slice without neighbours, or with identical ones, is left as it is.
    """

    def __init__(self, width: int, links: bool = False) -> None:
        super().__init__()
        self.first = Conv3x3(width, width, bias=False)
        self.second = Conv3x3(width, width, bias=False)
        self.modulation = nn.Linear(_EMBEDDING, 2 * width)
        if not self.first.weight.is_meta:  # There it would only load torch's compiler, which takes seconds.
            nn.init.kaiming_normal_(self.first.weight)
        _zeroed(self.modulation)
        self.link = _zeroed(nn.Conv2d(width, width, 1, bias=False)) if links else None

    def forward(self, features: Tensor, embedding: Tensor, laplacian: Tensor | None = None) -> Tensor:
        """Without gradients, ``features`` may be overwritten."""
        gain, bias = self.modulation(embedding).chunk(2, 1)
        if fused.suits(features):
            features = features if self.link is None or laplacian is None else fused.link(self.link, features)
            return fused.convolve(self.second, fused.convolve(self.first, features, (1 + gain, bias)), onto=features)
        if self.link is not None and laplacian is not None:
            pixels = features.permute(0, 2, 3, 1)
            curvature = (laplacian @ pixels.reshape(len(pixels), -1)).view(-1, pixels.shape[-1])
            linked = torch.addmm(pixels.reshape(curvature.shape), curvature, self.link.weight.flatten(1).T)
            features = linked.view(pixels.shape).permute(0, 3, 1, 2)
        gain, bias = gain[..., None, None], bias[..., None, None]
        return self.second(torch.addcmul(bias, self.first(features), 1 + gain).relu_()).add_(features)


class Context(NamedTuple):
    """Further inputs. Their layers start at zero, so that a trained U-Net can grow to take them."""

    planes: Tensor
    """[slice or 1, plane, row, col]."""
    conditions: Tensor
    linked: bool
    """The slices are neighbours in one volume."""
    is_detail: bool = False
    """The images come from a coarser level."""


class UNet(nn.Module):
    """Takes any image size, and starts as the zero map.

    It works on 2×2 pixel blocks, which quarters the cost of the widest level. ``context`` is the number of planes
    and of conditions in its ``Context``, if it takes one.
    """

    def __init__(
        self,
        inputs: int,
        outputs: int,
        conditions: int,
        widths: Sequence[int],
        depths: Sequence[int],
        context: tuple[int, int] | None = None,
    ) -> None:
        super().__init__()
        self.embed = nn.Sequential(
            nn.Linear(conditions, _EMBEDDING), nn.SiLU(), nn.Linear(_EMBEDDING, _EMBEDDING), nn.SiLU()
        )
        self.stem = Conv3x3(4 * inputs, widths[0])
        levels = [(width, depth, context is not None) for width, depth in zip(widths, depths, strict=True)]
        self.encoders = nn.ModuleList(_Blocks(*level) for level in levels)
        self.decoders = nn.ModuleList(_Blocks(*level) for level in levels[:-1])
        self.downs = nn.ModuleList(nn.Conv2d(fine, coarse, 2, stride=2) for fine, coarse in pairwise(widths))
        self.ups = nn.ModuleList(nn.Conv2d(coarse, fine, 1) for fine, coarse in pairwise(widths))
        self.head = _zeroed(Conv3x3(widths[0], 4 * outputs))
        if context is not None:
            self.context_stem = _zeroed(Conv3x3(4 * context[0], widths[0], bias=False))
            self.context_embed = _zeroed(nn.Linear(context[1], _EMBEDDING, bias=False))
        self.to(memory_format=torch.channels_last)  # type: ignore[call-overload]

    def forward(self, images: Tensor, conditions: Tensor, context: Context | None = None) -> Tensor:
        rows, columns = images.shape[-2:]
        with training_precision(self.stem.weight):
            features, embedding, laplacian = (
                _convolved(self.stem, self._blocks(images)),
                self.embed[0](conditions),
                None,
            )
            if context is not None:
                features = features.add_(self.context_stem(self._blocks(context.planes)))
                embedding = embedding + self.context_embed(context.conditions)
                laplacian = _laplacian(len(images)).to(images) if context.linked and len(images) > 1 else None
            features = _convolved(self.head, self._level(0, features, self.embed[1:](embedding), laplacian))
        return pixel_shuffle(features.to(images.dtype).contiguous(), 2)[..., :rows, :columns]

    def _blocks(self, images: Tensor) -> Tensor:
        (rows, columns), multiple = images.shape[-2:], 2 ** len(self.encoders)
        blocks = pixel_unshuffle(pad(images, (0, -columns % multiple, 0, -rows % multiple)), 2)
        return blocks.contiguous(memory_format=torch.channels_last)

    def _level(self, level: int, features: Tensor, embedding: Tensor, laplacian: Tensor | None) -> Tensor:
        features = self.encoders[level](features, embedding, laplacian)
        if level == len(self.downs):
            return features
        below = self._level(level + 1, self.downs[level](features), embedding, laplacian)
        below = self.ups[level](below)
        if torch.is_grad_enabled():
            joined = interpolate(below, scale_factor=2).add_(features)
        else:  # In place, which spares a pass over the largest arrays.
            joined = features
            joined.unflatten(2, (-1, 2)).unflatten(4, (-1, 2)).add_(below[:, :, :, None, :, None])
        return self.decoders[level](joined, embedding, laplacian)


class _Blocks(nn.ModuleList):
    def __init__(self, width: int, depth: int, links: bool) -> None:
        super().__init__(ConditionedBlock(width, links) for _ in range(depth))

    def forward(self, features: Tensor, embedding: Tensor, laplacian: Tensor | None) -> Tensor:
        for block in self:
            features = block(features, embedding, laplacian)
        return features


def _convolved(layer: nn.Conv2d, features: Tensor) -> Tensor:
    return fused.convolve(layer, features) if fused.suits(features) else layer(features)


def _laplacian(slices: int) -> Tensor:
    """Second differences along the slices. The first and the last have one neighbour."""
    differences = torch.eye(slices).diff(dim=0)
    return -differences.T @ differences


def _zeroed(layer: Layer) -> Layer:
    for parameter in layer.parameters():
        nn.init.zeros_(parameter)
    return layer
