"""What the data say of the angles of a turn about z: whether they are radians."""

import math

import numpy as np

from lti.calibration.findings import Findings
from lti.calibration.fit import CoarseFit
from lti.calibration.scanner import find_pose
from lti.core.scan import Scan
from lti.problem.source import InMemory, Source

_CLEARLY_BETTER = 0.8
_SHUFFLED = 0.95
"""Radians over many turns put more alike views side by side. Misread degrees do not, yet some image fits them."""
_SOUND = 2.0
"""Times the misfit that noise and coarse pixels leave."""


def in_radians(as_degrees: Source, as_radians: Source, span: float, findings: Findings) -> bool:
    """For angles without a unit. They are degrees, unless they span under two turns in radians or only radians fit."""
    angles, is_narrow = as_degrees.geometry.angles_deg, 0 < span <= 4.05 * np.pi
    if not is_narrow and np.allclose(angles, angles.round(2), atol=1e-4, rtol=0):
        return False
    if not is_narrow and _roughness(as_radians.overview) > _SHUFFLED * _roughness(as_degrees.overview):
        return False
    if (degrees := CoarseFit.of(as_degrees.overview)) is None:
        return False
    misfit = degrees.misfit
    if not is_narrow and misfit < _SOUND * degrees.expected_misfit:
        return False
    other = _centred_misfit(as_radians.overview)
    if not is_narrow:
        return other < 0.5 * misfit
    # A few degrees ask so little of an image that they nearly always fit. Radians fit only if they are right.
    is_right = other < max(_CLEARLY_BETTER * misfit, _SOUND * degrees.expected_misfit)
    if not is_right and other < 3 * misfit:
        findings.warn(f"the angles span only {span:.3g}, and were taken as degrees. Set --angle-unit.")
    return is_right


def _roughness(scan: Scan) -> float:
    return float(scan.sinogram.diff(dim=1).abs().mean())


def _centred_misfit(scan: Scan) -> float:
    """The least of the misfits as the scan is, and with the axis where its data put it."""
    if (coarse := CoarseFit.of(scan)) is None:
        return math.inf
    if coarse.misfit < _SOUND * coarse.expected_misfit or (found := find_pose(InMemory(scan))) is None:
        return coarse.misfit
    return min(coarse.misfit, coarse.closest(pose=found.pose.only(["offset"])).misfit)
