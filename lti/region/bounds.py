"""How far a region must reach: around the object's shadow, or along a slab as far as the rays run in it."""

import math
from dataclasses import replace

import numpy as np

from lti.core.geometry import Geometry
from lti.core.grid import Grid
from lti.core.scan import Scan
from lti.region.region import SLAB_SLACK, Region, outermost_rays
from lti.region.shadow import Shadow
from lti.region.slab import Slab, facing_angle

_FARTHEST_IN_A_PLANE = 4.0
"""Detector widths from the axis. A slab's box ends there, if it grows along one of its axes."""
_FARTHEST_ALL_ROUND = 1.5
"""The same if it grows along both, which costs far more voxels."""
_HORIZONTAL_WITHIN_DEG = 0.1
"""A slab that is tilted by less is not turned, which spares an interpolation."""
_UNKNOWN_THICKNESS = 0.45
"""Of the detector's width: what a slab is allowed until its faces are found."""


def around_shadow(region: Region, shadow: Shadow, radius: float) -> Region:
    """The image, and the part of a cylinder about the axis that the rays in the object's shadow cross."""
    geometry, pixel, halves = shadow.geometry, region.pixel_size, region.sides / 2
    radius = min(radius, 0.6 * geometry.source_distance) / pixel  # The box's corners must stay clear of the source.
    lows, highs = np.full(3, -radius), np.full(3, radius)
    axial = int(np.abs(region.directions @ geometry.axis).argmax())
    heights = region.in_voxels(shadow.points[shadow.is_dark])[:, axial]
    sines = np.abs(shadow.directions[shadow.is_dark] @ geometry.axis).clip(0, 0.9)
    reach = np.sqrt((radius**2 - (shadow.distances[shadow.is_dark] / pixel) ** 2).clip(0)) * np.tan(np.arcsin(sines))
    reach += geometry.row_pitch / pixel
    lows[axial], highs[axial] = (heights - reach).min(initial=0), (heights + reach).max(initial=0)
    if region.turn_deg:
        # A turned box leaves out the image's corners, unless the shadows at the ends of the arc allow matter there.
        cos, sin = abs(math.cos(math.radians(region.turn_deg))), abs(math.sin(math.radians(region.turn_deg)))
        deepest = shadow.radius / pixel / math.sin(math.radians(max(geometry.wedge.measured_deg, 1)) / 2)
        wanted = np.maximum(halves[1:].max(), (deepest, shadow.radius / pixel) if region.mask is None else np.inf)
        halves[1:] = np.minimum(np.array([[cos, sin], [sin, cos]]) @ halves[1:], wanted)
    for axis in range(3):
        region = region.spanning(axis, min(lows[axis], -halves[axis]), max(highs[axis], halves[axis]))
    return region


def around_slab(region: Region, geometry: Geometry, slab: Slab) -> Region:
    """The least box that lies level with ``slab`` and holds every ray's way through it."""
    region = region.facing(np.array(slab.normal), geometry.axis, _HORIZONTAL_WITHIN_DEG)
    pixel, (*rows, _, columns) = region.pixel_size, geometry.shape
    edges = geometry.window(*(range(-1, count + 1) for count in (*(rows or [1]), columns)))
    places = _crossings(region, slab, *outermost_rays(edges, range(sum(rows) + 2))).reshape(-1, 3)
    widths = _FARTHEST_IN_A_PLANE if geometry.is_planar else _FARTHEST_ALL_ROUND
    farthest = max(widths * max(*rows, 0, columns) * geometry.axis_spacing / pixel, region.sides[::2].max() / 2)
    for axis, (low, high) in enumerate(zip(places.min(0), places.max(0), strict=True)):
        region = region.spanning(axis, max(low, -farthest), min(high, farthest))
    return replace(region, slab=slab, loses_rays=bool(np.abs(places).max() > farthest))


def generous_region(scan: Scan, slab: Slab | None = None, radius: float | None = None) -> Region:
    """One that holds the object wherever the axis turns out to be: all that the detector sweeps, or a thick slab."""
    geometry, shadow = scan.geometry, Shadow.of(scan)
    width = geometry.detector_count * geometry.axis_spacing
    region = Region.of(geometry, Grid((2, 2, 2), geometry.axis_spacing))
    if slab is None and radius is None and (tilt := facing_angle(scan, shadow)) is not None:
        slab = Slab.facing(geometry, tilt, _UNKNOWN_THICKNESS * width)
    if slab is not None:
        slab = replace(slab, margin=slab.margin + 0.1 * slab.thickness + 0.025 * width)
        return around_slab(region, geometry, slab)
    radius = radius or max(1.15 * shadow.radius, 1.1 * shadow.distances.max())
    return around_shadow(region.upright(geometry, False), shadow, radius)


def rays_inside(region: Region, geometry: Geometry) -> np.ndarray:
    """[row or 1, view, column]: whether a ray enters and leaves the region's slab within its box."""
    assert region.slab is not None
    places = (_crossings(region, region.slab, *geometry.rays(view)) for view in range(geometry.shape[-2]))
    low, high = region.limits.T + np.array([[-1e-6], [1e-6]])
    return np.stack([((view >= low) & (view <= high)).all((0, -1)) for view in places], 1)


def _crossings(region: Region, slab: Slab, points: np.ndarray, directions: np.ndarray) -> np.ndarray:
    """[2, ..., 3]: where rays cross the two faces of a slab, in voxels along the region's axes."""
    rises, reach = directions @ slab.normal, slab.reach - SLAB_SLACK * region.pixel_size
    rises = np.where(np.abs(rises) > 1e-9, rises, 1e-9)
    lengths = [(slab.depth + side * reach - points @ slab.normal) / rises for side in (-1, 1)]
    return region.in_voxels(points + np.stack(lengths)[..., None] * directions)
