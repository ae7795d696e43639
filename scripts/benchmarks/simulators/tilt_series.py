"""Simulated tilt series of flat samples, with their truth. Lengths are detector pixels."""

import math
from dataclasses import dataclass

import numpy as np
import torch
from scipy.ndimage import map_coordinates

from lti.core.geometry import ParallelBeam
from lti.core.grid import Grid
from lti.core.transforms import Transforms
from lti.operators.radon import Radon

_OVERSAMPLING = 2
"""Scans are made on finer pixels than they are reconstructed on."""


def cut_sheet(
    volume: np.ndarray, slices: int, grid: Grid, thickness: float, tilt_deg: float = 0.0, depth: float = 0.0
) -> np.ndarray:
    """A sheet of ``volume``'s material on ``grid``, a voxel to a unit of length, continued sideways by mirroring."""
    x, y = grid.coordinates()
    cos, sin = math.cos(math.radians(tilt_deg)), math.sin(math.radians(tilt_deg))
    along, height = x * cos + y * sin, y * cos - x * sin - depth
    inside = np.clip((thickness / 2 - np.abs(height)) / grid.pixel_size + 0.5, 0, 1)
    first, places = (len(volume) - slices) // 2, [volume.shape[1] / 2 - height, volume.shape[2] / 2 + along]
    planes = volume[first : first + slices].astype(np.float32) / np.float32(volume.max())
    return np.stack([map_coordinates(plane, places, order=1, mode="mirror") * inside for plane in planes]).astype("f4")


def scan_sheet(
    volume: np.ndarray, slices: int, geometry: ParallelBeam, thickness: float, tilt_deg: float = 0.0, depth: float = 0.0
) -> np.ndarray:
    """Noiseless line integrals ``[slice, view, bin]`` of the sheet that ``cut_sheet`` gives."""
    bins, steepest = geometry.detector_count, math.radians(np.abs(geometry.angles_deg - tilt_deg).max())
    width = (bins + thickness + 2 * abs(depth)) / math.cos(steepest) + 4
    height = thickness + 2 * abs(depth) + width * abs(math.sin(math.radians(tilt_deg))) + 4
    grid = Grid((math.ceil(height), math.ceil(width))).refined(_OVERSAMPLING)
    fine = geometry.replace(detector_count=bins * _OVERSAMPLING, detector_spacing=1 / _OVERSAMPLING)
    integrals = Radon(fine, grid)(torch.from_numpy(cut_sheet(volume, slices, grid, thickness, tilt_deg, depth)))
    return integrals.unflatten(-1, (bins, _OVERSAMPLING)).mean(-1).numpy()


@dataclass(frozen=True)
class Particles:
    """Balls in a level sheet of attenuation ``matrix``. Each row of ``balls`` is x, y, row, radius, contrast."""

    balls: np.ndarray
    thickness: float
    matrix: float

    @classmethod
    def random(cls, seed: int, width: int, thickness: float, per_frame: int = 60, matrix: float = 0.012) -> "Particles":
        """About ``per_frame`` balls lie in the untilted view of a detector ``width`` pixels square."""
        random, count = np.random.default_rng(seed), round(per_frame * 3.2 * 1.5)
        radii = random.uniform(2, 5.5, count)
        x, y, row = random.uniform(-1, 1, (3, count))
        balls = [1.6 * width * x, (thickness / 2 - radii) * y, 0.75 * width * row, radii]
        return cls(np.stack([*balls, random.uniform(0.025, 0.06, count)], 1), thickness, matrix)

    def views(
        self, angles_deg: np.ndarray, shape: tuple[int, int], shifts: np.ndarray | None = None, roll_deg: float = 0.0
    ) -> np.ndarray:
        """Exact line integrals ``[view, row, bin]``, turned by ``roll_deg``, then moved by ``shifts`` (bin, row)."""
        cos, sin = math.cos(math.radians(roll_deg)), math.sin(math.radians(roll_deg))
        x, y, row, radii, contrasts = self.balls.T
        frames = []
        for view, angle in enumerate(np.deg2rad(angles_deg)):
            across = x * math.cos(angle) + y * math.sin(angle)
            centres = np.stack([across * cos - row * sin, across * sin + row * cos], 1)
            centres += 0 if shifts is None else shifts[view]
            frames.append(_discs(centres, radii, 2 * contrasts, shape, chords=True))
            frames[-1] += self.matrix * self.thickness / math.cos(angle)
        return np.stack(frames)

    def volume(self, slices: int, shape: tuple[int, int]) -> np.ndarray:
        x, y, row, radii, contrasts = self.balls.T
        matrix = self.matrix * np.clip(self.thickness / 2 + 0.5 - np.abs(Grid(shape).coordinates()[1]), 0, 1)
        planes = []
        for place in np.arange(slices) - (slices - 1) / 2:
            cut = np.abs(row - place) < radii
            sections = np.sqrt(radii[cut] ** 2 - (row[cut] - place) ** 2)
            planes.append(matrix + _discs(np.stack([x, -y], 1)[cut], sections, contrasts[cut], shape, chords=False))
        return np.stack(planes)


def volume_move(found: Transforms, shifts: np.ndarray, angles_deg: np.ndarray) -> np.ndarray:
    """The x, y and row by which an alignment moves the whole volume, if the views were truly moved by ``shifts``."""
    left = (found.matrices @ shifts[..., None])[..., 0] + found.shifts
    return np.r_[np.linalg.lstsq(_orbit(angles_deg), left[:, 0])[0], left[:, 1].mean()]


def shift_errors(found: Transforms, shifts: np.ndarray, angles_deg: np.ndarray) -> np.ndarray:
    """``[view, 2]``: how far each aligned view is off across the axis and along it, up to a move of the volume."""
    left, move = (found.matrices @ shifts[..., None])[..., 0] + found.shifts, volume_move(found, shifts, angles_deg)
    return np.stack([left[:, 0] - _orbit(angles_deg) @ move[:2], left[:, 1] - move[2]], 1)


def _orbit(angles_deg: np.ndarray) -> np.ndarray:
    return np.stack([np.cos(np.deg2rad(angles_deg)), np.sin(np.deg2rad(angles_deg))], 1)


def _discs(
    centres: np.ndarray, radii: np.ndarray, values: np.ndarray, shape: tuple[int, int], chords: bool
) -> np.ndarray:
    """Discs at ``centres`` (column, row) from the middle: flat, or as high as half the chord of a ball."""
    rows, columns = ((np.arange(n * _OVERSAMPLING) + 0.5) / _OVERSAMPLING - n / 2 for n in shape)
    image = np.zeros((len(rows), len(columns)))
    for (column, row), radius, value in zip(centres, radii, values, strict=True):
        down = slice(*np.searchsorted(rows, [row - radius, row + radius]))
        along = slice(*np.searchsorted(columns, [column - radius, column + radius]))
        square = np.maximum(radius**2 - (rows[down, None] - row) ** 2 - (columns[along] - column) ** 2, 0)
        image[down, along] += value * (np.sqrt(square) if chords else square > 0)
    return image.reshape(shape[0], _OVERSAMPLING, shape[1], _OVERSAMPLING).mean((1, 3))
