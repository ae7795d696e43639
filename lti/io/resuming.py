"""``OUT.partial``: the folder in which a long run works, and from which an interrupted one goes on."""

import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import torch

from lti.core.atomic import atomic_path
from lti.core.errors import InputError
from lti.core.reconstruction import Reconstruction
from lti.io.lazy import reading
from lti.io.writer_base import Writer


@contextmanager
def progress_folder(output: Path, job: str) -> Iterator[Path]:
    """Yields a folder inside ``OUT.partial``. Both are emptied unless they are ``job``'s, and outlive a failure."""
    partial = output.with_name(output.name + ".partial")
    progress = partial / ".lti-progress"
    record = progress / "job"
    try:
        if partial.exists() and not (job and record.is_file() and record.read_text() == job):
            if not partial.is_dir() or (any(partial.iterdir()) and not progress.is_dir()):
                raise InputError(f"{partial} is in the way, and is not an interrupted run: move it")
            shutil.rmtree(partial)
        progress.mkdir(parents=True, exist_ok=True)
        record.write_text(job)
        try:
            yield progress
        except BaseException as error:
            if not (job and any(progress.glob("*.done"))):
                shutil.rmtree(partial, ignore_errors=True)
            elif isinstance(error, InputError):
                raise InputError(f"{error} (the finished slices are kept in {partial})") from error
            raise
    except OSError as error:
        raise InputError(f"cannot write {output}: {error.strerror or error}") from error


class ResumingWriter(Writer):
    progress: Path

    def mark_done(self, first: int, part: Reconstruction) -> None:
        with atomic_path(self.progress / f"{first}.done") as marker:
            marker.write_text(repr(part.residual))

    def earlier_residual(self, first: int) -> float | None:
        marker = self.progress / f"{first}.done"
        return float(marker.read_text()) if marker.is_file() else None


class Journal(ResumingWriter):
    """Lets any format resume, by keeping a copy of each batch. A half-written HDF5 file, for one, may never open."""

    def __init__(self, writer: Writer, progress: Path, is_image_alone: bool) -> None:
        super().__init__(writer.path, writer.layout)
        self.writer, self.progress, self.is_image_alone = writer, progress, is_image_alone
        self._unwritten = {int(marker.stem) for marker in progress.glob("[0-9]*.done")}

    def write(self, first: int, part: Reconstruction) -> None:
        self.writer.write(first, part)
        self._unwritten.discard(first)
        if part.meshes:  # They are no arrays, so their batches are run again.
            return
        tensors = {"image": part.image} if self.is_image_alone else part.tensors()
        arrays: dict[str, Any] = {name: values.detach().cpu().numpy() for name, values in tensors.items()}
        with atomic_path(self.progress / f"{first}.npz") as temporary:
            np.savez(temporary, **arrays)
        self.mark_done(first, part)

    def finish(self, summary: Reconstruction) -> None:
        for first in sorted(self._unwritten):
            with reading(path := self.progress / f"{first}.npz"), np.load(path, allow_pickle=False) as arrays:
                tensors: dict[str, Any] = {name: torch.from_numpy(values) for name, values in arrays.items()}
            self.writer.write(first, replace(summary, **tensors))
        self.writer.finish(summary)
