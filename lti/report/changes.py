"""The list of changes of a volume that arrives in parts, and its file."""

from collections.abc import Callable, Mapping
from pathlib import Path

import numpy as np
from torch import Tensor

from lti.core.changes import Change, changed_voxels, changes_of
from lti.core.grid import Grid
from lti.core.reconstruction import Reconstruction
from lti.io.authorship import Kind, write_table
from lti.io.outputs import replacing
from lti.io.writer_base import Layout


class ChangedVoxels:
    name = "changes"

    def begin(self, layout: Layout) -> None:
        self._parts: dict[int, np.ndarray] = {}
        self._slice_spacing = layout.slice_spacing

    def extract(self, first: int, part: Reconstruction, fbp: Callable[[], Tensor]) -> dict[str, np.ndarray]:
        return {"voxels": changed_voxels(part, first)}

    def take(self, first: int, extract: Mapping[str, np.ndarray]) -> None:
        self._parts[first] = extract["voxels"]

    def changes(self, grid: Grid) -> list[Change]:
        voxels = np.concatenate([self._parts[first] for first in sorted(self._parts)])
        return changes_of(voxels, Grid(grid.shape, grid.pixel_size, self._slice_spacing))


def save_changes(changes: list[Change], path: Path) -> None:
    rows = np.reshape(changes, (-1, len(Change._fields)))
    with replacing(path, Kind.CHANGES) as temporary:
        write_table(
            temporary, rows, Kind.CHANGES, fmt="%.5g", delimiter=",", header=",".join(Change._fields), comments=""
        )
