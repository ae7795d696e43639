"""A cryo tilt series' defocus and doses, from the user's flags and its files, as the filter of its views."""

import math
from dataclasses import replace
from pathlib import Path

import numpy as np

from lti.calibration.ctf import Transfer, WienerFilter, hand_evidence
from lti.calibration.filtered import ViewFilter, ViewReader
from lti.calibration.findings import Findings
from lti.core.errors import InputError
from lti.core.geometry import Geometry
from lti.io.defocus import Defocus, read_defocus
from lti.io.load_options import LoadOptions
from lti.io.recording import Recording
from lti.region.growth import obliquity

_ANGSTROMS_PER_MM, _ANGSTROMS_PER_UM = 1e7, 1e4
_PIXEL_ANGSTROMS = (0.2, 200)
_USUAL_KV, _USUAL_AMPLITUDE_CONTRAST, _USUAL_ABERRATION_MM = 300.0, 0.07, 2.7
_LEVEL_DEG = 0.5
"""A sheet with less tilt is solved as level."""
_SURE_HAND = 4.0
"""Standard errors."""


def cryo_filter(
    frames: ViewReader,
    views: np.ndarray,
    geometry: Geometry,
    tilt_deg: float | None,
    options: LoadOptions,
    recording: Recording,
    findings: Findings,
) -> ViewFilter:
    """The views are aligned, with their tilt axis along the columns. ``tilt_deg`` is the sheet's, if it is known."""
    pixel, angles = geometry.axis_spacing * _ANGSTROMS_PER_MM, geometry.angles_deg
    if not _PIXEL_ANGSTROMS[0] <= pixel <= _PIXEL_ANGSTROMS[1]:
        raise InputError(
            f"--defocus and --dose need the pixel's size, and {pixel:.3g} Å is none of a cryo series: "
            "give --detector-spacing in mm, such as 2e-7 for 2 Å"
        )
    if not geometry.is_planar or math.isfinite(geometry.source_distance):
        raise InputError("--defocus and --dose are for a tilt series: a parallel beam about one axis")
    defocus = _defocus(options.defocus, angles)
    findings.notes += defocus.notes
    findings.warnings += defocus.warnings
    voltage = options.voltage or defocus.stated("voltage", 0) or recording.voltage_kv or _USUAL_KV
    amplitude = options.amplitude_contrast or defocus.stated("amplitude contrast", _USUAL_AMPLITUDE_CONTRAST)
    transfer = Transfer(
        pixel,
        voltage,
        _doses(options.dose, recording.doses, angles, findings),
        defocus.angstroms if options.defocus else None,
        defocus.hand * np.sin(np.deg2rad(angles - (tilt_deg or 0))) / obliquity(angles, tilt_deg or 0),
        np.full(len(angles), math.asin(min(amplitude, 1))) + defocus.phase_shifts,
        defocus.stated("spherical aberration", _USUAL_ABERRATION_MM) * _ANGSTROMS_PER_MM,
    )
    if not options.defocus:
        return WienerFilter(replace(transfer, slopes=0 * transfer.slopes), frames, views, None)
    evidence = hand_evidence(transfer, frames, views)
    if evidence < -_SURE_HAND:
        transfer = replace(transfer, slopes=-transfer.slopes)
    side = "right" if (defocus.hand > 0) == (evidence >= -_SURE_HAND) else "left"
    why = "as the Thon rings show" if abs(evidence) > _SURE_HAND else "which the Thon rings are too faint to confirm"
    findings.note(
        f"the CTF was corrected for {np.median(defocus.angstroms) / _ANGSTROMS_PER_UM:.3g} µm of underfocus at "
        f"{voltage:g} kV, with an amplitude contrast of {amplitude:g}. At positive tilts the {side} side is further "
        f"from focus, {why}." + " By IMOD's convention the volume is then mirrored." * (side == "left")
    )
    if defocus.astigmatism:
        # There the two directions' phases differ from their mean by a quarter turn.
        finest = math.sqrt(transfer.wavelength * defocus.astigmatism)
        findings.notes += [f"astigmatism is not corrected, which costs detail under {finest:.2g} Å."] * (
            finest > 2 * pixel
        )
    return WienerFilter(transfer, frames, views, None if tilt_deg is None else _levels(frames, views, angles, tilt_deg))


def _levels(frames: ViewReader, views: np.ndarray, angles_deg: np.ndarray, tilt_deg: float) -> np.ndarray:
    """Those of a uniform sheet. The contrast becomes so faint that the scatter of the views' own would outweigh it."""
    paths = 1 / obliquity(angles_deg, tilt_deg * (abs(tilt_deg) > _LEVEL_DEG))
    return paths * np.median([frames(view).mean(dtype=float) / paths[view] for view in views])


def _defocus(given: float | str | Path | None, angles_deg: np.ndarray) -> Defocus:
    if isinstance(given, str | Path):
        return read_defocus(Path(given), angles_deg)
    return Defocus(np.full(len(angles_deg), (given or 0) * _ANGSTROMS_PER_UM))


def _doses(
    given: float | str | None, filed: np.ndarray | None, angles_deg: np.ndarray, findings: Findings
) -> np.ndarray:
    """By the middle of each view's exposure. The user's dose outranks the mdoc's, which still gives the order."""
    if given == "auto" and filed is None:
        raise InputError("--dose auto needs an .mdoc with the doses beside the stack: give the dose of one view")
    if given == 0 or (given is None and filed is None):
        return np.zeros(len(angles_deg))
    steps = np.diff(angles_deg)
    if filed is not None:
        times, order = filed, "in the mdoc's order"
    elif (steps > 0).all() or (steps < 0).all():
        times, order = np.abs(angles_deg - np.median(angles_deg)), "taken as outwards from the middle tilt"
    else:
        times, order = np.arange(len(angles_deg)), "in the stack's order"
    ranks = np.argsort(np.argsort(times, kind="stable"))
    totals = given * np.arange(1.0, len(ranks) + 1) if isinstance(given, float) else np.sort(times)
    findings.note(
        f"the views were weighted for a dose of {totals[-1]:.4g} electrons per Å² in all, {order}. "
        "Use --dose 0 if the stack is weighted already."
    )
    return (totals - np.diff(totals, prepend=0) / 2)[ranks]
