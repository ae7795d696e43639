"""Random 3D scanners, turned as a network meets them: with the missing directions about y."""

import math

import numpy as np
from numpy.random import Generator

from lti.core.cone_beam import ConeBeam
from lti.core.geometry3d import Geometry3D
from lti.core.vector_geometry import VectorGeometry, moved
from lti.phantoms.canvas import log_uniform

_Z_TO_Y = np.array([[1, 0, 0], [0, 0, 1], [0, -1, 0]])


def plate_scanner(rng: Generator) -> tuple[Geometry3D, tuple[int, int, int]]:
    """Laminography or tomosynthesis, and the shape of the part of a plate that its rays cross."""
    thickness = int(rng.choice([16, 16, 24, 32]))
    if rng.random() < 0.65:
        angles, tilt, side = np.linspace(0, 360, rng.integers(28, 73), False), rng.uniform(25, 45), 44 - thickness // 2
        geometry = VectorGeometry.laminography(
            angles, (round(side * math.sin(math.radians(tilt))), side), tilt_deg=tilt
        )
    else:
        half, distance = rng.uniform(7.5, 25), log_uniform(rng, 200, 1000)
        lengths = {"source_origin": distance, "source_detector": distance + thickness}
        angles = np.linspace(-half, half, rng.integers(9, 26))
        geometry = VectorGeometry.tomosynthesis(angles, (16, 80), 1, detector="moving", **lengths)  # type: ignore[arg-type]
    geometry = moved(geometry, _Z_TO_Y)
    pixels, rays = geometry.all_rays()
    ends = [pixels + (face - pixels[..., 1:2]) / rays[..., 1:2] * rays for face in (-thickness / 2, thickness / 2)]
    x, _, z = (2 * math.ceil(reach + 0.5) for reach in np.abs(ends).max((0, 1, 2, 3)))
    return geometry, (z, thickness, x)


def cone_scanner(rng: Generator, angles_deg: np.ndarray, size: int) -> tuple[Geometry3D, tuple[int, int, int]]:
    """Some rows of a steep cone beam, often off its central plane, and the shape of the block that they cross."""
    distance, rows = size * log_uniform(rng, 1.8, 6), 10
    slope = rng.uniform(0, 0.16) * rng.choice([-1, 1])
    lengths = {"source_origin": distance, "source_detector": distance, "detector_row_offset": slope * distance}
    cone = ConeBeam(angles_deg, (rows, int(size * rng.uniform(1.02, 1.2))), **lengths)  # type: ignore[arg-type]
    slices = math.ceil(rows * (1 + size / distance / 2) + abs(slope) * size) + 1
    return moved(cone, origin=(0, 0, -slope * distance)), (slices, size, size)
