"""Runs a tiling. Each tile fits what the level before leaves of its rays, so tiles need not talk to each other."""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from lti.core.grid import Grid
from lti.core.memory import working_memory
from lti.core.progress import report
from lti.core.reconstruction import Reconstruction
from lti.core.scan import Scan
from lti.io.scratch import require_disk
from lti.methods.registry import METHODS
from lti.networks.cascade import brightness
from lti.pipeline.plan import Plan
from lti.pipeline.tiles.job import JobRunner, TileJob, in_turn
from lti.pipeline.tiles.layout import filtered_windows
from lti.pipeline.tiles.rays import LevelRays
from lti.pipeline.tiles.solution import StoredLevel
from lti.problem.coarser import Coarser, Whole
from lti.problem.source import Source
from lti.region.tiles import Box, Windows, centre_of, cut, feathered, grown, index, shape_of, whole_box

_AIR = 0.02
"""A tile that is nowhere brighter than this share of the whole volume keeps the coarser solution."""
_FEATHER, _CHUNK_SIDE, _CHUNK_BYTES_A_VOXEL = 4, 256, 40
_RESIDUAL_VIEWS = 6
COARSEST_WORK = 3
"""A voxel of the level that is solved whole costs as much as this many of a tile."""


class TiledRun:
    """It goes on from whatever an earlier run of the same plan left in ``folder``."""

    def __init__(self, plan: Plan, source: Source, folder: Path) -> None:
        assert plan.tiling is not None
        self.plan, self.tiling, self._source, self._folder = plan, plan.tiling, source, folder
        self.stored: list[StoredLevel] = []
        for number, level in enumerate(self.tiling.levels):
            coarser = self.stored[-1] if number else None
            self.stored.append(
                StoredLevel(level, self.tiling.region, folder / f"level{number}", coarser, plan.reference)
            )
        self.work, self.residual = self.tiling.work, math.nan
        self.work[0] = [voxels * (COARSEST_WORK if self.tiling.margin else 1) for voxels in self.work[0]]

    @property
    def work_left(self) -> int:
        tiles = (
            (stored, *tile) for stored, work in zip(self.stored, self.work, strict=True) for tile in enumerate(work)
        )
        return sum(voxels for stored, number, voxels in tiles if stored.record(number) is None)

    def require_disk(self, output_bytes: float) -> float:
        """Returns the bytes that the run will take."""
        fields = 1 if self.plan.is_image_alone else 3
        voxels = sum(math.prod(shape_of(level.box)) for level in self.tiling.levels)
        rays = len(self.tiling.rows) * math.prod(self.plan.geometry.shape[1:])
        needed, held = 4 * (fields * voxels + 2 * rays) + output_bytes, self._folder.glob("level*")
        require_disk(needed - sum(512 * getattr(p.stat(), "st_blocks", 0) for p in held), self._folder, "this volume")
        return needed

    def solve(self, run: JobRunner = in_turn, show: Callable[[Tensor], None] = lambda _coarse: None) -> None:
        """``show`` gets the coarsest level as soon as it exists."""
        done, total = 0, self.work_left
        for stored, work in zip(self.stored, self.work, strict=True):
            report("volume", done, total + 1)
            for number in self._solve_level(stored, run):
                report("volume", done := done + work[number], total + 1)
            if stored.coarser is None and self.tiling.margin:
                show(stored.read(stored.level.box))
        self.residual = self._last_residual()
        report("volume", 1, 1)

    def part(self, slices: range) -> Reconstruction:
        """These slices of the result. Its settings are those of the strongest tile."""
        plan, region, stored = self.plan, self.tiling.region, self.stored[-1]
        held = region.holding((slices, *(plan.window or map(range, region.shape[1:]))))
        box = tuple(range(part.start, part.stop) for part in index(held, region.box))
        fields = {name: stored.read(box, name) for name in stored.fields}
        fields.setdefault("visible", torch.full((), math.nan).expand(shape_of(box)))
        first = stored.coarsest.record(0) or {}
        records = [first, *(stored.record(number) or {} for number in range(len(stored.level.tiles)))]
        main = max(records[1:], key=lambda record: ("settings" in record, record["norm"]))
        settings = {**first.get("settings", {}), **{k: v for k, v in main.get("settings", {}).items() if v is not None}}
        solved = Reconstruction(
            fields["image"], fields["visible"], self.residual, plan.grid, plan.wedge, plan.method, settings
        )
        solved = replace(solved, uncertainty=fields.get("uncertainty"), unit=self._source.sample.unit)
        if (reference := stored.reference(box)) is not None:
            reference = reference if plan.constraints.signed else reference.clamp_min(0)
            solved = replace(
                solved, reference=reference if (inside := stored.support(box)) is None else reference * inside
            )
        solved = replace(solved, history=tuple(first.get("history", ())), notes=tuple(first.get("notes", ())))
        return replace(plan, region=replace(region, box=held)).in_image(solved, slices)

    def _solve_level(self, stored: StoredLevel, run: JobRunner) -> Iterator[int]:
        """Yields the number of each tile that it finishes."""
        level, skipped = stored.level, []
        if not (todo := [number for number in range(len(level.tiles)) if stored.record(number) is None]):
            return
        around = grown(level.box, self.tiling.margin, whole_box(level.grid.shape))
        rays = self._rays(stored, around, None if stored.coarser is None else stored.start)

        def jobs() -> Iterator[tuple[int, TileJob, Scan]]:
            for number in todo:
                if (job := self._job(stored, rays, number)) is None:
                    skipped.append(number)
                else:
                    yield number, *job

        names = ("image",) if self.plan.is_image_alone else ("image", "visible", "uncertainty")
        for number, result in run(jobs()):
            stored.store(number, {name: x for name, x in result.tensors().items() if name in names}, result)
            yield number
        for number in skipped:
            known = ["image"] if stored.coarser is None else stored.coarser.fields
            stored.store(number, {name: stored.start(level.tiles[number], name) for name in known}, None)
            yield number
        rays.remove()

    def _job(self, stored: StoredLevel, rays: LevelRays, number: int) -> tuple[TileJob, Scan] | None:
        """None for a tile that holds only air, or that hardly any view sees."""
        plan, level, is_last = self.plan, stored.level, stored is self.stored[-1]
        box = grown(level.tiles[number], self.tiling.margin, whole_box(level.grid.shape))
        windows = (filtered_windows if METHODS[plan.method].is_direct else Windows.of)(rays.geometry, box, level.grid)
        coarser = None if stored.coarser is None else self._coarser(stored, box)
        is_air = coarser and coarser.image.abs().max() < _AIR * self._brightness(stored, whole_box(level.grid.shape))
        if is_air or len(windows.views) < min(2, len(windows.firsts)):
            return None
        # A user's weight is for the scan's own pixels and views.
        options, kept = plan.options if is_last else replace(plan.options, weight=None), index(level.tiles[number], box)
        job = TileJob(plan.method, options, coarser, kept, plan.device, plan.is_image_alone, plan.oblique_rays)
        return job, plan.placed(rays.scan(box, level.grid, windows), stored.support(box), stored.reference(box))

    def _coarser(self, stored: StoredLevel, box: Box) -> Coarser:
        grid, pedestal = stored.level.grid, (stored.coarsest.record(0) or {})["settings"].get("pedestal")
        centre = tuple(centre_of(box, grid) / grid.pixel_size)
        whole = Whole(grid.shape, centre, self._brightness(stored, box, pedestal[0] if pedestal else 0.0))
        uncertainty = stored.start(box, "uncertainty") if "uncertainty" in stored.coarsest.fields else None
        return Coarser(stored.start(box), uncertainty, whole, pedestal, stored is self.stored[-1])

    def _brightness(self, stored: StoredLevel, box: Box, pedestal: float = 0.0) -> float:
        """The median over a few of the coarsest level's slices at the height of ``box``."""
        coarsest, unit = stored.coarsest, self.plan.levels.attenuation
        count, sides = coarsest.level.grid.shape[0], coarsest.level.box[1:]
        places = (np.linspace(box[0].start, box[0].stop - 1, 7) * count / stored.level.grid.shape[0]).astype(int)
        planes = torch.cat([coarsest.read((range(place, place + 1), *sides)) for place in places.tolist()])
        planes = planes.abs() if self.plan.constraints.signed else planes - pedestal
        return unit * float(brightness(planes / unit).median())

    def _rays(
        self, stored: StoredLevel, box: Box, solution: Callable[[Box], Tensor] | None, view_step: int = 1
    ) -> LevelRays:
        """The level's rays through ``box``, less the projections of ``solution``."""
        for path in (stored.path("rays"), stored.path("weights")):
            path.unlink(missing_ok=True)
        rays = LevelRays.written(self.plan, self._source, stored.level, box, stored.path("rays"), view_step)
        if solution is not None:
            _subtract(rays, solution, stored.level.grid, Windows.of(rays.geometry, box, stored.level.grid))
        return rays

    def _last_residual(self) -> float:
        """From a few views. A direct method's part of a volume explains no ray, so it has none."""
        stored, step = self.stored[-1], max(1, len(self.plan.views) // _RESIDUAL_VIEWS)
        grid, is_direct = stored.level.grid, METHODS[self.plan.method].is_direct
        if is_direct and (stored.level.box != whole_box(grid.shape) or self.plan.grid.stretch != 1):
            return math.nan
        rays = self._rays(stored, stored.level.box, None, step)
        windows = Windows.of(rays.geometry, stored.level.box, grid)
        before = rays.norm(windows)
        _subtract(rays, stored.read, grid, windows)
        residual = rays.norm(windows) / max(before, 1e-30)
        rays.remove()
        return residual


def _subtract(rays: LevelRays, solution: Callable[[Box], Tensor], grid: Grid, needed: Windows) -> None:
    """In chunks that fade into each other, as the projector would blur a hard cut."""
    whole, side = whole_box(grid.shape), min(_CHUNK_SIDE, (working_memory() / _CHUNK_BYTES_A_VOXEL) ** (1 / 3))
    for chunk in cut(whole, tuple(math.ceil(count / side) for count in grid.shape)):
        box = grown(chunk, _FEATHER, whole)
        windows = Windows.of(rays.geometry, box, grid).within(needed)
        if len(windows.views) and (volume := solution(box)).any():
            for weights in feathered(chunk, box, whole):
                volume *= weights
            rays.subtract(volume, box, grid, windows)
