"""The signs of a flat sample: a path that grows as 1 / cos(angle − tilt), and no air at the detector's ends."""

from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize_scalar

from lti.core.wedge import along_the_path
from lti.problem.gaps import interpolated

LEAST_VIEWS = 7
"""Distinct angles. The growth has three unknowns, and the rest must show its scatter."""
LEAST_BINS = 24
"""With fewer, the detector's ends cannot be compared with its middle."""
_LEAST_ARC_DEG = 20.0
"""Over less, the path grows by under 2%."""
_MOST_ARC_DEG = 170.0
"""Over more, some view would see the slab edge on."""
_STEEPEST_DEG = 86.0
"""From the slab's normal. Steeper paths count as this one, which keeps them finite."""
_MOST_TILT_DEG = 45.0
"""From the middle of the arc."""
_LEAST_STRUCTURE_SHARE = 0.1
"""Of a view's mean structure. An end of the detector with less sees air."""


class Growth(NamedTuple):
    """level ≈ offset + path / cos(angle − tilt_deg)."""

    offset: float
    path: float
    tilt_deg: float
    fitted: np.ndarray
    levels: np.ndarray
    residuals: np.ndarray
    """Each weighed by its view's cosine."""

    @property
    def secant_fit_snr(self) -> float:
        """The spread of the fitted levels over that of what is left."""
        return float(self.fitted.std() / max(self.residuals.std(), 1e-30))


def arc_middle(angles_deg: np.ndarray) -> float | None:
    """The middle of the views, in −180° to 180°; None if no slab could fill them all, or too few to tell."""
    ordered = along_the_path(angles_deg)[1]
    if len(np.unique(ordered)) < LEAST_VIEWS or not _LEAST_ARC_DEG <= np.ptp(ordered) <= _MOST_ARC_DEG:
        return None
    return float(((ordered[0] + ordered[-1]) / 2 + 180) % 360 - 180)


def obliquity(angles_deg: np.ndarray, tilt_deg: float) -> np.ndarray:
    """The cosine between each view's rays and the slab's normal."""
    return np.maximum(np.cos(np.deg2rad(angles_deg - tilt_deg)), np.cos(np.deg2rad(_STEEPEST_DEG)))


def view_levels(profiles: np.ndarray, angles_deg: np.ndarray, tilt_deg: float) -> np.ndarray:
    """The mean of ``[view, bin]`` over a window that narrows with the tilt, and so holds the same material."""
    bins = profiles.shape[-1]
    place = (np.arange(bins) - (bins - 1) / 2) / np.maximum(bins / 2 * obliquity(angles_deg, tilt_deg)[:, None], 1)
    window = np.cos(np.pi / 2 * np.clip(2 * np.abs(place) - 1, 0, 1)) ** 2
    return (profiles * window).sum(-1) / window.sum(-1)


def fit_growth(profiles: np.ndarray, angles_deg: np.ndarray, with_offset: bool) -> Growth | None:
    """Fit the levels of ``[view, bin]``. Without an offset they are line integrals, and fix the tilt more closely."""
    middle = arc_middle(angles_deg)
    if middle is None:
        return None
    slack = np.clip(_STEEPEST_DEG - np.abs((angles_deg - middle + 180) % 360 - 180).max(), 0.1, _MOST_TILT_DEG)

    def fit(tilt_deg: float, levels: np.ndarray) -> Growth:
        cosines = obliquity(angles_deg, tilt_deg)
        design = np.stack([np.full_like(cosines, with_offset), 1 / cosines], 1)
        # A steep view's level strays more, as its rays cross more material outside the window.
        offset, path = np.linalg.lstsq(design * cosines[:, None], levels * cosines)[0]
        fitted = design @ [offset, path]
        residuals = (levels - fitted) * cosines / cosines.mean()
        return Growth(float(offset), float(path), tilt_deg, fitted, levels, residuals)

    def misfit(tilt_deg: float, levels: np.ndarray) -> float:
        return float(fit(tilt_deg, levels).residuals.std())

    tilt = middle
    for _ in range(2):
        levels = view_levels(profiles, angles_deg, tilt)
        tilt = float(minimize_scalar(misfit, bounds=(middle - slack, middle + slack), args=(levels,)).x)
    return fit(tilt, levels)


def path_growth(sinograms: np.ndarray, angles_deg: np.ndarray, weights: np.ndarray | None = None) -> Growth | None:
    """The fit to line integrals ``[slice, view, bin]`` that cover both ends of the detector and grow as a slab's."""
    profiles = _filled(sinograms, weights).mean(0, dtype=float)
    growth = fit_growth(profiles, angles_deg, with_offset=False)
    # The levels must vary as the fit does: a cylinder's are constant, and a secant comes near those too.
    if (
        growth is None
        or not growth.path > 0
        or not min(growth.fitted.std(), growth.levels.std()) > 2 * growth.residuals.std()
    ):
        return None
    return growth if all(np.quantile(end / growth.fitted, 0.25) > 0.25 for end in end_levels(profiles)) else None


def end_levels(profiles: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The mean of each view of ``[view, bin]`` at the first and at the last bins."""
    rim = max(1, profiles.shape[1] // 20)
    return profiles[:, :rim].mean(1), profiles[:, -rim:].mean(1)


def ends_look_like_the_middle(sinograms: np.ndarray) -> bool:
    """Whether both ends of ``[slice, view, bin]`` have structure in most views, about the level of the rest."""
    bins = sinograms.shape[-1]
    width = max(1, bins // 64)
    ends = end_levels(sinograms.mean(0, dtype=float))
    if all(np.median(np.abs(end - sinograms.mean((0, 2))) - sinograms.std((0, 2))) > 0 for end in ends):
        return False
    for values in (sinograms, sinograms[..., ::-1]):
        # The product of the steps in the even and in the odd bins holds no noise.
        cells = values[..., : bins // (2 * width) * 2 * width].reshape(*values.shape[:2], -1, width, 2)
        energy = np.diff(cells.mean(3, dtype=float), axis=2).prod(-1).mean(0)
        runs = np.array_split(energy, min(5, len(energy)))
        if not np.median([run[:, :2].mean() / max(run.mean(), 1e-300) for run in runs]) > _LEAST_STRUCTURE_SHARE:
            return False
    return True


def fills_every_view(sinograms: np.ndarray, angles_deg: np.ndarray, weights: np.ndarray | None = None) -> bool:
    """Whether ``[slice, view, bin]`` may be a slab's line integrals, or their departures from each view's mean."""
    if sinograms.shape[-1] < LEAST_BINS or arc_middle(angles_deg) is None:
        return False
    if path_growth(sinograms, angles_deg, weights) is not None:
        return True
    filled = _filled(sinograms, weights)
    # Departures cancel within a view. A small mean alone would also hold for a compact object among empty rows.
    return bool(np.abs(filled.mean((0, 2))).mean() < 0.6 * np.abs(filled).mean()) and ends_look_like_the_middle(filled)


def _filled(sinograms: np.ndarray, weights: np.ndarray | None) -> np.ndarray:
    """Rays that are left out take the values beside them, and whole rows the mean of their view's other rows."""
    if weights is None:
        return sinograms
    is_unused = np.broadcast_to(weights <= 0, sinograms.shape)
    values, is_seen = interpolated(sinograms, is_unused), ~is_unused.all(2, keepdims=True)
    return np.where(is_seen, values, values.sum(0) / np.maximum(is_seen.sum(0), 1))
