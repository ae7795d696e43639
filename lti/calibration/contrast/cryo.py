"""A cryo tilt series' defocus and doses, from the user's flags and its files, as the filter of its views."""

import math
from dataclasses import replace
from pathlib import Path

import numpy as np
from scipy.constants import angstrom, micro, milli

from lti.calibration.acceptance import STANDARD_ERRORS
from lti.calibration.contrast.ctf import Transfer, WienerFilter, hand_evidence
from lti.calibration.contrast.filtered import StoredViews, ViewReader
from lti.calibration.correction import Calibration, Outcome
from lti.calibration.findings import Finding
from lti.calibration.readings.slab import SlabValues
from lti.calibration.wording import refusal
from lti.io.defocus import Defocus, read_defocus
from lti.region.growth import obliquity

_USUAL = {"voltage": 300.0, "amplitude contrast": 0.07, "spherical aberration": 2.7}
"""In kilovolts, as a share, and in millimetres."""


def correct_the_ctf(scan: Calibration) -> Outcome:
    """The views are aligned by now, with their tilt axis along the columns."""
    options, geometry, views, slab = scan.options, scan.geometry, scan.views, scan.last(SlabValues)
    if not (options.defocus or options.dose):
        return
    pixel, angles, tilt = geometry.axis_spacing * milli / angstrom, geometry.angles_deg, slab.tilt_deg if slab else 0.0
    if not 0.2 <= pixel <= 200:
        raise refusal("no cryo pixel", pixel)
    if not geometry.is_planar or math.isfinite(geometry.source_distance):
        raise refusal("no tilt series")
    defocus = _defocus(options.defocus, angles)
    yield from (Finding("the file's note", note) for note in defocus.notes)
    yield from (Finding("the file's warning", warning) for warning in defocus.warnings)
    usual = _USUAL | {"voltage": scan.recording.voltage_kv or _USUAL["voltage"]}
    voltage, amplitude, aberration = (defocus.stated(name, value) for name, value in usual.items())
    voltage, amplitude = options.voltage or voltage or usual["voltage"], options.amplitude_contrast or amplitude
    doses, findings = _doses(options.dose, scan.recording.doses, angles)
    yield from findings
    slopes = defocus.hand * np.sin(np.deg2rad(angles - tilt)) / obliquity(angles, tilt)
    phases = np.full(len(angles), math.asin(min(amplitude, 1))) + defocus.phase_shifts
    transfer = Transfer(pixel, voltage, doses, defocus.angstroms, slopes, phases, aberration * milli / angstrom)
    frames = StoredViews(scan)
    if not options.defocus:
        yield frames.filtered(WienerFilter(replace(transfer, defocus=None, slopes=0 * slopes), frames, views, None))
        return
    evidence = hand_evidence(transfer, frames, views)
    is_shown = abs(evidence) > STANDARD_ERRORS + 1  # The spread is that of a few views.
    sign = -1 if is_shown and evidence < 0 else 1
    means = _means(frames, views, angles, tilt) if slab else None
    yield frames.filtered(WienerFilter(replace(transfer, slopes=sign * slopes), frames, views, means))
    microns, is_right = np.median(defocus.angstroms) * angstrom / micro, sign * defocus.hand > 0
    yield Finding("CTF", microns, voltage=voltage, amplitude=amplitude, is_right=is_right, is_shown=is_shown)
    # At this size the two directions' phases differ from their mean by a quarter turn.
    if (finest := math.sqrt(transfer.wavelength * defocus.astigmatism)) > 2 * pixel:
        yield Finding("astigmatism", finest, is_applied=False)


def _means(frames: ViewReader, views: np.ndarray, angles_deg: np.ndarray, tilt_deg: float) -> np.ndarray:
    """Those of a uniform slab. The contrast becomes so faint that the scatter of the views' own would outweigh it."""
    paths = 1 / obliquity(angles_deg, tilt_deg if abs(tilt_deg) > 0.5 else 0.0)  # It is solved as horizontal.
    return paths * np.median([frames(view).mean(dtype=float) / paths[view] for view in views])


def _defocus(given: float | str | Path | None, angles_deg: np.ndarray) -> Defocus:
    if isinstance(given, str | Path):
        return read_defocus(Path(given), angles_deg)
    return Defocus(np.full(len(angles_deg), (given or 0) * micro / angstrom))


def _doses(given: float | str | None, filed: np.ndarray | None, angles_deg: np.ndarray) -> tuple[np.ndarray, list]:
    """By the middle of each view's exposure. The user's dose outranks the mdoc's, which still gives the order."""
    if given == "auto" and filed is None:
        raise refusal("no doses")
    if given == 0 or (given is None and filed is None):
        return np.zeros(len(angles_deg)), []
    steps = np.diff(angles_deg)
    if filed is not None:
        times, order = filed, "filed"
    elif (steps > 0).all() or (steps < 0).all():
        times, order = np.abs(angles_deg - np.median(angles_deg)), "outwards"
    else:
        times, order = np.arange(len(angles_deg)), "stored"
    ranks = np.argsort(np.argsort(times, kind="stable"))
    totals = given * np.arange(1.0, len(ranks) + 1) if isinstance(given, float) else np.sort(times)
    return (totals - np.diff(totals, prepend=0) / 2)[ranks], [Finding("dose", totals[-1], order=order)]
