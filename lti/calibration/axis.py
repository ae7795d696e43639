"""Where the rotation axis falls on the detector: quick estimates on level rows, and the surest of all."""

import math
from dataclasses import replace

from lti.calibration.findings import Findings
from lti.calibration.fit import CoarseFit
from lti.calibration.offset import Offset, offset_from_moments
from lti.calibration.opposite import offset_from_opposite_rays
from lti.calibration.pose import is_narrow, seen_share_of_an_offset
from lti.core.equivalence import level_rows
from lti.core.errors import InputError
from lti.core.geometry import Geometry
from lti.core.scan import Scan
from lti.problem.levels import as_slice, spread_over, typical_weight, weighted_rays
from lti.problem.source import Source, views_in_use
from lti.region.shadow import Shadow

_HARMLESS_SHARE, _HARMLESS_BINS = 0.0005, (0.12, 0.25)
"""A smaller error of the centre is left alone: this share of the detector, within these limits."""
_SURE_BINS, _SURE_SHARE = 1.0, 0.005
"""A centre is sure within a bin, or within this share of a wide detector."""
_ROUGH_SHARE, _VAGUE_SHARE = 0.015, 0.04
"""Of the detector. A rougher estimate gets a warning, and a vaguer one is never applied unasked."""
_PROOF, _PROOF_IF_UNSURE = 1.5, 2.5
"""Times the uncertainty. On short arcs of real scans, the centres of mass erred by up to 2.5 times theirs."""
_GOOD_ENOUGH_BINS = 0.05
_OFF_THE_PLANE_BINS = 0.3
"""The level rows of a cone are only nearly a fan, and mass enters and leaves them."""
_SHARPNESS = "the sharpness of a coarse image"
_LEVELS = (28, 56, 112)
"""Bins of each coarse copy."""


def significant_offset(
    found: Offset, geometry: Geometry, is_fitted: bool, is_asked: bool, is_assumed: bool, findings: Findings
) -> float | None:
    """What to add to the detector offset, if anything. ``is_asked`` makes it an error not to know.

    ``is_assumed`` says that neither the file nor the user has placed the axis.
    """
    (change, why, uncertainty), stated, count = found, geometry.detector_offset, geometry.detector_count
    is_sure, within = uncertainty <= max(_SURE_BINS, _SURE_SHARE * count), f"only to ±{uncertainty:.1f} bins"
    shift = 0.0 if change is None else abs(change) / geometry.detector_spacing
    harmless = min(max(_HARMLESS_SHARE * count, _HARMLESS_BINS[0]), _HARMLESS_BINS[1])
    proof = _PROOF if is_fitted or (is_sure and why != _SHARPNESS) else _PROOF_IF_UNSURE
    # Sharpness has a bias of its own, and someone has already measured an offset that is not zero.
    is_significant = shift > max(harmless, uncertainty * proof * (2 if stated and why == _SHARPNESS else 1))
    if is_significant and uncertainty > _VAGUE_SHARE * count and not is_asked:
        findings.warn(f"the axis seems to be off centre, but these views fix it {within}. Give --center.")
    elif change is not None and (is_significant or (is_asked and is_sure)):
        centre = (count - 1) / 2 - (stated + change) / geometry.detector_spacing
        findings.note(
            f"the axis was found at bin {centre:.2f} (±{uncertainty:.2f}, from {why}), which is a detector offset of "
            f"{stated + change:.4g}. Use --center or --detector-offset to set it."
        )
        if uncertainty > max(_SURE_BINS, _ROUGH_SHARE * count):
            findings.warn(f"the axis is off centre, and its place is known {within}. Give --center.")
        return change
    elif not is_sure:
        unknown = (
            f"the data cannot determine the detector offset, as {why if change is None else f'they fix it {within}'}"
        )
        if is_asked:
            raise InputError(f"{unknown}: give --detector-offset or --center a number")
        may_show = min(uncertainty, _VAGUE_SHARE * count) * seen_share_of_an_offset(geometry) > _SURE_BINS / 2
        say = findings.warn if is_assumed and change is not None and may_show else findings.note
        say(f"{unknown}. It stays {stated:g}. If you know the axis, give --center.")
    return None


def shifted(scan: Scan, offset: float | None) -> Scan:
    return replace(scan, geometry=scan.geometry.shifted(offset)) if offset else scan


def estimate_offset(source: Source, fitted: Offset, is_sound: bool) -> Offset:
    """What the detector offset lacks. The sharpest image is sought only where the other estimates are unsure."""
    best = min(quick := quick_offset(source), fitted, key=lambda offset: offset.uncertainty)
    if is_sound and best.uncertainty > max(_SURE_BINS / 2, _SURE_SHARE * source.geometry.detector_count):
        best = min(_sharpest_offset(source), best, key=lambda offset: offset.uncertainty)
    confirms_the_stated = best is fitted and not fitted.value and not is_narrow(source.geometry)
    if quick.value is None or best.value is None or confirms_the_stated:
        return best
    # On a narrow arc hardening can pass for an offset. Only the quick estimates' errors allow for that.
    gap = abs(quick.value - best.value) / source.geometry.detector_spacing
    return quick if gap > _PROOF * math.hypot(quick.uncertainty, best.uncertainty) else best


def quick_offset(source: Source) -> Offset:
    """From the centres of mass or from opposite views, whichever is surer."""
    if (plane := _level_profile(source)) is None:
        return Offset(None, "no row of the detector lies level with the source")
    best = offset_from_moments(plane.sinogram.numpy(), plane.geometry)
    best = best._replace(uncertainty=math.hypot(best.uncertainty, _OFF_THE_PLANE_BINS * source.geometry.couples_rows))
    if best.uncertainty >= _GOOD_ENOUGH_BINS:
        best = min(best, offset_from_opposite_rays(plane.sinogram.numpy(), plane.geometry), key=lambda o: o.uncertainty)
    return best if best.value is None else best._replace(value=best.value - plane.geometry.detector_offset)


def _level_profile(source: Source) -> Scan | None:
    """The mean of the rows that lie level, ``[view, bin]``."""
    if (level := level_rows(source.geometry, source.row_count)) is None:
        return None
    scan = source.sample if len(level.rows) == source.row_count else source.read(spread_over(level.rows))
    values = weighted_rays(scan, typical_weight(scan))[0].detach().cpu().mean(0).double()
    return Scan(values, level.geometry).views(views_in_use(scan))


def _sharpest_offset(source: Source) -> Offset:
    """On a narrow arc some image fits at any offset, but a wrong one bends small features into arcs."""
    found = Offset(None, "the object leaves the detector, and coarse images are as sharp at other offsets")
    change, scan = 0.0, source.overview
    if (level := level_rows(scan.geometry, len(scan.sinogram))) is not None:
        scan = replace(scan.rows(as_slice(level.rows)), geometry=level.geometry)
    # Matter far outside the field raises each view's level, and a far offset would pass for that.
    has_levels = Shadow.of(scan).leaves_field
    if has_levels and is_narrow(scan.geometry):
        return found
    for bins in _LEVELS[: 1 if level is None else 3]:
        coarse = CoarseFit.of(shifted(scan, change), None, bins, has_levels)
        if coarse is not None and (estimate := coarse.offset()) is not None:
            change += estimate.value
            found = Offset(change, _SHARPNESS, estimate.uncertainty / source.geometry.detector_spacing)
        if found.uncertainty < _SURE_BINS or scan.geometry.detector_count < 1.3 * bins:
            break
    return found
