"""Pores that grow and rise in a disc of 128², during two turns with a view every 2° and 0.5% noise.

The scan is divided into more and more time steps. Each is compared with the object at its own middle, and the error is
the mean over the steps of the middle half of the scan. The picture goes to runs/time_series.
"""

import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from lti.core.grid import Grid
from lti.pipeline.load import load_time_steps
from lti.pipeline.reconstruct import reconstruct
from lti.report.sheet import save_sheet

_PICTURES, _SIDE, _ANGLES = Path("runs/time_series"), 128, np.arange(0.0, 720, 2)
_PORES = np.random.default_rng(100).uniform((-3, -3, 2, 0.8), (3, 3, 4, 1), (9, 4))
"""Of each: its place in a cell of three by three, its first radius, and its speed."""


def run() -> Iterator[dict[str, Any]]:
    _PICTURES.mkdir(parents=True, exist_ok=True)
    sinogram = np.stack(
        [_view(angle, time) for angle, time in zip(_ANGLES, np.linspace(0, 1, len(_ANGLES)), strict=True)]
    )
    sinogram += np.random.default_rng(0).normal(0, 0.005 * sinogram.max(), sinogram.shape)
    shown = [("the object", _image(0.5))]
    with tempfile.TemporaryDirectory() as folder:
        np.save(path := Path(folder) / "scan.npy", sinogram.astype(np.float32))
        for count in (3, 5, 7, 11):
            steps, errors = load_time_steps(path, count, angles=_ANGLES), dict[str, list[float]]()
            for number in range(round(count / 4), count - round(count / 4)):
                truth = _image((number + 0.5) / count)
                for method in ("fbp", "auto"):
                    image = reconstruct(steps[number], method).image.numpy()
                    errors.setdefault(method, []).append(float(np.linalg.norm(image - truth) / np.linalg.norm(truth)))
                shown += [(f"{count} steps of {720 / count:.0f}°", image)] * (number == count // 2)
            yield {"time steps": count, "degrees each": round(720 / count)} | {m: np.mean(e) for m, e in errors.items()}
    save_sheet([shown], _PICTURES / "time-series.png", 160, force=True)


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
