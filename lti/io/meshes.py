"""Mesh files, through meshio."""

import contextlib
import io
from collections.abc import Mapping
from pathlib import Path

import numpy as np

from lti.core.errors import InputError
from lti.core.mesh import Mesh, MeshImage
from lti.io.authorship import MESH_FIELDS
from lti.io.lazy import check_readable, reading


def read_mesh(path: Path) -> Mesh:
    import meshio

    check_readable(path)
    with reading(path), contextlib.redirect_stdout(io.StringIO()), contextlib.redirect_stderr(io.StringIO()):
        try:
            found = meshio.read(path)
        except SystemExit:  # meshio prints and exits on a file that it cannot parse.
            raise InputError(f"cannot read {path} as a mesh") from None
    if "triangle" not in found.cells_dict or np.ptp(found.points[:, 2:], axis=0).any():
        raise InputError(f"{path} holds no triangles, or they do not lie in one plane of constant z")
    return Mesh(found.points[:, :2], found.cells_dict["triangle"])


def write_vtu(path: Path, slices: Mapping[int, MeshImage], slice_spacing: float) -> None:
    """Each triangle carries its attenuation, and the number, area and perimeter of its region. Slice 0 is on top."""
    import meshio

    points, triangles, cells = [], [], []
    vertex_count = region_count = 0
    for index, image in sorted(slices.items()):
        labels, areas, perimeters, _ = image.regions()
        height = ((len(slices) - 1) / 2 - index) * slice_spacing
        points.append(np.pad(image.mesh.vertices, ((0, 0), (0, 1)), constant_values=height))
        triangles.append(image.mesh.triangles + vertex_count)
        cells.append((image.values, labels + region_count, areas[labels], perimeters[labels]))
        vertex_count, region_count = vertex_count + len(points[-1]), region_count + len(areas)
    data = {name: [np.concatenate(parts)] for name, parts in zip(MESH_FIELDS, zip(*cells, strict=True), strict=True)}
    meshio.write(path, meshio.Mesh(np.vstack(points), [("triangle", np.vstack(triangles))], cell_data=data), "vtu")
