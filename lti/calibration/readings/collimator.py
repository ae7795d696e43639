"""The border of a detector that a collimator keeps dark. Arrays are ``[row, view, bin]``."""

import numpy as np

from lti.problem.noise import noise_level

_PENUMBRA = 0.015
"""Of the detector's width."""


def from_the_ends(dark: np.ndarray) -> np.ndarray:
    """The runs of ``dark`` that reach either end of their row."""
    return np.logical_and.accumulate(dark, -1) | np.logical_and.accumulate(dark[..., ::-1], -1)[..., ::-1]


def outside_the_beam(dark: np.ndarray) -> np.ndarray:
    """``[row, 1, bin]``: the runs at the ends that are ``dark`` in all views, and the half-lit bins beside them."""
    always, bins = np.asarray(dark.all(1, keepdims=True)), dark.shape[-1]
    place, margin = np.arange(bins), int(_PENUMBRA * bins)
    left, right = (np.logical_and.accumulate(side, -1).sum(-1, keepdims=True) for side in (always, always[..., ::-1]))
    return (place < left + margin * (left > 0)) | (place >= bins - right - margin * (right > 0))


def inside_the_beam(values: np.ndarray, dark: np.ndarray) -> np.ndarray:
    """The rows with the narrowest dark border, without it."""
    border = outside_the_beam(dark)[:, 0]
    widths = border.sum(1)
    chosen = widths <= widths.min() + _PENUMBRA * values.shape[-1]
    lit = ~border[chosen].any(0)
    return values[chosen][..., lit] if border.any() and lit.sum() >= 12 else values


def is_collimated(values: np.ndarray) -> bool:
    """Whether a border of zeros lies beside the brightest readings. Beside line integrals' air lie the faintest."""
    lit = inside_the_beam(values, values == 0)
    if lit is values or not noise_level(lit) > 0:
        return False
    rim, views = max(2, lit.shape[-1] // 12), lit.mean(0)
    views = views / np.maximum(np.quantile(views, 0.99, 1, keepdims=True), 1e-30)
    dimmer, brighter = sorted(np.median(side) for side in (views[:, :rim], views[:, -rim:]))
    # The wall of a tube is a peak, where an open beam is a plateau.
    return bool(brighter > 0.93 and dimmer > max(0.6, 1.1 * np.median(views[:, 4 * rim : -4 * rim])))
