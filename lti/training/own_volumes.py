"""The stream that trains a cascade on a user's own volumes, so that its network for linked slices learns too."""

import math
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch
from numpy.random import Generator
from torch import Tensor
from torch.nn.functional import avg_pool3d, pad

from lti.core.grid import Grid
from lti.core.scan import Constraints, Scan
from lti.io.clinical import Split
from lti.io.volumes import split_volumes
from lti.phantoms.canvas import log_uniform
from lti.phantoms.residual_faults import with_residual_faults
from lti.phantoms.scanners import Scanners
from lti.phantoms.simulate import OVERSAMPLING, measure, measure_volume
from lti.phantoms.space import lattice, sampled
from lti.phantoms.specimens import outline_mask
from lti.problem.problem import Problem
from lti.region.region import ARRAY_AXES
from lti.training.data import PhantomData
from lti.training.own_scanner import OwnScanner
from lti.training.volume_data import coarsenings, training_batch

_LEAST_DETAIL_SIDE = 48
_UPRIGHT_SHARE, _FAULTY_SHARE = 0.6, 0.3
_AIR, _ATTEMPTS = 0.1, 20


class OwnVolumes(PhantomData):
    """A batch is a block of neighbouring slices, cut from one of ``volumes``, whose slices fill the scan's image.

    ``detail_share`` of the blocks teach detail stages, on the volume's own voxels. ``slice_share`` of the batches are
    unrelated slices. A volume keeps its contrast and its upright axis: it is only mirrored, turned and zoomed a little.
    """

    def __init__(
        self,
        volumes: Sequence[np.ndarray],
        families: Mapping[str, float],
        scanners: Scanners,
        slice_share: float = 0.15,
        detail_share: float = 0.25,
        **keywords: Any,
    ) -> None:
        self.volumes = split_volumes(list(volumes))
        super().__init__(families, scanners, **keywords)
        self.block_share = (1 - slice_share) * self.shares["own"] / sum(self.shares.values())
        self.detail_share = detail_share
        self._binned: dict[tuple[Split, int, int], Tensor] = {}

    def own_images(self, path: Path) -> dict[Split, list[np.ndarray]]:
        return {
            split: [image for volume in volumes for image in volume if image.max() > _AIR] or [volumes[0].max(0)]
            for split, volumes in self.volumes.items()
        }

    def example(self, split: Split, key: tuple[int, ...]) -> Any:
        rng = self.random_stream(split, (*key, 1))
        if rng.random() >= self.block_share:
            return super().example(split, key)
        number = int(rng.integers(len(self.volumes[split])))
        side = max(self.volumes[split][number].shape[1:])
        size = min(int(rng.choice(self.sizes)), max(side, 32))  # An enlarged volume would teach blur.
        is_detail, region = size >= _LEAST_DETAIL_SIDE and rng.random() < self.detail_share, None
        if isinstance(self.scanners, OwnScanner) and self.scanners.region is not None and not is_detail:
            rays, region = self.scanners.part(rng, size)
            grid, field = Grid(region.grid.shape), self.scanners.region
            along_the_box = lattice(grid.refined(OVERSAMPLING).shape, 1 / OVERSAMPLING) @ _tensor(ARRAY_AXES.T)
            points = along_the_box @ _tensor(region.directions)
            zoom = side / max(field.shape[1:]) * region.pixel_size / field.pixel_size
            is_compact = region.slab is None and rays.is_planar
            fine = self._cut(rng, split, number, points, zoom, side / zoom if is_compact else None)
            truth, clean = measure_volume(fine, rays, grid)
            scan = Scan(self._noisy(rng, clean), rays)
        else:
            geometry, grid = self.scanners.geometry(rng, size), Grid((size, size))
            points = lattice((self.batch_size, *grid.refined(OVERSAMPLING).shape), 1 / OVERSAMPLING, 1.0)
            zoom = log_uniform(rng, 1, max(1, side / size / 2)) if is_detail else side / size
            fine = self._cut(rng, split, number, points @ _turn(self.scanners.turn_deg), zoom, size)
            truth, measured = measure(fine, geometry, grid, 0.0, rng, int(rng.integers(1, 3)))
            scan = Scan(self._noisy(rng, measured.sinogram), geometry, constraints=Constraints(linked=True))
        levels = coarsenings(rng, size) if is_detail else ()
        return training_batch(truth, Problem.of(scan, grid), *levels)

    def _cut(
        self, rng: Generator, split: Split, number: int, points: Tensor, zoom: float, field: float | None
    ) -> Tensor:
        """The volume at ``points``, which count in ``zoom`` of its voxels, somewhere that it holds structure.

        ``field`` is the width that the object must end within, unless it is a plate.
        """
        volume = self._binned_volume(split, number, factor := max(1, int(zoom / OVERSAMPLING + 0.5)))
        halves = torch.tensor(volume.shape[::-1]) / 2
        for _ in range(_ATTEMPTS):
            turn = rng.normal(0, 7) if rng.random() < _UPRIGHT_SHARE else rng.uniform(0, 360)
            scale = zoom / factor * math.exp(rng.normal(0, 0.06)) * _tensor(rng.choice([-1, 1], 3))
            offsets = points @ _turn(turn) * scale
            room = (halves - offsets.abs().flatten(0, 2).amax(0)).clamp_min(0)
            places = offsets + room * _tensor(rng.uniform(-1, 1, 3)) + halves - 0.5
            # An object in air stays so. A material that fills its volume goes on past it, and is cut to an outline.
            is_in_air = volume[:, [0, -1]].mean() + volume[:, :, [0, -1]].mean() < 2 * _AIR * volume.mean()
            values = sampled(volume, places, "border" if is_in_air else "reflection")
            if field and (room[:2].any() or not is_in_air):
                values = values * _outline(rng, values.shape, field)
            if values.max() > _AIR and values.std() > 0.02 * values.mean():
                break
        return values

    def _binned_volume(self, split: Split, number: int, factor: int) -> Tensor:
        """Points that lie further apart than its voxels would alias."""
        if (key := (split, number, factor)) not in self._binned:
            volume = torch.from_numpy(self.volumes[split][number])
            window = [min(factor, side) for side in volume.shape]
            self._binned[key] = volume if factor == 1 else avg_pool3d(volume[None], window)[0]
        return self._binned[key]

    def _noisy(self, rng: Generator, clean: Tensor) -> Tensor:
        deviation = clean.abs().max() * log_uniform(rng, *self.scanners.noise)
        noise = deviation * torch.from_numpy(rng.standard_normal(clean.shape, np.float32))
        return with_residual_faults(clean, noise, rng) if rng.random() < _FAULTY_SHARE else clean + noise


def _outline(rng: Generator, shape: tuple[int, ...], field: float) -> Tensor:
    side = OVERSAMPLING * round(field)
    rows, columns = ((each - side) // 2 for each in shape[1:])
    return pad(outline_mask(rng, lattice((shape[0], side, side), 1 / OVERSAMPLING)), (columns, columns, rows, rows))


def _turn(angle_deg: float) -> Tensor:
    """For rows of (x, y, z), anticlockwise about z."""
    cos, sin = math.cos(math.radians(angle_deg)), math.sin(math.radians(angle_deg))
    return torch.tensor([[cos, sin, 0], [-sin, cos, 0], [0, 0, 1]])


def _tensor(values: np.ndarray) -> Tensor:
    return torch.tensor(np.ascontiguousarray(values), dtype=torch.float32)
