"""Thick slices: when a scan gets them by default, and its region in the space where they are cubes."""

import math
from dataclasses import replace
from itertools import product

import numpy as np

from lti.core.geometry import Geometry
from lti.core.geometry3d import as_3d
from lti.core.grid import Grid
from lti.region.region import Region

_LONGEST_SWEEP_DEG = 55
"""A longer sweep resolves about two pixels of depth, and keeps cubes."""
_MOST_STRETCH = 16
"""A slice's thickness in pixels. Even the shortest sweep keeps several slices."""
_BLUR_PIXELS = 2
"""A slice is as thick as the depth over which the outermost views move a point by this much."""


def grid_of_a_sweep(geometry: Geometry) -> Grid | None:
    """For a short sweep above a level detector: from that detector to as far above the origin, in thick slices."""
    slopes = np.hypot(*geometry.central_rays[:, :2].T) / np.abs(geometry.central_rays[:, 2]).clip(1e-9)
    if not 0 < slopes.max() < math.tan(math.radians(_LONGEST_SWEEP_DEG / 2)):
        return None
    (slices, *sides), pixel = geometry.default_grid().shape, geometry.axis_spacing
    stretch = min(round(_BLUR_PIXELS / slopes.max()), _MOST_STRETCH)
    above_detector = np.abs(as_3d(geometry).frames[1][:, 2]).min() / pixel
    depth = min(slices, 2 * above_detector) if above_detector > 2 * stretch else slices
    return Grid((max(1, round(depth / stretch)), *sides), pixel, stretch * pixel)


def with_cubes(grid: Grid) -> Grid:
    """The same field in cubic voxels."""
    return Grid((max(1, round(grid.shape[0] * grid.stretch)), *grid.shape[1:]), grid.pixel_size)


def squashed_region(region: Region, grid: Grid) -> Region:
    """``region`` is one of ``with_cubes(grid)``. The result holds it, for the geometry that is squashed to ``grid``."""
    scales, slab = np.array([1, 1, grid.stretch]), region.slab
    points = np.array(list(product(*region.limits))) @ region.directions * region.pixel_size / scales
    if slab is not None:
        size = float(np.linalg.norm(slab.normal * scales))
        lengths = {name: getattr(slab, name) / size for name in ("thickness", "depth", "margin")}
        slab = replace(slab, normal=tuple(scales * slab.normal / size), **lengths)
    # A turn that mixes the thick axis with another would shear the box.
    thick = replace(region, shape=grid.shape, turn_deg=0.0 if region.axes[0] else region.turn_deg, slab=slab)
    for axis, places in enumerate(thick.in_voxels(points).T):
        thick = thick.spanning(axis, places.min(), places.max())
    return thick
