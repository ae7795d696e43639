"""Morphology of batches of images, in torch. An element is a list of (row, col) offsets."""

import math
from collections.abc import Callable, Sequence
from functools import cache, reduce

import torch
from torch import Tensor
from torch.nn.functional import pad

Element = Sequence[tuple[int, int]]

_NEIGHBOURS = ((0, 1), (-1, 1), (-1, 0), (-1, -1), (0, -1), (1, -1), (1, 0), (1, 1))
"""Anticlockwise from the east."""


def line(direction_deg: float, half_length: float) -> Element:
    """A digital segment through the origin along (cos, sin), with y upwards."""
    x, y = math.cos(math.radians(direction_deg)), math.sin(math.radians(direction_deg))
    major = max(abs(x), abs(y))
    reach = round(half_length * major)
    return [(-round(k * y / major), round(k * x / major)) for k in range(-reach, reach + 1)]


def dilation(images: Tensor, element: Element) -> Tensor:
    return _extreme(images, [(-row, -column) for row, column in element], torch.maximum, -math.inf)


def erosion(images: Tensor, element: Element) -> Tensor:
    return _extreme(images, element, torch.minimum, math.inf)


def opening(images: Tensor, element: Element) -> Tensor:
    """Keeps what the element fits under."""
    return dilation(erosion(images, element), element)


def skeleton(masks: Tensor) -> Tensor:
    """Curves one pixel wide with the masks' topology, by Guo and Hall's thinning."""
    masks = masks.bool()
    while True:
        before = masks
        for table in _deletion_tables():
            neighbours = _shifted(masks.to(torch.uint8), _NEIGHBOURS, 0)
            code = reduce(torch.add, (neighbour << bit for bit, neighbour in enumerate(neighbours)))
            masks = masks & ~table.to(masks.device)[code.long()]
        if torch.equal(masks, before):
            return masks


def _extreme(images: Tensor, element: Element, pick: Callable[[Tensor, Tensor], Tensor], outside: float) -> Tensor:
    return reduce(pick, _shifted(images, element, outside > 0 if images.dtype == torch.bool else outside))


def _shifted(images: Tensor, offsets: Element, outside: float) -> list[Tensor]:
    margin = max(abs(step) for offset in offsets for step in offset)
    padded, (rows, columns) = pad(images, (margin,) * 4, value=outside), images.shape[-2:]
    return [padded[..., margin + i : margin + i + rows, margin + j : margin + j + columns] for i, j in offsets]


@cache
def _deletion_tables() -> tuple[Tensor, Tensor]:
    """For each of the 256 neighbourhoods, whether the first and the second half-step remove its centre."""
    x = (torch.arange(256) >> torch.arange(9)[:, None] % 8 & 1).bool()
    sides, corners, next_sides = x[0:8:2], x[1:8:2], x[2:9:2]
    is_simple = (~sides & (corners | next_sides)).sum(0) == 1
    weight = torch.minimum((sides | corners).sum(0), (corners | next_sides).sum(0))
    removable = is_simple & (weight >= 2) & (weight <= 3)
    return removable & ~((x[1] | x[2] | ~x[7]) & x[0]), removable & ~((x[5] | x[6] | ~x[3]) & x[4])
