"""The whole command on scans of their real size: exact projections of balls in a body, with 0.5% noise.

The four runs take hours together, and up to 30 GB of disk. Pictures go to runs/large_scans.
"""

import tempfile
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch

from lti.core.cone_beam import ConeBeam
from lti.core.geometry3d import Geometry3D
from lti.core.grid import Grid
from lti.core.vector_geometry import VectorGeometry
from lti.io.pictures import contrast_range
from lti.io.vectors import save_vectors
from lti.report.sheet import save_sheet
from scripts.benchmarks._timing import command_cost

_PICTURES, _BALLS = Path("runs/large_scans"), 300


class LargeScan(NamedTuple):
    geometry: Geometry3D
    grid: Grid
    flags: str
    thickness: float | None = None
    """Of a plate. Without it the body is a ball."""


def _cone(side: int) -> Geometry3D:
    distance = side / 2 / np.tan(np.deg2rad(10))
    return ConeBeam(np.linspace(-50, 50, 100), (side, side), 2, source_origin=distance, source_detector=2 * distance)


_BOARD = VectorGeometry.laminography(np.arange(0, 360, 3.6), (1024, 1024), tilt_deg=35)
_SWEEP = VectorGeometry.tomosynthesis(
    np.linspace(-24, 24, 25), (2816, 3584), 0.085, source_origin=620, source_detector=650
)
SCANS = {
    "region": LargeScan(_cone(640), Grid((640,) * 3), "--memory 3 --region 380:476,200:296,330:426"),
    "cone": LargeScan(_cone(1000), Grid((1000,) * 3), "--memory 12"),
    "laminography": LargeScan(_BOARD, Grid((128, 1024, 1024)), "--memory 12 --thickness 128", 128),
    "tomosynthesis": LargeScan(
        _SWEEP, Grid((50, 2816, 3584), 0.081, 1.0), "--memory 12 --slice-spacing 1 --thickness 617", 50
    ),
}


def run(names: Sequence[str] = tuple(SCANS)) -> Iterator[dict[str, Any]]:
    _PICTURES.mkdir(parents=True, exist_ok=True)
    for name in names:
        with tempfile.TemporaryDirectory(dir=_PICTURES) as folder:
            flags, output = written(SCANS[name], Path(folder)), Path(folder) / "out.npy"
            seconds, megabytes = command_cost("reconstruct", *flags, "-o", output)
            volume = np.load(output, "r")
            cuts = [(name, np.array(np.moveaxis(volume, k, 0)[volume.shape[k] // 2])) for k in range(3)]
            save_sheet([cuts], _PICTURES / f"{name}.png", min(max(volume.shape), 1024), contrast_range(cuts[0][1]))
            yield {"scan": name, "voxels": "x".join(map(str, volume.shape)), "seconds": seconds, "peak MB": megabytes}


def written(scan: LargeScan, folder: Path) -> list[Any]:
    """The command's arguments for the scan, which is put in ``folder``."""
    geometry, rng, halves = scan.geometry, np.random.default_rng(0), np.array(scan.grid.lengths[::-1]) / 2
    radii = (
        np.exp(rng.uniform(np.log(2), np.log(halves.min() / 6 / scan.grid.pixel_size), _BALLS)) * scan.grid.pixel_size
    )
    centres = rng.uniform(-1, 1, (_BALLS, 3)) * (halves * (0.5 if scan.thickness is None else 1) - radii[:, None])
    body = [(np.zeros(3), 0.92 * halves.min(), 1.0)] * (scan.thickness is None)
    balls = [*body, *zip(centres, radii, rng.uniform(0.2, 0.8, _BALLS), strict=True)]
    shape = geometry.shape[1], *geometry.detector_shape
    views = np.lib.format.open_memmap(folder / "views.npy", "w+", np.float32, shape)
    for view in range(len(views)):
        values = _projected(geometry.views(np.array([view])), balls, scan.thickness) / (2 * halves.min())
        views[view] = values + 0.005 * values.max() * rng.standard_normal(values.shape, np.float32)
    save_vectors(VectorGeometry(geometry.vectors, geometry.detector_shape, geometry.beam), folder / "vectors.txt")
    size = ["--size", "x".join(map(str, scan.grid.shape)), "--pixel-size", scan.grid.pixel_size]
    reading = ["--vectors", folder / "vectors.txt", "--axes", "angle,slice,detector", "--values", "integrals"]
    return [folder / "views.npy", *reading, *size, *scan.flags.split()]


def _projected(view: Geometry3D, balls: list[Any], thickness: float | None) -> np.ndarray:
    pixels, directions = (torch.from_numpy(part.copy()) for part in view.rays(0))
    values = (thickness or 0) / directions[..., 2].abs().clamp_min(1e-9)
    for (centre, radius, value), place in zip(balls, view.locate([ball[0] for ball in balls])[:, 0].T, strict=True):
        reach = 2 * radius / view.axis_spacing
        near = tuple(slice(max(0, int(at - reach)), max(0, int(at + reach) + 2)) for at in place)
        offsets = pixels[near] - torch.from_numpy(centre)
        squares = radius**2 - offsets.square().sum(-1) + (offsets * directions[near]).sum(-1) ** 2
        values[near] += 2 * value * squares.clamp_min(0).sqrt()
    return values.numpy()
