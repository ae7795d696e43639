"""The transfer of a cryo tilt series, and Wiener's filter for it. Lengths are ångström.

A view's transfer is its CTF, whose defocus changes across the tilted sample, times what the dose has left of each
frequency, by Grant and Grigorieff's critical exposure.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from scipy import fft
from scipy.ndimage import gaussian_filter1d

from lti.calibration.contrast.filtered import ViewReader

_PHASE_A_STRIP = 0.5
"""Radians by which the CTF at the highest frequency moves from one strip to the next."""
_RINGS = 64
_SAMPLE = (12, 512)
"""Views, and pixels a side."""
_TRUSTED = 0.7
"""Of the object's power. Restoring more raises the noise at low frequencies, where no regulariser removes it."""
_LEAST_UNIT = 0.3
"""The result is scaled by the amplitude contrast, as the slab's level is, but by no less than this."""
_LEAST_NOISE_RATIO = 2e-3


@dataclass(frozen=True)
class Transfer:
    """The arrays have a value for each view. Without a ``defocus`` only the dose counts."""

    pixel: float
    voltage_kv: float
    doses: np.ndarray
    """Electrons per Å², by the middle of each view's exposure."""
    defocus: np.ndarray | None
    slopes: np.ndarray
    """How the defocus grows along the bins."""
    phases: np.ndarray
    """Radians at the frequency 0: the amplitude contrast's, and a phase plate's."""
    aberration: float

    @property
    def wavelength(self) -> float:
        return 12.2643 / math.sqrt(1e3 * self.voltage_kv * (1 + 0.97848e-3 * self.voltage_kv))

    def at(self, view: int, squares: np.ndarray, place: float = 0.0) -> np.ndarray:
        """For squared frequencies, ``place`` pixels from the tilt axis."""
        damage_rate = float(np.interp(self.voltage_kv, (100, 200, 300), (0.64, 0.8, 1)))
        critical = damage_rate * (0.245 * squares.clip(1e-12) ** (-1.665 / 2) + 2.81)
        left = np.exp(-float(self.doses[view]) / (2 * critical))
        if self.defocus is None:
            return left
        defocus, wavelength = float(self.defocus[view] + self.slopes[view] * place * self.pixel), self.wavelength
        phases = math.pi * wavelength * squares * (defocus - self.aberration * wavelength**2 / 2 * squares)
        return left * np.sin(phases + float(self.phases[view]))

    def squares(self, shape: tuple[int, ...]) -> np.ndarray:
        """The squared frequencies of a cosine transform."""
        return np.add.outer(*((np.arange(n, dtype=np.float32) / (2 * n * self.pixel)) ** 2 for n in shape))


class WienerFilter:
    """H·(1 + ε)/(H² + ε), where ε is the noise's power over the object's in each ring, as the views show it.

    It restores what stands above the noise, and weights the rest by H. It does not smooth, which is the method's job.
    """

    def __init__(self, transfer: Transfer, frames: ViewReader, views: np.ndarray, levels: np.ndarray | None) -> None:
        """``levels`` are the means that the views get. Without them each keeps its own."""
        self._transfer, self._levels, sums = transfer, levels, np.zeros((3, _RINGS))
        for view, place, power, squares in _patches(transfer, frames, views, 1):
            rings = self._rings(squares).ravel()
            for total, values in zip(sums, (power, transfer.at(view, squares, place) ** 2, None), strict=True):
                total += np.bincount(rings, None if values is None else values.ravel(), _RINGS)
        powers, gains = (gaussian_filter1d(total, 1) / gaussian_filter1d(sums[2], 1).clip(1e-9) for total in sums[:2])
        is_held = sums[2] > 0
        noise = float(np.quantile(powers[_RINGS // 2 :][is_held[_RINGS // 2 :]], 0.1))
        # Across the CTF's zeros, where the object's power cannot be seen.
        signal = gaussian_filter1d((powers - noise).clip(0), 3) / gaussian_filter1d(gains, 3).clip(1e-9)
        self._ratios = (noise / (_TRUSTED * signal + 1e-30)).clip(_LEAST_NOISE_RATIO, 1e3).astype(np.float32)
        self._unit = (
            1.0 if transfer.defocus is None else max(_LEAST_UNIT, float(np.abs(np.sin(transfer.phases)).mean()))
        )

    def __call__(self, view: int, frame: np.ndarray) -> np.ndarray:
        """Strips along the tilt axis are filtered for their own defocus, and blended."""
        transfer, bins, level = self._transfer, frame.shape[1], frame.mean(dtype=np.float32)
        turn = math.pi * transfer.wavelength / (2 * transfer.pixel) ** 2  # Of the phase, for each ångström of defocus.
        count = math.ceil(abs(transfer.slopes[view]) * bins * transfer.pixel * turn / _PHASE_A_STRIP)
        reach = 16 + (0 if transfer.defocus is None else math.ceil(2 * turn * transfer.defocus[view] / math.pi))
        count, filtered, places = min(count, bins // 4), np.zeros_like(frame), np.arange(bins)
        for middle in np.linspace(0, bins - 1, count + 1) if count else [(bins - 1) / 2]:
            shares = (1 - np.abs(places - middle) * count / (bins - 1)).clip(0).astype(np.float32)
            first, last = np.flatnonzero(shares)[[0, -1]]
            strip = slice(max(first - reach, 0), last + 1 + reach)
            squares = transfer.squares(frame[:, strip].shape)
            gains, ratios = transfer.at(view, squares, middle - (bins - 1) / 2), self._ratios[self._rings(squares)]
            spectrum = fft.dctn(frame[:, strip] - level) * gains * (1 + ratios) / (gains**2 + ratios)
            filtered[:, strip] += shares[strip] * fft.idctn(spectrum)
        return (level if self._levels is None else self._levels[view]) + self._unit * filtered

    def _rings(self, squares: np.ndarray) -> np.ndarray:
        """The last one holds the corners of the spectrum."""
        return (np.sqrt(squares) * 2 * self._transfer.pixel * (_RINGS - 1)).astype(int).clip(max=_RINGS - 1)


def hand_evidence(transfer: Transfer, frames: ViewReader, views: np.ndarray) -> float:
    """By how many standard errors the Thon rings of the views' two sides follow ``slopes`` better than the opposite."""
    scores = []
    for view, place, power, squares in _patches(transfer, frames, views, 2):
        rings = (np.sqrt(squares) * transfer.pixel * _RINGS / 4).astype(int)
        means = np.bincount(rings.ravel(), power.ravel()) / np.bincount(rings.ravel()).clip(1)
        own, other = (transfer.at(view, squares, side * place) ** 2 for side in (1, -1))
        scores.append(np.sum((power / means[rings].clip(1e-30)).clip(max=10) * (own - other)))
    # The two sides of a view cancel what they share, such as an error in its defocus.
    pairs = np.reshape(scores, (-1, 2)).sum(1)
    return float(pairs.mean() / (pairs.std() + 1e-30) * (len(pairs) - 1) ** 0.5)


def _patches(
    transfer: Transfer, frames: ViewReader, views: np.ndarray, across: int
) -> Iterator[tuple[int, float, np.ndarray, np.ndarray]]:
    """Of so many patches across some views: the view, the place, the power spectrum and its squared frequencies."""
    for view in views[:: -(-len(views) // (across * _SAMPLE[0]))]:
        rows, bins = (frame := frames(view)).shape
        for first, stop in pairwise(np.linspace(0, bins, across + 1).astype(int)):
            spare = [max(0, side - _SAMPLE[1]) // 2 for side in (rows, stop - first)]
            patch = frame[spare[0] : rows - spare[0], first + spare[1] : stop - spare[1]]
            power = fft.dctn(patch - patch.mean(), norm="ortho") ** 2
            yield view, (first + stop - bins) / 2, power, transfer.squares(patch.shape)
