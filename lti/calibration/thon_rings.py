"""Whether a tilt series plainly shows a CTF: a power spectrum that swings evenly in the squared frequency."""

import numpy as np
from scipy import fft

from lti.calibration.conversion import Conversion
from lti.calibration.findings import Findings
from lti.core.geometry import Geometry
from lti.problem.levels import as_slice
from lti.problem.source import rows_around

_SIDE, _LEAST_SIDE, _VIEWS = 256, 24, 15
_LEAST_SWING = 0.05
"""Of the power."""
_EXPLAINED, _CLEARLY = 0.6, 0.6
"""The rings explain this share of what a smooth spectrum leaves, and leave this much of what even rings in the
frequency itself do. Particles of one size give those."""


def warn_of_thon_rings(conversion: Conversion, views: np.ndarray, geometry: Geometry, findings: Findings) -> None:
    rows, _, bins = conversion.frames.shape
    if min(rows, bins) < _LEAST_SIDE:
        return
    flattest = views[np.argsort(np.abs(geometry.angles_deg[views]))[:_VIEWS]]
    band = conversion.stored(as_slice(rows_around(range(rows), rows // 2, _SIDE))).values
    if has_thon_rings(band[:, flattest, as_slice(rows_around(range(bins), bins // 2, 2 * _SIDE))].swapaxes(0, 1)):
        findings.warn(
            "the views show Thon rings, so the microscope's CTF inverts some detail and gives every edge a halo. "
            "Give --defocus, or --defocus 0 if the stack is corrected already."
        )


def has_thon_rings(views: np.ndarray) -> bool:
    """Of ``[view, row, bin]``."""
    count = min(max(views.shape[1:]), _SIDE)
    powers = (fft.dctn(views - views.mean((1, 2), keepdims=True), axes=(1, 2), norm="ortho") ** 2).mean(0)
    rings = (count * np.hypot(*np.ix_(*(np.arange(side) / side for side in powers.shape)))).round().astype(int)
    sizes = np.bincount(rings.ravel())
    spectrum = np.log(np.bincount(rings.ravel(), powers.ravel()) / sizes.clip(1) + 1e-30)
    # The rings fade with the frequency, so they are sought in bands of several widths.
    for last in (count, count // 2, count // 4):
        held = np.flatnonzero(sizes[:last])
        if len(held := held[held > last // 6]) >= 16:
            places = held / last
            (left, swing), (rival, _) = (_periodic(spectrum[held], places, power) for power in (2, 1))
            if left < min(1 - _EXPLAINED, _CLEARLY * rival) and swing > _LEAST_SWING:
                return True
    return False


def _periodic(spectrum: np.ndarray, places: np.ndarray, power: int) -> tuple[float, float]:
    """The share of a smooth fit's residual that the best fading wave in ``places**power`` leaves, and its height."""
    smooth = np.polynomial.legendre.legvander(2 * places - 1, 3)
    rough = np.eye(len(places)) - smooth @ np.linalg.pinv(smooth)
    wanted, best = rough @ spectrum, (1.0, 0.0)
    for turns in np.arange(1.5, len(places) / (2.5 * power), 0.1):
        for fading in (1, np.exp(-2 * places), np.exp(-4 * places)):
            phases = 2 * np.pi * turns * places**power
            waves = rough @ (fading * np.stack([np.cos(phases), np.sin(phases)])).T
            fitted = waves @ np.linalg.solve(waves.T @ waves, waves.T @ wanted)
            best = min(best, (float(np.sum((wanted - fitted) ** 2) / (wanted @ wanted + 1e-30)), float(fitted.std())))
    return best
