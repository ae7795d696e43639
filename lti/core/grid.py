"""The pixel grid of an image."""

from dataclasses import dataclass

import numpy as np

from lti.core.errors import InputError, positive_count, positive_number

MAX_SIDE = 16384


@dataclass(frozen=True)
class Grid:
    """Square pixels centred on the rotation axis. Row 0 is on top."""

    shape: tuple[int, int]
    pixel_size: float = 1.0

    def __post_init__(self) -> None:
        if np.shape(self.shape) != (2,):
            raise InputError(f"a grid's shape is (rows, columns), not {self.shape!r}")
        shape = tuple(positive_count("the image size (--size)", side) for side in self.shape)
        if max(shape) > MAX_SIDE:
            raise InputError(
                f"an image of {shape[0]}x{shape[1]} pixels is past the limit of {MAX_SIDE} a side: "
                "choose a smaller --size"
            )
        object.__setattr__(self, "shape", shape)
        object.__setattr__(self, "pixel_size", positive_number("the pixel size (--pixel-size)", self.pixel_size))

    @property
    def extent(self) -> float:
        """Length of the longer side."""
        return max(self.shape) * self.pixel_size

    @property
    def radius(self) -> float:
        """Distance from the axis to a corner."""
        return float(np.hypot(*self.shape)) * self.pixel_size / 2

    def coordinates(self) -> tuple[np.ndarray, np.ndarray]:
        """Pixel centres: x as one row and y as one column, which broadcast to ``shape``."""
        rows, columns = self.shape
        x = (np.arange(columns) - (columns - 1) / 2) * self.pixel_size
        y = ((rows - 1) / 2 - np.arange(rows)) * self.pixel_size
        return x[None, :], y[:, None]

    def refined(self, factor: int) -> "Grid":
        """The same field with ``factor`` times as many pixels a side."""
        return Grid((self.shape[0] * factor, self.shape[1] * factor), self.pixel_size / factor)
