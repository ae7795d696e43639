"""Which region is solved: the image, a wider box around it, or the slab of a flat sample."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from lti.calibration.pose.fit import FIT_FLOOR, CoarseFit
from lti.core.errors import InputError, positive_number
from lti.core.scan import Scan
from lti.pipeline.messages import Messages
from lti.region.bounds import around_shadow, around_slab, generous_region
from lti.region.faces import find_slab
from lti.region.region import ARRAY_AXES, Region
from lti.region.shadow import Shadow
from lti.region.slab import Slab, facing_angle, upright_angle

_CLEARLY_WORSE, _FAR_WORSE = 1.25, 1.7
"""A region is too small for the object if it leaves this many times the misfit of a wider one, and a user's is
blamed from the second."""
_AS_THICK_AS_THE_IMAGE = 0.15
"""A thin image is taken for the slab where their faces agree within this share of the thickness."""
_THINNER_THAN_FOUND, _TILTED_DEG = 0.85, 2.0


def parse_thickness(given: Any) -> float | str | None:
    if given is None or (isinstance(given, str) and given == "auto"):
        return given
    try:
        pixels = positive_number("--thickness", float(given))
    except (TypeError, ValueError):
        pixels = 0.0
    if pixels < 2:
        raise InputError(f"--thickness takes auto or a number of pixels from 2 up, not {given!r}")
    return pixels


def parse_region(given: Any, slices: range, shape: tuple[int, ...]) -> tuple[range, ...]:
    """The wanted slices, rows and columns. ``given`` counts within ``slices``, and may leave them out."""
    held = (slices, *map(range, shape[-2:]))
    parts = given.split(",") if isinstance(given, str) else given
    try:
        pairs = [
            (p.start, p.stop) if isinstance(p, slice) else p.split(":") if isinstance(p, str) else p for p in parts
        ]
        ends = [[None if end in ("", None) else int(str(end)) for end in (first, stop)] for first, stop in pairs]
    except (TypeError, ValueError):
        ends = []
    if len(ends) not in (2, 3):
        raise InputError(f"--region takes S0:S1,R0:R1,C0:C1, such as 0:96,200:296,200:296, not {given!r}")
    if len(ends) == 2:
        ends.insert(0, [None, None])
    wanted = tuple(part[first:stop] for part, (first, stop) in zip(held, ends, strict=True))
    if not all(wanted) or any(abs(end or 0) > len(part) for part, pair in zip(held, ends, strict=True) for end in pair):
        sides = "x".join(str(len(part)) for part in held)
        raise InputError(f"--region {given} is empty or reaches outside the image, which is {sides}")
    return wanted


def solved_region(overview: Scan, image: Region, slab: Slab | None, messages: Messages) -> Region:
    """Matter outside ``image`` would pile up on its faces, so it is solved for too, where it explains the data."""
    if slab is not None:
        return around_slab(image, overview.geometry, slab)
    shadow = Shadow.of(overview)
    narrow = around_shadow(image, shadow, min(shadow.radius, image.sides[1:].min() * image.pixel_size / 2))
    wide = around_shadow(image, shadow, 1.03 * shadow.radius)
    is_wider = image.mask is None and wide.box[1:] != narrow.box[1:] and _is_too_small(overview, narrow, wide)
    if is_wider:
        shape = "x".join(map(str, wide.grid.shape))
        messages.note(f"the object is wider than the image, so {shape} pixels were solved for, and then cropped.")
    return wide if is_wider else narrow


def chosen_slab(overview: Scan, image: Region, thickness: float | str | None, messages: Messages) -> Slab | None:
    """``thickness`` is in pixels. "auto" insists on a slab, and None looks whether there is one."""
    geometry, pixel, shadow = overview.geometry, image.pixel_size, Shadow.of(overview)
    tilt = facing_angle(overview, shadow)
    if image.mask is not None or (tilt is None and thickness is None):
        return None
    tilt = upright_angle(geometry) if tilt is None else tilt
    found = find_slab(overview, tilt)
    if isinstance(thickness, float):
        slab, why = replace(found or Slab.facing(geometry, tilt, 0), thickness=thickness * pixel, margin=0), "as given"
        # A depth that is about 0 is 0: the user's thickness leaves no room for an error in it.
        if abs(slab.depth) < max(pixel, 0.05 * slab.thickness, abs(slab.thickness - (found or slab).thickness) / 2):
            slab = replace(slab, depth=0.0)
        is_thinner = found and slab.thickness < _THINNER_THAN_FOUND * found.thickness
        # Noise and faults of the scanner smear the depths too, and a thicker slab explains neither.
        regions = (generous_region(overview, each) for each in (slab, found))
        if found and is_thinner and _is_too_small(overview, next(regions), next(regions), _FAR_WORSE):
            messages.warn(
                f"the data show structure over {found.thickness / pixel:.0f} pixels of depth, and --thickness "
                f"{thickness:g} cuts it off. What lies outside piles up on the faces."
            )
    elif (own := _image_as_slab(overview, image, found)) or found:
        slab, why = own or found, "as the image is" if own else "from the depths that show structure"  # type: ignore[assignment]
    elif thickness == "auto":
        raise InputError("the data show no faces of a sheet: give --thickness a number of pixels, or leave it out")
    else:
        messages.note("the object fills every view, but shows no faces. If it is flat, give --thickness.")
        return None
    margin = f", with {slab.margin / pixel:.0f} more at each face" * (slab.margin > pixel)
    messages.note(
        f"a flat sample fills every view: thickness {slab.thickness / pixel:.1f} pixels ({why}){margin}, its middle at "
        f"depth {slab.depth / pixel:z.1f}, tilted by {slab.tilt_deg:z.1f}°."
    )
    if geometry.is_planar and geometry.axis[2] == 1 and abs(slab.tilt_deg - upright_angle(geometry)) > _TILTED_DEG:
        messages.note("the sample is tilted in the image. Use --level to turn it level.")
    if not isinstance(thickness, float):
        messages.note("a plain skin cannot be seen, so the sample's values are only relative. Give --thickness.")
    return slab


def _image_as_slab(overview: Scan, image: Region, found: Slab | None) -> Slab | None:
    """An image that is thinnest along the slab's normal means the slab, unless it is a cut-out of a thicker one."""
    level = Slab.facing(overview.geometry, upright_angle(overview.geometry), 0)
    along = np.cross(level.normal, overview.geometry.axis) if overview.geometry.is_planar else np.array([1, 0, 0])
    depth, width = (image.shape[np.abs(ARRAY_AXES @ way).argmax()] * image.pixel_size for way in (level.normal, along))
    if depth >= width:
        return None
    if found is not None:
        stray = abs(found.depth) + width / 2 * abs(math.radians((found.tilt_deg - level.tilt_deg + 90) % 180 - 90))
        spare = _AS_THICK_AS_THE_IMAGE * found.thickness / 2
        if not found.thickness / 2 + stray - spare / 2 <= depth / 2 <= found.reach + spare:
            return None
    return replace(level, thickness=depth)


def _is_too_small(overview: Scan, region: Region, wider: Region, ratio: float = _CLEARLY_WORSE) -> bool:
    small, large = (CoarseFit.of(overview, each) for each in (region, wider))
    return bool(small and large and small.misfit > ratio * math.hypot(large.misfit, FIT_FLOOR / 2))
