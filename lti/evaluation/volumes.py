"""Scans of known volumes under 3D geometries, without the inverse crime."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.random import Generator
from torch import Tensor

from lti.core.cone_beam import ConeBeam
from lti.core.errors import InputError
from lti.core.geometry3d import Geometry3D, as_3d
from lti.core.grid import Grid
from lti.core.memory import require_memory
from lti.core.scan import Scan
from lti.core.vector_geometry import VectorGeometry
from lti.phantoms.simulate import OVERSAMPLING, measure_volume
from lti.phantoms.solids import SOLIDS, Solid
from lti.phantoms.space import cells, lattice, sampled
from lti.region.bounds import around_slab
from lti.region.region import Region
from lti.region.slab import Slab, upright_angle

_CYLINDER = 0.94
"""The radius to which a material is cut, over half the image's width."""


class VolumeSimulation(NamedTuple):
    truth: Tensor
    scan: Scan
    inside: tuple[slice, ...]
    """The part of the image that a plate fills, or all of it."""
    deviation: float
    """Of the noise."""


def plate(rng: Generator, points: Tensor) -> Tensor:
    """A matrix with round voids, and grains twice as dense, 3 to 10 pixels across."""
    nearest, second, label = cells(rng, points, 11.0)
    depth = torch.minimum(1.5 + 3.5 * (label * 37 % 1) - nearest, (second - nearest) / 2)
    return 1 + (2 * depth + 0.5).clamp(0, 1) * (label - 0.5).sign()


def simple_solids(rng: Generator, points: Tensor) -> Tensor:
    """A box, a ball and an upright cylinder in air, each of its own size and density."""
    half, turn, values = float(points[..., 0].max()), rng.uniform(0, 2 * math.pi), torch.zeros(points.shape[:-1])
    for number in range(3):
        angle = turn + 2 * math.pi * number / 3
        centre = half * points.new_tensor([0.48 * math.cos(angle), 0.48 * math.sin(angle), rng.uniform(-0.2, 0.2)])
        offsets = (points - centre).abs()
        across = offsets[..., :2].amax(-1) if number == 0 else offsets[..., :2].norm(dim=-1)
        distance = offsets.norm(dim=-1) if number == 1 else across.maximum(offsets[..., 2] / 1.5)
        values += rng.uniform(0.5, 1) * (2 * (rng.uniform(0.22, 0.32) * half - distance) + 0.5).clamp(0, 1)
    return values


MATERIALS: dict[str, Solid] = {**SOLIDS, "plate": plate, "simple-solids": simple_solids}


def material_of(volume: Tensor) -> Solid:
    """A volume as a material that fills space, voxel for pixel, by reflection at its faces."""
    centre = (torch.tensor(volume.shape[::-1]) - 1) / 2
    return lambda _rng, points: sampled(volume, points * torch.tensor([1, -1, -1]) + centre)


def scan_material(
    material: Solid, geometry: Geometry3D, grid: Grid, thickness: float | None, noise: float, rng: Generator
) -> VolumeSimulation:
    """Cut to a cylinder, or to a plate of ``thickness`` pixels that is as wide as the rays reach."""
    region, inside = Region.of(geometry, grid), [slice(None)] * 3
    if thickness is not None:
        slab = Slab.facing(geometry, upright_angle(geometry), thickness * grid.pixel_size)
        region = around_slab(region, geometry, slab)
        inside[region.axes[1]] = slice(max(0, region.box[1].start), region.box[1].stop)
    _check_size(region.grid, geometry)
    points = lattice(region.grid.refined(OVERSAMPLING).shape, 1 / OVERSAMPLING)
    fine = material(rng, points).float()
    if thickness is None:
        fine = fine * (2 * (_CYLINDER * min(grid.shape[1:]) / 2 - points[0, ..., :2].norm(dim=-1)) + 0.5).clamp(0, 1)
    return scan_volume(fine, geometry, region, noise, rng)._replace(inside=tuple(inside))


def scan_volume(fine: Tensor, geometry: Geometry3D, region: Region, noise: float, rng: Generator) -> VolumeSimulation:
    """``fine`` has ``OVERSAMPLING`` times the voxels of the region's box a side. Each pixel averages 2×2 rays."""
    _check_size(region.grid, geometry)
    coarse, clean = measure_volume(fine, as_3d(region.seen_from_box(geometry)), region.grid)
    deviation, grid = noise * float(clean.abs().max()), Grid(region.shape, region.pixel_size)
    data = clean + deviation * torch.from_numpy(rng.standard_normal(geometry.shape, np.float32))
    truth = region.to_image(coarse, range(grid.shape[0]))
    return VolumeSimulation(truth.contiguous(), Scan(data, geometry, grid), (slice(None),) * 3, deviation)


def standard_geometry(name: str, angles_deg: np.ndarray, size: int, tilt_deg: float) -> Geometry3D:
    """A square detector of ``size`` pixels, each one voxel wide at the origin."""
    source: dict[str, Any] = {"source_origin": 4.0 * size, "source_detector": 8.0 * size}
    builders: dict[str, Callable[..., Geometry3D]] = {
        "cone": partial(ConeBeam, detector_spacing=2, **source),
        "laminography": partial(ConeBeam, detector_spacing=2, axis_tilt_deg=tilt_deg, **source),
        "tomosynthesis": partial(
            VectorGeometry.tomosynthesis, detector_spacing=2, detector="moving", path="line", **source
        ),
        "dual-axis": partial(VectorGeometry.dual_axis, angles_deg),
    }
    if name not in builders:
        raise InputError(f"scanner is one of slices, {', '.join(builders)}, not {name!r}")
    return builders[name](angles_deg, (size, size))


def _check_size(grid: Grid, geometry: Geometry3D) -> None:
    needed = 60 * OVERSAMPLING**3 * math.prod(grid.shape) + 40 * math.prod(geometry.shape)
    require_memory(needed, "this simulation", "choose a smaller --size or fewer --views")
