"""Other libraries in our conventions, as references for tests and benchmarks. No method imports this."""

from typing import Self

import astra
import numpy as np

from lti.core.geometry import FanBeam, Geometry
from lti.core.grid import Grid


class AstraProjector:
    """ASTRA's CPU projector: ``linear`` for a parallel beam, and ``line_fanflat``, its fastest, for a fan."""

    def __init__(self, geometry: Geometry, grid: Grid) -> None:
        half_height, half_width = np.multiply(grid.shape, grid.pixel_size / 2)
        volume = astra.create_vol_geom(*grid.shape, -half_width, half_width, -half_height, half_height)
        angles = np.deg2rad(geometry.angles_deg)
        along, back = np.stack([np.cos(angles), np.sin(angles)], 1), np.stack([np.sin(angles), -np.cos(angles)], 1)
        source, middle, kinds = back, along * geometry.detector_offset, ("parallel_vec", "linear")
        if isinstance(geometry, FanBeam):
            source, kinds = back * geometry.source_origin, ("fanflat_vec", "line_fanflat")
            middle = middle + source - back * geometry.source_detector
        vectors = np.hstack([source, middle, along * geometry.detector_spacing])
        rays = astra.create_proj_geom(kinds[0], geometry.detector_count, vectors)
        self.id = astra.create_projector(kinds[1], rays, volume)
        self._operator = astra.OpTomo(self.id)

    def forward(self, image: np.ndarray) -> np.ndarray:
        return self._operator.FP(image)

    def adjoint(self, sinogram: np.ndarray) -> np.ndarray:
        return self._operator.BP(sinogram)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        astra.projector.delete(self.id)
