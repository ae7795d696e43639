"""Which of the fit's estimates are applied. One that the user has fixed is only reported."""

import math
from collections.abc import Generator
from dataclasses import dataclass
from typing import Any

import numpy as np

from lti.calibration.acceptance import CLEARLY, LARGE, STANDARD_ERRORS, Rival, accepted
from lti.calibration.correction import Calibration, Correction, Outcome
from lti.calibration.findings import Finding
from lti.calibration.pose.axis import best_offset, round_outline
from lti.calibration.pose.derivatives import pixel_units
from lti.calibration.pose.moments import Offset
from lti.calibration.pose.parameters import (
    SIZES,
    STATED,
    Pose,
    is_short_sweep,
    seen_share_of_an_offset,
    sure_bins,
    view_times,
)
from lti.calibration.pose.resampling import Resampler
from lti.calibration.pose.search import FoundPose, find_pose
from lti.calibration.readings.slab import SlabValues
from lti.calibration.repeats import steady
from lti.calibration.wording import refusal
from lti.core.geometry import Geometry
from lti.core.transforms import Transforms
from lti.io.angles import given_angles

CONTRADICTED_PIXELS = 0.75
"""A value that is off by less gets no warning."""
_IN_TIME = ("drift", "step", "angles")
"""The parameters that change from view to view."""


@dataclass(frozen=True)
class Posed(Correction):
    pose: Pose
    trusted: FoundPose | None
    """The fit, if it explains the scan, for the steps that follow."""

    def placed(self, geometry: Geometry) -> Geometry:
        """The view nearest 0° keeps its angle, so that the image is not turned."""
        times = view_times(geometry)
        posed, turn = self.pose.applied(geometry, times), self.pose.turns(times)[np.abs(geometry.angles_deg).argmin()]
        return posed.at_angles(posed.angles_deg - turn * (-1) ** self.pose.is_reversed) if turn else posed


def seeks_a_pose(scan: Calibration) -> bool:
    """Alignment has placed a tilt series, whose views are too noisy for more."""
    options = scan.options
    is_placed = any(getattr(each, "is_centred", False) for each in scan.corrections)
    is_placed |= scan.has(SlabValues) and scan.recording.is_tilt_series
    return (options.mend and not is_placed) or "auto" in (options.detector_offset, options.center, options.axis_tilt)


def correct_the_pose(scan: Calibration) -> Outcome:
    if not seeks_a_pose(scan):
        return
    found, options, stated, fixed = _found(scan.once(steady)), scan.options, scan.once(steady).geometry, _fixed(scan)
    trusted = found if found and found.explains else None
    if options.axis_tilt == "auto" and not (trusted and trusted.errors.get("tilt", 90) < 1):
        raise refusal("no tilt")
    pose = STATED
    if found is not None:
        # What changes within the fitted views of a time series says nothing of the others.
        pose = found.pose.without(_IN_TIME if options.time_steps else ())
        if not trusted:  # A pose that leaves a large misfit may only mimic its true cause.
            pose = accepted([Rival(STATED, found.misfits[0]), Rival(pose, found.misfits[1], [CLEARLY])])
        pose = yield from _without_fixed(pose, found, stated, fixed)
    is_asked = "auto" in (options.detector_offset, options.center)
    if is_asked or not ("offset" in fixed or is_short_sweep(stated)):
        pose = yield from _with_the_best_offset(scan, pose, found, is_asked)
    yield Posed(pose, trusted if options.mend else None)
    shifts, roll = pose.motion(scan.geometry, view_times(scan.geometry))
    if roll or shifts.any():
        yield Resampler(Transforms.undoing(shifts * (1, scan.row_count > 1), roll), scan.facts.frames.shape)


def _found(source: Calibration) -> FoundPose | None:
    """What moves within a steady container is no fault of the scanner."""
    found = find_pose(source)
    if found and found.pose.changes and (outline := source.once(round_outline)) and outline.refutes(found.pose):
        return found._replace(pose=found.pose.without({"offset", *_IN_TIME}), explains=False)
    return found


def _fixed(scan: Calibration) -> set[str]:
    """A tilt, a distance and a range of angles are only ever nominal, so to give them does not fix them."""
    options, is_3d = scan.options, scan.geometry.couples_rows
    if options.places_each_view or not options.mend:
        return {*SIZES, "sense"} - ({"tilt"} if options.axis_tilt == "auto" else set())
    has_angle_list = options.angles is not None and not given_angles(options.angles).is_range
    is_set = {
        "offset": options.given("detector_offset", "center"),
        "roll": options.detector_roll is not None or (options.align is False and not is_3d),
        "row offset": options.detector_row_offset is not None,
        "drift": options.align is False,
        "step": has_angle_list,
        "angles": has_angle_list,
        # A scanner's file gives the distances, and the angles without their sense.
        "sense": not (is_3d or (scan.recording.is_cone and options.angles is None)),
    }
    return {name for name, value in is_set.items() if value}


def _without_fixed(pose: Pose, found: FoundPose, stated: Geometry, fixed: set[str]) -> Generator[Finding, None, Pose]:
    if pose.is_reversed:
        yield Finding("sense", is_applied="sense" not in fixed, is_contradicted="sense" in fixed)
        pose = STATED if "sense" in fixed else pose
    for name in (name for name in SIZES if name in found.estimates):
        is_far = pose.only([name]).distance(STATED, pixel_units(stated)) > CONTRADICTED_PIXELS
        given, value, error = _as_the_user_sees_it(name, found, stated)
        is_applied = name in pose.changes and name not in fixed and name != "offset"
        yield Finding(name, value, error, is_applied, given=given, is_contradicted=is_far and name in fixed)
    return pose.without(fixed)


def _surest_offset(source: Calibration, pose: Pose, found: FoundPose | None) -> Offset:
    best, is_sound, others = Offset(None, "no fit"), not found or found.explains, pose.without(["offset"])
    if found is not None and (is_sound or "offset" in pose.changes):
        best = Offset(pose["offset"], "fit", 2 * found.errors["offset"] / source.geometry.detector_spacing)
    if others.changes:  # Other faults would mislead the estimates that use the file's own pixels.
        return best
    return best_offset(source.then(Posed(others, None)) if others.is_reversed else source, best, is_sound)


def _despite_motion(scan: Calibration, best: Offset) -> Offset:
    """Motion passes for an offset, and half a turn away for the opposite one."""
    earlier, geometry = steady(scan, 180), scan.once(steady).geometry
    if not best.value or np.cos(np.deg2rad(earlier.geometry.angles_deg[0] - geometry.angles_deg[0])) > 0:
        return best
    found = _found(earlier)
    other = _surest_offset(earlier, found.pose.without(_IN_TIME) if found else STATED, found)
    if other.value is None:
        return best
    spread = abs(best.value - other.value) / 2 / geometry.detector_spacing
    return Offset((best.value + other.value) / 2, best.origin, math.hypot(best.uncertainty, spread))


def _with_the_best_offset(
    scan: Calibration, pose: Pose, found: FoundPose | None, is_asked: bool
) -> Generator[Finding, None, Pose]:
    geometry, is_sound, others = scan.once(steady).geometry, not found or found.explains, pose.without(["offset"])
    count, spacing, stated = geometry.detector_count, geometry.detector_spacing, geometry.detector_offset
    best = _despite_motion(scan, _surest_offset(scan.once(steady), pose, found))
    change, origin, uncertainty = best
    is_sure = uncertainty <= sure_bins(geometry)
    # On short arcs of real scans, the other estimates erred by up to 2.5 times their uncertainty. Sharpness has a bias
    # of its own, and someone has already measured an offset that is not zero.
    proofs = {"fit": STANDARD_ERRORS / 2, "sharpness": 5.0 if stated else 2.5}
    proof = proofs.get(origin, 2.0 if is_sure else 2.5)
    harmless = np.clip(count / 2000, 0.12, 0.25)
    is_significant = abs(change or 0) / spacing > max(harmless, proof * uncertainty)
    details: dict[str, Any] = {"origin": origin, "bins": uncertainty, "given": stated}
    if is_significant and uncertainty > max(1, 0.015 * count):
        yield Finding("rough axis", uncertainty)
    if change is not None and (
        (is_significant and uncertainty < LARGE * count) or (is_asked and (is_sure or is_significant))
    ):
        centre = (count - 1) / 2 - (stated + change) / spacing
        yield Finding("offset", stated + change, uncertainty / 2 * spacing, centre=centre, **details)
        return others.plus("offset", change)
    if is_asked and not is_sure:
        raise refusal("no axis", change, **details)
    if not (is_sure or is_significant):
        # A fan or a cone is built with its axis before the detector's middle. In a parallel beam it may be anywhere.
        recording, is_parallel = scan.recording, math.isinf(geometry.source_distance)
        is_assumed = is_sound and is_parallel and not (recording.is_cone or "detector_offset" in recording.geometry)
        likely = abs(change or (found.estimates["offset"][0] if found else 0)) / spacing + uncertainty / 2
        shown = min(likely, 1.5 * LARGE * count) * seen_share_of_an_offset(geometry)
        matters = change is not None and shown > 0.5  # An edge may be off by half a bin.
        yield Finding("assumed axis" if is_assumed and matters else "open axis", change, is_applied=False, **details)
    return others


def _as_the_user_sees_it(name: str, found: FoundPose, stated: Geometry) -> tuple[float, float, float]:
    """The given value, the found one and its standard error. A drift is from end to end, along its larger axis."""
    change, error, times = Pose({name: found.estimates[name]}), found.errors[name], np.linspace(-1, 1, 41)
    if name == "drift":
        return (
            0.0,
            np.ptp(change.drift(times), axis=0).max() / stated.detector_spacing,
            2 * error / stated.detector_spacing,
        )
    if name == "angles":
        return 0.0, np.abs(change.turns(times)).max(), error
    if name == "step":
        return np.ptp(stated.path[1]), np.ptp(stated.path[1]) + 2 * change[name], 2 * error
    if name == "distance":
        return stated.source_distance, stated.source_distance * math.exp(change[name]), stated.source_distance * error
    given = {
        "offset": stated.detector_offset,
        "roll": getattr(stated, "detector_roll_deg", 0.0),
        "tilt": math.degrees(math.asin(stated.central_rays[0, 2])),
        "row offset": getattr(stated, "detector_row_offset", 0.0),
    }[name]
    return given, given + change[name], error
