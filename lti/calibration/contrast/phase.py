"""Propagation phase contrast: Paganin's filter, and its length from the fringe that the object casts into the air.

After a short propagation the intensity is (1 − L²∇²) times that at the object. Filtered with a shorter length than L,
the air beside the object stays brighter than the open beam, and with a longer one it turns darker, however blurred the
detector is. Lengths are in pixels.
"""

import math

import numpy as np
from scipy import fft
from scipy.constants import c, electron_volt, h, kilo, milli
from scipy.ndimage import distance_transform_cdt, gaussian_filter
from scipy.optimize import brentq

from lti.calibration.acceptance import FAINT, SAMPLED_VIEWS, SIGMAS, VALUES_AT_ONCE
from lti.calibration.contrast.filtered import StoredViews
from lti.calibration.correction import Calibration, Outcome
from lti.calibration.findings import Finding
from lti.calibration.wording import refusal
from lti.problem.noise import noise_level

_OBJECT = 0.08
"""Of the largest values. The object's outline is where they pass this, and the noise."""
_FRINGE_PIXELS = 8
"""How far from the outline a fringe is sought."""
_RIM = 3
"""How many pixels a fringe takes to end. For so many, a view continues as its edge, and then as its mirror image."""
_LONGEST = 300.0


def retrieve_phase(scan: Calibration) -> Outcome:
    options, recording, geometry, views = scan.options, scan.recording, scan.geometry, scan.views
    pixel = float(geometry.axis_spacing)
    aspect = pixel / float(geometry.row_pitch or pixel)
    if options.mend and options.phase is None and not (recording.is_tilt_series or options.defocus or options.dose):
        sample = scan.sampled.values[:, views[:: -(-len(views) // SAMPLED_VIEWS)]].swapaxes(0, 1).astype(np.float32)
        if (fringe_length(sample, aspect * (sample.shape[1] == scan.row_count)) or 0) > 1:
            yield Finding("fringes", is_applied=False)
    if not options.phase:
        return
    distance, energy = (recording.propagation_mm or 0) / geometry.magnification, recording.energy_kev or 0
    frames, is_physical = StoredViews(scan), distance and energy and recording.unit == "mm"
    if isinstance(options.phase, float):
        length: float | None = options.phase / pixel
    else:
        count = int(np.clip(VALUES_AT_ONCE // 4 // frames(views[0]).size, 2, SAMPLED_VIEWS))
        length = fringe_length(np.stack([frames(view) for view in views[:: -(-len(views) // count)]]), aspect)
    if length is None:
        if not is_physical:
            raise refusal("no length")
        length = _length_in_water(distance, energy) / pixel
        yield Finding("length of water")
    if length > 10 * _LONGEST:
        raise refusal("long phase", length, given=options.phase)
    yield Finding("phase" if length else "no fringe", length * pixel, pixels=length)
    if length:
        yield frames.filtered(lambda _, frame: paganin(frame, length, aspect))
    if length and is_physical:
        wavelength = h * c / (energy * kilo * electron_volt) / milli
        yield Finding("delta over beta", 4 * math.pi * (length * pixel) ** 2 / (wavelength * distance))


def paganin(integrals: np.ndarray, length: float, aspect: float = 1.0) -> np.ndarray:
    """Of ``[..., row, bin]``. ``aspect`` is a pixel's width over its height."""
    level = np.median(integrals[..., ::4, ::4])  # Keeps the precision of a faint object, and the range of a dense one.
    rim = [(0, 0)] * (integrals.ndim - 2) + [(_RIM, _RIM)] * 2
    passed = np.pad(np.expm1((level - integrals).clip(max=30)), rim, "edge")
    rows, bins = (4 * np.sin(np.pi / 2 * np.arange(n, dtype=np.float32) / n) ** 2 for n in passed.shape[-2:])
    gains = 1 / (1 + length**2 * (aspect**2 * rows[:, None] + bins))
    passed = fft.idctn(fft.dctn(passed, axes=(-2, -1)) * gains, axes=(-2, -1))[..., _RIM:-_RIM, _RIM:-_RIM]
    return level - np.log1p(passed.clip(-1 + 1e-6))


def fringe_length(integrals: np.ndarray, aspect: float) -> float | None:
    """Of ``[view, row, bin]``: 0 without a fringe, and None without air beside the object.

    ``aspect`` is a pixel's width over its height, or 0 where the rows are no neighbours.
    """
    noise, smooth = noise_level(integrals), gaussian_filter(integrals, (0, bool(aspect), 1))
    smooth -= np.median(smooth[..., [0, -1]], (1, 2), keepdims=True)
    peak = float(np.quantile(smooth, 0.999))
    is_dark = smooth > max(_OBJECT * peak, (1.5 if aspect else 2.5) * noise)
    inside = np.logical_or.accumulate(is_dark, -1) & np.logical_or.accumulate(is_dark[..., ::-1], -1)[..., ::-1]
    neighbours = np.zeros((3, 3, 3), bool)
    neighbours[1, 1], neighbours[1, :, 1] = True, (bool(aspect), True, bool(aspect))
    distances = distance_transform_cdt(~inside, neighbours)
    is_far = (distances > _FRINGE_PIXELS) & (distances < 4 * _FRINGE_PIXELS)
    if is_far.sum() < 50 or smooth[is_far].std() > noise + _OBJECT * peak / 2:
        return None
    air = float(integrals[is_far].mean(dtype=float))
    if abs(air) > peak / 2:  # The detector's ends lie in the object's shadow.
        return None
    bands = [integrals[distances == distance] for distance in range(1, 2 * _FRINGE_PIXELS + 1)]
    # Medians, since a few bright spots are no fringe.
    counts, medians = np.array([0, *map(len, bands)]), np.array([np.median(band) if len(band) else 0 for band in bands])
    brightest = int(np.argmin(medians[:_FRINGE_PIXELS])) + 1
    # A fringe ends within a few pixels, and an uneven beam does not.
    beyond = np.arange(brightest + _RIM - 1, brightest + _FRINGE_PIXELS)
    trend = np.polyval(np.polyfit(beyond, medians[beyond], 1, w=np.sqrt(counts[beyond + 1] + 1e-9)), brightest - 1)
    depth = min(air, trend) - medians[brightest - 1]
    if depth < max(FAINT * peak, SIGMAS * noise / counts[brightest] ** 0.5):
        return 0.0
    band = (distances > brightest) & (distances <= brightest + _RIM)

    def darkening(log_length: float) -> float:
        return float(paganin(integrals, math.exp(log_length), aspect)[band].mean(dtype=float)) - air

    # The shortest filters hardly reach the band, so noise may decide their sign.
    shortest = next((s for s in np.log([1, 0.6, 0.3, 2, 4]) if darkening(s) < 0), None)
    if shortest is None or darkening(math.log(_LONGEST)) < 0:
        return 0.0
    return math.exp(brentq(darkening, shortest, math.log(_LONGEST), xtol=0.01))


def _length_in_water(distance_mm: float, energy_kev: float) -> float:
    """√(zδ/μ), with μ as absorption plus scattering, which holds to a tenth from 8 to 60 keV."""
    delta, attenuation_per_mm = 2.3e-4 / energy_kev**2, 0.51 * (10 / energy_kev) ** 3.1 + 0.02
    return math.sqrt(distance_mm * delta / attenuation_per_mm)
