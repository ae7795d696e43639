"""Reconstructs a file batch by batch, so that memory does not grow with the number of slices."""

import hashlib
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple, Protocol

from lti.core.progress import steps
from lti.core.reconstruction import Reconstruction
from lti.core.scan import Scan
from lti.io.scan_file import ScanFile
from lti.io.writers import Layout, writing
from lti.methods.plan import Plan, joined_residual


class Batch(NamedTuple):
    first: int
    scan: Scan


Runner = Callable[[Plan, Iterable[Batch]], Iterator[tuple[Batch, Reconstruction]]]
"""Reconstructs batches, in any order, without drawing many more than it is working on."""


class Watcher(Protocol):
    """Keeps a few slices for a picture or a report."""

    wanted: list[int]

    def see(self, first: int, scan: Scan, part: Reconstruction) -> None: ...


def run_here(plan: Plan, batches: Iterable[Batch]) -> Iterator[tuple[Batch, Reconstruction]]:
    return ((batch, plan.run(batch.scan)) for batch in batches)


def stream(
    file: ScanFile, plan: Plan, output: Path, runner: Runner = run_here, watchers: Sequence[Watcher] = ()
) -> Reconstruction:
    """Returns the batch that has the most signal, with the residual of the whole volume."""
    count, size = len(file.slices), plan.batch_size
    layout = Layout((count,) if file.is_stack else (), file.slice_spacing, _fingerprint(file, plan))
    with writing(output, layout) as writer:
        firsts = range(0, count, size)
        residuals = {first: found for first in firsts if (found := writer.earlier_residual(first)) is not None}
        norms = {first: float(file.scan(first, first + size).sinogram.norm()) for first in residuals}
        # Some batches are run again for what only a fresh result holds: the settings, and slices for watchers.
        again = {index - index % size for watcher in watchers for index in watcher.wanted}
        again |= {max(norms, key=norms.__getitem__)} if len(norms) == len(firsts) else set()
        todo = [first for first in firsts if first not in residuals or first in again]

        results = runner(plan, (Batch(first, file.scan(first, first + size)) for first in todo))
        summary, strongest = None, -1.0
        for _ in steps("slices", len(todo)) if len(firsts) > 1 else todo:
            (first, scan), part = next(results)
            writer.write(first, part)
            for watcher in watchers:
                watcher.see(first, scan, part)
            residuals[first], norms[first] = part.residual, float(scan.sinogram.norm())
            if norms[first] > strongest:
                summary, strongest = part, norms[first]
        assert summary is not None
        summary = replace(summary, residual=joined_residual([residuals[k] for k in firsts], [norms[k] for k in firsts]))
        writer.finish(summary)
    kept = len(firsts) - len(todo)
    return summary.noting(f"resumed: {kept} of {len(firsts)} batches were already written") if kept else summary


def _fingerprint(file: ScanFile, plan: Plan) -> str:
    """Changes with anything that would change the result, so that two different runs are never mixed."""
    model = Path(str(getattr(plan.options, "model", None)))
    named = [file.path, model, *(Path(path) for path in (file.options.flats, file.options.darks) if path)]
    paths = [inner for path in named for inner in (sorted(path.iterdir()) if path.is_dir() else [path])]
    stamps = [(path.stat().st_size, path.stat().st_mtime_ns) for path in paths if path.exists()]
    settled = (plan.method, plan.options, plan.grid, plan.working_grid, plan.batch_size)
    digest = hashlib.sha256(repr((settled, file.options, file.sample.geometry.parameters(), stamps)).encode())
    digest.update(file.sample.sinogram.numpy().tobytes())
    return digest.hexdigest()
