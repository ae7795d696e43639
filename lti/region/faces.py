"""A slab's faces and tilt, from the depths at which it has structure. A uniform layer shows no depth."""

import math
from dataclasses import replace

import numpy as np
import torch
from torch.nn.functional import avg_pool2d

from lti.core.grid import Grid
from lti.core.scan import Constraints, Scan
from lti.operators.backprojection import coverage
from lti.operators.radon import Radon
from lti.problem.binning import bin_detector, bin_window
from lti.problem.levels import is_signed
from lti.problem.noise import noise_level
from lti.problem.pedestal import start_of
from lti.problem.problem import Problem
from lti.region.bounds import around_slab, rays_inside
from lti.region.depth import DepthProfile, depth_profiles
from lti.region.growth import path_growth
from lti.region.region import Region
from lti.region.slab import Slab

_LEAST_SEARCH_BINS = 24
"""Fewer show no faces. Rays from all round are searched on so many, as they need a whole volume."""
_SEARCH_BINS = 80
"""Of the search where the rays lie in one plane."""
_FINE_BINS = 192
"""Of the last estimate, within the faces that the search found."""
_ROWS_OF_A_SWEEP = 16
"""A profile needs few rows where the rays lie in one plane."""
_SIDE_ALL_ROUND = 40
"""Otherwise it needs a small square of the detector."""
_VIEWS_ALL_ROUND = 36
"""About as many as that square has pixels a side."""
_SEARCH_DEPTH = 1.1
"""Of the detector's width."""
_TILT_ERROR_DEG = 100.0
"""This over the signal-to-noise ratio of the path's growth is about the error of its tilt, on real materials."""
_LEAST_TILT_ERROR_DEG = 1.0
"""A slab's own unevenness leaves so much without any noise."""
_LEAST_FINE_CONTRAST = 3.5
"""Fine pixels hold more noise, so their faces replace the coarse ones only if they are clear."""
_HEAVY_NOISE = (0.55, 0.8)
"""Of the variance of coarse views. At 0.8, particles showed over as little as 40% of their depths."""
_MARGIN_IN_NOISE = 0.4
"""Of the thickness."""
_LEAST_UNCERTAIN_DEPTH = 0.34
"""Of the detector's width. A few particles may show under half of their slab's depths."""
_VOID_STEPS = 15
"""Of the solver, for an image that only has to show the voids."""
_ROOM_FOR_RINGING = 1.5
"""In so rough an image the voids of simulated slabs read about a third too low."""
_TILT_ROUNDS = 4
"""The most times that the faces and the tilt are found in turn."""
_HORIZONTAL_WITHIN_BINS = 1.5
"""A tilt that lifts the detector's end by less is not told from none."""


def find_slab(scan: Scan, tilt_deg: float, most_bins: int = _FINE_BINS) -> Slab | None:
    """The slab that a scan shows, or None if its structure does not end at any depth.

    The tilt starts at ``tilt_deg``, and comes from the growth of the path and the faces' depths on both sides.
    """
    geometry, weights = scan.geometry, None if scan.weights is None else scan.weights.numpy()
    growth = path_growth(scan.sinogram.numpy(), geometry.sweep_deg, weights)
    guess, error_of_guess = tilt_deg, math.inf
    if growth is not None:
        guess, error_of_guess = (
            growth.tilt_deg,
            math.hypot(_TILT_ERROR_DEG / growth.secant_fit_snr, _LEAST_TILT_ERROR_DEG),
        )
    width = geometry.detector_count * geometry.axis_spacing
    coarse = _part(scan, min(most_bins, _SEARCH_BINS if geometry.is_planar else _LEAST_SEARCH_BINS))
    pixel, search, tilt, found = coarse.geometry.axis_spacing, (_SEARCH_DEPTH * width, 0.0), guess, None
    for _ in range(_TILT_ROUNDS):
        halves = _profiles(coarse, Slab.facing(geometry, tilt, *search), in_halves=geometry.is_planar)
        change, error = _slope(halves[0], halves[-1], width / pixel)
        before, tilt = tilt, tilt + change + (guess - tilt - change) * error**2 / (error**2 + error_of_guess**2)
        found = halves[0]._replace(variance=halves[0].variance + halves[-1].variance).faces() or found
        if found is None:  # Noise may hide on fine bins what coarse ones show.
            bins = coarse.geometry.detector_count // 2
            return find_slab(scan, tilt_deg, bins) if bins >= _LEAST_SEARCH_BINS else None
        depth = 1.3 * (found.high - found.low) + 2 * found.margin + 7
        search = min(depth * pixel, 1.5 * width), (found.low + found.high) / 2 * pixel
        if abs(tilt - before) < 0.6:
            break
    if abs(tilt - 90 * round(tilt / 90)) < 2 * (error**-2 + error_of_guess**-2) ** -0.5:
        tilt = 90.0 * round(tilt / 90)  # A false tilt cuts into the sample, and a missed one only thickens the slab.
    # A square of the detector must be wider than the slab is deep.
    fine = _part(scan, most_bins if geometry.is_planar else min(most_bins, round(_SIDE_ALL_ROUND * width / search[0])))
    if most_bins > _SEARCH_BINS:
        faces = _profiles(fine, Slab.facing(geometry, _levelled(tilt, scan), *search))[0].faces()
        if faces and faces.contrast > _LEAST_FINE_CONTRAST:
            found, pixel = faces, fine.geometry.axis_spacing
    assert found is not None
    # In heavy noise only the strongest layers show, and the path's growth tells the tilt better than they do.
    noise_share = noise_level(coarse.sinogram.numpy()) ** 2 / max(float(coarse.sinogram.var((0, 2)).median()), 1e-30)
    faint = float(np.interp(noise_share, _HEAVY_NOISE, (0, 1)))
    tilt += faint * (guess - tilt) if growth else 0
    low, high, margin, skin = (pixel * length for length in found[:4])
    slab = Slab.facing(geometry, _levelled(tilt, scan), high - low, (low + high) / 2)
    unseen = (_LEAST_UNCERTAIN_DEPTH * width - slab.thickness) / 2
    skin = skin and min(max(skin, unseen), _room_for_a_skin(fine, slab))
    return replace(slab, margin=max(margin, skin, faint * max(_MARGIN_IN_NOISE * slab.thickness, unseen)))


def _room_for_a_skin(scan: Scan, slab: Slab) -> float:
    """At each face. A thicker slab is less dense throughout, and its voids cannot be less dense than nothing."""
    scan, region = _in_slab(scan, slab)
    problem = Problem.of(replace(scan, constraints=Constraints(region.support(), linked=True)), region.grid)
    image = avg_pool2d(problem.data_steps(start_of(problem), _VOID_STEPS), 2, 1)
    depths = np.abs(region.distances_along(slab.normal) * region.pixel_size - slab.depth)
    is_inner = (coverage(problem.geometry, problem.radon.grid, image) > 0.9) & torch.from_numpy(
        depths < 0.4 * slab.thickness
    )
    values = image[is_inner[..., 1:, 1:].expand_as(image)]
    if is_signed(scan) or not len(values):
        return math.inf
    least = values.quantile(0.005)
    return _ROOM_FOR_RINGING * slab.thickness / 2 * float(least / (values.mean() - least).clamp_min(1e-9))


def _levelled(tilt_deg: float, scan: Scan) -> float:
    upright = 90.0 * round(tilt_deg / 90)
    lift = abs(math.radians(tilt_deg - upright)) * scan.geometry.detector_count / 2
    return upright if lift < _HORIZONTAL_WITHIN_BINS else tilt_deg


def _slope(left: DepthProfile, right: DepthProfile, bins: float) -> tuple[float, float]:
    """The angle in degrees from the left half of the slab to the right one, and its likely error."""
    apart, ends = 0.6 * bins, (left.faces(), right.faces())
    if ends[0] is None or ends[1] is None:
        rises, vagueness = np.full(2, right.middle - left.middle), 0.05 * np.ptp(left.depths)
    else:
        rises, vagueness = np.subtract(ends[1][:2], ends[0][:2]), sum(max(end.margin, end.skin) for end in ends if end)
    angles = np.degrees(np.arctan(rises / apart))
    errors = (0.3, np.ptp(angles) / 2, angles.mean() / 4, math.degrees(vagueness / apart))
    return float(angles.mean()), math.hypot(*errors)


def _part(scan: Scan, most_bins: int) -> Scan:
    """The middle of the scan, with pixels as if the detector had at most ``most_bins``."""
    scan = bin_detector(scan, min(-(-scan.geometry.detector_count // most_bins), *scan.geometry.shape[::-2]))
    rows, views, columns = scan.sinogram.shape
    most = (
        (_ROWS_OF_A_SWEEP, views, columns)
        if scan.geometry.is_planar
        else (_SIDE_ALL_ROUND, _VIEWS_ALL_ROUND, _SIDE_ALL_ROUND)
    )
    kept = (
        range(max(0, (side - count) // 2), side)[:count] for side, count in zip((rows, columns), most[::2], strict=True)
    )
    return bin_window(scan.views(np.arange(0, views, -(-views // most[1]))), *kept)


def _in_slab(scan: Scan, slab: Slab) -> tuple[Scan, Region]:
    """The scan as seen from a level box. The steepest views are left out, as they would need a far wider one."""
    cosines = np.abs(scan.geometry.central_rays @ slab.normal)
    scan = scan.views(np.flatnonzero(cosines >= min(0.33, np.median(cosines) - 1e-6)))
    geometry = scan.geometry
    region = around_slab(Region.of(geometry, Grid((2, 2, 2), geometry.axis_spacing)), geometry, slab)
    weights = torch.from_numpy(rays_inside(region, geometry)) * (1.0 if scan.weights is None else scan.weights)
    return replace(scan, geometry=region.seen_from_box(geometry), weights=weights), region


def _profiles(scan: Scan, search: Slab, in_halves: bool = False) -> list[DepthProfile]:
    """Of the depths that ``search`` spans."""
    along = np.cross(search.normal, scan.geometry.axis)
    scan, region = _in_slab(scan, replace(search, margin=scan.geometry.axis_spacing))
    assert scan.weights is not None
    data, mask = (rays.reshape(-1, *scan.geometry.shape) for rays in (scan.sinogram, scan.weights > 0))
    zone = torch.from_numpy(region.distances_along(along) > 0) if in_halves else None
    radon = Radon(scan.geometry.in_units_of(region.pixel_size), Grid(region.grid.shape))
    depths = torch.from_numpy(region.distances_along(search.normal))
    return depth_profiles(radon, data / data.abs().max().clamp_min(1e-30), depths, mask, zone)
