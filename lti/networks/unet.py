"""A small residual U-Net that is told about the scan."""

from collections.abc import Sequence
from itertools import cycle, islice, pairwise
from typing import Any, NamedTuple, TypeVar

import torch
from torch import Tensor, nn
from torch.nn.functional import interpolate, pad, pixel_shuffle, pixel_unshuffle

from lti.networks import fused
from lti.networks.precision import training_precision
from lti.networks.winograd import Conv3x3

Layer = TypeVar("Layer", bound=nn.Module)

_EMBEDDING = 64


class Links:
    """Which slices of a batch are neighbours: all of them, or those that have the same number in ``volumes``."""

    def __init__(self, like: Tensor, volumes: Tensor | None = None) -> None:
        self.is_one_volume, self._like, self._volumes = volumes is None, like, volumes
        self._laplacians: dict[int, Tensor] = {}

    def laplacian(self, distance: int) -> Tensor:
        """Second differences over so many slices. Those near an end have one neighbour."""
        if distance not in self._laplacians:
            numbers = torch.arange(len(self._like), device=self._like.device)
            are_linked = (numbers[:, None] - numbers).abs() == distance
            if self._volumes is not None:
                are_linked &= self._volumes[:, None] == self._volumes
            neighbours = are_linked.to(self._like.dtype)
            self._laplacians[distance] = neighbours - neighbours.sum(1).diag()
        return self._laplacians[distance]


class ConditionedBlock(nn.Module):
    """Two convolutions around a skip, with a gain and a bias per channel that depend on the scan.

    With a ``link_distance`` d, W·(f[z−d] + f[z+d] − 2f[z]) is first added to the features f, where W is a 1×1
    convolution that starts at zero. A slice without neighbours, or with identical ones, is left as it is.
    """

    def __init__(self, width: int, link_distance: int = 0) -> None:
        super().__init__()
        self.first = Conv3x3(width, width, bias=False)
        self.second = Conv3x3(width, width, bias=False)
        self.modulation = nn.Linear(_EMBEDDING, 2 * width)
        if not self.first.weight.is_meta:  # There it would only load torch's compiler, which takes seconds.
            nn.init.kaiming_normal_(self.first.weight)
        zeroed(self.modulation)
        self.link_distance = link_distance
        self.link = zeroed(nn.Conv2d(width, width, 1, bias=False)) if link_distance else None

    def forward(self, features: Tensor, embedding: Tensor, laplacian: Tensor | None = None) -> Tensor:
        """Without gradients, ``features`` may be overwritten."""
        gain, bias = self.modulation(embedding).chunk(2, 1)
        if self.link is not None and laplacian is not None:
            pixels = features.permute(0, 2, 3, 1)
            curvature = (laplacian @ pixels.reshape(len(pixels), -1)).view(-1, pixels.shape[-1])
            linked = torch.addmm(pixels.reshape(curvature.shape), curvature, self.link.weight.flatten(1).T)
            features = linked.view(pixels.shape).permute(0, 3, 1, 2)
        if fused.suits(features):
            return fused.convolve(self.second, fused.convolve(self.first, features, (1 + gain, bias)), onto=features)
        return self.second(self.activated(self.first(features), gain, bias)).add_(features)

    @staticmethod
    def activated(features: Tensor, gain: Tensor, bias: Tensor) -> Tensor:
        return torch.addcmul(bias[..., None, None], features, 1 + gain[..., None, None]).relu_()


class Context(NamedTuple):
    """What a cascade for volumes is told besides the images and the scan's conditions."""

    planes: Tensor
    """[slice or 1, plane, row, col]."""
    conditions: Tensor
    linked: bool
    """The slices are neighbours in one volume."""
    is_detail: bool = False
    """The images come from a coarser level."""
    reference: Tensor | None = None
    """[slice, 2, row, col]: what the user knows of the object, and that after data steps."""
    doubt: Tensor | None = None
    """The logarithm of the coarser level's expected error."""


class UNet(nn.Module):
    """Takes any image size, and starts as the zero map.

    It works on 2×2 pixel blocks, which quarters the cost of the widest level. ``context`` is the number of planes
    and of conditions that it takes through layers of their own, which start at zero. ``link_distances`` are those of
    the successive blocks of each level.
    """

    def __init__(
        self,
        inputs: int,
        outputs: int,
        conditions: int,
        widths: Sequence[int],
        depths: Sequence[int],
        context: tuple[int, int] | None = None,
        link_distances: Sequence[int] = (0,),
    ) -> None:
        super().__init__()
        self.embed = nn.Sequential(
            nn.Linear(conditions, _EMBEDDING), nn.SiLU(), nn.Linear(_EMBEDDING, _EMBEDDING), nn.SiLU()
        )
        self.stem = Conv3x3(4 * inputs, widths[0])
        levels = [(width, depth, link_distances) for width, depth in zip(widths, depths, strict=True)]
        self.encoders = nn.ModuleList(_Blocks(*level) for level in levels)
        self.decoders = nn.ModuleList(_Blocks(*level) for level in levels[:-1])
        self.downs = nn.ModuleList(nn.Conv2d(fine, coarse, 2, stride=2) for fine, coarse in pairwise(widths))
        self.ups = nn.ModuleList(nn.Conv2d(coarse, fine, 1) for fine, coarse in pairwise(widths))
        self.head = zeroed(Conv3x3(widths[0], 4 * outputs))
        if context is not None:
            self.context_stem = zeroed(Conv3x3(4 * context[0], widths[0], bias=False))
            self.context_embed = zeroed(nn.Linear(context[1], _EMBEDDING, bias=False))
        self.to(memory_format=torch.channels_last)  # type: ignore[call-overload]

    def forward(
        self, images: Tensor, conditions: Tensor, linked: bool | Tensor = False, context: Context | None = None
    ) -> Tensor:
        """``linked`` may number the volume of each slice."""
        rows, columns = images.shape[-2:]
        return self.outputs(self.features(images, conditions, linked, context)[0], images)[..., :rows, :columns]

    def features(
        self,
        images: Tensor,
        conditions: Tensor,
        linked: bool | Tensor = False,
        context: Context | None = None,
        added: Sequence[Tensor] = (),
    ) -> list[Tensor]:
        """The last ones at each resolution, from fine to coarse. ``added`` joins the first ones."""
        links = Links(images, linked) if isinstance(linked, Tensor) else None
        links = Links(images) if linked is True and len(images) > 1 else links
        with training_precision(self.stem.weight):
            features, embedding = _convolved(self.stem, self._blocks(images)), self.embed[0](conditions)
            if context is not None:
                features = features.add_(self.context_stem(self._blocks(context.planes)))
                embedding = embedding + self.context_embed(context.conditions)
            return self._level(0, features, self.embed[1:](embedding), links, added)

    def outputs(self, features: Tensor, like: Tensor) -> Tensor:
        with training_precision(self.stem.weight):
            blocks = _convolved(self.head, features)
        return pixel_shuffle(blocks.to(like.dtype).contiguous(), 2)

    def padded(self, shape: Sequence[int]) -> list[int]:
        """The sides that it works on."""
        return [side + -side % 2 ** len(self.encoders) for side in shape]

    def _blocks(self, images: Tensor) -> Tensor:
        rows, columns = self.padded(images.shape[-2:])
        blocks = pixel_unshuffle(pad(images, (0, columns - images.shape[-1], 0, rows - images.shape[-2])), 2)
        return blocks.contiguous(memory_format=torch.channels_last)

    def _level(
        self, level: int, features: Tensor, embedding: Tensor, links: Links | None, added: Sequence[Tensor]
    ) -> list[Tensor]:
        features = self.encoders[level](features + added[level] if added else features, embedding, links)
        if level == len(self.downs):
            return [features]
        coarser = self._level(level + 1, self.downs[level](features), embedding, links, added)
        below = self.ups[level](coarser[0])
        if torch.is_grad_enabled():
            joined = interpolate(below, scale_factor=2).add_(features)
        else:  # In place, which spares a pass over the largest arrays.
            joined = features
            joined.unflatten(2, (-1, 2)).unflatten(4, (-1, 2)).add_(below[:, :, :, None, :, None])
        return [self.decoders[level](joined, embedding, links), *coarser]


class _Blocks(nn.ModuleList):
    def __init__(self, width: int, depth: int, link_distances: Sequence[int]) -> None:
        super().__init__(ConditionedBlock(width, distance) for distance in islice(cycle(link_distances), depth))

    def forward(self, features: Tensor, embedding: Tensor, links: Links | None) -> Tensor:
        block: Any
        for block in self:
            if links is None or block.link is None:
                features = block(features, embedding)
            elif links.is_one_volume and block.link_distance == 1 and fused.suits(features):
                features = block(fused.link(block.link, features), embedding)
            else:
                features = block(features, embedding, links.laplacian(block.link_distance))
        return features


def _convolved(layer: nn.Conv2d, features: Tensor) -> Tensor:
    return fused.convolve(layer, features) if fused.suits(features) else layer(features)


def zeroed(layer: Layer) -> Layer:
    for parameter in layer.parameters():
        nn.init.zeros_(parameter)
    return layer
