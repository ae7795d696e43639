"""The outline of a round object, from the edges of its shadow. Even a narrow arc fixes a circle precisely."""

import numpy as np

from lti.core.geometry import Geometry

_LEVELS = (0.12, 0.27)
"""Shares of the largest line integral at which the shadow's edge is read."""
_MOST_STRAY = 0.004
"""Of the radius."""


def fit_circle(sinogram: np.ndarray, geometry: Geometry) -> tuple[float, float, float] | None:
    """Centre x, centre y and radius; None unless every view's outermost rays touch one circle."""
    normals, distances = geometry.lines()
    peak, bins = sinogram.max(), np.arange(geometry.detector_count)
    if not peak > 0 or len(sinogram) < 3 or sinogram[:, [0, -1]].max() >= _LEVELS[0] * peak:
        return None
    if sinogram.max(1).min() <= _LEVELS[1] * peak:
        return None
    rows, reaches = [], []
    for side in (-1, 1):
        # Near the rim a chord's square grows linearly with depth, so two crossings extrapolate to the rim itself.
        near, far = (_crossing(sinogram[:, ::-side] / peak, level) for level in _LEVELS)
        edge = near - (far - near) * _LEVELS[0] ** 2 / (_LEVELS[1] ** 2 - _LEVELS[0] ** 2)
        edge = edge if side < 0 else bins[-1] - edge
        normal = normals[:, 0] + np.interp(edge, bins, normals[0] - normals[0, 0])
        rows.append(np.stack([np.cos(normal), np.sin(normal), np.full_like(normal, side)], 1))
        reaches.append(np.interp(edge, bins, distances))
    design, reach = np.concatenate(rows), np.concatenate(reaches)
    x, y, radius = fitted = np.linalg.lstsq(design, reach)[0]
    return (x, y, radius) if np.std(design @ fitted - reach) < _MOST_STRAY * radius else None


def _crossing(values: np.ndarray, level: float) -> np.ndarray:
    """Where each row first reaches ``level``, interpolated in the square."""
    after = (values >= level).argmax(1)
    low, high = (values[np.arange(len(values)), index].clip(0) ** 2 for index in (after - 1, after))
    return after - (high - level**2) / (high - low)
