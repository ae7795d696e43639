"""Whether a tilt series plainly shows a CTF: a power spectrum that swings evenly in the squared frequency."""

import numpy as np
from scipy import fft

from lti.calibration.acceptance import Rival, accepted
from lti.calibration.correction import Calibration, Outcome
from lti.calibration.findings import Finding
from lti.problem.source import rows_around

_SIDE = 256
_LEAST_SWING = 0.05
"""Of the power."""


def look_for_thon_rings(scan: Calibration) -> Outcome:
    """In the views as they were stored, since resampling shapes their spectrum."""
    rows, _, bins = scan.facts.frames.shape
    if scan.options.mend and scan.options.defocus is None and scan.recording.is_tilt_series and min(rows, bins) >= 24:
        flattest = scan.views[np.argsort(np.abs(scan.geometry.angles_deg[scan.views]))[:15]]
        band = scan.rays(rows_around(range(rows), rows // 2, _SIDE), count=0).values[:, flattest]
        if has_thon_rings(band[..., rows_around(range(bins), bins // 2, 2 * _SIDE)].swapaxes(0, 1)):
            yield Finding("Thon rings", is_applied=False)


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
            # Their rivals are a smooth spectrum, and the even rings that particles of one size give.
            (thon, swing), (even, _) = (_periodic(spectrum[held], places, power) for power in (2, 1))
            rivals = [Rival(False, 1.0), Rival(False, even**0.5, [0.5]), Rival(True, thon**0.5, [1.5])]
            if accepted(rivals) and swing > _LEAST_SWING:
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
