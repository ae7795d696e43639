"""Pores that grow and rise in a disc of 128², during two turns with a view every 2° and 0.5% noise.

The scan is divided into more and more time steps. Each is compared with the object at its own middle, and the error is
the mean over the steps of the middle half of the scan. The motion is also slowed and stopped.
The picture goes to runs/time_series.
"""

import io
import tempfile
from collections.abc import Iterator
from contextlib import redirect_stderr, redirect_stdout
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np

from lti.cli.main import main
from lti.core.grid import Grid
from lti.report.sheet import save_sheet

_PICTURES, _SIDE, _ANGLES = Path("runs/time_series"), 128, np.arange(0.0, 720, 2)
_PORES = np.random.default_rng(100).uniform((-3, -3, 2, 0.8), (3, 3, 4, 1), (9, 4))
"""Of each: its place in a cell of three by three, its first radius, and its speed."""


def run() -> Iterator[dict[str, Any]]:
    _PICTURES.mkdir(parents=True, exist_ok=True)
    shown = [("the object", _image(0.5))]
    for speed, count in [*product([1.0], (3, 5, 7, 11)), *product((0.2, 0.0), (7, 12))]:
        times = 0.5 + speed * np.linspace(-0.5, 0.5, len(_ANGLES))
        sinogram = np.stack([_view(angle, time) for angle, time in zip(_ANGLES, times, strict=True)])
        sinogram += np.random.default_rng(0).normal(0, 0.005 * sinogram.max(), sinogram.shape)
        scored, row = range(round(count / 4), count - round(count / 4)), dict[str, Any]()
        truths = np.stack([_image(0.5 + speed * ((number + 0.5) / count - 0.5)) for number in scored])
        for method in ("fbp", "cascade", "auto"):
            images = _steps(sinogram, count, method)[scored]
            row[method] = np.mean(np.linalg.norm(images - truths, axis=(1, 2)) / np.linalg.norm(truths, axis=(1, 2)))
        if speed == 1:
            shown.append((f"{count} steps of {720 / count:.0f}°", images[count // 2 - scored.start]))
        yield {"speed": speed, "time steps": count, "degrees each": round(720 / count)} | row
    save_sheet([shown], _PICTURES / "time-series.png", 160, force=True)


def _steps(sinogram: np.ndarray, count: int, method: str) -> np.ndarray:
    with tempfile.TemporaryDirectory() as folder, redirect_stdout(io.StringIO()), redirect_stderr(io.StringIO()):
        np.save(path := Path(folder) / "scan.npy", sinogram.astype(np.float32))
        flags = ["--angles", "0:718", "--time-steps", str(count), "--method", method]
        assert main(["reconstruct", str(path), *flags, "-o", f"{folder}/steps.npy"]) == 0
        return np.load(f"{folder}/steps.npy")[:, 0]


def _discs(time: float) -> list[tuple[float, float, float, float]]:
    """x, y, radius and attenuation."""
    cells = 24.0 * (np.array(list(np.ndindex(3, 3))) - 1)
    pores = zip(cells + _PORES[:, :2], *_PORES[:, 2:].T, strict=True)
    return [
        (0, 0, 60, 1),
        *((x, y + 36 * speed * (time - 0.5), size + 4 * time, -0.8) for (x, y), size, speed in pores),
    ]


def _view(angle_deg: float, time: float) -> np.ndarray:
    bins, angle = (np.arange(4 * _SIDE) + 0.5) / 4 - _SIDE / 2, np.deg2rad(angle_deg)
    chords = [
        2 * value * np.sqrt((radius**2 - (bins - x * np.cos(angle) - y * np.sin(angle)) ** 2).clip(0))
        for x, y, radius, value in _discs(time)
    ]
    return np.sum(chords, 0).reshape(_SIDE, 4).mean(1)


def _image(time: float) -> np.ndarray:
    across, up = Grid((_SIDE, _SIDE)).refined(4).coordinates()
    fine = [value * (np.hypot(across - x, up - y) < radius) for x, y, radius, value in _discs(time)]
    return np.sum(fine, 0).reshape(_SIDE, 4, _SIDE, 4).mean((1, 3))
