"""The background of the line integrals, where the ends of the detector show that they see air."""

from typing import NamedTuple

import numpy as np
from scipy.ndimage import gaussian_filter1d

from lti.calibration.acceptance import FAINT, LARGE, SIGMAS
from lti.calibration.correction import Calibration, Outcome, Rescaled
from lti.calibration.findings import Finding
from lti.calibration.pose.parameters import is_short_sweep
from lti.calibration.rays.rings import PixelGains
from lti.calibration.readings.collimator import inside_the_beam
from lti.calibration.readings.slab import SlabValues
from lti.problem.noise import noise_level, thinned, value_span

_RIM_SHARES = (1 / 6, 1 / 12, 1 / 24, 1 / 48)
_GENTLE = 0.3
"""Air slopes by less than this share of the shadow's mean slope. The rim of a cut-off cylinder slopes by 2."""
_LEAST_SHARE = 0.25
"""Of the views, which must see air."""
_PLAIN_SLAB = 0.3
"""Of the contrast. In laminography or a short sweep, higher values at the detector's ends are the sample's."""


def subtract_the_background(scan: Calibration) -> Outcome:
    wish, geometry, rays = scan.options.background, scan.geometry, scan.sampled
    if isinstance(wish, float):
        yield Rescaled(wish)
    if isinstance(wish, float) or (wish is None and (not scan.options.mend or scan.has(SlabValues))):
        return
    integrals = inside_the_beam(rays.values, rays.all_weights == 0)[:, scan.views]
    air = find_air(integrals, geometry.sweep_deg[scan.views])
    if air is None:
        has_pedestal = abs(np.quantile(thinned(integrals), FAINT)) > LARGE * value_span(integrals)
        if wish or (has_pedestal and scan.recording.is_tilt_series):
            ends = lower_ends(integrals)
            yield from (Rescaled(scan.by_view(ends)), Finding("ends", np.median(ends)))
        return
    may_be_a_slab = not geometry.is_planar or is_short_sweep(geometry)
    if may_be_a_slab and not wish and air.levels.mean() > _PLAIN_SLAB * air.contrast:
        return
    least = np.clip(4 * noise_level(integrals), FAINT / 5 * air.contrast, FAINT * air.contrast)
    if wish or air.drifts or abs(air.levels[0]) > max(least, SIGMAS * air.standard_error):
        yield Rescaled(scan.by_view(air.levels))
        yield Finding(
            "drifting air" if air.drifts else "air", air.levels.min(), air.standard_error, high=air.levels.max()
        )


def subtract_what_stripes_hid(scan: Calibration) -> Outcome:
    """Stripes at the detector's ends bias the level that was subtracted before them."""
    if scan.has(PixelGains) and scan.has(Rescaled) and scan.options.background is None:
        yield from subtract_the_background(scan)


def lower_ends(values: np.ndarray) -> np.ndarray:
    """For each view of ``[row, view, bin]``, the lower of the detector's two ends."""
    rim = max(1, values.shape[-1] // 20)
    return np.minimum(np.median(values[..., :rim], (0, 2)), np.median(values[..., -rim:], (0, 2)))


class Air(NamedTuple):
    levels: np.ndarray
    """For each view."""
    standard_error: float
    """Standard error of their mean."""
    contrast: float
    """From the air to the densest part of the shadow."""

    @property
    def drifts(self) -> bool:
        return bool(np.ptp(self.levels) > 0)


class _Rim(NamedTuple):
    levels: np.ndarray
    is_flat: np.ndarray
    noise: float
    """Of one view's level."""


def find_air(integrals: np.ndarray, angles_deg: np.ndarray) -> Air | None:
    """For ``[row, view, bin]`` in the order of the angles. None if no end of the detector is shown to be air.

    Air is flat along the detector. It is also steady from view to view, or else changes alike at both ends.
    """
    mean = integrals.mean(0, dtype=float)
    if mean.shape[1] < 12:
        return None
    # A holder may cross the detector's ends in some rows.
    ends = np.minimum(integrals[..., :2].mean((1, 2)), integrals[..., -2:].mean((1, 2)))
    is_clear = ends <= ends.min() + FAINT * value_span(integrals)
    clear = mean if is_clear.all() else integrals[is_clear].mean(0, dtype=float)
    contrast = float(np.ptp(np.quantile(mean - np.median(mean[:, [0, 1, -2, -1]], 1)[:, None], [0.002, 0.998])))
    slope = float(np.ptp(mean.mean(0))) / (mean.shape[1] / 2)
    rims = [rim for side in (clear, clear[:, ::-1]) if (rim := _flat_rim(side, contrast, slope))]
    if not rims or not contrast > 0:
        return None
    levels, is_flat = np.array([rim.levels for rim in rims]), np.array([rim.is_flat for rim in rims])
    noises = np.array([[rim.noise] for rim in rims]) + 1e-9 * contrast
    tolerance = 3 * float(np.hypot(noises[0, 0], noises[-1, 0])) + FAINT * contrast
    is_air = is_flat & (levels <= levels.min(0) + tolerance)
    is_surrounded = len(rims) == 2 and is_air.all(0).mean() > 0.6
    if not is_surrounded:
        is_air &= levels <= np.quantile(clear, 0.03, axis=1) + tolerance
    seen = np.flatnonzero(is_air.any(0))
    if len(seen) < _LEAST_SHARE * len(mean):
        return None
    precision = (is_air / noises**2).sum(0)[seen]
    level, noise = (is_air * levels / noises**2).sum(0)[seen] / precision, float(np.mean(1 / precision)) ** 0.5
    standard_error, usual = noise / len(seen) ** 0.5, float(np.median(level))
    if is_surrounded or is_air.mean(1).max() > 0.9:
        if _follows_a_slab(level, angles_deg[seen], noise):
            return None
        drift = _drift(level, noise, contrast)
        if drift is not None and (is_surrounded or _is_wide(clear, contrast, slope)):
            return Air(np.interp(np.arange(len(mean)), seen, drift), standard_error, contrast)
    is_steady = np.mean(np.abs(level - usual) < tolerance) > 0.9
    return Air(np.full(len(mean), usual), 1.25 * standard_error, contrast) if is_steady else None


def _flat_rim(profile: np.ndarray, contrast: float, slope: float, shares: tuple = _RIM_SHARES) -> _Rim | None:
    """The widest run of first bins that is flat in nearly all views, or else the narrowest, if it is flat in some."""
    for share in shares:
        half = max(1, round(share * profile.shape[1] / 2))
        outer, inner = profile[:, :half].mean(1), profile[:, half : 2 * half].mean(1)
        noise = _rim_noise(profile[:, : 2 * half]) / (2 * half) ** 0.5
        rise = inner - outer
        is_flat = np.abs(rise) <= SIGMAS * noise + FAINT * contrast * min(1.0, 12 * share)
        if is_flat.mean() < (0.95 if share > _RIM_SHARES[-1] else _LEAST_SHARE):
            continue
        mean_rise, standard_error = abs(rise[is_flat].mean()), 2 * noise / is_flat.sum() ** 0.5
        if mean_rise <= min(_GENTLE * slope * half, 3 * standard_error + 2 * FAINT * contrast * share):
            return _Rim((outer + inner) / 2, is_flat, noise)
    return None


def _rim_noise(rim: np.ndarray) -> float:
    """From changes between views, in which neither a drift nor a fixed pattern shows."""
    steps = np.diff(rim, axis=1).T
    return noise_level(steps) / 2**0.5 if np.mean(steps == 0) < 0.5 else 0.0


def _is_wide(profile: np.ndarray, contrast: float, slope: float) -> bool:
    return any(_flat_rim(side, contrast, slope, _RIM_SHARES[:3]) for side in (profile, profile[:, ::-1]))


def _drift(level: np.ndarray, noise: float, contrast: float) -> np.ndarray | None:
    """The levels, smoothed as far as their noise allows. None if they are steady."""
    allowance = noise**2 * (1 + 6 / len(level) ** 0.5)
    if level.var() <= allowance + (FAINT / 3 * contrast) ** 2 and np.ptp(level) < 10 * noise + 2 * FAINT * contrast:
        return None
    places = np.arange(len(level))
    line = np.polyval(np.polyfit(places, level, 1), places)
    smoothed = (line + gaussian_filter1d(level - line, width, mode="nearest") for width in (16, 4, 1.5))
    return next(
        (s for s in smoothed if np.mean((level - s) ** 2) < allowance and np.abs(level - s).max() < 4 * noise), level
    )


def _follows_a_slab(level: np.ndarray, angles_deg: np.ndarray, noise: float) -> bool:
    """Whether the level is c + t/cos(a − a₀), as the path through a slab is."""
    if len(level) < 5 or np.ptp(angles_deg) >= 178 or level.std() < 2 * noise:
        return False
    normals = np.linspace(angles_deg.max() - 89, angles_deg.min() + 89, 60)
    normals = normals[np.abs(normals - angles_deg.mean()) < 0.3 * np.ptp(angles_deg)]
    paths = 1 / np.cos(np.deg2rad(angles_deg - normals[:, None]))
    likeness = max((np.corrcoef(path, level)[0, 1] for path in paths), default=0.0)
    return bool(likeness > 0 and (1 - likeness**2) * level.var() < 2 * noise**2 + 0.02 * level.var())
