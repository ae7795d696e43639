"""Where the rotation axis falls on the detector: quick estimates on the horizontal rows, and the surest of all.

Opposite rays place it to about 0.05 bins on a full turn. The centres of mass need an object inside the field, and give
about 0.3 bins of 640 at 180°, and 1.5 at 60°. The sharpest image gives 1% to 2% of the detector.
"""

import math
from dataclasses import replace

from lti.calibration.correction import Calibration
from lti.calibration.pose.fit import CoarseFit
from lti.calibration.pose.moments import LOST_MASS_BINS, Offset, offset_from_moments
from lti.calibration.pose.opposite import offset_from_opposite_rays
from lti.calibration.pose.outline import Outline
from lti.calibration.pose.parameters import STATED, is_narrow
from lti.core.equivalence import level_rows
from lti.core.scan import Scan
from lti.problem.levels import as_slice, spread_over, typical_weight, weighted_rays
from lti.problem.source import Source, views_in_use
from lti.region.shadow import Shadow

_RESOLUTIONS = (28, 56, 112)
"""Bins of each coarse copy."""


def best_offset(source: Calibration, fitted: Offset, is_sound: bool) -> Offset:
    """What the detector offset lacks. The sharpest image is sought only where the other estimates are unsure."""
    quick = source.once(quick_offset)
    best = min(quick, fitted, key=lambda offset: offset.uncertainty)
    if is_sound and best.uncertainty > max(0.5, source.geometry.detector_count / 200):
        best = min(_sharpest_offset(source), best, key=lambda offset: offset.uncertainty)
    confirms_the_stated = best is fitted and not fitted.value and not is_narrow(source.geometry)
    if quick.value is None or best.value is None or confirms_the_stated:
        return best
    # On a narrow arc hardening can pass for an offset. Only the quick estimates' errors allow for that.
    gap = abs(quick.value - best.value) / source.geometry.detector_spacing
    return quick if gap > 1.5 * math.hypot(quick.uncertainty, best.uncertainty) else best


def quick_offset(source: Source) -> Offset:
    """From the centres of mass or from opposite views, whichever is surer, unless a container's outline refutes it."""
    if (plane := horizontal_profile(source)) is None:
        return Offset(None, "no plane")
    best = offset_from_moments(plane.sinogram.numpy(), plane.geometry)
    best = best._replace(uncertainty=math.hypot(best.uncertainty, LOST_MASS_BINS * source.geometry.couples_rows))
    if best.uncertainty >= 0.05:
        best = min(best, offset_from_opposite_rays(plane.sinogram.numpy(), plane.geometry), key=lambda o: o.uncertainty)
    if best.value is None:
        return best
    change, outline = best.value - plane.geometry.detector_offset, Outline.of(plane)
    if outline and outline.refutes(STATED.plus("offset", change)):
        return outline.offset
    return best._replace(value=change)


def round_outline(source: Source) -> Outline | None:
    plane = horizontal_profile(source)
    return None if plane is None else Outline.of(plane)


def horizontal_profile(source: Source) -> Scan | None:
    """The mean of the rows that lie across the axis, ``[view, bin]``, with the views in use along their path."""
    if (plane := level_rows(source.geometry, source.row_count)) is None:
        return None
    scan = source.sample if len(plane.rows) == source.row_count else source.read(spread_over(plane.rows))
    values, views = weighted_rays(scan, typical_weight(scan))[0].detach().cpu().mean(0), views_in_use(source.sample)
    return Scan(values.double(), plane.geometry).views(views[source.geometry.views(views).path[0]])


def shifted(scan: Scan, offset: float | None) -> Scan:
    return replace(scan, geometry=scan.geometry.shifted(offset)) if offset else scan


def _sharpest_offset(source: Source) -> Offset:
    """On a narrow arc some image fits at any offset, but a wrong one bends small features into arcs."""
    found, change, scan = Offset(None, "no sharpest"), 0.0, source.overview
    if (plane := level_rows(scan.geometry, len(scan.sinogram))) is not None:
        scan = replace(scan.rows(as_slice(plane.rows)), geometry=plane.geometry)
    # Matter far outside the field raises each view's background, and a far offset would pass for that.
    has_backgrounds = Shadow.of(scan).leaves_field
    if has_backgrounds and is_narrow(scan.geometry):
        return found
    for bins in _RESOLUTIONS[: 1 if plane is None else None]:
        coarse = CoarseFit.of(shifted(scan, change), None, bins, has_backgrounds)
        if coarse is not None and (estimate := coarse.offset()) is not None:
            change += estimate.value
            found = Offset(change, "sharpness", estimate.uncertainty / source.geometry.detector_spacing)
        if found.uncertainty < 1 or scan.geometry.detector_count < 1.3 * bins:
            break
    return found
