"""Where the rotation axis falls on the detector: quick estimates on level rows, and the fit of a coarse volume."""

import math
from dataclasses import replace

from lti.calibration.findings import Findings
from lti.calibration.fit import CoarseFit
from lti.calibration.offset import Offset, offset_from_moments
from lti.calibration.opposite import offset_from_opposite_rays
from lti.core.equivalence import level_rows
from lti.core.errors import InputError
from lti.core.geometry import Geometry
from lti.core.scan import Scan
from lti.problem.levels import spread_over, typical_weight, weighted_rays
from lti.problem.source import Source, views_in_use

OTHER_SENSE = "the opposite sense of rotation fits better. Negate the angles, with --angles."
_HARMLESS_SHARE, _HARMLESS_BINS = 0.0005, (0.12, 0.25)
"""A smaller error of the centre is left alone: this share of the detector, within these limits."""
_SURE_BINS, _SURE_SHARE = 1.0, 0.005
"""A centre is sure within a bin, or within this share of a wide detector."""
_VAGUE_SHARE = 0.04
"""Of the detector. A vaguer estimate is never applied unasked."""
_PROOF, _PROOF_IF_UNSURE = 1.5, 2.5
"""Times the uncertainty. On short arcs of real scans, the centres of mass erred by up to 2.5 times theirs."""
_GOOD_ENOUGH_BINS = 0.05
_COARSE_FIT = "the fit of a coarse volume"
_LEVELS = (28, 56, 112)
"""Bins of each coarse copy. Finer ones run only if the axis is off."""


def missing_offset(source: Source, is_asked: bool, findings: Findings) -> float:
    """What the data show the detector offset to lack, or 0. ``is_asked`` makes it an error not to know."""
    geometry, stated, count = source.geometry, source.geometry.detector_offset, source.geometry.detector_count
    change, why, uncertainty = estimate_offset(source)
    is_sure, within = uncertainty <= max(_SURE_BINS, _SURE_SHARE * count), f"only to ±{uncertainty:.1f} bins"
    shift = 0.0 if change is None else abs(change) / geometry.detector_spacing
    harmless = min(max(_HARMLESS_SHARE * count, _HARMLESS_BINS[0]), _HARMLESS_BINS[1])
    proof = _PROOF if is_sure and why != _COARSE_FIT else _PROOF_IF_UNSURE
    # A coarse fit has a bias of its own, and someone has already measured an offset that is not zero.
    is_significant = shift > max(harmless, uncertainty * proof * (2 if stated and why == _COARSE_FIT else 1))
    if is_significant and uncertainty > _VAGUE_SHARE * count and not is_asked:
        findings.warn(f"the axis seems to be off centre, but these views fix it {within}. Give --center.")
    elif change is not None and (is_significant or (is_asked and is_sure)):
        centre = (count - 1) / 2 - (stated + change) / geometry.detector_spacing
        findings.note(
            f"the axis was found at bin {centre:.2f} (±{uncertainty:.2f}, from {why}), which is a detector offset of "
            f"{stated + change:.4g}. Use --center or --detector-offset to set it."
        )
        if is_significant and _other_sense_needs_no_offset(source):
            findings.warn(f"either the axis is off centre, or {OTHER_SENSE}")
        elif not is_sure:
            findings.warn(f"the axis is off centre, and its place is known {within}. Give --center.")
        return change
    elif not is_sure:
        unknown = (
            f"the data cannot determine the detector offset, as {why if change is None else f'they fix it {within}'}"
        )
        if is_asked:
            raise InputError(f"{unknown}: give --detector-offset or --center a number")
        findings.detail(f"{unknown}. It stays {stated:g}: see --detector-offset and --center.")
    return 0.0


def with_found_roll(scan: Scan, geometry: Geometry, findings: Findings) -> Geometry:
    """``scan`` is an overview of a flat detector."""
    if (coarse := CoarseFit.of(scan, None)) is None:
        return geometry
    # Views that lean one way are those of a detector that is rolled the other way. A step moves its edge by a pixel.
    found = coarse.lean(coarse.rest, math.degrees(2 / coarse.geometry.detector_count))
    harmless = math.degrees(2 * _HARMLESS_BINS[1] / geometry.detector_count)
    if found is None or abs(found.value) < max(harmless, 2 * found.uncertainty):
        within = "cannot determine it" if found is None else f"fix it to ±{found.uncertainty:.1f}°"
        findings.detail(f"no further roll of the detector was found. These views {within}.")
        return geometry
    roll = getattr(geometry, "detector_roll_deg", 0.0) - found.value
    findings.note(
        f"a detector roll of {roll:.2f}° (±{found.uncertainty:.2f}°) was found. Use --detector-roll to set it."
    )
    return geometry.shifted(0, -found.value)


def shifted(scan: Scan, offset: float | None) -> Scan:
    return replace(scan, geometry=scan.geometry.shifted(offset)) if offset else scan


def estimate_offset(source: Source) -> Offset:
    """What the detector offset lacks. A coarse volume is fitted only where the quick estimates are unsure."""
    quick = quick_offset(source)
    if quick.uncertainty <= max(_SURE_BINS / 2, _SURE_SHARE * source.geometry.detector_count):
        return quick
    return min(_offset_from_fit(source), quick, key=lambda offset: offset.uncertainty)


def quick_offset(source: Source) -> Offset:
    """From the centres of mass or from opposite views, whichever is surer."""
    if (plane := _level_profile(source)) is None:
        return Offset(None, "no row of the detector lies level with the source")
    best = offset_from_moments(plane.sinogram.numpy(), plane.geometry)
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


def _offset_from_fit(source: Source) -> Offset:
    found = Offset(None, "the object leaves the detector, and coarse volumes fit as well at other offsets")
    change, scan = 0.0, source.overview
    for bins in _LEVELS[: 3 if scan.geometry.is_planar else 2]:
        coarse = CoarseFit.of(shifted(scan, change), None, bins, is_tall=False)
        if coarse is None or (estimate := coarse.offset()) is None:
            break
        change += estimate.value
        found = Offset(change, _COARSE_FIT, estimate.uncertainty / source.geometry.detector_spacing)
        if abs(change) < estimate.uncertainty or scan.geometry.detector_count < 1.3 * bins:
            break
    return found


def _other_sense_needs_no_offset(source: Source) -> bool:
    """On a short arc, the wrong sense of a divergent beam looks like an axis that is off centre."""
    if (plane := _level_profile(source)) is None or math.isinf(plane.geometry.source_distance):
        return False
    stated, profile = plane.geometry, plane.sinogram.numpy()
    own, other = (offset_from_moments(profile, stated.at_angles(k * stated.angles_deg)) for k in (1, -1))
    if own.value is None or other.value is None:
        return False
    own_shift, other_shift = (
        abs(v - stated.detector_offset) / stated.detector_spacing for v in (own.value, other.value)
    )
    return other.uncertainty < 1.3 * own.uncertainty and other_shift < min(1.5 * other.uncertainty + 0.1, own_shift / 3)
