"""Images for the eye."""

import json
import math
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image
from PIL.PngImagePlugin import PngInfo

from lti.io.authorship import Kind
from lti.io.outputs import replacing

SHEET_SLICES = 16


def sheet_slices(count: int) -> list[int]:
    """The slices that stand for a volume in a picture."""
    shown = min(count, SHEET_SLICES)
    return [(2 * k + 1) * count // (2 * shown) for k in range(shown)]


def display_range(images: np.ndarray) -> tuple[float, float]:
    """From zero to nearly the brightest value, so that a few hot pixels do not darken the rest."""
    high = float(np.quantile(images, 0.999))
    high = high if high > 0 else float(images.max())
    return (0.0, high) if high > 0 else (float(images.min()), 0.0)


def contrast_range(images: np.ndarray) -> tuple[float, float]:
    """From nearly the darkest value, which shows the structure of a plate that holds no air."""
    low, high = np.quantile(images, [0.001, 0.999]).tolist()
    return low, high


def grey(images: np.ndarray, low: float, high: float) -> np.ndarray:
    return np.round(255 * np.clip((images - low) / (high - low or 1), 0, 1)).astype(np.uint8)


def tiled(images: np.ndarray) -> np.ndarray:
    """A stack ``[slice, row, col, ...]`` as one nearly square sheet, in reading order."""
    across = math.ceil(math.sqrt(len(images)))
    padded = np.concatenate([images, np.zeros((-len(images) % across, *images.shape[1:]), images.dtype)])
    return np.vstack([np.hstack(list(row)) for row in padded.reshape(-1, across, *images.shape[1:])])


def save_png(pixels: np.ndarray, path: Path, kind: Kind, force: bool = False) -> None:
    with replacing(path, kind, force) as temporary:
        write_png(temporary, pixels, {"kind": kind.name})


def write_png(path: Path, pixels: np.ndarray, record: dict[str, Any]) -> None:
    text = PngInfo()
    text.add_text("lti", json.dumps(record))
    Image.fromarray(pixels).save(path, "PNG", pnginfo=text)
