"""The pixel grid of an image or a volume."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from lti.core.errors import InputError, positive_count, positive_number

MAX_SIDE = 16384


@dataclass(frozen=True)
class Grid:
    """Square pixels, and voxels that are cubes unless the slices are thicker, centred on the origin.

    x = (col − (W−1)/2)·pixel, y = ((H−1)/2 − row)·pixel and z = ((S−1)/2 − slice)·spacing, so row 0 and slice 0 are on
    top.

    Parameters
    ----------
    shape : tuple of int
        ``(rows, cols)`` for an image, or ``(slices, rows, cols)`` for the volume of a 3D geometry.
    pixel_size : float
        Side of a pixel or voxel, in the geometry's unit of length.
    slice_spacing : float, optional
        From one slice to the next, if that is not ``pixel_size``. For a stack it only goes into the written files.

    Raises
    ------
    InputError
        If a side is not a whole number from 1 to 16384, or a length is not positive.

    Examples
    --------
    >>> import lti
    >>> lti.Grid((40, 64, 64), pixel_size=0.5).extent
    32.0
    """

    shape: tuple[Any, ...]
    pixel_size: float = 1.0
    slice_spacing: float | None = None

    def __post_init__(self) -> None:
        if np.shape(self.shape) not in ((2,), (3,)):
            raise InputError(f"a grid's shape is (rows, columns) or (slices, rows, columns), not {self.shape!r}")
        shape = tuple(positive_count("the image size (--size)", side) for side in self.shape)
        if max(shape) > MAX_SIDE:
            raise InputError(
                f"an image of {'x'.join(map(str, shape))} pixels is past the limit of {MAX_SIDE} a side: "
                "choose a smaller --size"
            )
        object.__setattr__(self, "shape", shape)
        object.__setattr__(self, "pixel_size", positive_number("the pixel size (--pixel-size)", self.pixel_size))
        if self.slice_spacing is not None:
            spacing = positive_number("the slice spacing (--slice-spacing)", self.slice_spacing)
            is_cubic = self.ndim == 3 and math.isclose(spacing, self.pixel_size)
            object.__setattr__(self, "slice_spacing", None if is_cubic else spacing)

    def __repr__(self) -> str:
        spacing = "" if self.slice_spacing is None else f", slice_spacing={self.slice_spacing}"
        return f"Grid(shape={self.shape}, pixel_size={self.pixel_size}{spacing})"

    @property
    def spacings(self) -> tuple[float, ...]:
        """The step along each axis."""
        return (self.slice_spacing or self.pixel_size, self.pixel_size, self.pixel_size)[-self.ndim :]

    @property
    def stretch(self) -> float:
        """A voxel's height over its width."""
        return self.spacings[0] / self.pixel_size

    @property
    def lengths(self) -> tuple[float, ...]:
        """Of the sides."""
        return tuple(side * step for side, step in zip(self.shape, self.spacings, strict=True))

    @property
    def ndim(self) -> int:
        """2 for an image, 3 for a volume."""
        return len(self.shape)

    @property
    def extent(self) -> float:
        """Length of the longest side."""
        return max(self.lengths)

    @property
    def radius(self) -> float:
        """Distance from the centre to a corner."""
        return math.hypot(*self.lengths) / 2

    def coordinates(self) -> tuple[Any, ...]:
        """Pixel centres (x, y), or (x, y, z) for a volume, as arrays that broadcast to ``shape``."""
        steps = zip(self.shape, self.spacings, strict=True)
        x, *others = np.ix_(*((np.arange(side) - (side - 1) / 2) * step for side, step in steps))[::-1]
        return x, *(0.0 - axis for axis in others)

    def refined(self, factor: int) -> "Grid":
        """The same field with ``factor`` times as many pixels a side."""
        spacing = self.slice_spacing and self.spacings[0] / factor if self.ndim == 3 else self.slice_spacing
        return Grid(tuple(side * factor for side in self.shape), self.pixel_size / factor, spacing)
