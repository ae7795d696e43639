"""Objects that no shipped model was trained on: ellipse tables with exact projections, and lettering."""

import numpy as np
from numpy.random import Generator
from PIL import Image, ImageDraw, ImageFont

from lti.core.geometry import Geometry
from lti.phantoms.canvas import Canvas
from lti.phantoms.outlines import CIRCLE, placed, point_in_disc

SHEPP_LOGAN = np.array(
    [
        # value, semi-axis x, semi-axis y, centre x, centre y, turn in degrees; with Toft's contrasts
        [1.0, 0.69, 0.92, 0.0, 0.0, 0.0],
        [-0.8, 0.6624, 0.874, 0.0, -0.0184, 0.0],
        [-0.2, 0.11, 0.31, 0.22, 0.0, -18.0],
        [-0.2, 0.16, 0.41, -0.22, 0.0, 18.0],
        [0.1, 0.21, 0.25, 0.0, 0.35, 0.0],
        [0.1, 0.046, 0.046, 0.0, 0.1, 0.0],
        [0.1, 0.046, 0.046, 0.0, -0.1, 0.0],
        [0.1, 0.046, 0.023, -0.08, -0.605, 0.0],
        [0.1, 0.023, 0.023, 0.0, -0.606, 0.0],
        [0.1, 0.023, 0.046, 0.06, -0.605, 0.0],
    ]
)
DISC = np.array([[1.0, 77 / 128, 77 / 128, 0.0, 0.0, 0.0]])


def draw_ellipses(table: np.ndarray, size: int) -> np.ndarray:
    """Area-averaged pixels of a table like ``SHEPP_LOGAN``, whose lengths are in half-widths of the image."""
    canvas = Canvas(size)
    for value, a, b, x, y, turn in table:
        cos, sin = np.cos(np.deg2rad(turn)), np.sin(np.deg2rad(turn))
        u, v = (canvas.x - x) * cos + (canvas.y - y) * sin, (canvas.y - y) * cos - (canvas.x - x) * sin
        level = np.hypot(u / a, v / b) + 1e-12
        distance = (1 - level) * level / (np.hypot(u / a**2, v / b**2) + 1e-12)
        canvas.image += value * np.clip(0.5 + distance * size / 2, 0, 1)
    return canvas.image


def project_ellipses(table: np.ndarray, geometry: Geometry, half_width: float) -> np.ndarray:
    """The exact line integrals of a table of ellipses."""
    normal, distance = geometry.lines()
    sinogram = np.zeros(geometry.shape)
    for value, a, b, x, y, turn in table:
        relative = normal - np.deg2rad(turn)
        reach_squared = (a * np.cos(relative)) ** 2 + (b * np.sin(relative)) ** 2
        off_centre = distance / half_width - x * np.cos(normal) - y * np.sin(normal)
        sinogram += 2 * value * a * b * np.sqrt(np.clip(reach_squared - off_centre**2, 0, None)) / reach_squared
    return sinogram * half_width


def shepp_logan(rng: Generator, size: int) -> np.ndarray:
    """The Shepp-Logan head."""
    return draw_ellipses(SHEPP_LOGAN, size).clip(0)


def disc(rng: Generator, size: int) -> np.ndarray:
    """One centred disc, 77 pixels in radius at 256²."""
    return draw_ellipses(DISC, size)


def letters(rng: Generator, size: int) -> np.ndarray:
    """Letters, digits and thin rings. Kept out of training, to test models on what they never saw."""
    canvas = Canvas(size)
    for _ in range(rng.integers(4, 9)):
        glyph = Image.new("L", (2 * size, 2 * size))
        font = ImageFont.load_default(rng.uniform(0.4, 0.9) * size)
        text = str(rng.choice(list("ABEGKMQRSW2458&@")))
        ImageDraw.Draw(glyph).text((size, size), text, 255, font, anchor="mm")
        x, y = (point_in_disc(rng, 0.6) * size).tolist()
        glyph = glyph.rotate(rng.uniform(0, 360), Image.Resampling.BILINEAR, translate=(round(x), round(y)))
        canvas.image = np.maximum(canvas.image, np.asarray(glyph.reduce(2)) * np.float32(rng.uniform(0.4, 1) / 255))
    for _ in range(2):
        radius, centre = rng.uniform(0.2, 0.5), point_in_disc(rng, 0.4)
        ring = canvas.mask(placed(CIRCLE, radius, centre, 0)) - canvas.mask(placed(CIRCLE, radius - 0.04, centre, 0))
        canvas.image += np.float32(0.3) * ring.clip(0)
    return canvas.image / canvas.image.max()
