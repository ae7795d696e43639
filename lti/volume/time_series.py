"""A volume for each time step of one file, joined along a first axis."""

import json
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

import numpy as np
import torch

from lti.core.atomic import atomic_path
from lti.core.errors import InputError
from lti.core.reconstruction import Reconstruction
from lti.io.progress_folder import progress_folder
from lti.io.writer_base import Layout
from lti.io.writers import writing
from lti.pipeline.plan import Plan
from lti.pipeline.scan_file import ScanFile
from lti.pipeline.series import Series
from lti.volume.batches import Runner
from lti.volume.stream import fingerprint, stream

_SUFFIXES = (".zarr", ".tif", ".tiff", ".npy")
_VALUES_A_WRITE = 16_000_000


def check_time_axis(output: Path) -> None:
    if output.suffix.lower() not in _SUFFIXES:
        raise InputError(f"--time-steps writes .zarr, .tif or .npy, which have a time axis, and not {output}")


def stream_steps(
    steps: list[ScanFile],
    planned: Callable[[ScanFile, str], Plan],
    plan: Plan,
    series: Series | None,
    output: Path,
    runner: Runner,
    tell: Callable[[str], None],
) -> Reconstruction:
    """``plan`` is the middle step's. All take its method, or else the ``series`` as their reference."""
    middle, firsts = len(steps) // 2, np.cumsum([0, *(len(step.geometry.angles_deg) for step in steps)])
    with progress_folder(output.with_name(f"{output.name}.steps"), fingerprint(steps[middle], plan)) as folder:
        paths, records = [folder / f"{number}.npy" for number in range(len(steps))], []
        for number, (step, path) in enumerate(zip(steps, paths, strict=True)):
            marker = path.with_suffix(".done")
            if number == middle or not marker.is_file():  # The summary needs a fresh result.
                own = plan if number == middle else planned(step, "auto" if plan.reference else plan.method)
                own = series.for_step(step, np.arange(*firsts[number : number + 2]), own) if series else own
                result = stream(step, own, path, runner, (), tell)
                with atomic_path(marker) as temporary:
                    temporary.write_text(json.dumps([result.residual, result.warnings, own.reference is not None]))
            if number == middle:
                summary = result
            records.append(json.loads(marker.read_text()))
        residuals, said, helped = zip(*records, strict=True)
        warnings = [
            warning if all(warning in others for others in said) else f"in time step {number}, {warning}"
            for number, own in enumerate(said)
            for warning in own
        ]
        residual = float(np.sqrt(np.mean(np.square(residuals))))
        summary = replace(summary, residual=residual, warnings=tuple(dict.fromkeys(warnings)))
        if series and any(helped):
            summary = summary.noting(
                f"{sum(helped)} of {len(steps)} steps were solved as changes from the image of all the views, or from "
                "that of their neighbours with the motion undone. Use --method cascade to solve each alone."
            )
        _join(paths, summary, plan.grid.spacings[0] if plan.grid.ndim == 3 else steps[0].slice_spacing, output)
    return summary


def _join(paths: list[Path], summary: Reconstruction, slice_spacing: float, output: Path) -> None:
    *slices, rows, columns = np.load(paths[0], "r").shape
    count, stride = sum(slices) or 1, max(1, _VALUES_A_WRITE // (rows * columns))
    with writing(output, Layout((len(paths), count), slice_spacing, has_time=True)) as writer:
        for number, path in enumerate(paths):
            for first in range(0, count, stride):
                part = np.array(np.load(path, "r").reshape(count, rows, columns)[first : first + stride])
                writer.write(number * count + first, replace(summary, image=torch.from_numpy(part)))
        writer.finish(summary)
