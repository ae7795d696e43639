"""The angles as a whole: whether they are radians, and the turn that lays a slab horizontal."""

import math
from dataclasses import dataclass

import numpy as np

from lti.calibration.acceptance import CLEARLY, Rival, accepted
from lti.calibration.correction import Calibration, Correction, Outcome
from lti.calibration.findings import Finding
from lti.calibration.pose.fit import CoarseFit
from lti.calibration.pose.search import find_pose
from lti.calibration.repeats import steady
from lti.calibration.wording import refusal
from lti.core.geometry import Geometry
from lti.region.faces import find_slab
from lti.region.shadow import Shadow
from lti.region.slab import facing_angle, upright_angle


@dataclass(frozen=True)
class AtAngles(Correction):
    angles_deg: np.ndarray

    def placed(self, geometry: Geometry) -> Geometry:
        return geometry.at_angles(self.angles_deg)


def choose_the_unit(scan: Calibration) -> Outcome:
    """Angles without a unit are degrees, unless they span under two turns in radians or only radians fit."""
    angles = scan.facts.unitless_angles
    if angles is None or not scan.options.mend or scan.options.places_each_view:
        return
    radians, is_narrow = AtAngles(np.rad2deg(angles)), 0 < np.ptp(angles) <= 4.05 * np.pi
    if not is_narrow and np.allclose(angles, angles.round(2), atol=1e-4, rtol=0):
        return
    # Radians over many turns put more alike views side by side. Misread degrees do not, yet some image fits them.
    other = scan.then(radians)
    if not is_narrow and _roughness(other) > 0.95 * _roughness(scan):
        return
    if (degrees := CoarseFit.of(scan.overview)) is None or not (is_narrow or degrees.is_suspect(degrees.misfit)):
        return
    misfit = _centred_misfit(other)
    # A few degrees ask so little of an image that they nearly always fit. Radians fit only if they are right.
    rivals = [Rival(False, degrees.misfit), Rival(True, misfit, [CLEARLY / 3 if is_narrow else CLEARLY])]
    if accepted(rivals) or (is_narrow and not degrees.is_suspect(misfit)):
        yield from (radians, Finding("radians"))
    elif is_narrow and misfit < 3 * degrees.misfit:
        yield Finding("few degrees", np.ptp(angles), is_applied=False)


def turn_the_slab_horizontal(scan: Calibration) -> Outcome:
    if not scan.options.level:
        return
    overview, geometry = scan.once(steady).overview, scan.geometry
    tilt = facing_angle(overview, Shadow.of(overview)) if geometry.is_planar and geometry.axis[2] == 1 else None
    if tilt is None:
        raise refusal("no slab")
    slab = find_slab(overview, tilt)
    turn = (tilt if slab is None else slab.tilt_deg) - upright_angle(geometry)
    yield from (AtAngles(geometry.angles_deg - turn), Finding("turned horizontal", turn))


def _roughness(scan: Calibration) -> float:
    return float(np.abs(np.diff(scan.values, axis=1)).mean())


def _centred_misfit(scan: Calibration) -> float:
    """The least of the misfits as the scan is, and with the axis where its data put it."""
    if (coarse := CoarseFit.of(scan.overview)) is None:
        return math.inf
    if not coarse.is_suspect(coarse.misfit) or (found := find_pose(scan)) is None:
        return coarse.misfit
    return min(coarse.misfit, coarse.closest(pose=found.pose.only(["offset"])).misfit)
