"""Flat samples over ±60°, without options. Scores are taken inside the sample.

Real: volumes that no model was trained on, as they are and faint on a pedestal. A sheet has 8 slices, 48 pixels thick
under 160 bins in 61 views. A plate is 24 thick under 64² pixels in 48 views of a laminography at 35°. The noise is 0.5%
of the largest line integral, or 0.2% on a pedestal. The figure is the error's deviation over the truth's. TV is 3D,
with the best of five weights on the scored case itself, in the slab that was found and in the true one.
Particles, by correlation: balls in a sheet 36 pixels thick under 96x128
pixels, 41 bright-field views. FBP and SIRT have their best smoothing, and SIRT is told the support. FSC is the mean
Fourier shell correlation up to half the Nyquist frequency.
"""

import re
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import mrcfile
import numpy as np
import torch
from scipy.ndimage import gaussian_filter

from lti.core.geometry import ParallelBeam
from lti.core.grid import Grid
from lti.core.reconstruction import Reconstruction
from lti.core.scan import Scan
from lti.core.vector_geometry import VectorGeometry
from lti.evaluation.volumes import material_of, scan_material
from lti.io.load_options import LoadOptions
from lti.io.training_volumes import TEST_VOLUMES, UNSEEN_VOLUMES, public_volume
from lti.pipeline.reconstruct import reconstruct
from lti.pipeline.scan_file import ScanFile
from scripts.benchmarks.simulators.tilt_series import Particles, cut_sheet, scan_sheet, shift_errors, volume_move

_SLICES, _VIEW, _THICKNESS = 8, (96, 128), 36
_TILTS = np.arange(-60, 61, 3.0)
_WEIGHTS = (0.06, 0.15, 0.4, 2.5)
_SMOOTHINGS = (0.7, 1.0, 1.4, 1.8, 2.3, 3.0)

Row = dict[str, Any]


def run(model: Any = None) -> Iterator[Row]:
    for name in (*UNSEEN_VOLUMES, *TEST_VOLUMES):
        for tilt, pedestal in ((0, 0), (10, 0), (0, 3)):
            yield {
                "scan": f"{name}, tilted by {tilt}°, pedestal {pedestal}",
                **scored(*real_sheet(name, tilt, pedestal), 48, model),
            }
        for pedestal in (0, 3):
            yield {"scan": f"{name}, plate, pedestal {pedestal}", **scored(*real_plate(name, pedestal), 24, model)}
    yield jumping_particles(model)
    yield from starved_particles(model)


def real_sheet(name: str, tilt_deg: float, pedestal: float) -> tuple[Scan, np.ndarray, np.ndarray]:
    """The scan, its truth, and the voxels that are scored."""
    volume, geometry, grid = public_volume(name) + pedestal, ParallelBeam(np.arange(-60, 61, 2), 160), Grid((160, 160))
    clean = scan_sheet(volume, _SLICES, geometry, 48, tilt_deg)
    noisy = np.random.default_rng(0).normal(clean, (0.002 if pedestal else 0.005) * clean.max()).astype("f4")
    inside = cut_sheet(np.ones((_SLICES, 2, 2)), _SLICES, grid, 48, tilt_deg) > 0.99
    return Scan(noisy, geometry), cut_sheet(volume, _SLICES, grid, 48, tilt_deg), inside


def real_plate(name: str, pedestal: float) -> tuple[Scan, np.ndarray, np.ndarray]:
    geometry = VectorGeometry.laminography(np.arange(0, 360, 7.5), (48, 64), tilt_deg=35)
    material, rng = material_of(torch.from_numpy(public_volume(name)) + pedestal), np.random.default_rng(0)
    made = scan_material(material, geometry, Grid((48, 48, 48)), 24, 0.002 if pedestal else 0.005, rng)
    inside = np.zeros(made.truth.shape, bool)
    inside[made.inside] = True
    return made.scan, made.truth.numpy(), inside


def scored(scan: Scan, truth: np.ndarray, inside: np.ndarray, thickness: int, model: Any = None) -> Row:
    def error(result: Reconstruction) -> float:
        return float((result.image.numpy() - truth)[inside].std() / truth[inside].std())

    row: Row = {}
    for label, told in (("", None), (", told", thickness)):
        result, first = (
            reconstruct(scan, model=model, thickness=told),
            reconstruct(scan, "tv", volume=True, thickness=told),
        )
        others = (
            reconstruct(scan, "tv", volume=True, thickness=told, weight=k * first.settings["weight"]) for k in _WEIGHTS
        )
        row |= {f"auto{label}": error(result), f"TV{label}": min(map(error, (first, *others)))}
        row |= {"method": result.method, **_found(result)} if told is None else {}
    return row


def jumping_particles(model: Any = None, seed: int = 11) -> Row:
    random, sample = np.random.default_rng(seed), Particles.random(seed, _VIEW[1], _THICKNESS)
    jumps, rows = random.normal(0, 4, (len(_TILTS), 2)), range(40, 56)
    counts = random.poisson(500 * np.exp(-sample.views(_TILTS, _VIEW, jumps, 7)))
    began = time.process_time()
    scan, file = _opened(counts, _TILTS, rows)
    seconds, found = time.process_time() - began, file.alignment.in_file
    result, move = reconstruct(scan, model=model), volume_move(found, jumps, _TILTS)
    truth = Particles(sample.balls + np.r_[move, 0, 0], np.inf, 0).volume(_VIEW[0], result.grid.shape)[rows]
    inside = np.abs(result.grid.coordinates()[1] - move[1] + np.zeros(result.grid.shape)) < _THICKNESS / 2 - 0.25
    return {
        "scan": "particles, jumps of 4 pixels, lean of 7°, 500 electrons",
        "method": f"auto ({result.method})",
        "correlation": _correlation(result.image.numpy(), truth, inside),
        **_found(result),
        "lean": found.roll_deg,
        "worst shift": float(np.abs(shift_errors(found, jumps, _TILTS)).max()),
        "seconds to align": seconds,
    }


def starved_particles(model: Any = None, seed: int = 12) -> Iterator[Row]:
    sample, rows = Particles.random(seed, _VIEW[1], _THICKNESS), range(32, 64)
    scan = _opened(np.random.default_rng(seed).poisson(10 * np.exp(-sample.views(_TILTS, _VIEW))), _TILTS, rows)[0]
    shape = (_THICKNESS, _VIEW[1])
    truth, result = sample.volume(_VIEW[0], shape)[rows], reconstruct(scan, model=model)
    rim = (_VIEW[1] - _THICKNESS) // 2
    results = {
        f"auto ({result.method})": [result],
        "fbp": [reconstruct(scan, "fbp", thickness=_THICKNESS), reconstruct(scan, "fbp", support=np.ones((128, 128)))],
        "sirt": [reconstruct(scan, "sirt", thickness=_THICKNESS, iterations=count) for count in (5, 15, 45)],
    }
    for method, attempts in results.items():
        volumes = [attempt.image[:, rim:-rim].numpy() for attempt in attempts]
        volumes += [gaussian_filter(v, width) for v in volumes if "auto" not in method for width in _SMOOTHINGS]
        yield {
            "scan": "particles, steady, 10 electrons",
            "method": method,
            "correlation": max(_correlation(volume, truth) for volume in volumes),
            "FSC": max(_shell_correlation(volume, truth) for volume in volumes),
            **(_found(result) if "auto" in method else {}),
        }


def _opened(frames: np.ndarray, angles_deg: np.ndarray, rows: range) -> tuple[Scan, ScanFile]:
    with tempfile.TemporaryDirectory() as folder:
        mrcfile.write(path := Path(folder) / "series.mrc", frames.astype("f4"))
        file = ScanFile(path, LoadOptions(angles=angles_deg))
        return file.read(rows), file


def _found(result: Reconstruction) -> Row:
    match = re.search(r"thickness ([\d.]+) pixels.*tilted by (-?[\d.]+)°", " ".join(result.notes))
    return {"thickness": float(match[1]), "tilt": float(match[2])} if match else {"thickness": "none found"}


def _correlation(volume: np.ndarray, truth: np.ndarray, inside: Any = slice(None)) -> float:
    return float(np.corrcoef(volume[:, inside].ravel(), truth[:, inside].ravel())[0, 1])


def _shell_correlation(volume: np.ndarray, truth: np.ndarray) -> float:
    first, second = (np.fft.fftn(values - values.mean()) for values in (volume, truth))
    radius = np.sqrt(sum(axis**2 for axis in np.ix_(*map(np.fft.fftfreq, volume.shape))))
    shells = np.rint(radius * 32).astype(int).ravel()
    shared, own, other = (
        np.bincount(shells, (a * b.conj()).real.ravel())[1:9] for a, b in ((first, second), (first,) * 2, (second,) * 2)
    )
    return float(np.mean(shared / np.sqrt(own * other)))
