"""The ASTRA Toolbox on the CPU."""

from itertools import pairwise
from typing import Self

import astra
import numpy as np

from lti.core.geometry import FanBeam, Geometry
from lti.core.grid import Grid
from lti.core.scan import Scan
from scripts.benchmarks.peers import Attempt, Attempts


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
        if not isinstance(geometry, FanBeam) and geometry.detector_offset == 0:  # The only form that its FBP takes.
            rays = astra.create_proj_geom("parallel", geometry.detector_spacing, geometry.detector_count, angles)
        self.id = astra.create_projector(kinds[1], rays, volume)
        self._spaces = rays, volume
        self._operator = astra.OpTomo(self.id)

    def forward(self, image: np.ndarray) -> np.ndarray:
        return self._operator.FP(image)

    def adjoint(self, sinogram: np.ndarray) -> np.ndarray:
        return self._operator.BP(sinogram)

    def solve(self, algorithm: str, sinogram: np.ndarray, budgets: tuple[int, ...], **options: object) -> Attempts:
        data = astra.data2d.create("-sino", self._spaces[0], sinogram), astra.data2d.create("-vol", self._spaces[1], 0)
        names = {"ProjectorId": self.id, "ProjectionDataId": data[0], "ReconstructionDataId": data[1]}
        solver = astra.algorithm.create({**astra.astra_dict(algorithm), **names, "option": options})
        try:
            for done, budget in pairwise((0, *budgets)):
                astra.algorithm.run(solver, budget - done)
                yield Attempt(budget, astra.data2d.get(data[1]))
        finally:
            astra.algorithm.delete(solver)
            astra.data2d.delete(list(data))

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        astra.projector.delete(self.id)


def fbp(scan: Scan, side: int, filter_name: str) -> Attempts:
    with AstraProjector(scan.geometry, Grid((side, side))) as projector:
        for _, image, _ in projector.solve("FBP", scan.sinogram.numpy(), (1,), FilterType=filter_name):
            # ASTRA weights the views as if they covered a half turn.
            yield Attempt(None, image.clip(0) * min(scan.geometry.wedge.measured_deg / 180, 1))


def sirt(scan: Scan, side: int, relaxation: float) -> Attempts:
    with AstraProjector(scan.geometry, Grid((side, side))) as projector:
        yield from projector.solve("SIRT", scan.sinogram.numpy(), (10, 30, 100), MinConstraint=0, Relaxation=relaxation)
