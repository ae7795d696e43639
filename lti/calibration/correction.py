"""A scan as the facts of its file and an immutable list of corrections."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property, partial
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from lti.calibration.findings import Finding
from lti.calibration.rays.rays import Rays, RowReader
from lti.calibration.readings.stored import stored_rays
from lti.core.geometry import Geometry
from lti.core.scan import Scan
from lti.io.alignment_files import AlignmentFile
from lti.io.load_options import LoadOptions
from lti.io.recording import Frames, Recording
from lti.problem.levels import as_slice
from lti.problem.source import Source, sampled_rows, views_in_use

Result = TypeVar("Result")


@dataclass(frozen=True)
class Facts:
    """What the file and the user say."""

    path: Path
    recording: Recording
    frames: Frames
    options: LoadOptions
    unitless_angles: np.ndarray | None = None
    """The file's angles, if nothing says whether they are degrees."""
    alignment: AlignmentFile | None = None


class Correction:
    """Overrides what it changes: each ray by itself, rays with the help of other rows, or the geometry."""

    def corrected(self, rays: Rays) -> Rays:
        return rays

    def apply(self, read: RowReader, rows: range) -> Rays:
        return self.corrected(read(rows))

    def placed(self, geometry: Geometry) -> Geometry:
        return geometry


@dataclass(frozen=True)
class Rescaled(Correction):
    """scales·values − offsets. Each is one number, or ``[view, 1]``."""

    offsets: np.ndarray | float = 0.0
    scales: np.ndarray | float = 1.0

    def corrected(self, rays: Rays) -> Rays:
        scales, offsets = (np.asarray(each, rays.values.dtype) for each in (self.scales, self.offsets))
        return rays.with_values(rays.values * scales - offsets)


class Calibration(Source):
    """The scan after these corrections. ``then`` gives a new one, so nothing that is cached goes out of date."""

    def __init__(self, facts: Facts, geometry: Geometry, corrections: tuple[Correction, ...] = ()) -> None:
        self.facts, self.geometry, self.corrections = facts, geometry, corrections
        self.options, self.recording, self.row_count = facts.options, facts.recording, facts.frames.shape[0]
        self.sampled_rows = sampled_rows(self.row_count, geometry)
        self._samples: dict[int, Rays] = {}
        self._results: dict[Callable, Any] = {}

    def then(self, correction: Correction) -> "Calibration":
        after = Calibration(self.facts, correction.placed(self.geometry), (*self.corrections, correction))
        if after.sampled_rows == self.sampled_rows:
            after._samples = self._samples.copy()
        return after

    def last(self, kind: type[Result]) -> Result | None:
        return next((each for each in reversed(self.corrections) if isinstance(each, kind)), None)

    def has(self, *kinds: type[Correction]) -> bool:
        return any(isinstance(each, kinds) for each in self.corrections)

    def once(self, estimate: Callable[["Calibration"], Result]) -> Result:
        """For what several steps need."""
        if estimate not in self._results:
            self._results[estimate] = estimate(self)
        return self._results[estimate]

    def rays(self, rows: range, count: int | None = None) -> Rays:
        """After the first ``count`` corrections, or after all."""
        count = len(self.corrections) if count is None else count
        if rows == self.sampled_rows and count in self._samples:
            return self._samples[count]
        if count:
            rays = self.corrections[count - 1].apply(partial(self.rays, count=count - 1), rows)
        else:
            rays = stored_rays(self.facts.path, self.facts.frames, self.recording.weights, self.options.mend, rows)
        if rows == self.sampled_rows and count == len(self.corrections):
            self._samples = {count: rays}
        return rays

    def read(self, rows: range) -> Scan:
        rays = self.rays(rows)
        return Scan(rays.values, self.geometry.rows(as_slice(rows)), weights=rays.weights)

    @property
    def sampled(self) -> Rays:
        return self.rays(self.sampled_rows)

    @cached_property
    def views(self) -> np.ndarray:
        """Those in use, in the order of their path."""
        views = views_in_use(self.sample)
        return views[self.geometry.views(views).path[0]]

    @property
    def values(self) -> np.ndarray:
        """``[row, view, bin]`` of the sampled rows and of ``views``."""
        return self.sampled.values[:, self.views]

    def by_view(self, values: np.ndarray, default: float = 0.0) -> np.ndarray:
        """``[view, 1]`` for all views, from a value for each of ``views``."""
        column = np.full((len(self.geometry.angles_deg), 1), default)
        column[self.views, 0] = values
        return column


Outcome = Iterator[Correction | Finding]
Step = Callable[[Calibration], Outcome]
