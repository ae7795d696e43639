"""The one resampling that moves each view, by an alignment or by recorded movements, or flattens its detector."""

import math

import numpy as np
import torch
from torch.nn.functional import grid_sample

from lti.calibration.acceptance import VALUES_AT_ONCE
from lti.calibration.correction import Calibration, Correction, Outcome
from lti.calibration.findings import Finding
from lti.calibration.pose.curvature import Flattening
from lti.calibration.rays.rays import Rays, RowReader
from lti.calibration.wording import MEMORY_ADVICE, refusal
from lti.core.equivalence import as_vectors
from lti.core.geometry import Geometry
from lti.core.memory import require_memory
from lti.core.transforms import Transforms
from lti.core.vector_geometry import VectorGeometry

_KERNEL_ROWS = 2


def flatten_the_detector(scan: Calibration) -> Outcome:
    if scan.options.curved:
        yield Resampler(Flattening.of(scan.geometry), scan.facts.frames.shape)


def undo_recorded_shifts(scan: Calibration) -> Outcome:
    if scan.recording.shifts is not None and scan.recording.shifts.any():
        shifts = scan.recording.shifts[:, ::-1] * (1, scan.row_count > 1)
        yield Resampler(Transforms.undoing(shifts), scan.facts.frames.shape)
        yield Finding("recorded shifts", np.abs(shifts).max())


def recorded_geometry(scan: Calibration) -> VectorGeometry:
    """The rays of the file's own pixels."""
    geometry = as_vectors(scan.geometry, scan.row_count)
    for correction in reversed(scan.corrections):
        geometry = correction.recorded(geometry) if isinstance(correction, Resampler) else geometry
    return geometry


class Resampler(Correction):
    """Reads aligned rows from recorded ones. It keeps the last band of those, as the next rows need most of it."""

    def __init__(self, transforms: Transforms | Flattening, shape: tuple[int, ...]) -> None:
        """``shape`` is (rows, views, bins)."""
        self.transforms, self._shape, self._view_count = transforms, (shape[0], shape[2]), shape[1]
        self._band: tuple[range, Rays] | None = None

    def placed(self, geometry: Geometry) -> Geometry:
        return self.transforms.flat if isinstance(self.transforms, Flattening) else geometry

    def apply(self, read: RowReader, rows: range) -> Rays:
        """What the detector did not see gets weight 0."""
        if rows.step > 1:
            return Rays.joined([self.apply(read, range(row, row + 1)) for row in rows])
        band, rays = self._recorded(read, self._reach(rows))
        moved = [self._moved(rays, band, np.array(rows), view) for view in range(self._view_count)]
        values, shares = (np.stack(part, 1) for part in zip(*moved, strict=True))
        left_out = tuple((kind, counts * len(rows) / len(band)) for kind, counts in rays.left_out)
        return Rays(values, None if (shares == 1).all() else shares, left_out)

    def recorded(self, aligned: VectorGeometry) -> VectorGeometry:
        """The rays of the recorded views, from those of the aligned ones."""
        if isinstance(self.transforms, Flattening):
            raise refusal("curved vectors")
        sources, centres, *steps = aligned.frames
        steps, transforms = np.stack(steps, -1), self.transforms  # type: ignore[assignment]
        centres = centres + (steps @ transforms.shifts[..., None])[..., 0]
        across, down = np.moveaxis(steps @ transforms.matrices, -1, 0)
        return VectorGeometry(np.hstack([sources, centres, across, down]), aligned.detector_shape, aligned.beam)

    def _reach(self, wanted: range) -> range:
        ends, count = np.array([wanted[0], wanted[-1]]), self._shape[0]
        views = range(self._view_count)
        rows = np.array([self.transforms.sources(ends, self._shape, v)[..., 1] for v in views]) + (count - 1) / 2
        first = int(np.clip(math.floor(rows.min()) - _KERNEL_ROWS, 0, count - 1))
        return range(first, int(np.clip(math.ceil(rows.max()) + _KERNEL_ROWS + 1, first + 1, count)))

    def _recorded(self, read: RowReader, needed: range) -> tuple[range, Rays]:
        if self._band is None or needed.start < self._band[0].start or needed.stop > self._band[0].stop:
            spare = VALUES_AT_ONCE // 2 // (self._view_count * self._shape[1])
            first = 0 if spare >= self._shape[0] else needed.start
            self._band, band = None, range(first, min(needed.stop + max(len(needed), spare), self._shape[0]))
            size = 16 * len(band) * self._view_count * self._shape[1]
            require_memory(size, f"aligning {len(band)} rows of each view at once", MEMORY_ADVICE)
            self._band = band, read(band)
        return self._band

    def _moved(self, rays: Rays, band: range, rows: np.ndarray, view: int) -> tuple[np.ndarray, np.ndarray]:
        middle = (np.array(self._shape[::-1]) - 1) / 2
        places = self.transforms.sources(rows, self._shape, view)
        is_seen = (np.abs(places) <= np.maximum(middle + 0.01, 0.5)).all(-1)  # With room for rounding.
        places = (2 * (places + middle - [0, band.start]) + 1) / [self._shape[1], len(band)] - 1

        def sampled(values: np.ndarray, mode: str) -> np.ndarray:
            image = torch.from_numpy(values[:, view])[None, None]
            grid = torch.from_numpy(places).to(image)[None]
            return grid_sample(image, grid, mode, "border", align_corners=False)[0, 0].numpy()

        weights = is_seen if rays.weights is None else is_seen * sampled(rays.weights, "nearest")
        return sampled(rays.values, "bicubic"), weights.astype(np.float32)
