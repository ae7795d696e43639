"""A cryo lamella's Fourier shell correlation with its truth, beside weighted backprojection after phase flipping.

Particles lie in 32 pixels of ice. The 41 views over ±60° have 128² pixels of 8 Å, 3 µm of underfocus, and 120 electrons
per Å² in all. Phases are flipped for each column's own defocus, and the second baseline is also weighted by dose.
All volumes are cut to the ice. Pictures go to runs/cryo.
"""

import tempfile
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import mrcfile
import numpy as np
from scipy import fft

from lti.calibration.contrast.ctf import Transfer
from lti.core.geometry import ParallelBeam
from lti.core.grid import Grid
from lti.core.scan import Scan
from lti.pipeline.load import load
from lti.pipeline.reconstruct import reconstruct
from lti.report.sheet import save_sheet
from scripts.benchmarks.simulators.contrast import cryo_series
from scripts.benchmarks.simulators.tilt_series import Particles

_PICTURES, _ANGLES = Path("runs/cryo"), np.arange(-60.0, 61, 3)
_SIDE, _THICKNESS, _PIXEL, _DEFOCUS_UM, _DOSE, _SHELLS = 128, 32, 8.0, 3.0, 120.0, 12


def run(seeds: Sequence[int] = (100,), method: str = "auto") -> Iterator[dict[str, Any]]:
    _PICTURES.mkdir(parents=True, exist_ok=True)
    for seed in seeds:
        particles = Particles.random(seed, _SIDE, _THICKNESS, per_frame=150)
        particles = replace(particles, balls=particles.balls * (1, 1, 1, 1, 0.3))
        counts = cryo_series(particles, _ANGLES, (_SIDE, _SIDE), _PIXEL, _DEFOCUS_UM, _DOSE, seed=seed)
        truth = particles.volume(_SIDE, (_THICKNESS, _SIDE))
        volumes = {"lti": _own(counts, method), "WBP": _flipped(counts, 0), "WBP by dose": _flipped(counts, _DOSE)}
        shown = [[(name, volume[:, _THICKNESS // 2])] for name, volume in ({"truth": truth} | volumes).items()]
        save_sheet(shown, _PICTURES / f"{seed}.png", 256)
        curves = {name: shell_correlations(volume, truth) for name, volume in volumes.items()}
        for shell in range(_SHELLS):
            yield {"Å": 2 * _PIXEL * _SHELLS / (shell + 1)} | {name: curve[shell] for name, curve in curves.items()}


def shell_correlations(volume: np.ndarray, truth: np.ndarray) -> np.ndarray:
    radii = np.sqrt(sum(axis**2 for axis in np.ix_(*map(fft.fftfreq, truth.shape))))
    first, second = (fft.fftn(values - values.mean()).ravel() for values in (volume, truth))
    cross, *powers = (
        np.bincount((2 * _SHELLS * radii).astype(int).ravel(), (a * b.conj()).real)[:_SHELLS]
        for a, b in ((first, second), (first, first), (second, second))
    )
    return cross / np.sqrt(powers[0] * powers[1])


def _own(counts: np.ndarray, method: str) -> np.ndarray:
    with tempfile.TemporaryDirectory() as folder:
        mrcfile.write(path := Path(folder) / "series.ali", counts, voxel_size=_PIXEL)
        flags = {"defocus": _DEFOCUS_UM, "dose": _DOSE / len(_ANGLES), "pixel_size": _PIXEL * 1e-7}
        scan = load(path, angles=_ANGLES, size=(_THICKNESS, _SIDE), **flags)
    return reconstruct(scan, method, thickness=_THICKNESS).image.numpy()


def _flipped(counts: np.ndarray, dose: float) -> np.ndarray:
    doses = (np.argsort(np.argsort(np.abs(_ANGLES), kind="stable")) + 0.5) * dose / len(_ANGLES)
    defocus, phases = (np.full(len(_ANGLES), value) for value in (1e4 * _DEFOCUS_UM, np.arcsin(0.07)))
    ctf = Transfer(_PIXEL, 300, doses, defocus, np.tan(np.deg2rad(_ANGLES)), phases, 2.7e7)
    squares, views = ctf.squares((_SIDE, _SIDE)), np.empty_like(counts)
    for view, frame in enumerate(counts):
        spectrum = fft.dctn(1 - frame / frame.mean()) * replace(ctf, defocus=None).at(view, squares)
        for column in range(_SIDE):
            signs = np.sign(ctf.at(view, squares, column - (_SIDE - 1) / 2))
            views[view, :, column] = fft.idctn(spectrum * signs)[:, column]
    scan = Scan(views.swapaxes(0, 1), ParallelBeam(_ANGLES, _SIDE), Grid((_THICKNESS, _SIDE)))
    return reconstruct(scan, "fbp", weight=0).image.numpy()
