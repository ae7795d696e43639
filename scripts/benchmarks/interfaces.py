"""Every method and feature, through the command and the library, on a small and a large scan of each geometry.

The command's time includes its start-up. The library's is that of lti.load, lti.reconstruct and save in a process that
has run the job before. All of it takes hours.
"""

import tempfile
import time
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

import lti
from lti.core.vector_geometry import VectorGeometry
from lti.io.vectors import save_vectors
from lti.methods.registry import METHODS
from scripts.benchmarks._timing import command_cost, in_own_process

_CONE = "--geometry cone --source-origin 1500 --source-detector 3000"
_GEOMETRIES = {
    "parallel": ("shapes", (128, 1024)),
    "fan": ("shapes --source-origin 2000 --source-detector 4000 --angles 10:130", (128, 1024)),
    "cone": (f"ellipsoids {_CONE} --angles -50:50", (48, 192)),
    "laminography": (f"plate {_CONE} --axis-tilt 40", (64, 256)),
    "tomosynthesis": ("plate --vectors {folder}/vectors.txt", (64, 256)),
    "tilt series": ("grains --axis-tilt 0 --angles -60:60 --views 41 --thickness 24", (64, 256)),
}
"""The arguments of lti simulate, and the sides of the small and the large image."""
SCANS = (*(f"{size} {name}" for size in ("small", "large") for name in _GEOMETRIES), "synchrotron")
_SYNCHROTRON_SHAPE = (1800, 8, 2048)


class Job(NamedTuple):
    flags: str = ""
    keywords: dict[str, Any] | None = None
    """Of lti.reconstruct. None if only the command has the feature."""
    output: str = "out.npy"
    needs_volume: bool = False


JOBS = {
    "auto": Job(keywords={}, output="auto.npy"),
    **{name: Job(f"--method {name}", {"method": name}) for name in METHODS},
    "fast": Job("--set fast=true", {"fast": True}),
    "whole result": Job(keywords={}, output="out.h5"),
    "zarr": Job(keywords={}, output="out.zarr"),
    "surface": Job(keywords={}, output="out.stl", needs_volume=True),
    "report": Job("--report {folder}/report.html"),
    "segmentation": Job("--segmentation {folder}/mask.tif"),
    "support": Job("--support {folder}/support.npy", {"support": "support.npy"}),
    "reference": Job("--reference {folder}/auto.npy", {"reference": "auto.npy"}),
    "region": Job("--region 2:6,8:40,8:40", {"region": "2:6,8:40,8:40"}, needs_volume=True),
    "alignment": Job("--align"),
    "time steps": Job("--time-steps 2"),
    "workers": Job("--workers 2", needs_volume=True),
}
"""The image of the first is the reference, and gives the support."""


def run(scans: Sequence[str] = SCANS, jobs: Sequence[str] = tuple(JOBS)) -> Iterator[dict[str, Any]]:
    for scan in scans:
        with tempfile.TemporaryDirectory() as name:
            folder = Path(name)
            path = _written(scan, folder)
            command_cost("reconstruct", path, "-o", folder / "auto.npy")  # It also compiles the kernels.
            image = np.load(folder / "auto.npy")
            np.save(folder / "support.npy", image > 0.02 * image.max())
            is_3d = lti.load(path, mend=False).geometry.ndim == 3
            for job in jobs:
                if job in METHODS and is_3d and not METHODS[job].volumes_held:
                    continue
                if JOBS[job].needs_volume and image.squeeze().ndim == 2:
                    continue
                yield {"table": f"{scan}, to {'x'.join(map(str, image.shape))}", "job": job} | _costs(path, JOBS[job])


def _costs(path: Path, job: Job) -> dict[str, Any]:
    flags = [flag.format(folder=path.parent) for flag in job.flags.split()]
    seconds, megabytes = command_cost("reconstruct", path, "-o", path.with_name(job.output), *flags)
    row = {"command, s": seconds, "its MB": round(megabytes), "library, s": "", "library's MB": ""}
    if job.keywords is not None:
        seconds, megabytes = in_own_process(_library_seconds, path, job)
        row |= {"library, s": seconds, "library's MB": round(megabytes)}
    return row


def _library_seconds(path: Path, job: Job) -> float:
    keywords = dict(job.keywords or {})
    keywords |= {key: np.load(path.with_name(keywords[key])) for key in ("support", "reference") if key in keywords}
    for _ in range(2):
        began = time.perf_counter()
        lti.reconstruct(lti.load(path), **keywords).save(path.with_name(job.output))
    return time.perf_counter() - began


def _written(scan: str, folder: Path) -> Path:
    if scan == "synchrotron":
        return _synchrotron(folder / "scan.npz")
    size, name = scan.split(maxsplit=1)
    arguments, sides = _GEOMETRIES[name]
    side = sides[size == "large"]
    distances = {"source_origin": 10 * side, "source_detector": 10.5 * side}
    sweep = VectorGeometry.tomosynthesis(np.linspace(-24, 24, 25), (side, side), **distances)  # type: ignore[arg-type]
    save_vectors(sweep, folder / "vectors.txt")
    words = [word.format(folder=folder) for word in arguments.split()]
    command_cost("simulate", *words, "--size", side, "--seed", 7, "-o", folder / "scan.h5")
    return folder / "scan.h5"


def _synchrotron(path: Path) -> Path:
    """Counts over 150°, of a cylinder with 200 ball-shaped pores."""
    views, rows, bins = _SYNCHROTRON_SHAPE
    rng, angles_deg = np.random.default_rng(7), np.linspace(-75, 75, views)
    places, heights, angles = np.arange(bins) - (bins - 1) / 2, np.arange(rows)[:, None], np.deg2rad(angles_deg)
    paths = np.tile(np.sqrt(((0.45 * bins) ** 2 - places**2).clip(0)), (views, rows, 1)).astype(np.float32)
    for x, y, height, radius in rng.uniform((-600, -600, -10, 10), (600, 600, 18, 40), (200, 4)):
        middles = x * np.cos(angles) + y * np.sin(angles)
        near = (middles - places[0]).astype(int)[:, None, None] + np.arange(-41, 43)
        squares = radius**2 - (heights - height) ** 2 - (places[near] - middles[:, None, None]) ** 2
        paths[np.arange(views)[:, None, None], heights, near] -= 0.4 * np.sqrt(squares.clip(0))
    counts = rng.poisson(1e4 * np.exp(-1.5 * paths / paths.max())).astype(np.uint16)
    np.savez(
        path, projections=counts, flats=rng.poisson(1e4, (20, rows, bins)).astype(np.uint16), angles_deg=angles_deg
    )
    return path
