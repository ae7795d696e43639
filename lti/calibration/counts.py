"""From detector counts to line integrals. Arrays are ``[slice, angle, detector]``."""

import numpy as np
from scipy.ndimage import binary_dilation, median_filter

from lti.calibration.collimator import outside_the_beam
from lti.problem.gaps import interpolated

MOST_INTEGRAL = 20
"""No detector reads the transmission of a larger one."""
_LEAST_GAIN = 0.02
"""A bin is dead below this share of the usual flat field."""
_LEAST_TRANSMISSION = 1e-6
_DARK_SIGMAS = 3.0
"""A reading within this many standard deviations of the dark field holds no signal."""


def looks_like_counts(values: np.ndarray) -> bool:
    """Air is bright in counts and near zero in line integrals, and it lies at one or both ends of the detector."""
    planes = values.reshape(-1, values.shape[-1])
    rim, bins = max(1, planes.shape[1] // 30), planes.shape[1]
    dimmer, brighter = sorted((planes[:, :rim].mean(1), planes[:, -rim:].mean(1)), key=np.median)
    high, middle = np.quantile(planes, 0.99), planes[:, bins // 4 : bins - bins // 4].mean()
    if np.mean(planes <= 0) >= 0.05 or np.median(brighter) < 0.7 * high:
        return False
    # Where one end is covered, the other must be as steady as only an open beam is.
    is_steady = np.quantile(brighter, 0.05) > 0.93 * high and np.median(dimmer) > 0.02 * high
    return bool(np.median(dimmer) > 1.02 * middle or (is_steady and np.median(brighter) > 1.1 * middle))


def open_beam(values: np.ndarray) -> float:
    """The count of an unobstructed ray, for data without a flat field: the brighter end of the detector."""
    rim = max(1, values.shape[-1] // 30)
    return float(max(np.median(values[..., :rim]), np.median(values[..., -rim:])))


def unlit_bins(gain: np.ndarray) -> np.ndarray:
    """Where the flat field less the dark one, ``[slice, 1 or view, detector]``, shows no beam."""
    return ~(gain > _LEAST_GAIN * np.maximum(np.median(gain, -1, keepdims=True), 0))


def without_beam(net: np.ndarray, dark_noise: float) -> tuple[np.ndarray, np.ndarray]:
    """Of counts less the dark field, the rays that got no beam: (behind a rig or a dead bin, starved by the object).

    The first kind reaches an end of the detector, or is a narrow column in every view.
    """
    dark = net <= _DARK_SIGMAS * dark_noise
    if not dark.any():
        return dark, dark
    dark |= (net <= 2 * _DARK_SIGMAS * dark_noise) & binary_dilation(dark, np.ones((1, 3, 3), bool))
    from_the_ends = np.logical_and.accumulate(dark, -1) | np.logical_and.accumulate(dark[..., ::-1], -1)[..., ::-1]
    columns = dark.mean(1, keepdims=True) > 0.95
    unlit = (
        from_the_ends
        | outside_the_beam(dark)
        | (columns & (median_filter(dark.mean(1, keepdims=True), (1, 1, 7)) < 0.5))
    )
    return unlit, dark & ~unlit


def line_integrals(counts: np.ndarray, flat: np.ndarray, dark: np.ndarray) -> np.ndarray:
    """−log((counts − dark) / (flat − dark)), always finite. ``flat`` and ``dark`` broadcast to ``counts``.

    Dead bins are interpolated from their neighbours, and so are lone readings at or under the dark level.
    Wider starved regions count as the weakest reading of their slice.
    """
    gain = (flat - dark) * np.ones((len(counts), 1, counts.shape[-1]), np.float32)
    dead = unlit_bins(gain)
    transmission = ((counts - dark) / np.where(dead, 1, gain)).astype(counts.dtype)
    dead |= (transmission <= 0).all(1, keepdims=True) & (
        median_filter(transmission.max(1, keepdims=True), (1, 1, 7)) > 0
    )
    transmission = interpolated(transmission, np.broadcast_to(dead, counts.shape))
    transmission[dead.all((1, 2))] = 1
    for values in transmission:
        if (starved := values <= 0).any():
            values[starved] = median_filter(values, (1, 5), mode="mirror")[starved]
            values[values <= 0] = values[values > 0].min(initial=1)
    return -np.log(np.maximum(transmission, _LEAST_TRANSMISSION))


def background_levels(values: np.ndarray) -> np.ndarray:
    """The value of empty space in each view ``[angle, 1]``: the lower of the detector's two ends."""
    rim = max(1, values.shape[-1] // 20)
    return np.minimum(np.median(values[..., :rim], (0, 2)), np.median(values[..., -rim:], (0, 2)))[:, None]
