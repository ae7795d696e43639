"""Projection matrices: for each view, the 3×4 matrix that takes (x, y, z, 1) to w·(column, row, 1)."""

from pathlib import Path
from typing import Any

import numpy as np

from lti.core.errors import InputError
from lti.io.vectors import read_numbers

_SKEW = 0.05
"""The cosine between a detector's rows and columns is less than this."""
_ASPECT = 4.5
"""A pixel's sides differ by less than this factor, even if only one of them is binned."""
_FARTHEST_SOURCE = 1e8
"""In pixels. Rays from further away are parallel."""
_NEAR_THE_CORNER = 0.1
"""Of the detector's width."""


def read_matrices(given: Any) -> np.ndarray:
    """[view, 3, 4], from a line of 12 numbers or three lines of 4 for each view, or from an array."""
    values = np.asarray(read_numbers(Path(given)) if isinstance(given, str | Path) else given, float)
    if values.ndim == 3 and values.shape[:2] == (3, 4) and values.shape[1:] != (3, 4):  # As MATLAB stacks them.
        values = np.moveaxis(values, 2, 0)
    if not _has_twelve_a_view(values):
        raise InputError(f"--matrices takes 3x4 numbers for each view, and not an array of shape {values.shape}")
    if not np.isfinite(values).all():
        raise InputError("--matrices holds NaN or infinite values")
    if not are_matrices(values):
        advice = ". These look like vectors: give them as --vectors" if are_vectors(values) else ""
        raise InputError(f"--matrices must give each view a detector with rectangular pixels{advice}")
    return values.reshape(-1, 3, 4)


def _has_twelve_a_view(values: np.ndarray) -> bool:
    is_whole = values.size > 0 and values.size % 12 == 0
    return is_whole and values.shape[1:] in ((12,), (4,), (3, 4)) and values.dtype.kind in "fiu"


def are_matrices(values: np.ndarray) -> bool:
    if not _has_twelve_a_view(values):
        return False
    columns, rows, depths = values.reshape(-1, 3, 4)[..., :3].transpose(1, 0, 2)
    rays = depths if beam_of(values.reshape(-1, 3, 4)) == "cone" else np.cross(columns, rows)
    return _are_rectangular(np.cross(columns, rays), np.cross(rows, rays))


def are_vectors(values: np.ndarray) -> bool:
    return _are_rectangular(*values.reshape(-1, 4, 3)[:, 2:].transpose(1, 0, 2))


def _are_rectangular(across: np.ndarray, down: np.ndarray) -> bool:
    widths, heights = np.linalg.norm(across, axis=1), np.linalg.norm(down, axis=1)
    is_square = np.abs((across * down).sum(1)) < _SKEW * widths * heights
    return bool((is_square & (np.maximum(widths, heights) < _ASPECT * np.minimum(widths, heights))).all())


def beam_of(matrices: np.ndarray) -> str:
    is_near = np.abs(matrices[:, 2, :3]).max() * _FARTHEST_SOURCE > np.abs(matrices[:, 0, :3]).max()
    return "cone" if is_near else "parallel"


def vectors_of(matrices: np.ndarray, detector_shape: tuple[int, int]) -> np.ndarray:
    """[view, 12]. A matrix does not say how far the detector is. It is put twice as far as the origin."""
    if not matrices[:, 2, 3].all():
        raise InputError("--matrices put the origin level with the source: it must lie in or near the object")
    matrices = matrices / matrices[:, 2:, 3:]
    middle = np.array([(detector_shape[1] - 1) / 2, (detector_shape[0] - 1) / 2, 1])
    if np.abs(matrices[:, :2, 3]).max() < _NEAR_THE_CORNER * middle[0]:
        raise InputError(
            "--matrices take the origin to the detector's first pixel. They must count columns and rows from there, "
            f"so that its middle is ({middle[0]:g}, {middle[1]:g})"
        )
    if beam_of(matrices) == "parallel":
        steps = np.linalg.pinv(matrices[:, :2, :3])
        first = np.cross(steps[..., 0], steps[..., 1])
        first /= np.linalg.norm(first, axis=1, keepdims=True)
        centres = (steps @ (middle[:2] - matrices[:, :2, 3])[..., None])[..., 0]
    else:
        inverses = np.linalg.inv(matrices[..., :3])
        first, steps = -(inverses @ matrices[..., 3:])[..., 0], 2 * inverses
        centres = first + steps @ middle
    return np.hstack([first, centres, steps[..., 0], steps[..., 1]])
