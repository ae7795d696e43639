"""A reference as voxels, and its values on any lattice of the scanner."""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product
from typing import NamedTuple, Self

import numpy as np
import torch
from scipy import ndimage
from torch import Tensor

from lti.core.grid import Grid
from lti.core.scan import Scan
from lti.problem.row_blur import with_blurred_rows
from lti.region.region import Region

_MOST_BLUR = 0.6
"""In voxels squared. Three points can blur no more."""
_SPLINE_REACH = 8
"""In voxels. A cut further away changes a cubic spline by under 1e-4."""


class Lattice(NamedTuple):
    """Points in the scanner: ``first``, and ``steps`` [axis, xyz] from one to the next."""

    shape: tuple[int, ...]
    first: np.ndarray
    steps: np.ndarray

    @classmethod
    def centred(cls, shape: tuple[int, ...], steps: np.ndarray, centre: np.ndarray | float = 0.0) -> "Lattice":
        return cls(shape, centre - (np.array(shape) - 1) / 2 @ steps, steps)

    @classmethod
    def of(cls, region: Region, stretch: float, grid: Grid | None = None) -> "Lattice":
        """The voxels of a region, or those of a ``grid`` about its centre. Heights grow by ``stretch``."""
        steps, shape = region.directions * (1, 1, stretch), tuple(map(len, region.box))
        centre = region.limits.mean(1) * region.pixel_size @ steps
        return cls.centred(grid.shape if grid else shape, (grid or region).pixel_size * steps, centre)

    def part(self, box: tuple[range, ...]) -> "Lattice":
        return Lattice(tuple(map(len, box)), self.first + [each.start for each in box] @ self.steps, self.steps)

    @property
    def stretch(self) -> float:
        """Of an upright lattice: a voxel's height over its width."""
        return float(np.linalg.norm(self.steps[0]) / np.linalg.norm(self.steps[2]))

    @property
    def corners(self) -> np.ndarray:
        return self.first + np.array(list(product(*[(0, side - 1) for side in self.shape]))) @ self.steps

    def grown(self) -> "Lattice":
        """By one point on each side."""
        return Lattice(tuple(side + 2 for side in self.shape), self.first - self.steps.sum(0), self.steps)


@dataclass(frozen=True, eq=False)
class Reference:
    """``values`` [slice, row, col] lie on ``lattice``. Its faces go on, and so does a single slice."""

    values: np.ndarray
    lattice: Lattice
    name: str
    is_surface: bool = False
    """It is a CAD model, which has no upright and no density of its own."""

    @cached_property
    def centroid(self) -> np.ndarray:
        return centroid_of(self.values, self.lattice)

    def moved(self, matrix: np.ndarray, shift: np.ndarray) -> Self:
        """Each of its points p goes to matrix·p + shift."""
        shape, first, steps = self.lattice
        return replace(self, lattice=Lattice(shape, matrix @ first + shift, steps @ matrix.T))

    def for_voxels(self, lattice: Lattice) -> Self:
        """About its mean over each voxel of ``lattice``, and with no more points than that needs."""
        shape, first, steps = self.lattice
        ratios = np.linalg.norm(lattice.steps @ np.linalg.inv(steps), axis=0)
        factors = np.clip((ratios / 1.5).astype(int), 1, shape)
        shape = tuple(int(side) for side in np.array(shape) // factors)
        whole = self.values[tuple(slice(side * factor) for side, factor in zip(shape, factors, strict=True))]
        binned = whole.reshape(np.c_[shape, factors].ravel()).mean((1, 3, 5)) if factors.max() > 1 else whole
        values = ndimage.gaussian_filter(binned, np.sqrt(((ratios / factors) ** 2 - 1).clip(0) / 12), mode="nearest")
        return replace(
            self, values=values, lattice=Lattice(shape, first + (factors - 1) / 2 @ steps, factors[:, None] * steps)
        )

    def around(self, lattice: Lattice) -> Self:
        """Only what its values on ``lattice`` depend on."""
        places, (shape, first, steps) = self._places(lattice.corners), self.lattice
        low = np.clip(np.floor(places.min(0)).astype(int) - _SPLINE_REACH, 0, np.array(shape) - 1)
        high = np.clip(np.ceil(places.max(0)).astype(int) + _SPLINE_REACH + 1, low + 1, shape)
        values = self.values[tuple(map(slice, low, high))]
        return replace(self, values=values, lattice=Lattice(values.shape, first + low @ steps, steps))

    def on(self, lattice: Lattice, order: int = 3) -> Tensor:
        """Interpolated by a spline of that ``order``."""
        part = self.around(lattice)
        matrix, offset = (lattice.steps @ np.linalg.inv(part.lattice.steps)).T, part._places(lattice.first)
        return torch.from_numpy(
            ndimage.affine_transform(part.values, matrix, offset, lattice.shape, None, order, "nearest")
        )

    def _places(self, points: np.ndarray) -> np.ndarray:
        return (points - self.lattice.first) @ np.linalg.inv(self.lattice.steps)


@dataclass(frozen=True, eq=False)
class Registered:
    """A reference in the scanner, and how the scan shows it."""

    reference: Reference
    gain: float
    blur: float
    """The variance that the scan's image has beyond the reference's, in the unit of length squared."""
    data_blurs: tuple[float, float]
    """The variance that the projector has beyond the scan, in rows and in columns squared."""
    hardening: float
    """The scan holds p + hardening·p² where the line integral is p."""
    stretch: float
    """Of the image's voxels."""
    density: float = 0.0
    """Of the object's bright parts."""
    motion_rays: Tensor | None = None
    """What the object's motion adds to the scan, from ``first_row`` on."""
    first_row: int = 0

    def within(self, region: Region, rows: range) -> Self:
        """With only what a worker needs for that region and these rows of the scan."""
        reference = self.reference.around(Lattice.of(region, self.stretch).grown())
        rays = None if self.motion_rays is None else self._motion_in(rows)
        return replace(self, reference=reference, motion_rays=rays, first_row=rows.start)

    def still(self, scan: Scan, rows: range) -> Scan:
        """These rows of the scan, as if the object had not moved."""
        if self.motion_rays is None:
            return scan
        return replace(scan, sinogram=scan.sinogram - self._motion_in(rows).to(scan.sinogram))

    def _motion_in(self, rows: range) -> Tensor:
        assert self.motion_rays is not None
        return self.motion_rays[(np.array(rows, int) - self.first_row).clip(0, len(self.motion_rays) - 1)]

    def for_voxels(self, lattice: Lattice) -> Self:
        return replace(self, reference=self.reference.for_voxels(lattice))

    def in_region(self, region: Region) -> Tensor:
        return self.on(Lattice.of(region, self.stretch))

    def on(self, lattice: Lattice) -> Tensor:
        values = self.reference.on(lattice.grown())
        shares = (self.blur / 2 / np.square(lattice.steps).sum(1)).clip(0, _MOST_BLUR / 2)
        for axis, share in enumerate(shares):
            values = values.lerp((values.roll(1, axis) + values.roll(-1, axis)) / 2, 2 * float(share))
        return self.gain * inner(values)

    def matched(self, scan: Scan) -> Scan:
        """Without its hardening, and no sharper than the reference's projections."""
        data = unhardened(scan.sinogram, self.hardening)
        rows, columns = self.data_blurs
        return with_blurred_rows(with_blurred_rows(replace(scan, sinogram=data), rows), columns, 2)


def unhardened(data: Tensor, hardening: float) -> Tensor:
    """The p for which p + hardening·p² is the data."""
    return 2 * data / (1 + (1 + 4 * hardening * data).clamp_min(0).sqrt())


def centroid_of(values: np.ndarray, lattice: Lattice) -> np.ndarray:
    matter = values.clip(0) + 1e-30
    profiles = (matter.sum(others, dtype=float) for others in ((1, 2), (0, 2), (0, 1)))
    return lattice.first + np.array([each @ np.arange(len(each)) / each.sum() for each in profiles]) @ lattice.steps


def inner(values: Tensor) -> Tensor:
    """Of values on a lattice that was grown."""
    return values[1:-1, 1:-1, 1:-1]
