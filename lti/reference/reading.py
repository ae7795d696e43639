"""A reference from an array, a result, a volume's file or a CAD model."""

import math
from pathlib import Path
from typing import Any

import numpy as np

from lti.core.errors import InputError
from lti.core.memory import require_memory
from lti.core.reconstruction import Reconstruction
from lti.core.scan import as_real_tensor
from lti.io.lazy import check_readable
from lti.io.stl import read_triangles
from lti.io.voxels import read_voxels
from lti.reference.surface import filled
from lti.reference.volume import Lattice, Reference
from lti.region.region import ARRAY_AXES

_VOXELS_A_PIXEL = 2
"""Of a CAD model, along each side, unless it then has more than ``_FINE_VOXELS``."""
_FINE_VOXELS = 3e7
_MARGIN = 8
_FILLED_FACE = 0.6
"""Of the matter's area in the middle of the volume."""
_SIZES = (0.02, 20)
"""Of a CAD model over that of the image. Beyond these its unit is another one."""


def read_reference(given: Any, image: Lattice) -> Reference:
    """It is centred on the origin. Without a voxel size of its own it has that of the ``image``."""
    name, spacings = "the reference", None
    if isinstance(given, str | Path):
        check_readable(path := Path(given))
        if path.suffix.lower() == ".stl":
            return _solid(path, image)
        name, (given, spacings) = path.name, read_voxels(path)
    elif isinstance(given, Reconstruction):
        given, spacings = given.image, (given.grid.slice_spacing or given.grid.pixel_size, *given.grid.spacings[-2:])
    values = as_real_tensor(given, "--reference").detach().cpu().float().numpy()
    if values.ndim not in (2, 3) or min(values.shape[-2:]) < 2:
        raise InputError(f"--reference must be an image or a volume, and has shape {values.shape}")
    if not values.max() > max(values.min(), 0):
        raise InputError("--reference shows no object: it must be positive where there is matter")
    values = values.reshape(-1, *values.shape[-2:])
    own = np.linalg.norm(image.steps, axis=1) if spacings is None else np.array(spacings)
    return reference_on(values, Lattice.centred(values.shape, own[:, None] * ARRAY_AXES), name)


def reference_on(values: np.ndarray, lattice: Lattice, name: str) -> Reference:
    margins = _margins(values)
    values = np.pad(values, margins)
    return Reference(values, Lattice(values.shape, lattice.first - margins[:, 0] @ lattice.steps, lattice.steps), name)


def _margins(values: np.ndarray) -> np.ndarray:
    """[axis, 2]: the air to add. An object goes on past a face that it fills, and a mere holder does not."""
    is_matter = np.abs(values) > 0.5 * np.abs(values).mean()
    shares = np.array(
        [[is_matter.take(at, axis).mean() for at in (0, -1, side // 2)] for axis, side in enumerate(values.shape)]
    )
    return _MARGIN * (shares[:, :2] < _FILLED_FACE * shares[:, 2:])


def _solid(path: Path, image: Lattice) -> Reference:
    points, pixel = read_triangles(path).reshape(-1, 3) @ ARRAY_AXES.T, float(np.linalg.norm(image.steps[-1]))
    lengths, field = np.ptp(points, axis=0), np.ptp(image.corners, axis=0).max() + pixel
    if not _SIZES[0] < lengths.max() / field < _SIZES[1]:
        raise InputError(
            f"{path} is {lengths.max():.4g} long, and the image {field:.4g}: export it in the scan's unit of length"
        )
    voxel = float(np.clip((lengths.prod() / _FINE_VOXELS) ** (1 / 3), pixel / _VOXELS_A_PIXEL, pixel))
    shape = tuple(math.ceil(length / voxel) + 2 * _MARGIN for length in lengths)
    require_memory(20 * math.prod(shape), f"the solid of {path}", "use --bin")
    places = (points - (points.min(0) + points.max(0)) / 2) / voxel + (np.array(shape) - 1) / 2
    values = filled(places.reshape(-1, 3, 3), shape)
    if values is None or not values.any():
        raise InputError(f"{path} encloses no solid: close its holes, and turn all its faces outwards")
    return Reference(values, Lattice.centred(shape, voxel * ARRAY_AXES), path.name, is_surface=True)
