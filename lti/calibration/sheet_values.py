"""Line integrals of a sample that no view sees past, from values without an open beam.

In bright field, −log(level) = −log(open beam) + path / cos(angle − tilt), so the series itself gives the open beam.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.ndimage import median_filter

from lti.problem.noise import MEDIAN_OF_UNIT_NOISE, noise_level
from lti.region.growth import (
    LEAST_BINS,
    arc_middle,
    end_levels,
    ends_look_like_the_middle,
    fills_every_view,
    fit_growth,
    obliquity,
    view_levels,
)

_DARK_SHARE = 0.25
"""A view is dark under this share of its neighbours' level."""
_SURE_GROWTH = 5.0
"""Standard errors."""
_CLEAR_GROWTH = 5.0
"""Featureless ends must follow 1 / cos this clearly. Air that drifts along half a sine reaches 3.5."""
_EXTREME_SHARE = 0.05
_PEDESTAL_SHARE = 0.3
"""Of the path. The structure of real sheets gives apparent offsets of up to 0.17."""
_UNSTEADY_GAIN = 0.015
_CLEAR_SKEW, _SKEW_OF_PARTICLES = 0.25, 0.8
_NOISE_TREND = 0.15
"""Of the noise's variance, from the view that faces the sheet to the steepest."""


@dataclass(frozen=True)
class SheetValues:
    """integrals = scales·(values, or −log(values + floor)) − offsets, with one scale and one offset for each view."""

    tilt_deg: float
    scales: np.ndarray
    offsets: np.ndarray
    floor: float | None = None
    """Half an electron, which leaves the logarithm of a few counts unbiased. None takes no logarithm."""
    note: str | None = None
    """None where the values are line integrals already."""

    def integrals(self, values: np.ndarray) -> np.ndarray:
        if self.note is None:
            return values
        linear = values if self.floor is None else -np.log(np.maximum(values, 0) + self.floor)
        return (linear * self.scales[:, None] - self.offsets[:, None]).astype(values.dtype)

    def for_views(self, views: np.ndarray, count: int) -> "SheetValues":
        """Among ``count`` views, of which these were fitted."""
        scales, offsets = np.zeros(count), np.zeros(count)
        scales[views], offsets[views] = self.scales, self.offsets
        return replace(self, scales=scales, offsets=offsets)


def dark_views(values: np.ndarray) -> np.ndarray:
    """Which views of ``[slice, view, bin]``, in the order of their angles, have far less beam than those beside."""
    levels, spreads = values.mean((0, 2), dtype=float), values.std((0, 2), dtype=float)
    if values.min() < -0.05 * values.max() or not np.median(levels) > np.median(spreads):
        return np.zeros(len(levels), bool)
    return levels < _DARK_SHARE * median_filter(levels, 9, mode="mirror")


def sheet_values(
    values: np.ndarray, angles_deg: np.ndarray, kind: str | None, is_tilt_series: bool
) -> SheetValues | None:
    """For ``[slice, view, bin]`` in the order of the angles, or None if they do not show such a sample.

    ``kind`` is "counts" or "integrals" where that is known.
    """
    middle = arc_middle(angles_deg)
    if middle is None or values.shape[-1] < LEAST_BINS or not np.ptp(values) > 0:
        return None
    as_is = SheetValues(middle, np.ones(len(angles_deg)), np.zeros(len(angles_deg)))
    has_structure, is_positive = ends_look_like_the_middle(values), np.quantile(values, 0.001) >= 0
    trend = _trend(values, angles_deg, middle, has_structure)
    if trend < 0 and kind != "integrals" and is_positive:
        return _bright_field(values, angles_deg)
    if trend > 0 and kind != "counts" and is_tilt_series:
        return _dark_field(values, angles_deg, as_is)
    if kind != "counts" and (kind == "integrals" or not is_tilt_series):
        return as_is if fills_every_view(values, angles_deg) else None
    if trend == 0 and not (has_structure and is_tilt_series):
        return None
    return _relative(values, angles_deg, as_is, is_dense_dark=True if kind == "counts" or trend < 0 else None)


def _trend(values: np.ndarray, angles_deg: np.ndarray, middle: float, has_structure: bool) -> int:
    """1 or −1 if the whole of each view rises or falls with the path, and otherwise 0. Air would do neither."""
    profiles, turns = values.mean(0, dtype=float), np.deg2rad((angles_deg - middle + 180) % 360 - 180)
    growth = fit_growth(profiles, angles_deg, with_offset=True)
    if growth is None:
        return 0
    # A drift of the beam is no growth, so only what is curved counts.
    design = np.stack([np.ones_like(turns), turns, growth.fitted / (np.ptp(growth.fitted) + 1e-300)], 1)
    solver, least = np.linalg.pinv(design), max(0.3 * np.ptp(growth.fitted), 0.5 * np.median(profiles.std(1)))

    def follow(*series: np.ndarray) -> bool:
        fits = solver @ np.transpose(series)
        sizes, scatters = fits[2], np.median(np.abs(series - (design @ fits).T), 1) / MEDIAN_OF_UNIT_NOISE
        is_sure = (sizes > _SURE_GROWTH * scatters * np.linalg.norm(solver[2])).all()
        is_clear = (sizes * design[:, 2].std() >= _CLEAR_GROWTH * scatters).any() or all(map(_jumps, series, scatters))
        is_shown = is_sure or growth.secant_fit_snr > 3 if has_structure else is_sure and is_clear
        return bool(is_shown and (sizes > least).all())

    # Air would be at the ends, and the darkest or the brightest part. Large grains that pass by can hide either sign.
    extremes = np.quantile(values, [_EXTREME_SHARE, 1 - _EXTREME_SHARE], (0, 2))
    is_whole = follow(profiles.mean(1)) and (has_structure or follow(*end_levels(profiles)) or follow(*extremes))
    return int(np.sign(growth.path)) * is_whole


def _jumps(levels: np.ndarray, scatter: float) -> bool:
    """Whether what a fit leaves changes from view to view, as gains and noise do and a drift does not."""
    return noise_level(np.diff(levels)) * 0.3**0.5 > 0.5 * scatter


def _bright_field(values: np.ndarray, angles_deg: np.ndarray) -> SheetValues | None:
    floor = _half_a_count(values)
    growth = fit_growth(-np.log(np.maximum(values, 0) + floor).mean(0, dtype=float), angles_deg, with_offset=True)
    if growth is None or not growth.path > 0:
        return None
    note = (
        f"no air is in view, and the values fall as the path grows with the tilt, so "
        f"they were read as bright field with an open beam of {np.exp(-growth.offset):.4g}, of which the sheet passes "
        f"{np.exp(-growth.path):.0%}, and each view's gain was evened out. Use --flats to give flat fields, or "
        "--values integrals to keep the values."
    )
    strays = growth.levels - growth.fitted
    is_gain = _jumps(strays, float(strays.std()))
    offsets = growth.offset + (strays if is_gain else rough_part(strays, angles_deg, growth.tilt_deg))
    return SheetValues(growth.tilt_deg, np.ones(len(offsets)), offsets, floor, note)


def _dark_field(values: np.ndarray, angles_deg: np.ndarray, as_is: SheetValues) -> SheetValues | None:
    growth = fit_growth(values.mean(0, dtype=float), angles_deg, with_offset=True)
    if growth is None:
        return None
    pedestal = growth.offset if abs(growth.offset) > _PEDESTAL_SHARE * growth.path else 0.0
    gains = np.maximum((growth.levels - pedestal) / (growth.fitted - pedestal), 0.1)
    changes = [f"a level of {pedestal:.5g} was subtracted"] * bool(pedestal)
    scales = as_is.scales
    if noise_level(gains) > _UNSTEADY_GAIN:
        scales, changes = 1 / gains, [*changes, "each view's gain was evened out"]
    note = (
        f"no air is in view, and the values rise as the path grows with the tilt, so {' and '.join(changes)}. The "
        "image is in the detector's units. Use --background 0 to keep the values, or --values counts for bright field."
    )
    return SheetValues(growth.tilt_deg, scales, pedestal * scales, None, note if changes else None)


def _relative(
    values: np.ndarray, angles_deg: np.ndarray, as_is: SheetValues, is_dense_dark: bool | None
) -> SheetValues:
    """The views' levels were removed or evened out, and with them the sheet's own density."""
    levels, spreads = values.mean((0, 2), dtype=float), values.std((0, 2), dtype=float)
    cosines, has_level = obliquity(angles_deg, as_is.tilt_deg), np.quantile(values, 0.001) >= 0
    noises = np.array([noise_level(view) for view in values.swapaxes(0, 1)]) ** 2 + 1e-12 * spreads.mean() ** 2
    noise_trend = np.polyfit(1 / cosines, np.log(noises), 1)[0] * np.ptp(1 / cosines)
    is_standardised = spreads.std() < 0.01 * spreads.mean()
    loses_electrons = noise_trend < -_NOISE_TREND and not has_level and not is_standardised
    if is_dense_dark is None:
        # What stands out from a matrix is usually denser than it.
        from scipy.stats import skew  # Slow to import.

        cells = values[..., : values.shape[-1] // 3 * 3].reshape(*values.shape[:2], -1, 3).mean(-1, dtype=float)
        lopsided = float(np.nan_to_num(np.median(skew(cells.swapaxes(0, 1).reshape(len(levels), -1), 1))))
        is_counted = is_standardised or abs(noise_trend) > _NOISE_TREND
        limit = _CLEAR_SKEW if has_level else -_CLEAR_SKEW if is_counted else -_SKEW_OF_PARTICLES
        is_dense_dark = loses_electrons or lopsided < limit
    floor, scales = None, np.ones(len(levels))
    if is_dense_dark and has_level and not is_standardised:
        floor = _half_a_count(values)
    elif loses_electrons:
        # The variance of a count is its mean, which the logarithm would divide by.
        scales = np.exp(-np.polyval(np.polyfit(1 / cosines, np.log(noises / noises.max()), 1), 1 / cosines))
    elif is_standardised:
        # The structure's variance grows as the path does.
        scales = (np.maximum(1 - noises / spreads**2, 0.05) * cosines) ** -0.5
    scales = scales / scales.mean() * (-1 if is_dense_dark and floor is None else 1)
    note = (
        "no air is in view, and the views' levels do not tell the sheet's own density. The image is only relative, "
        f"about a mean of 0, and {'dark' if is_dense_dark else 'bright'} in the views is taken as dense. Use "
        + ("--values integrals to keep the values." if is_dense_dark else "--values counts for the other sign.")
    )
    unlevelled = SheetValues(as_is.tilt_deg, scales, as_is.offsets, floor, note)
    profiles = unlevelled.integrals(values).mean(0, dtype=float)
    return replace(unlevelled, offsets=view_levels(profiles, angles_deg, as_is.tilt_deg))


def rough_part(levels: np.ndarray, angles_deg: np.ndarray, tilt_deg: float) -> np.ndarray:
    """What changes from view to view. The sample itself changes the levels smoothly."""
    turns = np.unwrap(angles_deg, period=360)
    places = (turns - turns.mean()) / np.ptp(turns) * 2
    design = np.c_[np.polynomial.legendre.legvander(places, min(4, len(levels) // 7)), 1 / obliquity(turns, tilt_deg)]
    return levels - design @ np.linalg.lstsq(design, levels)[0]


def _half_a_count(values: np.ndarray) -> float:
    """The variance of counts over their mean is the value of one."""
    mean = float(values.mean(dtype=float))
    return float(np.clip(0.5 * noise_level(values) ** 2 / mean, 1e-4 * mean, 0.25 * mean))
