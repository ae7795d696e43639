"""A scan at one resolution, with the lattice that a reference is projected from."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch
from scipy.ndimage import gaussian_filter1d
from torch import Tensor

from lti.core.geometry3d import as_3d
from lti.core.grid import Grid
from lti.core.scan import Constraints, Scan
from lti.core.vector_geometry import moved
from lti.operators.radon import Radon
from lti.problem.source import InMemory, Source
from lti.reference.volume import Lattice
from lti.region.region import ARRAY_AXES, Region

_COARSEST_SIDE = 20
_FINEST_VOXELS, _FINEST_SIDE = 2.5e6, 512
_VIEWS_A_PIXEL, _POSE_VIEWS = 1.2, 12
"""Along the lattice's side; and all that a pose needs."""
_LEAST_ROWS = 4
_BAND = (0.6, 4.0)
"""Widths of two Gaussians, in pixels. Finer residuals are noise, and coarser ones scatter."""


@dataclass
class Views:
    scan: Scan
    lattice: Lattice
    binning: tuple[np.ndarray, int, int]
    """The views, and the factors down and across, that make it from the next finer one."""

    @cached_property
    def radon(self) -> Radon:
        return Radon(self.scan.geometry, self.scan.default_grid())

    @property
    def pixel_size(self) -> float:
        return self.scan.default_grid().pixel_size

    def for_pose(self) -> "Views":
        return replace(self, scan=self.scan.views(_spread(np.arange(self.scan.sinogram.shape[1]), _POSE_VIEWS)))

    def band_passed(self, rays: Tensor) -> Tensor:
        """Along the detector's rows and down its columns, with the roots of the weights."""
        roots = 1 if self.scan.weights is None else self.scan.weights.sqrt()
        fine, coarse = ((across @ (roots * rays).mT).mT for across, _ in self._blurs)
        fine, coarse = (
            (down @ each.flatten(-2)).view(each.shape)
            for each, (_, down) in zip((fine, coarse), self._blurs, strict=True)
        )
        return fine - coarse

    @cached_property
    def _blurs(self) -> list[tuple[Tensor, ...]]:
        rows, _, columns = self.scan.sinogram.shape
        widths = np.array(_BAND) * max(1, self.pixel_size / self.scan.geometry.axis_spacing)
        return [
            tuple(torch.from_numpy(gaussian_filter1d(np.eye(n, dtype=np.float32), width, 0)) for n in (columns, rows))
            for width in widths
        ]


def pyramid_of(
    source: Source,
    views: np.ndarray,
    region: Region,
    stretch: float,
    most_voxels: float = _FINEST_VOXELS,
    views_a_pixel: float = _VIEWS_A_PIXEL,
) -> list[Views]:
    """From the coarsest up, each along the axes of ``region``. Its voxels are ``stretch`` times as high as wide."""
    geometry, pixel_size, corners = source.geometry, region.pixel_size, Lattice.of(region, stretch).corners
    directions = region.directions if geometry.couples_rows else ARRAY_AXES
    places = corners @ directions.T / pixel_size
    low, high = places.min(0) - 0.5, places.max(0) + 0.5
    sides = high - low if geometry.couples_rows else np.r_[source.row_count, 2 * np.maximum(-low, high)[1:]]
    longest = _FINEST_SIDE if math.isfinite(most_voxels) else math.inf
    factor = math.ceil(max((sides.prod() / most_voxels) ** (1 / 3), sides[1:].max() / longest, 1))
    views, binned = views[geometry.views(views).path[0]], np.array([1, 1])
    pyramid: list[Views] = []
    while not pyramid or sides[1:].max() / factor >= _COARSEST_SIDE:
        pixel, shape = factor * pixel_size, tuple(np.ceil(sides / factor - 1e-6).astype(int).tolist())
        across = round(pixel / geometry.axis_spacing) // binned[1]
        across = max(1, min(across, source.geometry.detector_count // _LEAST_ROWS))
        down = max(1, min(across, source.row_count // _LEAST_ROWS))
        binning = _spread(views, views_a_pixel * max(shape)), down, across
        scan = source.binned(*binning)
        source, views, binned = InMemory(scan), np.arange(scan.sinogram.shape[1]), binned * (down, across)
        if geometry.couples_rows:
            centre = (low + high) / 2 * pixel_size @ directions
            rays = moved(as_3d(scan.geometry), ARRAY_AXES.T @ directions, centre)
            scan, steps = replace(scan, geometry=rays, grid=Grid(shape, pixel)), pixel * directions
        else:  # Its slices are the rows, of which binning drops the last ones.
            height, shape = binned[0] * stretch * pixel_size, (len(scan.sinogram), *shape[1:])
            centre = np.array([0, 0, corners[:, 2].max() + (stretch * pixel_size - shape[0] * height) / 2])
            scan = replace(scan, grid=Grid(shape[1:], pixel), constraints=Constraints(linked=shape[0] > 1))
            steps = np.array([[height], [pixel], [pixel]]) * directions
        pyramid.insert(0, Views(scan, Lattice.centred(shape, steps, centre), binning))
        factor *= 2
    return pyramid


def _spread(views: np.ndarray, most: float) -> np.ndarray:
    return views[np.unique(np.linspace(0, len(views) - 1, math.ceil(min(most, len(views)))).round().astype(int))]
