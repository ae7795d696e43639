"""Filters that need whole views, for a scan that is read a few rows at a time."""

import math
import tempfile
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

import numpy as np

from lti.calibration.rays import Rays
from lti.core.progress import steps
from lti.io.scratch import DiskArray, require_disk

_VALUES_IN_MEMORY = 16_000_000

ViewReader = Callable[[int], np.ndarray]
"""A view ``[row, bin]``, by its number."""
ViewFilter = Callable[[int, np.ndarray], np.ndarray]


class FilteredViews:
    """The views are stored once, on disk if they are large. ``choose`` sees them, and returns their filter."""

    def __init__(
        self, read: Callable[[slice], Rays], shape: tuple[int, int, int], choose: Callable[[ViewReader], ViewFilter]
    ) -> None:
        self._read, (self._rows, *rest) = read, shape
        self._band = max(1, _VALUES_IN_MEMORY // math.prod(rest))
        self._views: np.ndarray | DiskArray
        if self._band >= self._rows:
            self._views = np.empty((rest[0], self._rows, rest[1]), np.float32)
        else:
            self._folder = tempfile.TemporaryDirectory()
            require_disk(4 * math.prod(shape), Path(self._folder.name), "filtering the views")
            self._views = DiskArray(Path(self._folder.name) / "views", (rest[0], self._rows, rest[1]))
            self._views.create()
        self._store()
        self._filter, self._is_stored, self._is_filtered = choose(self._frame), True, False

    def read(self, rows: slice) -> Rays:
        if not self._is_stored:
            self._store()
        if not self._is_filtered:
            count = self._views.shape[0]
            for view in steps("filtering the views", count) if self._band < self._rows else range(count):
                self._views[slice(view, view + 1),] = self._filter(view, self._frame(view))[None]
        self._is_stored = self._is_filtered = True
        return replace(self._read(rows), values=self._views[slice(None), rows].swapaxes(0, 1).copy())

    def forget(self) -> None:
        self._is_stored = self._is_filtered = False

    def _frame(self, view: int) -> np.ndarray:
        return self._views[slice(view, view + 1),][0]

    def _store(self) -> None:
        for first in range(0, self._rows, self._band):
            rows = slice(first, first + self._band)
            self._views[slice(None), rows] = self._read(rows).values.swapaxes(0, 1)
