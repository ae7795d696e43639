"""RTK's CPU projectors, FDK and SART (Rit et al., "The Reconstruction Toolkit"), on a 3D geometry of this package."""

from collections.abc import Callable
from itertools import pairwise
from typing import Any

import numpy as np
import torch

from lti.core.geometry3d import Geometry3D, as_3d
from lti.core.grid import Grid
from lti.core.scan import Scan
from scripts.benchmarks.peers import Attempt, Attempts

_TO_RTK = np.array([[1.0, 0, 0], [0, 0, -1], [0, 1, 0]])
"""RTK turns about its y axis, which here runs down the slices."""


class RtkScanner:
    """Takes and gives RTK's own images, so that a benchmark does not time the conversions."""

    def __init__(self, geometry: Geometry3D, grid: Grid) -> None:
        import itk

        itk.MultiThreaderBase.SetGlobalDefaultNumberOfThreads(torch.get_num_threads())
        self._itk, self._type, self.geometry, self.grid = itk, itk.Image[itk.F, 3], geometry, grid
        self._scanner = itk.RTK.ThreeDCircularProjectionGeometry.New()
        for source, centre, across, down in (geometry.frames @ _TO_RTK.T).swapaxes(0, 1):
            steps = (itk.Vector[itk.D, 3]((step / np.linalg.norm(step)).tolist()) for step in (across, down))
            self._scanner.AddProjection(*(itk.Point[itk.D, 3](point.tolist()) for point in (source, centre)), *steps)

    def volume(self, values: np.ndarray) -> Any:
        return self._image(values.transpose(1, 0, 2)[::-1], [self.grid.pixel_size] * 3)

    def projections(self, values: np.ndarray) -> Any:
        return self._image(values.transpose(1, 0, 2), [*np.linalg.norm(self.geometry.frames[2:, 0], axis=1), 1.0])

    def volume_array(self, image: Any) -> np.ndarray:
        return self._itk.array_from_image(image)[::-1].transpose(1, 0, 2).copy()

    def projection_array(self, image: Any) -> np.ndarray:
        return self._itk.array_from_image(image).transpose(1, 0, 2).copy()

    def forward(self, volume: Any) -> Any:
        empty = self.projections(np.zeros(self.geometry.shape, np.float32))
        return self._run(self._itk.RTK.JosephForwardProjectionImageFilter[self._type, self._type].New(), empty, volume)

    def backward(self, projections: Any) -> Any:
        """By voxels: RTK's quickest, though not the adjoint."""
        return self._into_volume(self._itk.RTK.BackProjectionImageFilter[self._type, self._type], projections)

    def fdk(self, projections: Any) -> Any:
        return self._into_volume(self._itk.RTK.FDKConeBeamReconstructionFilter[self._type], projections)

    def sart(self, volume: Any, projections: Any, iterations: int, relaxation: float) -> Any:
        step = self._itk.RTK.SARTConeBeamReconstructionFilter[self._type, self._type].New()
        step.SetNumberOfIterations(iterations)
        step.SetLambda(relaxation)
        step.SetEnforcePositivity(True)
        return self._run(step, volume, projections)

    def sart_with_tv(self, volume: Any, projections: Any, iterations: int, smoothing: float) -> Any:
        """RTK's TV denoising after each sweep. Its own two filters for TV raise errors when called from Python."""
        gradients = self._itk.Image[self._itk.CovariantVector[self._itk.F, 3], 3]
        for _ in range(iterations):
            step = self._itk.RTK.TotalVariationDenoisingBPDQImageFilter[self._type, gradients].New()
            step.SetInput(self.sart(volume, projections, 1, 1.0))
            step.SetGamma(smoothing)
            step.SetNumberOfIterations(5)
            step.Update()
            volume = self.volume(self.volume_array(step.GetOutput()))
        return volume

    def _into_volume(self, kind: Any, projections: Any) -> Any:
        return self._run(kind.New(), self.volume(np.zeros(self.grid.shape, np.float32)), projections)

    def _run(self, step: Any, target: Any, source: Any) -> Any:
        step.SetInput(0, target)
        step.SetInput(1, source)
        step.SetGeometry(self._scanner)
        step.Update()
        return step.GetOutput()

    def _image(self, values: np.ndarray, spacing: list[float]) -> Any:
        image = self._itk.image_from_array(np.ascontiguousarray(values, np.float32))
        image.SetSpacing([float(step) for step in spacing])
        image.SetOrigin([float((1 - n) / 2 * step) for n, step in zip(values.shape[::-1], spacing, strict=True)])
        return image


def sart(scan: Scan, _side: int, relaxation: float) -> Attempts:
    return _iterated(RtkScanner.sart, scan, (3, 10, 25), relaxation)


def tv(scan: Scan, _side: int, smoothing: float) -> Attempts:
    return _iterated(RtkScanner.sart_with_tv, scan, (10, 25, 50), smoothing)


def _iterated(method: Callable[..., Any], scan: Scan, budgets: tuple[int, ...], setting: float) -> Attempts:
    scanner = RtkScanner(as_3d(scan.geometry), scan.default_grid())
    projections = scanner.projections(scan.sinogram.numpy())
    volume = scanner.volume(np.zeros(scanner.grid.shape, np.float32))
    for done, budget in pairwise((0, *budgets)):
        volume = method(scanner, volume, projections, budget - done, setting)
        yield Attempt(budget, scanner.volume_array(volume))
