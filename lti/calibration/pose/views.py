"""A scan's views as pictures, which can be moved, turned and sampled on coarser pixels."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import torch
from scipy.ndimage import gaussian_filter
from torch import Tensor
from torch.nn.functional import grid_sample

from lti.core.geometry import Geometry
from lti.core.scan import Scan
from lti.core.transforms import rotation
from lti.problem.levels import as_slice, typical_weight, weighted_rays
from lti.problem.noise import noise_level
from lti.problem.source import rows_around

SHARP = 0.45
"""The least blur, in coarse pixels, after which views can be sampled on those."""
SMOOTH = 1.0
"""With less blur than this, coarse pixels cannot follow a thin shell, and leave a misfit."""

Pair = tuple[float, float]
"""Along the rows, and along the bins."""


class Motion(NamedTuple):
    """The point p of an aligned view lies at R(roll)·(p + shift) in the recorded one.

    Points are (bin, row) in pixels from the middle of the view, and R turns from bins towards rows.
    """

    shifts: np.ndarray
    """``[view, 2]``: across the axis and along it."""
    roll_deg: float = 0.0

    def rolled(self, roll_deg: float) -> "Motion":
        """The same shifts of the recorded views, with another roll."""
        return Motion(self.shifts @ rotation(self.roll_deg - roll_deg).T, roll_deg)

    def smoothed(self) -> "Motion":
        """The drift, without the jumps from view to view."""
        return self._replace(shifts=gaussian_filter(self.shifts, (1.5, 0), mode="nearest"))


@dataclass(frozen=True)
class Views:
    """``frames`` and ``known`` are ``[view, row, bin]``. A ray's weight is the fourth power of ``known``."""

    frames: Tensor
    known: Tensor
    geometry: Geometry
    unit: float
    """The line integral that a value of 1 stands for."""
    aspect: float
    """A pixel's height over its width."""
    times: np.ndarray
    """Of the views, from −1 to 1 over the whole scan."""

    @classmethod
    def of(cls, scan: Scan, stack_aspect: float = 1.0, times: np.ndarray | None = None) -> "Views":
        values, weights = weighted_rays(scan, typical_weight(scan))
        known, unit = (
            torch.ones_like(values) if weights is None else weights.clamp_max(1) ** 0.25,
            float(values.abs().max()) or 1.0,
        )
        frames, geometry = (values / unit).transpose(0, 1).float(), scan.geometry
        aspect = geometry.row_pitch / geometry.axis_spacing or stack_aspect
        times = np.linspace(-1, 1, len(frames)) if times is None else times
        return cls(frames, known.transpose(0, 1).float(), geometry, unit, aspect, times)

    def some(self, views: slice) -> "Views":
        parts = {name: getattr(self, name)[views] for name in ("frames", "known", "times")}
        return replace(self, geometry=self.geometry.views(np.arange(len(self.times))[views]), **parts)

    @property
    def shape(self) -> tuple[int, int]:
        return self.frames.shape[1], self.frames.shape[2]

    def blurred(self, widths: Pair) -> "Views":
        frames, known = (torch.from_numpy(gaussian_filter(v.numpy(), (0, *widths))) for v in (self.frames, self.known))
        return replace(self, frames=frames, known=known)

    def sampled(self, motion: Motion, rows: np.ndarray, bins: np.ndarray) -> tuple[Tensor, Tensor]:
        """The aligned views at these places from their middle, and the roots of their weights: ``[view, row, bin]``.

        ``bins`` may be ``[view, bin]``. What the detector did not see fades out over one step between them.
        """
        pixel = float(np.ptp(bins, axis=-1).max()) / max(bins.shape[-1] - 1, 1)
        across, along = (
            torch.from_numpy(axis + motion.shifts[:, k, None]).float() for k, axis in enumerate((bins, rows))
        )
        places, inside = [], torch.ones(())
        for (a, b), side in zip(
            (rotation(motion.roll_deg) * [[1, self.aspect], [1 / self.aspect, 1]]).tolist(),
            self.shape[::-1],
            strict=True,
        ):
            place = a * across[:, None] + b * along[..., None]
            places.append(2 * place / side)
            if side > 2 * pixel and (motion.roll_deg or motion.shifts.any()):
                inside = inside * ((side / 2 - place.abs()) / pixel - 0.25).clamp(0, 1)
        grid = torch.stack(places, -1)
        values = grid_sample(self.frames[:, None], grid, "bicubic", "border", align_corners=False)[:, 0]
        if self.known.min() < 0.99:
            inside = inside * grid_sample(self.known[:, None], grid, "bilinear", "border", False)[:, 0] ** 2
        return values, inside.expand_as(values)


class CoarseViews:
    """The middle ``width`` of the views on at most ``size`` (rows, bins), blurred by ``blur`` of those pixels.

    A stack's rows are averaged. Other voxels are cubes, so a band around the row ``middle`` stands for the rest.
    """

    def __init__(
        self,
        views: Views,
        size: tuple[int, int],
        width: float | None = None,
        blur: float = SHARP,
        middle: int | None = None,
    ) -> None:
        (rows, columns), geometry = views.shape, views.geometry
        bins = max(min(size[1], int(width or columns)), 4)
        pixel, rim = (width or columns) / bins, round(3 * (blur - SHARP))  # The blur reaches past the detector there.
        if geometry.couples_rows:
            height, row_blur = max(1.0, pixel * geometry.axis_spacing / geometry.row_pitch), blur
            count = max(1, int(rows / height) - rim)
        else:
            count = min(rows, size[0])
            height, row_blur = rows / count, (blur if rows == count else SHARP) * (rows > 1)
        band = rows_around(range(count), int((middle or rows / 2) * count / rows), size[0])
        self.zoom, self.unit, self.rest = (height, pixel), views.unit, Motion(np.zeros((len(views.frames), 2)))
        self.aspect, self.times = views.aspect * height / pixel, views.times
        self.rows, self._bins = centred(count, height)[band], centred(max(bins - 2 * rim, 4), pixel)
        self.geometry = geometry.resampled((count, len(self._bins)), self.zoom).rows(as_slice(band))
        self._views, self._blurs = views.blurred((row_blur * height, blur * pixel)), (row_blur, 0, blur)
        # Fine structure passes for noise along the detector, and a wrong order of the views across them.
        noise = min(noise_level(views.frames[:, :: -(-rows // 16)].numpy(), axes) for axes in ((-1,), (0, 2)))
        self.noise = noise / (pixel * height) ** 0.5
        self.blurred_noise = self.noise / (max(1, 3.5 * blur) * max(1, 3.5 * row_blur)) ** 0.5

    def noise_like(self, data: Tensor) -> Tensor:
        """A draw of the noise that these views hold."""
        white = np.random.default_rng(0).standard_normal(data.shape, np.float32)
        return torch.from_numpy(gaussian_filter(white, self._blurs)) * self.noise

    def at(self, motion: Motion) -> tuple[Tensor, Tensor]:
        """The aligned views and the roots of their weights, ``[row, view, bin]``."""
        values, known = self._views.sampled(motion, self.rows, self._bins)
        return values.transpose(0, 1).contiguous(), known.transpose(0, 1).contiguous()


def centred(count: int, step: float) -> np.ndarray:
    return (np.arange(count) - (count - 1) / 2) * step
