"""Filters that need whole views, for a scan that is read a few rows at a time."""

import math
import tempfile
from collections.abc import Callable
from pathlib import Path

import numpy as np

from lti.calibration.acceptance import VALUES_AT_ONCE
from lti.calibration.correction import Calibration, Correction
from lti.calibration.rays.rays import Rays, RowReader
from lti.core.progress import steps
from lti.io.scratch import DiskArray, require_disk
from lti.problem.levels import as_slice

ViewReader = Callable[[int], np.ndarray]
"""A view ``[row, bin]``, by its number."""


class StoredViews(Correction):
    """A copy of the scan's views, on disk if they are large, which stands in for them."""

    def __init__(self, scan: Calibration) -> None:
        rows, views, bins = shape = scan.facts.frames.shape
        band = max(1, VALUES_AT_ONCE // (views * bins))
        self._views: np.ndarray | DiskArray
        if band >= rows:
            self._views = np.empty((views, rows, bins), np.float32)
        else:
            self._folder = tempfile.TemporaryDirectory()
            require_disk(4 * math.prod(shape), Path(self._folder.name), "filtering the views")
            self._views = DiskArray(Path(self._folder.name) / "views", (views, rows, bins))
            self._views.create()
        for first in range(0, rows, band):
            part = range(rows)[first : first + band]
            self._views[slice(None), as_slice(part)] = scan.rays(part).values.swapaxes(0, 1)

    def __call__(self, view: int) -> np.ndarray:
        return self._views[slice(view, view + 1),][0]

    def filtered(self, change: Callable[[int, np.ndarray], np.ndarray]) -> "StoredViews":
        """In place, so that the disk holds one copy."""
        count = self._views.shape[0]
        for view in steps("filtering the views", count) if isinstance(self._views, DiskArray) else range(count):
            self._views[slice(view, view + 1),] = change(view, self(view))[None]
        return self

    def apply(self, read: RowReader, rows: range) -> Rays:
        return read(rows).with_values(self._views[slice(None), as_slice(rows)].swapaxes(0, 1).copy())
