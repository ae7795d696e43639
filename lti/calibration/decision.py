"""Which of the scanner's estimates are applied, and what the user is told of them."""

import math
from collections.abc import Callable

from lti.calibration.axis import estimate_offset, significant_offset
from lti.calibration.derivatives import pixel_units
from lti.calibration.findings import Findings
from lti.calibration.offset import Offset
from lti.calibration.parameters import WORDING, applied_note, contradiction, estimate_of
from lti.calibration.pose import STATED, Pose, is_short_sweep, view_times
from lti.calibration.scanner import FoundPose
from lti.core.errors import InputError
from lti.core.geometry import Geometry
from lti.core.scan import Estimate
from lti.io.angles import given_angles
from lti.io.load_options import LoadOptions
from lti.io.recording import Recording
from lti.problem.source import Source

_CONTRADICTED_PIXELS = 0.75
"""A flag that is off by less gets no warning."""
_EXPLAINED = 0.6
"""Of the misfit. A pose that leaves a gross one, and more than this, may only mimic its true cause."""
_SURE_TILT_DEG = 1.0

Sources = Callable[[Geometry | None], Source]
"""The scan's rays under another geometry, or under the stated one."""


def decided_pose(
    found: FoundPose | None, source: Sources, options: LoadOptions, recording: Recording, findings: Findings
) -> Pose:
    stated = source(None).geometry
    fixed = _set_by_the_user(options, stated.couples_rows, recording.is_cone)
    if options.axis_tilt == "auto" and not (
        found and not found.is_gross and found.errors.get("tilt", 90) < _SURE_TILT_DEG
    ):
        raise InputError("the data cannot determine the axis tilt: give --axis-tilt a number")
    if found and options.time_steps:  # What changes within the fitted views says nothing of the others.
        found = found._replace(pose=found.pose.only(set(found.pose.changes) - {"drift", "step", "angles"}))
    pose = STATED if found is None else _without_fixed(found, stated, fixed, findings)
    is_asked = "auto" in (options.detector_offset, options.center)
    if not is_asked and ("offset" in fixed or is_short_sweep(stated)):
        return pose

    others, is_sound = pose.only(set(pose.changes) - {"offset"}), not (found and found.is_gross)
    best = fitted = Offset(None, "the scan is too small to fit, or no pose fits it")
    if found is not None and (is_sound or "offset" in pose.changes):
        best = fitted = Offset(
            pose["offset"], "the scanner's fit", 2 * found.errors["offset"] / stated.detector_spacing
        )
    if not others.changes:  # Other faults would mislead the estimates that use the file's own pixels.
        best = estimate_offset(source(others.applied(stated, view_times(stated))), fitted, is_sound)
    # A fan or a cone is built with its axis before the detector's middle. In a parallel beam it may be anywhere.
    is_placed = recording.is_cone or "detector_offset" in recording.geometry or math.isfinite(stated.source_distance)
    is_assumed = is_sound and not is_placed
    change = significant_offset(best, stated, best is fitted, is_asked, is_assumed, findings)
    name = WORDING["offset"].label
    if change is not None:
        given, error = stated.detector_offset, best.uncertainty / 2 * stated.detector_spacing
        findings.estimates[name] = Estimate(name, "", given, given + change, error, True)
    elif name in findings.estimates:
        findings.estimates[name] = findings.estimates[name]._replace(is_applied=False)
    return others if change is None else others.plus("offset", change)


def _set_by_the_user(options: LoadOptions, is_flat_detector: bool, is_filed_cone: bool) -> set[str]:
    """A tilt, a distance and a range of angles are only ever nominal, so their flags do not fix them.

    ``is_filed_cone`` says that a scanner's file gave the distances, and the angles without their sense.
    """
    if options.places_each_view or not options.mend:
        return {*WORDING, "sense"} - ({"tilt"} if options.axis_tilt == "auto" else set())
    is_set = {
        "offset": options.given("detector_offset", "center"),
        "roll": options.detector_roll is not None or (options.align is False and not is_flat_detector),
        "row offset": options.detector_row_offset is not None,
        "drift": options.align is False,
        **dict.fromkeys(("step", "angles"), options.angles is not None and not given_angles(options.angles).is_range),
        "sense": not (is_flat_detector or (is_filed_cone and options.angles is None)),
    }
    return {name for name, value in is_set.items() if value}


def _without_fixed(found: FoundPose, stated: Geometry, fixed: set[str], findings: Findings) -> Pose:
    pose, contradicted = found.pose, [name for name in found.pose.changes if name in fixed]
    estimates = {name: estimate_of(name, found, stated, False) for name in WORDING if name in found.estimates}
    is_refused = pose.is_reversed and "sense" in fixed
    if found.is_gross and found.misfits[1] > _EXPLAINED * found.misfits[0]:
        pose = STATED
    elif is_refused or pose.only(contradicted).distance(STATED, pixel_units(stated)) > _CONTRADICTED_PIXELS:
        findings.warn(contradiction([estimates[name] for name in contradicted], is_refused))
    pose = STATED if is_refused else pose.only(name for name in pose.changes if name not in fixed)
    if pose.is_reversed:
        findings.note("the opposite sense of rotation fits, so the angles were negated. --no-mend keeps them.")
    for name, estimate in estimates.items():
        findings.estimates[estimate.name] = estimate._replace(is_applied=name in pose.changes)
        if name in pose.changes and name != "offset":
            findings.note(applied_note(name, estimate))
    return pose
