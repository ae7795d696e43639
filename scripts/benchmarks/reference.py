"""What a reference gains, what it finds, and what a wrong one costs.

real: the scans of real_scans at 40°. The reference is made of odd views outside that arc, on other voxels, and is
turned, tilted and shifted. The truth is FDK of the even views. The wrong references are another object, the mirror
image, and an outdated one that is warped by 3 voxels and has lost a quarter. Pictures go to runs/reference.png.
flaws: the five CAD parts, 96 voxels across in an unknown pose, with 12% hardening and 0.5% noise. A flaw is found if
a listed change lies within 3 voxels of it. A crack is a disc of 8 voxels that is 1 thick.
bent: test slices of 96² with 0.5% noise, whose reference is the truth, displaced by a smooth random field. The limit
for a warp was chosen on the first four test objects, so these are the next four.
time: the whole run on a part of 256³ at 40°.
"""

import tempfile
import time
from collections.abc import Iterator, Sequence
from itertools import chain, product
from pathlib import Path
from typing import Any

import numpy as np
from scipy import ndimage
from scipy.spatial.transform import Rotation

from lti.core.grid import Grid
from lti.core.reconstruction import Reconstruction
from lti.evaluation.datasets import Setting, simulated_cases
from lti.evaluation.metrics import relative_error
from lti.io.clinical import data_folder
from lti.pipeline.reconstruct import reconstruct
from lti.report.sheet import save_sheet
from scripts.benchmarks.real_scans import cut_scan, error_against
from scripts.benchmarks.simulators.inspection import inspection, triangles_of, write_stl

_START_DEG, _ARC_DEG = 10, 40
_FLAWS = {
    "void of radius 1": (1, 1, 1),
    "void of radius 1.5": (1.5, 1.5, 1.5),
    "void of radius 2": (2, 2, 2),
    "void of radius 3": (3, 3, 3),
    "crack along the rays": (4, 4, 0.5),
    "crack across the rays": (4, 0.5, 4),
}
_FOUND_WITHIN = 3


def run() -> Iterator[dict[str, Any]]:
    yield from chain(real(), bent(), flaws(), timed())


def real(names: Sequence[str] = ("walnut", "molar", "cylinder")) -> Iterator[dict[str, Any]]:
    truths, earlier, pictures = {}, {}, []
    for name in names:
        whole = cut_scan(name)
        numbers, past_start = (
            np.arange(whole.geometry.shape[1]),
            np.abs(whole.geometry.angles_deg - whole.geometry.angles_deg[0]),
        )
        is_other = (numbers % 2 == 1) & (np.abs(past_start - _START_DEG - _ARC_DEG / 2) > _ARC_DEG / 2 + 1)
        truths[name] = reconstruct(whole.views(numbers[::2]), "fbp").image.numpy()
        earlier[name] = reconstruct(whole.views(numbers[is_other])).image.numpy()
    for name, other in zip(names, (*names[1:], names[0]), strict=True):
        scan, own = cut_scan(name, _START_DEG, _ARC_DEG), earlier[name]
        plain = reconstruct(scan)
        alone = error_against(truths[name], plain.image.numpy())
        pictures.append([("all views", truths[name]), ("without", plain.image.numpy())])
        kinds = {"right": own, "another object": earlier[other], "mirrored": own[..., ::-1], "outdated": _outdated(own)}
        for kind, volume in kinds.items():
            result = reconstruct(scan, reference=_moved(volume, plain))
            error = error_against(truths[name], result.image.numpy())
            row = {"scan": name, "reference": kind, "without": alone, "with": error, "ratio": error / alone}
            yield row | {"changes": "not used" if result.reference is None else len(result.changes())}
            pictures[-1].append((kind, result.image.numpy()))
    Path("runs").mkdir(exist_ok=True)
    save_sheet(
        [[(label, x[len(x) // 2]) for label, x in row] for row in pictures], Path("runs/reference.png"), 200, force=True
    )


def _moved(volume: np.ndarray, like: Reconstruction) -> Reconstruction:
    """On voxels of 0.9 times the size, turned by 130°, tilted by 6° and shifted by 4 voxels."""
    matrix = 0.9 * Rotation.from_euler("xy", (130, 6), degrees=True).as_matrix()
    shape = (np.array(volume.shape) * 1.3).astype(int)
    shape[0] = len(volume) / 0.9
    offset = (np.array(volume.shape) - 1) / 2 + (1.3, -2.6, 2.7) - matrix @ (shape - 1) / 2
    image = ndimage.affine_transform(volume, matrix, offset, tuple(shape))
    grid = Grid(tuple(shape.tolist()), 0.9 * like.grid.pixel_size)
    return Reconstruction(image, image, 0, grid, like.wedge, like.method)


def _outdated(volume: np.ndarray) -> np.ndarray:
    field = ndimage.gaussian_filter(
        np.random.default_rng(0).normal(size=(3, *volume.shape)), (0, 12, 12, 12), mode="wrap"
    )
    warped = ndimage.map_coordinates(
        volume, np.indices(volume.shape) + 3 * field / field.std() / 3**0.5, mode="nearest"
    )
    warped[:, : volume.shape[1] // 2, : volume.shape[2] // 2] = 0
    return warped


def bent(arcs: Sequence[int] = (40, 70, 100, 130)) -> Iterator[dict[str, Any]]:
    for arc in arcs:
        ratios, rng = [], np.random.default_rng([1, arc])
        for name, pixels in product(("ellipses", "shapes", "holes", "polygons", "ct"), (0.3, 0.8, 2)):
            case = simulated_cases(Setting(name, 96, arc, 0.005), "test", 8)[rng.integers(4, 8)]
            field = ndimage.gaussian_filter(rng.normal(size=(2, 96, 96)), (0, 12, 12), mode="wrap")
            reference = ndimage.map_coordinates(case.truth, np.indices((96, 96)) + pixels * field / field.std())
            alone, helped = (reconstruct(case.scan, reference=each).image for each in (None, reference))
            ratios.append(relative_error(helped, case.truth) / relative_error(alone, case.truth))
        harmful = f"{sum(ratio > 1.05 for ratio in ratios)} of {len(ratios)}"
        yield {"arc": arc, "bent: median ratio": np.median(ratios), "largest": max(ratios), "over 1.05": harmful}


def flaws(arcs: Sequence[int] = (20, 40, 90), seed: int = 2000) -> Iterator[dict[str, Any]]:
    parts = [triangles_of(path, 96) for path in sorted((data_folder() / "parts").glob("*.stl"))]
    for arc in arcs:
        found: dict[str, list[bool]] = {name: [] for name in _FLAWS}
        false, errors, empty, count = 0, [], [], 4 if arc == _ARC_DEG else 1
        for number, triangles in enumerate(parts * count):
            rng = np.random.default_rng([seed, arc, number])
            names = [name for name in reversed(_FLAWS) for _ in range(2)]
            case = inspection(triangles, 96, arc, [_FLAWS[name] for name in names], rng)
            if case.flaws:
                result = _inspected(case.scan, triangles)
                listed = np.reshape([] if result.reference is None else [c[:3] for c in result.changes()], (-1, 1, 3))
                are_near = np.linalg.norm(listed - list(case.flaws.values()), axis=-1) < _FOUND_WITHIN
                for flaw, is_found in zip(case.flaws, are_near.any(0), strict=True):
                    found[names[flaw]].append(is_found)
                false += int((~are_near.any(1)).sum())
            sound = inspection(triangles, 96, arc, [], rng)
            result = _inspected(sound.scan, triangles)
            empty.append(result.reference is not None and not result.changes())
            errors.append(relative_error(result.image, sound.truth))
        row = {"arc": arc} | {name: f"{sum(hits)} of {len(hits)}" for name, hits in found.items()}
        yield row | {
            "false": false,
            "sound and empty": f"{sum(empty)} of {len(empty)}",
            "their error": np.median(errors),
        }


def timed() -> Iterator[dict[str, Any]]:
    triangles = triangles_of(data_folder() / "parts" / "featuretype.stl", 256)
    scan, seconds = inspection(triangles, 256, _ARC_DEG, [], np.random.default_rng(1)).scan, []
    for work in (lambda: reconstruct(scan), lambda: _inspected(scan, triangles)):
        began = time.perf_counter()
        result = work()
        seconds.append(time.perf_counter() - began)
    yield {
        "voxels": result.image.shape,
        "without": seconds[0],
        "with": seconds[1],
        "used": result.reference is not None,
    }


def _inspected(scan: Any, triangles: np.ndarray) -> Reconstruction:
    with tempfile.TemporaryDirectory() as folder:
        write_stl(triangles, path := Path(folder) / "part.stl")
        return reconstruct(scan, reference=path)
