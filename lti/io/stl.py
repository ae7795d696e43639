"""Surfaces as STL files."""

import re
from pathlib import Path

import numpy as np
import torch

from lti.core.errors import InputError
from lti.core.memory import require_memory
from lti.core.reconstruction import Reconstruction, otsu_threshold
from lti.io.authorship import STL_TITLE
from lti.io.lazy import reading
from lti.io.writer_base import Layout, Writer, pixels_of

_FACET = np.dtype([("normal", "<f4", 3), ("corners", "<f4", (3, 3)), ("spare", "<u2")])


def read_triangles(path: Path) -> np.ndarray:
    """[triangle, corner, xyz]. Some programs begin a binary file as a text, so its length tells.

    meshio's reader of the text fails on an empty line.
    """
    with reading(path):
        count = int.from_bytes(np.fromfile(path, np.uint8, 4, offset=len(STL_TITLE)), "little")
        if 0 <= path.stat().st_size - len(STL_TITLE) - 4 - count * _FACET.itemsize < _FACET.itemsize:
            corners = np.fromfile(path, _FACET, count, offset=len(STL_TITLE) + 4)["corners"].astype(float)
        else:
            corners = np.array(re.findall(r"(?i)\bvertex\s+(\S+)\s+(\S+)\s+(\S+)", path.read_text("latin-1")), float)
    if not corners.size or corners.size % 9 or not np.isfinite(corners).all():
        raise InputError(f"{path} holds no whole surface of triangles: it may be damaged or cut short")
    return corners.reshape(-1, 3, 3)


class SurfaceWriter(Writer):
    """Closed, at Otsu's threshold, in the scanner's coordinates and its unit of length."""

    def __init__(self, path: Path, layout: Layout) -> None:
        if layout.count < 2:
            raise InputError(
                "an .stl file holds a volume's surface, and this is a single slice: choose another extension"
            )
        super().__init__(path, layout)
        self._volume: np.ndarray | None = None

    def write(self, first: int, part: Reconstruction) -> None:
        pixels = pixels_of(part)
        if self._volume is None:
            shape = tuple(side + 2 for side in (self.layout.count, *pixels.shape[1:]))
            require_memory(12 * np.prod(shape), "the surface of this volume", "use --bin or --region")
            self._volume = np.zeros(shape, np.float32)
        self._volume[1 + first : 1 + first + len(pixels), 1:-1, 1:-1] = pixels.clip(0)

    def finish(self, summary: Reconstruction) -> None:
        from skimage.measure import marching_cubes

        if self._volume is None or not self._volume.any():
            raise InputError("the image is empty, so it has no surface")
        threshold = otsu_threshold(torch.from_numpy(self._volume))
        places, faces, *_ = marching_cubes(self._volume, threshold, allow_degenerate=False)
        steps = np.array([-self.layout.slice_spacing, -summary.grid.pixel_size, summary.grid.pixel_size])
        facets = np.zeros(len(faces), _FACET)
        facets["corners"] = corners = ((places - (np.array(self._volume.shape) - 1) / 2) * steps)[:, ::-1][faces]
        normals = np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0])
        facets["normal"] = normals / np.linalg.norm(normals, axis=1, keepdims=True).clip(1e-30)
        self.path.write_bytes(STL_TITLE + len(facets).to_bytes(4, "little") + facets.tobytes())
