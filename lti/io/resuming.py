"""Writers that can go on where an interrupted run stopped."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import torch

from lti.core.atomic import atomic_path
from lti.core.reconstruction import Reconstruction
from lti.io.lazy import reading
from lti.io.writer_base import Writer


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
