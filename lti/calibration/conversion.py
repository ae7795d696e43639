"""From a file's values to line integrals, a few slices at a time."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from lti.calibration import counts
from lti.calibration.flats import FlatTimes
from lti.calibration.grid_bars import GridBars
from lti.calibration.rays import Rays
from lti.calibration.sheet_values import SheetValues
from lti.calibration.wrapping import Unwrapping
from lti.core.errors import InputError
from lti.io.lazy import Array, reading
from lti.io.recording import Frames
from lti.problem.gaps import interpolated

_MOST_INVALID = 0.25
"""Of the values in a block, apart from whole views, rows and columns."""


@dataclass
class Conversion:
    """Decided once for a file, so that every slice is treated alike."""

    path: Path
    frames: Frames
    mend: bool = True
    unwrapping: Unwrapping | None = None
    flats: Frames | None = None
    flat_times: FlatTimes | None = None
    """If the flats are not pooled."""
    darks: Frames | None = None
    open_beam: float | None = None
    """Stands in for missing flats."""
    dark_level: float = 0.0
    """Stands in for missing darks."""
    dark_noise: float = 0.0
    ground: float | None = None
    """For values that fall linearly from this level with the thickness."""
    sheet: SheetValues | None = None
    """For a sample that no view sees past."""
    grid_bars: GridBars | None = None
    blank: np.ndarray | None = None
    """``[view, 1]``: true for views without a picture."""

    weights: Array | None = None
    """The file's own, which broadcast to ``[slice, view, bin]``."""

    @property
    def is_raw(self) -> bool:
        return self.flats is not None or self.open_beam is not None

    def integrals(self, slices: slice) -> Rays:
        """Rays without a valid reading or without beam have weight 0."""
        rays = self.stored(slices)
        if self.blank is not None:
            rays.leave_out(self.blank, "blank", fill=False)
        if self.sheet is not None:
            rays.values = self.sheet.integrals(rays.values)
        if self.ground is not None:
            rays.values = self.ground - rays.values
        if not self.is_raw:
            return rays
        flat = self.flat(slices)
        dark = self.level(self.darks, slices, self.dark_level)
        readings, rays.values = rays.values, counts.line_integrals(rays.values, flat, dark)
        if self.mend:
            unlit, starved = counts.without_beam(readings - dark.astype(readings.dtype), self.dark_noise)
            rays.leave_out(unlit if self.flats is None else unlit | counts.unlit_bins(flat - dark), "unlit")
            rays.leave_out(starved, "starved", fill=False)
        return rays

    def stored(self, slices: slice) -> Rays:
        with reading(self.path):
            values = self.frames.read(slices)
        is_double = values.dtype.kind == "f" and values.dtype.itemsize >= 8
        rays = Rays(values.astype(np.float64 if is_double else np.float32, order="C"))
        if self.unwrapping is not None:
            rays.values = self.unwrapping(values.astype(float)).astype(np.float32, order="C")
        if self.weights is not None:
            rays.weights = self._stored_weights(self.weights, slices, rays.values.shape)
            # A ray without weight may hold anything, which must not reach the estimates.
            unused = (rays.weights == 0) & (self.mend | ~np.isfinite(rays.values))
            rays.values = interpolated(rays.values, unused)
        if (invalid := ~np.isfinite(rays.values)).any():
            scattered = invalid & ~invalid.all(2, keepdims=True) & ~invalid.all(1, keepdims=True)
            is_void = invalid.all() and len(invalid) == self.frames.shape[0]
            if not self.mend or is_void or scattered.mean() > _MOST_INVALID:
                index, view, detector = np.argwhere(invalid)[0]
                where = f"slice {range(self.frames.shape[0])[slices][index]}, " * (self.frames.shape[0] > 1)
                raise InputError(
                    f"{self.path} holds {invalid.sum():,} NaN or infinite values, "
                    f"the first at {where}view {view}, bin {detector}"
                )
            rays.leave_out(invalid, "invalid")
        if self.grid_bars is not None:
            self.grid_bars.leave_out(rays)
        return rays

    def _stored_weights(self, weights: Array, slices: slice, shape: tuple[int, ...]) -> np.ndarray:
        with reading(self.path):
            has_slices = len(weights.shape) == 3 and weights.shape[0] > 1
            return np.broadcast_to(weights[slices if has_slices else ...], shape).astype(np.float32, order="C")

    def fields(self, frames: Frames, slices: slice) -> np.ndarray:
        """Flat or dark frames ``[slice, frame, bin]``."""
        with reading(self.path):
            values = frames.read(slices)
        # Unsigned darks lie below any range that overflowed.
        is_wrapped = self.unwrapping is not None and values.dtype.kind in "iu" and frames is not self.darks
        return self.unwrapping(values.astype(float)) if is_wrapped and self.unwrapping else values

    def flat(self, slices: slice) -> np.ndarray:
        """``[slice, 1 or view, bin]``, or one number."""
        if self.flats is None or self.flat_times is None:
            return self.level(self.flats, slices, self.open_beam or 0.0)
        return self.flat_times.levels(self.fields(self.flats, slices))

    def level(self, frames: Frames | None, slices: slice, default: float) -> np.ndarray:
        if frames is None:
            return np.array(default)
        # A median, so that a stray hit in one frame leaves no ring.
        return np.nan_to_num(np.median(self.fields(frames, slices), 1, keepdims=True), posinf=0, neginf=0)
