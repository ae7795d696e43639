"""A first alignment from neighbouring views, as in Guckenberger, "Determination of a common origin in the micrographs
of tilt series in three-dimensional electron microscopy": a slab's views are stretched by 1 / cos before they are
correlated.
"""

import numpy as np
import torch
from scipy.ndimage import gaussian_filter1d
from torch import Tensor

from lti.calibration.pose.views import SHARP, Motion, Views, centred

_BINS = 128
_BAND = (0.02, 0.16)
"""Cycles a pixel. Shading lies below, and noise and the change between views above."""
_TAPER_SHARE = 0.15
_NEAR_SHARE = 0.5
"""Of the view's side. Peaks this far off count 60%, which settles ridges and repeating patterns."""
_CLEAR_AXIS = 1.3


def correlate_neighbours(views: Views, start: Motion, cosines: np.ndarray | None, is_along: bool) -> Motion:
    """``start`` with each view moved onto its neighbour. Views are in the order of their angles.

    ``cosines`` are between a slab's normal and the rays, and None for other objects.
    """
    pixel, shape = _pixels(views)
    views, count = views.blurred((SHARP * pixel,) * 2), len(start.shifts)
    cosines = np.ones(count) if cosines is None else cosines
    # Of each pair, the steeper view is stretched to match the other.
    ratio = cosines[1:] / cosines[:-1]
    stretches = np.r_[np.maximum(ratio, 1), 1], np.r_[1, np.maximum(1 / ratio, 1)]
    rows, bins = (centred(side, pixel) for side in shape)
    before, after = (_spectra(*views.sampled(start, rows, bins / stretch[:, None])) for stretch in stretches)
    radius = torch.hypot(torch.fft.fftfreq(shape[0])[:, None], torch.fft.rfftfreq(shape[1]))
    band = (1 - torch.exp(-((radius / _BAND[0]) ** 2))) * torch.exp(-((radius / _BAND[1]) ** 2))
    cross = after[1:] * before[:-1].conj() * band
    # Half way to phase correlation, so that a smooth object gives a sharp peak too.
    power = cross.abs().mean(0)
    surfaces = torch.fft.irfft2(cross / (power + 0.01 * power.max() + 1e-30).sqrt(), shape)
    moves = pixel * _peaks(surfaces if is_along else surfaces[:, :1])
    # In the slab's own plane, the steps add up.
    across = np.r_[0, np.cumsum(moves[:, 0] / np.maximum(cosines[1:], cosines[:-1]))]
    facing = int(np.argmax(cosines - 1e-9 * np.abs(np.arange(count) - count / 2)))
    shifts = start.shifts + np.stack([(across - across[facing]) * cosines, np.r_[0, np.cumsum(moves[:, 1])]], 1)
    return Motion(shifts - [0, shifts[:, 1].mean()], start.roll_deg)


def axis_direction(views: Views, motion: Motion) -> float | None:
    """The roll to a few degrees, within 90° of that of ``motion``. None if the views do not clearly contradict that.

    Things move only across the axis, so views differ least in the spatial frequencies that point along it.
    """
    pixel, shape = _pixels(views)
    spectra = _spectra(*views.blurred((SHARP * pixel,) * 2).sampled(motion, *(centred(side, pixel) for side in shape)))
    down, across = torch.fft.fftfreq(shape[0])[:, None], torch.fft.rfftfreq(shape[1])
    radius, direction = torch.hypot(down, across).numpy(), np.degrees(torch.atan2(-across, down).numpy())

    def change(lag: int) -> np.ndarray:
        return (spectra[lag:] - spectra[:-lag]).abs().square().mean(0).numpy()

    # Noise adds the same to the change at every lag.
    moved, power = change(min(4, len(spectra) - 1)) - change(1), spectra.abs().square().mean(0).numpy()
    is_used = (radius > 2.5 / min(shape)) & (radius < 0.2)
    if is_used.sum() < 20:
        return None
    degrees = direction[is_used].round().astype(int) % 180
    shares = np.clip(moved / (power + 1e-4 * power[is_used].mean() + 1e-30), 0, None)[is_used]
    sums, counts = (gaussian_filter1d(np.bincount(degrees, w, 180), 6.0, mode="wrap") for w in (shares, shares * 0 + 1))
    curve = sums / np.maximum(counts, 1e-9)
    best = int(curve.argmin())
    return motion.roll_deg + (best + 90) % 180 - 90 if curve[0] > _CLEAR_AXIS * curve[best] else None


def _pixels(views: Views) -> tuple[float, tuple[int, int]]:
    pixel = max(1.0, views.shape[1] / _BINS)
    return pixel, (max(1, round(views.shape[0] / pixel)), round(views.shape[1] / pixel))


def _spectra(frames: Tensor, known: Tensor) -> Tensor:
    """Of the frames less their mean, faded out at their borders."""
    window = known
    for axis in (-2, -1):
        side = frames.shape[axis]
        from_edge = torch.minimum(torch.arange(side), torch.arange(side).flip(0)) + 0.5
        taper = torch.sin(torch.pi / 2 * (from_edge / (_TAPER_SHARE * side)).clamp_max(1)) ** 2
        window = window * (taper if axis == -1 else taper[:, None])
    mean = (frames * window).sum((1, 2), keepdim=True) / window.sum((1, 2), keepdim=True).clamp_min(1e-9)
    return torch.fft.rfft2((frames - mean) * window)


def _peaks(surfaces: Tensor) -> np.ndarray:
    """``[pair, 2]``: the bin and the row of each periodic surface's peak, by a parabola through its neighbours."""
    values, (count, rows, bins) = surfaces.numpy(), surfaces.shape
    near = np.exp(-0.5 * (np.fft.fftfreq(rows)[:, None] ** 2 + np.fft.fftfreq(bins) ** 2) / _NEAR_SHARE**2)
    row, column = np.unravel_index((values * near).reshape(count, -1).argmax(1), (rows, bins))
    pairs, places = np.arange(count), []
    for index, side, (down, across) in ((column, bins, (0, 1)), (row, rows, (1, 0))):
        low, peak, high = (values[pairs, (row + k * down) % rows, (column + k * across) % bins] for k in (-1, 0, 1))
        fraction = np.clip((high - low) / np.maximum(2 * (2 * peak - low - high), 1e-30), -0.5, 0.5)
        places.append((index + side // 2) % side - side // 2 + fraction)
    return np.stack(places, 1)
