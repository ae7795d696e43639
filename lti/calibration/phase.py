"""Propagation phase contrast: Paganin's filter, and its length from the fringe that the object casts into the air.

After a short propagation the intensity is (1 − L²∇²) times that at the object. Filtered with a shorter length than L,
the air beside the object stays brighter than the open beam, and with a longer one it turns darker, however blurred the
detector is. Lengths are in pixels.
"""

import math

import numpy as np
from scipy import fft
from scipy.ndimage import distance_transform_cdt, gaussian_filter
from scipy.optimize import brentq

from lti.calibration.filtered import ViewFilter, ViewReader
from lti.calibration.findings import Findings
from lti.core.errors import InputError
from lti.core.geometry import Geometry
from lti.io.recording import Recording
from lti.problem.noise import noise_level

_OBJECT = 0.08
"""Of the largest values. The object's outline is where they pass this, and the noise."""
_FRINGE_PIXELS, _BAND_PIXELS = 8, 3
"""How far from the outline a fringe is sought, and how many pixels past it decide the length."""
_SIGMAS, _LEAST_FRINGE = 5.0, 0.01
"""A fringe stands out from the noise, and by this share of the largest values."""
_SHORTEST, _HARMFUL, _LONGEST = 0.3, 1.0, 300.0
_SAMPLED_VIEWS, _SAMPLED_VALUES = 24, 4_000_000
_RIM = 3
"""For so many pixels a view continues as its edge, since a fringe does, and then as its mirror image."""
_KEV_MM = 1.23984e-6
"""A photon's energy times its wavelength."""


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
    counts, air = (
        np.bincount(distances[distances >= 0], minlength=4 * _FRINGE_PIXELS),
        float(integrals[is_far].mean(dtype=float)),
    )
    if abs(air) > peak / 2:  # The detector's ends lie in the object's shadow.
        return None
    is_near = (distances > 0) & (distances <= 2 * _FRINGE_PIXELS)
    means = np.bincount(distances[is_near], integrals[is_near], 2 * _FRINGE_PIXELS + 1)[1:] / counts[
        1 : 2 * _FRINGE_PIXELS + 1
    ].clip(1)
    brightest = int(np.argmin(means[:_FRINGE_PIXELS])) + 1
    # A fringe ends within a few pixels, and an uneven beam does not.
    beyond = np.arange(brightest + _BAND_PIXELS - 1, brightest + _FRINGE_PIXELS)
    trend = np.polyval(np.polyfit(beyond, means[beyond], 1, w=np.sqrt(counts[beyond + 1] + 1e-9)), brightest - 1)
    depth = min(air, trend) - means[brightest - 1]
    if depth < max(_LEAST_FRINGE * peak, _SIGMAS * noise / counts[brightest] ** 0.5):
        return 0.0
    band = (distances > brightest) & (distances <= brightest + _BAND_PIXELS)

    def darkening(log_length: float) -> float:
        return float(paganin(integrals, math.exp(log_length), aspect)[band].mean(dtype=float)) - air

    # The shortest filters hardly reach the band, so noise may decide their sign.
    shortest = next((s for s in np.log([_HARMFUL, 2 * _SHORTEST, _SHORTEST, 2, 4]) if darkening(s) < 0), None)
    if shortest is None or darkening(math.log(_LONGEST)) < 0:
        return 0.0
    return math.exp(brentq(darkening, shortest, math.log(_LONGEST), xtol=0.01))


def warn_of_fringes(sample: np.ndarray, are_neighbours: bool, geometry: Geometry, findings: Findings) -> None:
    """``sample`` is ``[row, view, bin]``."""
    views = sample[:, :: -(-sample.shape[1] // _SAMPLED_VIEWS)].swapaxes(0, 1).astype(np.float32)
    if (fringe_length(views, _aspect(geometry) * are_neighbours) or 0) > _HARMFUL:
        findings.warn(
            "the air beside the object is brighter than the open beam, as in propagation phase contrast, so every "
            "edge has a fringe. Use --phase auto to remove them, or --phase 0 to keep them."
        )


def phase_filter(
    frames: ViewReader,
    views: np.ndarray,
    geometry: Geometry,
    given: float | str,
    recording: Recording,
    findings: Findings,
) -> ViewFilter:
    """``given`` is a length at the object, or "auto"."""
    aspect, pixel = float(_aspect(geometry)), float(geometry.axis_spacing)
    distance, energy = (recording.propagation_mm or 0) / geometry.magnification, recording.energy_kev
    is_physical = bool(distance and energy and recording.unit == "mm")
    if isinstance(given, float):
        length, why = given / pixel, "as given"
    else:
        count = int(np.clip(_SAMPLED_VALUES // frames(views[0]).size, 2, _SAMPLED_VIEWS))
        sample = np.stack([frames(view) for view in views[:: -(-len(views) // count)]])
        found, why = fringe_length(sample, aspect), "at which the fringe in the air vanishes"
        if found is None and not (energy and is_physical):
            raise InputError("--phase auto needs air beside the object, or a file's energy and distance: give a length")
        if found is None:
            found, why = _length_in_water(distance, energy or 0) / pixel, "that of water at the file's energy"
            findings.warn(
                "no air shows the length for --phase auto, so that of water was taken. It blurs denser matter."
            )
        length = found
    if length > _LONGEST * 10:
        raise InputError(f"--phase {given} is {length:,.0f} pixels: give it in the unit of the detector spacing")
    if energy and is_physical:
        why += f"; δ/β is then {4 * math.pi * (length * pixel) ** 2 * energy / (_KEV_MM * distance):.0f}"
    findings.note(
        f"Paganin's filter was applied with --phase {length * pixel:.3g}, or {length:.3g} pixels ({why})."
        if length
        else "the air beside the object shows no fringe, so --phase auto left the views as they are."
    )
    return lambda _view, frame: paganin(frame, length, aspect) if length else frame


def _aspect(geometry: Geometry) -> float:
    return geometry.axis_spacing / (geometry.row_pitch or geometry.axis_spacing)


def _length_in_water(distance_mm: float, energy_kev: float) -> float:
    """√(zδ/μ), with μ as absorption plus scattering, which holds to a tenth from 8 to 60 keV."""
    delta, attenuation_per_mm = 2.3e-4 / energy_kev**2, 0.51 * (10 / energy_kev) ** 3.1 + 0.02
    return math.sqrt(distance_mm * delta / attenuation_per_mm)
