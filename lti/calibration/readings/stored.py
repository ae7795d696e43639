"""A file's values and weights as floats, a few rows at a time."""

from pathlib import Path

import numpy as np

from lti.calibration.rays.rays import Rays
from lti.calibration.wording import refusal
from lti.io.lazy import Array, reading
from lti.io.recording import Frames
from lti.problem.gaps import interpolated
from lti.problem.levels import as_slice

_MOST_INVALID = 0.25
"""Of the values in a block, apart from whole views, rows and columns."""


def stored_rays(path: Path, frames: Frames, weights: Array | None, corrects: bool, rows: range) -> Rays:
    """``weights`` broadcast to ``[row, view, bin]``. NaN and infinite values are left out, or else refused."""
    with reading(path):
        values = frames.read(as_slice(rows))
        is_double = values.dtype.kind == "f" and values.dtype.itemsize >= 8
        rays = Rays(values.astype(np.float64 if is_double else np.float32, order="C"))
        if weights is not None:
            has_rows = len(weights.shape) == 3 and weights.shape[0] > 1
            own = np.broadcast_to(weights[as_slice(rows) if has_rows else ...], values.shape)
            # A ray without weight may hold anything, which must not reach the estimates.
            unused = (own == 0) & (corrects | ~np.isfinite(rays.values))
            rays = Rays(interpolated(rays.values, unused), own.astype(np.float32, order="C"))
    invalid = ~np.isfinite(rays.values)
    if invalid.any():
        scattered = invalid & ~invalid.all(2, keepdims=True) & ~invalid.all(1, keepdims=True)
        is_void = invalid.all() and len(rows) == frames.shape[0]
        if not corrects or is_void or scattered.mean() > _MOST_INVALID:
            row, view, column = np.argwhere(invalid)[0]
            kind = "invalid stack" if frames.shape[0] > 1 else "invalid sinogram"
            raise refusal(kind, invalid.sum(), path=path, row=rows[row], view=view, column=column)
    return rays.without(invalid, "invalid rays")
