"""The one resampling that moves each view, by an alignment or by recorded movements, or flattens its detector."""

import math
from collections import Counter
from collections.abc import Callable

import numpy as np
import torch
from torch.nn.functional import grid_sample

from lti.calibration.curvature import Flattening
from lti.calibration.rays import Rays
from lti.core.errors import InputError
from lti.core.memory import require_memory
from lti.core.transforms import Transforms
from lti.core.vector_geometry import VectorGeometry

_KERNEL_ROWS = 2
_VALUES_A_BAND = 8_000_000
_EDGE = 0.01
"""Pixels past the last pixel's middle that still count as seen, for rounding."""


class Resampler:
    """Reads aligned rows from recorded ones. It keeps the last band of those, as the next rows need most of it."""

    def __init__(self, transforms: Transforms | Flattening, shape: tuple[int, int]) -> None:
        self.transforms, self._shape = transforms, shape
        self._view_count = transforms.view_count if isinstance(transforms, Flattening) else len(transforms.shifts)
        self._band: tuple[range, Rays] | None = None

    def read(self, read: Callable[[slice], Rays], rows: slice) -> Rays:
        """What the detector did not see gets weight 0."""
        wanted = range(self._shape[0])[rows]
        if wanted.step > 1:
            return Rays.joined([self.read(read, slice(row, row + 1)) for row in wanted])
        band, rays = self._recorded(read, self._reach(wanted))
        views = range(self._view_count)
        moved = [self._moved(rays, band, np.array(wanted), view) for view in views]
        values, shares = (np.stack(part, 1) for part in zip(*moved, strict=True))
        faults = Counter({cause: -(-count * len(wanted) // len(band)) for cause, count in rays.faults.items()})
        return Rays(values, None if (shares == 1).all() else shares, faults)

    def recorded(self, aligned: VectorGeometry) -> VectorGeometry:
        """The rays of the recorded views, from those of the aligned ones."""
        if isinstance(self.transforms, Flattening):
            raise InputError("vectors describe a flat detector, so --save-geometry does not go with --curved")
        sources, centres, *steps = aligned.frames
        steps, transforms = np.stack(steps, -1), self.transforms  # type: ignore[assignment]
        centres = centres + (steps @ transforms.shifts[..., None])[..., 0]
        across, down = np.moveaxis(steps @ transforms.matrices, -1, 0)
        return VectorGeometry(np.hstack([sources, centres, across, down]), aligned.detector_shape, aligned.beam)

    def forget(self) -> None:
        self._band = None

    def _reach(self, wanted: range) -> range:
        ends, count = np.array([wanted[0], wanted[-1]]), self._shape[0]
        views = range(self._view_count)
        rows = np.array([self.transforms.sources(ends, self._shape, v)[..., 1] for v in views]) + (count - 1) / 2
        first = int(np.clip(math.floor(rows.min()) - _KERNEL_ROWS, 0, count - 1))
        return range(first, int(np.clip(math.ceil(rows.max()) + _KERNEL_ROWS + 1, first + 1, count)))

    def _recorded(self, read: Callable[[slice], Rays], needed: range) -> tuple[range, Rays]:
        if self._band is None or needed.start < self._band[0].start or needed.stop > self._band[0].stop:
            spare = _VALUES_A_BAND // (self._view_count * self._shape[1])
            first = 0 if spare >= self._shape[0] else needed.start
            self._band, band = None, range(first, min(needed.stop + max(len(needed), spare), self._shape[0]))
            size = 16 * len(band) * self._view_count * self._shape[1]
            require_memory(size, f"aligning {len(band)} rows of each view at once", "bin the stack, or give --no-align")
            self._band = band, read(slice(band.start, band.stop))
        return self._band

    def _moved(self, rays: Rays, band: range, rows: np.ndarray, view: int) -> tuple[np.ndarray, np.ndarray]:
        middle = (np.array(self._shape[::-1]) - 1) / 2
        places = self.transforms.sources(rows, self._shape, view)
        is_seen = (np.abs(places) <= np.maximum(middle + _EDGE, 0.5)).all(-1)
        places = (2 * (places + middle - [0, band.start]) + 1) / [self._shape[1], len(band)] - 1

        def sampled(values: np.ndarray, mode: str) -> np.ndarray:
            image = torch.from_numpy(values[:, view])[None, None]
            grid = torch.from_numpy(places).to(image)[None]
            return grid_sample(image, grid, mode, "border", align_corners=False)[0, 0].numpy()

        weights = is_seen if rays.weights is None else is_seen * sampled(rays.weights, "nearest")
        return sampled(rays.values, "bicubic"), weights.astype(np.float32)
