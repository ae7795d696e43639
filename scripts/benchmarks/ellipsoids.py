"""Simulated volumes of three ellipsoids, 1% noise: depth at 40° (128², 12 slices), and low rank at 64³ (30 views)."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from scipy import ndimage

from lti.core.geometry import ParallelBeam
from lti.core.grid import Grid
from lti.core.reconstruction import segmented
from lti.evaluation.metrics import relative_error
from lti.phantoms.fixed import draw_ellipses
from lti.phantoms.simulate import Simulation, measure
from lti.pipeline.reconstruct import reconstruct


def run() -> Iterator[dict[str, Any]]:
    errors: dict[str, list[float]] = {}
    for seed in range(2):
        truth, scan = ellipsoids(seed, 12, 128, np.linspace(-20, 20, 41))
        result, inside = reconstruct(scan, "microlocal"), truth.numpy() > 0.5
        masks = {"microlocal": result.segmentation(), "dtcwt, Otsu": segmented(result.image)}
        masks["dtcwt, half the true value"] = result.image > 0.5
        for name, mask in masks.items():
            errors.setdefault(name, []).extend(_depth_errors(mask.numpy(), inside))
    for name, values in errors.items():
        yield {"method": name, "error of extent along the central ray, pixels": float(np.mean(values))}

    truth, scan = ellipsoids(0, 64, 64, np.arange(0, 180, 6))
    for name, options in {"lowrank, three factors": {"volume": True}, "lowrank, slice by slice": {"rank": 8}}.items():
        result = reconstruct(scan, "lowrank", **options)  # type: ignore[arg-type]
        yield {"method": name, "rank": result.settings["rank"], "l2": relative_error(result.image, truth)}
    yield {"method": "tv", "l2": relative_error(reconstruct(scan, "tv").image, truth)}


def ellipsoids(seed: int, slices: int, size: int, angles_deg: np.ndarray) -> Simulation:
    rng = np.random.default_rng([3, seed])
    places = rng.uniform(0, 7) + np.arange(3) * 2 * np.pi / 3
    centres = 0.48 * np.stack([np.cos(places), np.sin(places)], 1)
    axes, turns, heights = rng.uniform(0.16, 0.36, (3, 2)), rng.uniform(0, 180, 3), rng.uniform(-0.25, 0.25, 3)
    planes = []
    for z in np.linspace(-1, 1, slices):
        shrink = np.sqrt((1 - ((z - heights) / 0.75) ** 2).clip(0))
        planes.append(draw_ellipses(np.c_[np.ones(3), axes * shrink[:, None], centres, turns][shrink > 0], 2 * size))
    geometry = ParallelBeam(angles_deg, int(1.43 * size))
    exact = measure(torch.from_numpy(np.stack(planes)), geometry, Grid((size, size)), 0.0, rng)
    sinogram = exact.scan.sinogram
    sinogram += 0.01 * sinogram.max() * torch.from_numpy(rng.standard_normal(sinogram.shape, np.float32))
    return exact


def _depth_errors(found: np.ndarray, inside: np.ndarray) -> Iterator[float]:
    """For each feature in each slice, on the central ray through its middle."""
    for mask, plane in zip(found, inside, strict=True):
        labels, count = ndimage.label(plane)
        for centre in ndimage.center_of_mass(plane, labels, range(1, count + 1)):
            row, column = map(round, centre)
            yield abs(_run_length(mask[:, column], row) - _run_length(plane[:, column], row))


def _run_length(line: np.ndarray, at: int) -> int:
    runs = ndimage.label(line)[0]
    return int((runs == runs[at]).sum()) if line[at] else 0
