"""Reconstructs a file batch by batch, so that memory does not grow with the number of slices."""

import hashlib
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from torch import Tensor

import lti
from lti.core.atomic import atomic_path
from lti.core.progress import listening, steps
from lti.core.reconstruction import Reconstruction
from lti.io.lazy import reading
from lti.io.writer_base import Layout, Writer
from lti.io.writers import holds_the_image_alone, writing
from lti.methods.fbp import FbpOptions
from lti.methods.registry import METHODS
from lti.pipeline.judge import judge
from lti.pipeline.plan import Plan
from lti.pipeline.run import joined_residual
from lti.pipeline.scan_file import ScanFile
from lti.volume.batches import Batch, Runner, Watcher, run_here
from lti.volume.tiled import stream_tiles


def stream(
    file: ScanFile,
    plan: Plan,
    output: Path,
    runner: Runner = run_here,
    watchers: Sequence[Watcher] = (),
    tell: Callable[[str], None] = lambda _note: None,
    water: float | None = None,
) -> Reconstruction:
    """Returns the batch that has the most signal, with the residual and the warnings of the whole volume.

    ``tell`` gets what the user should know before a long run has ended. ``water`` is as in ``Layout``.
    """
    plan = replace(plan, is_image_alone=holds_the_image_alone(output) and not watchers)
    origin = plan.blocks[0].slices.start
    blocks = {block.slices.start - origin: block for block in plan.blocks}
    count = plan.blocks[-1].slices.stop - origin
    spacing = plan.grid.spacings[0] if plan.grid.ndim == 3 else file.slice_spacing
    layout = Layout((count,) if file.is_stack else (), spacing, f"{fingerprint(file, plan)}{water or ''}", water=water)
    if plan.tiling is not None:
        return stream_tiles(file, plan, output, layout, runner, watchers, tell)

    def run(firsts: Iterable[int]) -> Iterator[tuple[Batch, Reconstruction]]:
        return runner(plan, (Batch(first, file.read(blocks[first].rows), blocks[first]) for first in firsts))

    for watcher in watchers:
        watcher.begin(layout)
    with writing(output, layout, is_long=len(blocks) > 1 and not METHODS[plan.method].is_direct) as writer:
        residuals = {first: found for first in blocks if (found := _resumed(writer, watchers, first)) is not None}
        norms = {first: float(file.read(blocks[first].rows).sinogram.norm()) for first in residuals}
        todo = [first for first in blocks if first not in residuals]
        results = run(todo)
        strongest: tuple[Batch, Reconstruction] | None = None
        for _ in steps("slices", len(todo)) if len(todo) > 1 else todo:
            batch, part = next(results)
            _show(watchers, writer, plan, batch, part)
            writer.write(batch.first, part)
            residuals[batch.first], norms[batch.first] = part.residual, float(batch.scan.sinogram.norm())
            if batch.first == _strongest(norms):
                strongest = batch, part
        # The settings come from a fresh result, so a resumed run may repeat one batch.
        _, part = strongest or next(run([_strongest(norms)]))
        late = file.further_findings()
        residual = joined_residual([residuals[first] for first in blocks], [norms[first] for first in blocks])
        warnings = (*plan.warnings, *late.warnings, *judge(plan, file.sample, residual))
        summary = replace(part, residual=residual, warnings=warnings).noting(*late.notes)
        writer.finish(summary)
    kept = len(blocks) - len(todo)
    return summary.noting(f"resumed: {kept} of {len(blocks)} batches were already written") if kept else summary


def _strongest(norms: Mapping[int, float]) -> int:
    """Of equals the first, in whatever order they arrived."""
    return max(norms, key=lambda first: (norms[first], -first))


def _show(watchers: Sequence[Watcher], writer: Writer, plan: Plan, batch: Batch, part: Reconstruction) -> None:
    def fbp() -> Tensor:
        if plan.method == "fbp":
            return part.image
        with listening(None):
            return (
                replace(plan, method="fbp", options=FbpOptions(), reference=None)
                .for_block(batch.block)
                .run(batch.scan)
                .image
            )

    for watcher in watchers:
        extract: dict[str, Any] = watcher.extract(batch.first, part, fbp)
        watcher.take(batch.first, extract)
        if writer.progress:
            with atomic_path(_extract_path(writer.progress, watcher, batch.first)) as temporary:
                np.savez(temporary, **extract)


def _resumed(writer: Writer, watchers: Sequence[Watcher], first: int) -> float | None:
    """The residual of a batch that an interrupted run finished, if that run kept what these watchers need."""
    if writer.progress is None or (residual := writer.earlier_residual(first)) is None:
        return None
    paths = [_extract_path(writer.progress, watcher, first) for watcher in watchers]
    if not all(path.is_file() for path in paths):
        return None
    for watcher, path in zip(watchers, paths, strict=True):
        with reading(path), np.load(path, allow_pickle=False) as extract:
            watcher.take(first, extract)
    return residual


def _extract_path(folder: Path, watcher: Watcher, first: int) -> Path:
    return folder / f"{first}.{watcher.name}.npz"


def fingerprint(file: ScanFile, plan: Plan) -> str:
    """Changes with anything that would change the result, so that two different runs are never mixed."""
    stamps = [(path.stat().st_size, path.stat().st_mtime_ns) for path in file.inputs if path.is_file()]
    region = replace(plan.region, mask=None)
    settled = (plan.method, plan.options, plan.grid, region, plan.blocks, plan.constraints.signed)
    settled += (plan.window, plan.tiling and (plan.tiling.levels, plan.is_image_alone))  # type: ignore[assignment]
    described = (lti.__version__, settled, file.options, file.sample.geometry.parameters(), stamps)
    digest = hashlib.sha256(repr(described).encode())
    if plan.reference:
        digest.update(repr(plan.reference).encode() + plan.reference.reference.values.tobytes())
    for values in (file.sample.sinogram, file.sample.weights, plan.region.mask):
        digest.update(b"" if values is None else values.cpu().numpy().tobytes())
    return digest.hexdigest()
