"""The scanner's parameters as a user sees them: what was given, what was found, and what to say of it."""

import math
from typing import NamedTuple

import numpy as np

from lti.calibration.pose import Pose
from lti.calibration.scanner import FoundPose
from lti.core.geometry import Geometry
from lti.core.scan import Estimate

OTHER_SENSE = "the opposite sense of rotation fits better. Negate the angles, with --angles."
_LEAVE_IT = "To have that corrected, leave out its flag and --no-mend, or call lti.calibrate."


class Wording(NamedTuple):
    label: str
    unit: str
    flag: str
    """The one that sets it, or else the one that turns its correction off."""


WORDING = {
    "offset": Wording("detector offset", "", "--detector-offset"),
    "roll": Wording("detector roll", "°", "--detector-roll"),
    "tilt": Wording("axis tilt", "°", "--no-mend"),
    "row offset": Wording("detector row offset", "", "--detector-row-offset"),
    "drift": Wording("drift", " pixels", "--no-align"),
    "step": Wording("range of angles", "°", "--no-mend"),
    "angles": Wording("largest error of uneven angles", "°", "--no-mend"),
    "distance": Wording("source distance", "", "--no-mend"),
}


def estimate_of(name: str, found: FoundPose, geometry: Geometry, is_applied: bool) -> Estimate:
    """``geometry`` is the stated one. The drift is from one end to the other, along the axis where it is larger."""
    change, error = found.estimates[name], found.errors[name]
    given = {
        "offset": geometry.detector_offset,
        "roll": getattr(geometry, "detector_roll_deg", 0.0),
        "tilt": math.degrees(math.asin(geometry.central_rays[0, 2])),
        "row offset": getattr(geometry, "detector_row_offset", 0.0),
        "drift": 0.0,
        "angles": 0.0,
        "step": float(np.ptp(geometry.path[1])),
        "distance": geometry.source_distance,
    }[name]
    value = given + change[0]
    if name == "drift":
        span = np.ptp(Pose({name: change}).drift(np.linspace(-1, 1, 21)), axis=0).max()
        value, error = span / geometry.detector_spacing, 2 * error / geometry.detector_spacing
    elif name == "angles":
        value = np.abs(Pose({name: change}).turns(np.linspace(-1, 1, 41))).max()
    elif name == "step":
        value, error = given + 2 * change[0], 2 * error
    elif name == "distance":
        value, error = given * math.exp(change[0]), given * error
    return Estimate(WORDING[name].label, WORDING[name].unit, float(given), float(value), float(error), is_applied)


def statement(estimate: Estimate) -> str:
    name, unit, given, found, error, _ = estimate
    return f"the data put the {name} at {found:.4g}{unit} (±{error:.2g})" + f", and not {given:.4g}{unit}" * bool(given)


def applied_note(name: str, estimate: Estimate) -> str:
    flag = WORDING[name].flag
    return f"{statement(estimate)}, which was applied. Use {flag} to {'keep the scan' if 'no-' in flag else 'set it'}."


def contradiction(estimates: list[Estimate], is_reversed: bool = False) -> str:
    """For faults that were found and not corrected."""
    if is_reversed:
        return OTHER_SENSE
    causes = ", and ".join(map(statement, estimates))
    if any(estimate.name == WORDING["offset"].label for estimate in estimates):
        return f"the rotation axis is off centre: {causes}. Check --center. {_LEAVE_IT}"
    return f"{causes}. {_LEAVE_IT}"


def is_contradiction(warning: str) -> bool:
    return warning.endswith((OTHER_SENSE, _LEAVE_IT))
