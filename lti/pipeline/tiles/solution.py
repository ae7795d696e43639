"""The solution of each level on disk, and its values on any box of that level or a finer one."""

import json
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import max_pool2d

from lti.core.atomic import atomic_path
from lti.core.reconstruction import Reconstruction
from lti.io.scratch import DiskArray
from lti.pipeline.tiles.layout import Level
from lti.reference.volume import Lattice, Registered
from lti.region.region import Region
from lti.region.tiles import Box, index, resampled, shape_of, shared

_FIELDS = ("image", "visible", "uncertainty")


class StoredLevel:
    """A tile counts as done once its record exists, which is written after its voxels."""

    def __init__(
        self,
        level: Level,
        region: Region,
        stem: Path,
        coarser: "StoredLevel | None",
        reference: Registered | None = None,
    ) -> None:
        self.level, self.coarser, self._region, self._stem = level, coarser, region, stem
        self._lattice = Lattice.of(region, reference.stretch if reference else 1, level.grid)
        is_coarser = level.grid.pixel_size > region.pixel_size
        self._reference = reference.for_voxels(self._lattice) if reference and is_coarser else reference

    def reference(self, box: Box) -> Tensor | None:
        return None if self._reference is None else self._reference.on(self._lattice.part(box))

    def path(self, ending: str) -> Path:
        return self._stem.with_name(f"{self._stem.name}.{ending}")

    @property
    def coarsest(self) -> "StoredLevel":
        return self if self.coarser is None else self.coarser.coarsest

    @property
    def fields(self) -> list[str]:
        return [name for name in _FIELDS if self.path(name).exists()]

    def record(self, number: int) -> dict[str, Any] | None:
        path = self.path(f"{number}.done")
        return json.loads(path.read_text()) if path.is_file() else None

    def store(self, number: int, fields: dict[str, Tensor], result: Reconstruction | None) -> None:
        """``result`` is None for a tile that was not solved."""
        for name, values in fields.items():
            (array := self._array(name)).create()
            array[index(self.level.tiles[number], self.level.box)] = values.numpy()
        record: dict[str, Any] = {"least": float(fields["image"].min()), "norm": float(fields["image"].norm())}
        if result is not None:
            record |= {"settings": result.settings, "history": result.history, "notes": result.notes}
        with atomic_path(self.path(f"{number}.done")) as temporary:
            temporary.write_text(json.dumps(record))

    def read(self, box: Box, name: str = "image") -> Tensor:
        """What this level did not solve is that of the level before."""
        own = shared(box, self.level.box)
        if own == box:
            return torch.from_numpy(self._array(name)[index(box, self.level.box)])
        values = self.start(box, name)
        if all(own):
            values[index(own, box)] = self.read(own, name)
        return values

    def change(self, box: Box) -> Tensor:
        reference = self.reference(box)
        assert reference is not None
        return self.read(box) - reference

    def start(self, box: Box, name: str = "image") -> Tensor:
        """The level before on ``box``, within the support."""
        if (coarser := self.coarser) is None:
            return torch.zeros(shape_of(box))
        if name == "image" and (reference := self.reference(box)) is not None:  # Only the change is coarse.
            values = reference + resampled(coarser.change, coarser.level.grid, box, self.level.grid)
        else:
            values = resampled(lambda part: coarser.read(part, name), coarser.level.grid, box, self.level.grid)
        if (self.coarsest.record(0) or {})["least"] >= 0 or name == "uncertainty":
            values.clamp_min_(0)
        return values if (support := self.support(box)) is None else values.mul_(support)

    def support(self, box: Box) -> Tensor | None:
        """A voxel belongs to it if any of the image's voxels in it does."""
        region, factor = self._region, self.level.grid.pixel_size / self._region.pixel_size
        if region.mask is None and region.slab is None:
            return None
        places = [
            ((np.array(part) + 0.5 - side / 2) * factor + len(fine) / 2).astype(int).clip(0, len(fine) - 1)
            for part, side, fine in zip(box, self.level.grid.shape, region.box, strict=True)
        ]
        plane_box = [fine[at[0] : at[-1] + 1] for fine, at in zip(region.box, places, strict=True)]
        is_alike = (region.mask is None or (len(region.mask) == 1 and not region.axes[0])) and (
            region.slab is None or abs(region.directions[0] @ region.slab.normal) <= 1e-3
        )

        def planes(numbers: Iterable[int]) -> Iterable[Tensor]:
            for number in numbers:
                inside = replace(region, box=(region.box[0][number : number + 1], *plane_box[1:])).support()
                inside = torch.ones(shape_of(tuple(plane_box[1:]))) if inside is None else inside.float()
                reach = int(factor / 2)
                inside = max_pool2d(inside.reshape(1, *inside.shape[-2:]), 2 * reach + 1, 1, reach)[0] > 0
                yield inside[places[1] - places[1][0]][:, places[2] - places[2][0]]

        return torch.stack([*planes(places[0][:1] if is_alike else places[0])]).squeeze(0)

    def _array(self, name: str) -> DiskArray:
        return DiskArray(self.path(name), shape_of(self.level.box))
