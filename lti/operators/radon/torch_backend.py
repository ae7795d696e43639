"""The back end for any device: the same rays as gathers and scatters, a bounded chunk at a time."""

from collections.abc import Iterator

import torch
from torch import Tensor
from torch.nn.functional import pad

from lti.operators.radon.rays import BORDER, FRACTION_BITS, Rays

_CHUNK_SAMPLES = 1 << 22


def project(images: Tensor, tables: tuple[Rays, Rays], bins: int) -> Tensor:
    sinograms = images.new_zeros(len(images), bins)
    for rays, oriented in zip(tables, (images, images.mT), strict=True):
        plane = pad(oriented, (BORDER, BORDER)).flatten(1)
        for ray_bins, pixels, left, right in _samples(rays, oriented):
            sinograms[:, ray_bins] = (plane[:, pixels] * left + plane[:, pixels + 1] * right).sum(-1)
    return sinograms


def backproject(sinograms: Tensor, tables: tuple[Rays, Rays], shape: tuple[int, int]) -> Tensor:
    images = sinograms.new_zeros(len(sinograms), *shape)
    for rays, oriented in zip(tables, (images, images.mT), strict=True):
        slices, rows, columns = oriented.shape
        plane = sinograms.new_zeros(slices, rows * (columns + 2 * BORDER))
        for ray_bins, pixels, left, right in _samples(rays, oriented):
            values = sinograms[:, ray_bins, None]
            plane.index_add_(1, pixels.flatten(), (values * left).flatten(1))
            plane.index_add_(1, pixels.flatten() + 1, (values * right).flatten(1))
        oriented.add_(plane.view(slices, rows, -1)[..., BORDER:-BORDER])
    return images


def _samples(rays: Rays, images: Tensor) -> Iterator[tuple[Tensor, Tensor, Tensor, Tensor]]:
    """For each chunk of rays: their bins, and per row the left pixel and the weights of it and its neighbour."""
    slices, rows, _ = images.shape
    row = torch.arange(rows, device=images.device)
    chunk = max(1, _CHUNK_SAMPLES // (slices * rows))
    for begin in range(0, len(rays.bin), chunk):
        *integers, lengths = (torch.from_numpy(column[begin : begin + chunk, None]) for column in rays)
        bins, start, step, first, stop = (column.to(images.device) for column in integers)
        inside = (first <= row) & (row < stop)
        position = (start + step * row) * inside
        length = lengths.to(images) * inside
        right = (position & ((1 << FRACTION_BITS) - 1)).to(images.dtype) * 2.0**-FRACTION_BITS * length
        yield bins[:, 0], position >> FRACTION_BITS, length - right, right
