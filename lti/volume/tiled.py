"""Reconstructs a file in tiles, in a folder beside the output from which an interrupted run goes on."""

import math
import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import cache
from pathlib import Path

import torch
from torch import Tensor

from lti.core.cone_beam import ConeBeam
from lti.core.grid import Grid
from lti.core.progress import duration
from lti.core.reconstruction import Reconstruction
from lti.io.pictures import contrast_range
from lti.io.progress_folder import progress_folder
from lti.io.writer_base import Layout
from lti.io.writers import writing
from lti.methods.fbp import FbpOptions
from lti.methods.registry import METHODS
from lti.operators.radon import Radon
from lti.pipeline.judge import judge
from lti.pipeline.plan import Plan
from lti.pipeline.scan_file import ScanFile
from lti.pipeline.tiles.job import Jobs, TileJob
from lti.pipeline.tiles.layout import lay_out
from lti.pipeline.tiles.levels import TiledRun
from lti.region.region import Region
from lti.report.sheet import save_sheet
from lti.volume.batches import Batch, Runner, Watcher

_TRIAL_SIDE = 96
_COSTS = {"fbp": (2.0, 0, 1), "tv": (24.0, 25, 1), "cascade": (7.5, 130, 3)}
"""What a voxel of a tile costs at the default effort: so many projections, and all else as so many more views.

The last is a factor for a plate, on which the network takes more passes. All are from ``benchmark large_scans``.
"""


class _Jobs:
    """Stands in for a plan, where each batch brings its own job."""

    def for_block(self, job: TileJob) -> TileJob:
        return job


def stream_tiles(
    file: ScanFile,
    plan: Plan,
    output: Path,
    layout: Layout,
    runner: Runner,
    watchers: Sequence[Watcher],
    tell: Callable[[str], None],
) -> Reconstruction:
    def run(jobs: Jobs) -> Iterator[tuple[int, Reconstruction]]:
        batches = (Batch(number, scan, job) for number, job, scan in jobs)
        return ((batch.first, result) for batch, result in runner(_Jobs(), batches))

    with progress_folder(output.with_name(f"{output.name}.levels"), layout.job) as folder:
        levels, picture = TiledRun(plan, file, folder), folder.parent / "coarse.png"
        written = 4 * layout.count * math.prod(plan.result_grid.shape[-2:]) * (1.2 if plan.is_image_alone else 4)
        disk, counts = levels.require_disk(written), [len(work) for work in levels.work]
        tell(
            f"this volume is solved in {sum(counts)} tiles on {len(counts)} level(s). That takes about "
            f"{duration(_seconds(levels))} in one process, and {disk / 1e9:.1f} GB of disk."
        )
        for warning in plan.warnings:
            tell(f"already: {warning}")

        def show(volume: Tensor) -> None:
            cuts = [("", volume.select(axis, volume.shape[axis] // 2).numpy()) for axis in range(3)]
            cuts.sort(key=lambda cut: -cut[1].size)
            save_sheet([cuts], picture, 512, contrast_range(cuts[0][1]))
            tell(f"{picture} shows the coarse level. If it is blurred or doubled, stop and check the geometry.")

        levels.solve(run, show)
        fbp = cache(lambda: _filtered(levels, file, folder / "fbp"))
        for watcher in watchers:
            watcher.begin(layout)
        with writing(output, layout) as writer:
            for block in plan.blocks:
                part, first = levels.part(block.slices), block.slices.start - plan.slices.start
                for watcher in watchers:
                    watcher.take(first, watcher.extract(first, part, lambda at=block.slices: fbp().part(at).image))  # type: ignore[misc]
                writer.write(first, part)
            late = file.further_findings()
            summary = replace(part, warnings=(*plan.warnings, *late.warnings, *judge(plan, file.sample, part.residual)))
            writer.finish(summary := summary.noting(*late.notes))
        picture.unlink(missing_ok=True)
    return summary


def _filtered(levels: TiledRun, file: ScanFile, folder: Path) -> TiledRun:
    """FBP of the same voxels, for the report."""
    plan = levels.plan
    if plan.method == "fbp":
        return levels
    region = Region.of(plan.geometry, Grid(plan.region.shape, plan.grid.pixel_size))
    wanted = (plan.slices, *(plan.window or map(range, region.shape[1:])))
    tiling = lay_out(region, plan.geometry.views(plan.views), wanted, METHODS["fbp"])
    folder.mkdir(exist_ok=True)
    plan = replace(
        plan, method="fbp", options=FbpOptions(), region=region, tiling=tiling, is_image_alone=True, reference=None
    )
    (filtered := TiledRun(plan, file, folder)).solve()
    return filtered


def _seconds(levels: TiledRun) -> float:
    """From the time that this machine takes to project a small cube."""
    cone = ConeBeam(range(0, 90, 10), (_TRIAL_SIDE,) * 2, source_origin=400, source_detector=400, detector_roll_deg=1)
    radon, times = Radon(cone, cone.default_grid()), []
    for _ in range(3):
        began = time.perf_counter()
        radon.adjoint(radon(torch.ones(radon.grid.shape)))
        times.append(time.perf_counter() - began)
    passes, more_views, in_a_plate = _COSTS.get(levels.plan.method, _COSTS["cascade"])
    passes *= 1 if levels.plan.region.slab is None else in_a_plate
    views = len(levels.plan.views) + more_views
    return min(times) / 2 / _TRIAL_SIDE**3 / cone.shape[1] * views * passes * levels.work_left
