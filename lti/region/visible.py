"""The part of a volume whose edge directions were measured, where the missing ones are no wedge within the slices."""

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import grid_sample

from lti.core.directions import Directions
from lti.region.region import ARRAY_AXES

_TABLE_SIDE = 33
"""Directions are looked up on the faces of a cube of this many points a side, which softens the edge by 3°."""
_LOW_PASS = 1 / 32
"""Cycles a voxel. As in a frame, what is coarser has no direction and counts as visible."""


def visible_volume(volume: Tensor, rays: np.ndarray) -> Tensor:
    """Filters ``volume`` in the Fourier domain. ``rays`` are the views' directions, along the volume's own axes."""
    directions = Directions.from_rays(rays @ ARRAY_AXES)
    ticks = np.linspace(-1, 1, _TABLE_SIDE)
    normals = np.stack(np.meshgrid(ticks, ticks, ticks, indexing="ij"), -1) @ ARRAY_AXES
    table = torch.from_numpy(np.stack([directions.contains_normals(plane) for plane in normals])).to(volume)
    slices, rows, columns = volume.shape
    across = torch.stack(torch.meshgrid(torch.fft.fftfreq(rows), torch.fft.rfftfreq(columns), indexing="ij")[::-1], -1)
    gains = []
    for height in torch.fft.fftfreq(slices):
        frequency = torch.cat([across, height.expand(*across.shape[:2], 1)], -1).to(volume)
        on_cube = frequency / frequency.abs().amax(-1, keepdim=True).clamp_min(1e-9)
        is_measured = grid_sample(table[None, None], on_cube[None, None], align_corners=True)[0, 0, 0]
        gains.append(is_measured.maximum(torch.exp(-((frequency.norm(dim=-1) / _LOW_PASS) ** 4))))
    return torch.fft.irfftn(torch.fft.rfftn(volume) * torch.stack(gains), volume.shape)
