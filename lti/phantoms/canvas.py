"""Drawing in coordinates that run from −1 to 1 across the image, so that a seed is one object at any size."""

from collections.abc import Callable

import numpy as np
from PIL import Image, ImageDraw
from scipy.ndimage import gaussian_filter

Shade = float | np.ndarray | Callable[[np.ndarray, np.ndarray], np.ndarray]
"""A constant, a whole image, or a function of x and y."""

_SUPERSAMPLING = 4


class Canvas:
    def __init__(self, size: int) -> None:
        self.size = size
        self.image = np.zeros((size, size), np.float32)
        centres = ((np.arange(size) + 0.5) * 2 / size - 1).astype(np.float32)
        self.x, self.y = centres[None, :], -centres[:, None]

    def add(self, outline: np.ndarray, shade: Shade) -> None:
        box, coverage = self.coverage(outline)
        self.image[box] += coverage * self._values(box, shade)

    def cover(self, outline: np.ndarray, shade: Shade) -> None:
        box, coverage = self.coverage(outline)
        self.image[box] += coverage * (self._values(box, shade) - self.image[box])

    def mask(self, outline: np.ndarray) -> np.ndarray:
        box, coverage = self.coverage(outline)
        mask = np.zeros_like(self.image)
        mask[box] = coverage
        return mask

    def coverage(self, outline: np.ndarray) -> tuple[tuple[slice, slice], np.ndarray]:
        """The box around a polygon [point, xy], and the share of each of its pixels that lies inside."""
        points = (outline * (1, -1) + 1) * self.size / 2
        left, top = np.clip(np.floor(points.min(0)), 0, self.size - 1).astype(int)
        right, bottom = np.clip(np.floor(points.max(0)) + 1, 1, self.size).astype(int)
        fine = Image.new("L", ((right - left) * _SUPERSAMPLING, (bottom - top) * _SUPERSAMPLING))
        ImageDraw.Draw(fine).polygon(((points - (left, top)) * _SUPERSAMPLING).ravel().tolist(), fill=255)
        return (slice(top, bottom), slice(left, right)), np.asarray(fine.reduce(_SUPERSAMPLING), np.float32) / 255

    def field(self, rng: np.random.Generator, grain: float, stretch: float = 1.0) -> np.ndarray:
        """A smooth random field of unit variance. Its features are ``grain`` wide, and ``stretch`` times as long."""
        cells = int(np.clip(6 / grain, 6, 300))
        noise = rng.standard_normal((cells, cells), np.float32)
        smooth = gaussian_filter(noise, (1.1, 1.1 * stretch), mode="wrap")
        picture = Image.fromarray((smooth - smooth.mean()) / smooth.std())
        cos, sin = _unit_vector(rng.uniform(0, 2 * np.pi)) * cells / (1.45 * self.size)
        half = self.size / 2
        turn = (cos, sin, cells / 2 - half * (cos + sin), -sin, cos, cells / 2 - half * (cos - sin))
        return np.asarray(picture.transform(self.image.shape, Image.Transform.AFFINE, turn, Image.Resampling.BICUBIC))

    def _values(self, box: tuple[slice, slice], shade: Shade) -> np.ndarray | float:
        if callable(shade):
            return shade(self.x[:, box[1]], self.y[box[0]])
        return shade[box] if isinstance(shade, np.ndarray) else shade


def positive_part(field: np.ndarray) -> np.ndarray:
    """The share of each pixel in which a smooth field is above zero."""
    slope = np.hypot(*np.gradient(field))
    return np.clip(0.5 + field / (slope + 1e-9), 0, 1).astype(np.float32)


def log_uniform(rng: np.random.Generator, low: float, high: float) -> float:
    return float(low if low == high else np.exp(rng.uniform(np.log(low), np.log(high))))


def _unit_vector(angle: float) -> np.ndarray:
    return np.array([np.cos(angle), np.sin(angle)])
