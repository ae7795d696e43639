"""Line integrals of a slab that no view sees past, from values without an open beam.

In bright field, −log(level) = −log(open beam) + path / cos(angle − tilt), so the series itself gives the open beam.
"""

from dataclasses import dataclass, replace

import numpy as np

from lti.calibration.correction import Calibration, Correction, Outcome
from lti.calibration.findings import Finding
from lti.calibration.rays.rays import Rays
from lti.calibration.readings.fields import given_fields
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

_SURE_GROWTH = 5.0
"""Times the scatter about 1 / cos. Air that drifts along half a sine reaches 3.5."""
_PEDESTAL_SHARE = 0.3
"""Of the path. The structure of real slabs gives apparent offsets of up to 0.17."""
_UNSTEADY_GAIN = 0.015
_CLEAR_SKEW = 0.25
_SKEW_OF_PARTICLES = 0.8
_NOISE_TREND = 0.15
"""Of the noise's variance, from the view that faces the slab to the steepest."""


def read_a_slab(scan: Calibration) -> Outcome:
    kind, flats, darks = scan.once(given_fields)
    if not scan.options.mend or flats or darks or scan.options.background is not None:
        return
    if slab := slab_values(scan.values, scan.geometry.sweep_deg[scan.views], kind, scan.recording.is_tilt_series):
        yield replace(slab, scales=scan.by_view(slab.scales)[:, 0], offsets=scan.by_view(slab.offsets)[:, 0])
        yield from slab.findings


@dataclass(frozen=True)
class SlabValues(Correction):
    """integrals = scales·(values, or −log(values + floor)) − offsets, with one scale and one offset for each view."""

    tilt_deg: float
    scales: np.ndarray
    offsets: np.ndarray
    floor: float | None = None
    """Half an electron, which leaves the logarithm of a few counts unbiased. None takes no logarithm."""
    findings: tuple[Finding, ...] = ()
    """There are none where the values are line integrals already."""

    def corrected(self, rays: Rays) -> Rays:
        return rays.with_values(self.integrals(rays.values)) if self.findings else rays

    def integrals(self, values: np.ndarray) -> np.ndarray:
        linear = values if self.floor is None else -np.log(np.maximum(values, 0) + self.floor)
        return linear * self.scales[:, None] - self.offsets[:, None]


def slab_values(
    values: np.ndarray, angles_deg: np.ndarray, kind: str | None, is_tilt_series: bool
) -> SlabValues | None:
    """For ``[row, view, bin]`` in the order of the angles, or None if they do not show such a sample.

    ``kind`` is "counts" or "integrals" where that is known.
    """
    middle = arc_middle(angles_deg)
    if middle is None or values.shape[-1] < LEAST_BINS or not np.ptp(values) > 0:
        return None
    as_is = SlabValues(middle, np.ones(len(angles_deg)), np.zeros(len(angles_deg)))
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
        is_clear = (sizes * design[:, 2].std() >= _SURE_GROWTH * scatters).any() or all(map(_jumps, series, scatters))
        is_shown = is_sure or growth.secant_fit_snr > 3 if has_structure else is_sure and is_clear
        return bool(is_shown and (sizes > least).all())

    # Air would be at the ends, and the darkest or the brightest part. Large grains that pass by can hide either sign.
    extremes = np.quantile(values, [0.05, 0.95], (0, 2))
    is_whole = follow(profiles.mean(1)) and (has_structure or follow(*end_levels(profiles)) or follow(*extremes))
    return int(np.sign(growth.path)) * is_whole


def _jumps(levels: np.ndarray, scatter: float) -> bool:
    """Whether what a fit leaves changes from view to view, as gains and noise do and a drift does not."""
    return noise_level(np.diff(levels)) * 0.3**0.5 > 0.5 * scatter


def _bright_field(values: np.ndarray, angles_deg: np.ndarray) -> SlabValues | None:
    floor = _half_a_count(values)
    growth = fit_growth(-np.log(np.maximum(values, 0) + floor).mean(0, dtype=float), angles_deg, with_offset=True)
    if growth is None or not growth.path > 0:
        return None
    finding = Finding("bright field", np.exp(-growth.offset), passed=np.exp(-growth.path))
    strays = growth.levels - growth.fitted
    is_gain = _jumps(strays, float(strays.std()))
    offsets = growth.offset + (strays if is_gain else rough_part(strays, angles_deg, growth.tilt_deg))
    return SlabValues(growth.tilt_deg, np.ones(len(offsets)), offsets, floor, (finding,))


def _dark_field(values: np.ndarray, angles_deg: np.ndarray, as_is: SlabValues) -> SlabValues | None:
    growth = fit_growth(values.mean(0, dtype=float), angles_deg, with_offset=True)
    if growth is None:
        return None
    pedestal = growth.offset if abs(growth.offset) > _PEDESTAL_SHARE * growth.path else 0.0
    gains = np.maximum((growth.levels - pedestal) / (growth.fitted - pedestal), 0.1)
    scales, findings = as_is.scales, [Finding("dark field", pedestal)] if pedestal else []
    if noise_level(gains) > _UNSTEADY_GAIN:
        scales, findings = 1 / gains, [*findings, Finding("dark field gains")]
    return SlabValues(growth.tilt_deg, scales, pedestal * scales, None, tuple(findings))


def _relative(values: np.ndarray, angles_deg: np.ndarray, as_is: SlabValues, is_dense_dark: bool | None) -> SlabValues:
    """The views' levels were removed or evened out, and with them the slab's own density."""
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
    finding = Finding("relative, dark is dense" if is_dense_dark else "relative, bright is dense")
    unlevelled = SlabValues(as_is.tilt_deg, scales, as_is.offsets, floor, (finding,))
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
