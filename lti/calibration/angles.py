"""What the data say of the angles of a turn about z: their unit, and which way they count."""

import math
from dataclasses import replace

import numpy as np

from lti.calibration.axis import estimate_offset, quick_offset, shifted
from lti.calibration.findings import Findings
from lti.calibration.fit import FIT_FLOOR, CoarseFit
from lti.core.scan import Scan
from lti.problem.source import InMemory, Source

_CLEARLY_BETTER = 0.8
"""Nothing is fitted in turning the other way, so a small gain is significant."""
_BETTER_IN_NOISE = 0.91
"""Noise adds alike to the misfits of both senses, where a real scan's hardening need not."""
_SOUND = 2.0
"""Times the misfit that noise and coarse pixels leave."""


def in_radians(as_degrees: Source, as_radians: Source, span: float, findings: Findings) -> bool:
    """For angles without a unit. They are degrees, unless they span under two turns in radians or only radians fit."""
    angles, is_narrow = as_degrees.geometry.angles_deg, 0 < span <= 4.05 * np.pi
    if not is_narrow and np.allclose(angles, angles.round(2), atol=1e-4, rtol=0):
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


def turns_the_other_way(scan: Scan, coarse: CoarseFit | None = None) -> bool:
    """Whether the opposite sense fits an overview clearly better, each sense with the centre that suits it.

    In a level parallel beam the other sense only mirrors the image, and no data can tell.
    """
    geometry = scan.geometry
    is_mirrored = geometry.is_planar and math.isinf(geometry.source_distance)
    if is_mirrored or geometry.axis[2] < 1 or (coarse := coarse or CoarseFit.of(scan)) is None:
        return False
    ours = _centred_misfit(scan, coarse)
    if ours < _CLEARLY_BETTER * FIT_FLOOR:
        return False
    other = _centred_misfit(
        replace(scan, geometry=geometry.at_angles(-geometry.angles_deg)),
        searches=ours > _SOUND * coarse.expected_misfit,
    )
    share = _BETTER_IN_NOISE if FIT_FLOOR < other < coarse.relative_noise else _CLEARLY_BETTER
    return other < 4 * coarse.expected_misfit and math.hypot(other, FIT_FLOOR / 2) < share * math.hypot(
        ours, FIT_FLOOR / 2
    )


def _centred_misfit(scan: Scan, coarse: CoarseFit | None = None, searches: bool = True) -> float:
    """The least of the misfits as the scan is, and with the axis where its data put it."""
    if (coarse := coarse or CoarseFit.of(scan)) is None:
        return math.inf
    misfit, change = coarse.misfit, quick_offset(InMemory(scan)).value
    if change is None and searches and misfit > _SOUND * coarse.expected_misfit:
        change = estimate_offset(InMemory(scan)).value
    if change is None or abs(change) < 0.1 * coarse.geometry.detector_spacing:
        return misfit
    centred = CoarseFit.of(shifted(scan, change))
    return misfit if centred is None else min(misfit, centred.misfit)
