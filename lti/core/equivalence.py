"""The same rays under a simpler description, so that a result does not depend on how a geometry was written down."""

import math
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from lti.core.cone_beam import ConeBeam
from lti.core.errors import InputError
from lti.core.geometry import FanBeam, Geometry, ParallelBeam
from lti.core.geometry3d import Geometry3D, circular_frames
from lti.core.grid import Grid
from lti.core.vector_geometry import VectorGeometry

_SAME_RAY = 0.05
"""In pixels."""
_FARTHEST_FROM_THE_PLANE = 1.0
"""In pixels: how far the rays of a row may stray from one level plane, for an estimate that averages rows."""


class LevelRows(NamedTuple):
    """Detector rows whose rays lie in level planes, and the rays of one of them."""

    rows: range
    geometry: Geometry


def simplest(geometry: Geometry, grid: Grid) -> Geometry:
    """A stack, if each detector row sees only its own slice of ``grid``. Else a ``ConeBeam``, if the rays are one's."""
    geometry = as_cone(geometry) or geometry
    if not isinstance(geometry, Geometry3D) or geometry.detector_rows != grid.shape[0]:
        return geometry
    plane, (heights, strays) = _plane(geometry), _row_heights(geometry, max(grid.shape[1:]) * grid.pixel_size / 2)
    strays = strays + np.abs(heights - grid.coordinates()[2].ravel())
    return plane if plane is not None and strays.max() < _SAME_RAY * grid.pixel_size else geometry


def as_vectors(geometry: Geometry, row_count: int) -> VectorGeometry:
    """The same rays by vectors. A stack's slices lie one bin apart."""
    if isinstance(geometry, Geometry3D):
        return VectorGeometry(geometry.vectors, geometry.detector_shape, geometry.beam)
    shape, lengths = (row_count, geometry.detector_count), geometry.parameters()
    if not isinstance(geometry, FanBeam):
        level = VectorGeometry.laminography(geometry.angles_deg, shape, geometry.detector_spacing, tilt_deg=0)
        return level.shifted(geometry.detector_offset)
    if row_count > 1:
        raise InputError("a stack of fans has a source for each slice, which vectors cannot hold: use --geometry cone")
    del lengths["detector_count"]
    return as_vectors(ConeBeam(detector_shape=shape, **lengths), 1)


def level_rows(geometry: Geometry, row_count: int) -> LevelRows | None:
    """All the rows of a stack, or those of a flat detector that lie nearest the source's plane. None if none do."""
    geometry = as_cone(geometry) or geometry
    if not isinstance(geometry, Geometry3D):
        return LevelRows(range(row_count), geometry)
    strays = _row_heights(geometry, geometry.detector_count * geometry.axis_spacing / 2)[1]
    rows, plane = np.flatnonzero(strays < _FARTHEST_FROM_THE_PLANE * geometry.axis_spacing), _plane(geometry)
    return LevelRows(range(rows[0], rows[-1] + 1), plane) if len(rows) and plane is not None else None


def _row_heights(geometry: Geometry3D, radius: float) -> tuple[np.ndarray, np.ndarray]:
    """For each row: its z at the axis, and how far its rays stray from that within ``radius``."""
    sources, centres, across, down = geometry.frames
    places = np.arange(geometry.detector_rows)[:, None] - (geometry.detector_rows - 1) / 2
    rises = centres[:, 2] + places * down[:, 2] - (sources[:, 2] if geometry.beam == "cone" else 0)
    heights = rises / geometry.magnification + (sources[:, 2] if geometry.beam == "cone" else 0)
    slopes = np.abs(geometry.central_rays[:, 2]) + np.abs(heights) / geometry.source_distance
    strays = (slopes + np.abs(across[:, 2]) / geometry.detector_spacing) * radius
    return heights.mean(1), strays.max(1) + np.ptp(heights, axis=1)


def _plane(geometry: Geometry3D) -> Geometry | None:
    """The rays of a level row, if the views are copies of one that turns about z."""
    if isinstance(geometry, ConeBeam):
        return geometry.fan
    _, centres, across, _ = geometry.frames
    angles = np.rad2deg(np.unwrap(np.arctan2(across[:, 1], across[:, 0]))).round(9)
    central, along, _ = circular_frames(angles)
    offsets, spacing = (centres * along).sum(1), geometry.detector_spacing
    strays = np.linalg.norm(np.cross(geometry.central_rays, central), axis=1).max()
    strays += (
        np.abs(np.linalg.norm(across, axis=1) / spacing - 1).max() + np.abs(geometry.frames[3][:, :2]).max() / spacing
    )
    if geometry.beam == "cone" or strays * geometry.detector_count / 2 + np.ptp(offsets) / spacing > _SAME_RAY:
        return None
    return ParallelBeam(angles, geometry.detector_count, spacing, round(float(offsets.mean()) / spacing, 9) * spacing)


def as_cone(geometry: Geometry) -> ConeBeam | None:
    if not isinstance(geometry, Geometry3D) or geometry.beam != "cone" or isinstance(geometry, ConeBeam):
        return None
    source, centre, across, down = geometry.frames[:, 0]
    tilt = round(math.degrees(math.asin(geometry.central_rays[0, 2])), 9)
    central, u, v = (part[0] for part in circular_frames(geometry.angles_deg[:1], tilt))
    to_origin, width, height = (float(np.linalg.norm(part)) for part in (source, across, down))
    with suppress(InputError):
        cone = ConeBeam(
            geometry.angles_deg,
            geometry.detector_shape,
            width,
            source_origin=to_origin,
            source_detector=max((centre - source) @ central, to_origin),
            detector_offset=round(centre @ across / width**2, 9) * width,
            detector_row_offset=round(centre @ down / height**2, 9) * height,
            detector_roll_deg=round(math.degrees(math.atan2(across @ v, across @ u)), 9),
            axis_tilt_deg=tilt,
            detector_row_spacing=None if math.isclose(width, height) else height,
        )
        levers = np.repeat([1, 1, geometry.detector_count / 2, geometry.detector_rows / 2], 3)
        if (np.abs(cone.vectors - geometry.vectors) * levers).max() < _SAME_RAY * width:
            return cone
    return None
