"""Scans of a CAD part with flaws, in a pose that the scan does not tell."""

from pathlib import Path
from typing import NamedTuple

import meshio
import numpy as np
import torch
from scipy import ndimage
from scipy.spatial.transform import Rotation

from lti.core.cone_beam import ConeBeam
from lti.core.grid import Grid
from lti.core.scan import Scan
from lti.io.stl import read_triangles
from lti.phantoms.simulate import OVERSAMPLING, measure_volume
from lti.reference.surface import filled

_NOISE = 0.005
_HARDENING = 0.12
"""The share that the largest line integral loses."""
_APART = 14
"""In voxels, between the centres of two flaws."""
_WALL = 0.5
"""In voxels, between a flaw and the air."""


class Inspection(NamedTuple):
    scan: Scan
    truth: torch.Tensor
    flaws: dict[int, np.ndarray]
    """The centre in voxels of each that found room, by its number."""


def triangles_of(path: Path, side: int) -> np.ndarray:
    """[triangle, corner, xyz] about the origin, so large that any pose fits an image of that ``side``."""
    triangles = read_triangles(path)
    triangles -= (triangles.min((0, 1)) + triangles.max((0, 1))) / 2
    return triangles * 0.44 * side / np.linalg.norm(triangles, axis=-1).max()


def write_stl(triangles: np.ndarray, path: Path) -> None:
    faces = np.arange(3 * len(triangles)).reshape(-1, 3)
    meshio.write_points_cells(path, triangles.reshape(-1, 3), [("triangle", faces)], binary=True)


def inspection(
    triangles: np.ndarray, side: int, arc: float, flaws: list[tuple[float, float, float]], rng: np.random.Generator
) -> Inspection:
    """Each flaw is an empty ellipsoid with these half axes along slices, rows and columns, where the part has room."""
    lying = Rotation.create_group("O")[int(rng.integers(24))]
    tilt = Rotation.from_rotvec(rng.uniform(0, 15) * np.array([1, 0, 0]), degrees=True)
    first, second = (Rotation.from_euler("z", rng.uniform(0, 360), degrees=True) for _ in range(2))
    points = (first * tilt * second * lying).apply(triangles.reshape(-1, 3)) + rng.uniform(-0.03, 0.03, 3) * side
    grid = Grid((2 * int(np.abs(points[:, 2]).max()) + 8, side, side))
    shape = grid.refined(OVERSAMPLING).shape
    places = OVERSAMPLING * points[:, ::-1] * (-1, -1, 1) + (np.array(shape) - 1) / 2
    fine = filled(places.reshape(-1, 3, 3), shape)
    assert fine is not None
    depth, centres = ndimage.distance_transform_edt(fine[::2, ::2, ::2] > 0.5), {}
    axes = np.ix_(*((np.arange(count) - 0.5) / OVERSAMPLING for count in shape))
    for number, halves in enumerate(flaws):
        if len(room := np.argwhere(depth >= max(halves) + _WALL + 0.5)):
            centres[number] = centre = room[rng.integers(len(room))] + rng.uniform(-0.5, 0.5, 3)
            radii = np.sqrt(sum(((axis - at) / half) ** 2 for axis, at, half in zip(axes, centre, halves, strict=True)))
            fine *= ((radii - 1) * min(halves) * OVERSAMPLING + 0.5).clip(0, 1)
            depth[np.linalg.norm(np.indices(depth.shape).T - centre, axis=-1).T < _APART] = 0
    detector = (grid.shape[0] * 5 // 4, side)
    geometry = ConeBeam(
        np.arange(-arc / 2, arc / 2 + 0.5), detector, 2, source_origin=4 * side, source_detector=8 * side
    )
    truth, clean = measure_volume(torch.from_numpy(fine / np.float32(side)), geometry, grid)
    hardened = -torch.expm1(-(rate := 2 * _HARDENING / clean.max()) * clean) / rate
    noise = _NOISE * float(hardened.max()) * torch.from_numpy(rng.standard_normal(clean.shape, np.float32))
    return Inspection(Scan(hardened + noise, geometry, grid), truth, centres)
