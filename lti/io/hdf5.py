"""Our own HDF5 formats, a scan and a result. docs/files.md lists their fields."""

import io
import json
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import torch
from torch import Tensor

from lti.core.directions import Directions
from lti.core.errors import InputError
from lti.core.grid import Grid
from lti.core.mesh import Mesh, MeshImage
from lti.core.reconstruction import Reconstruction
from lti.core.scan import Scan
from lti.core.wedge import Wedge
from lti.io.authorship import Kind
from lti.io.lazy import check_readable, reading
from lti.io.outputs import replacing
from lti.io.records import settings_of

SCAN, RESULT = "lti-scan", "lti-result"
FORMAT_VERSION = 3
"""2 adds 3D geometries, a scan's weights and a result's warnings, and 3 a slice spacing. Files take the least."""

_LENGTHS = ("detector_spacing", "detector_offset", "source_origin", "source_detector")
_CONE = ("detector_row_offset", "detector_row_spacing", "detector_roll_deg", "axis_tilt_deg")


class _FailingLate(io.FileIO):
    """Keeps a failed write to itself. HDF5 cannot close a file after one, and then crashes the process."""

    error: OSError | None = None

    def write(self, data: Any) -> int:
        left = memoryview(data).cast("B")
        size = len(left)
        try:
            while left and self.error is None:
                left = left[super().write(left) :]
        except OSError as error:
            self.error = error
        return size

    def truncate(self, size: int | None = None) -> int:
        try:
            return super().truncate(size)
        except OSError as error:
            self.error = self.error or error
            return size or 0


@contextmanager
def opened_to_write(path: Path) -> Iterator[h5py.File]:
    """A new file, or one to add to."""
    mode = "r+" if path.exists() else "w"
    with _FailingLate(path, mode.rstrip("+") + "+") as raw:
        try:
            with h5py.File(raw, mode) as file:
                yield file
        finally:
            if raw.error:
                raise raw.error


def save_scan(scan: Scan, path: Path, truth: Tensor | None = None, force: bool = False) -> None:
    with replacing(path, Kind.SCAN, force) as temporary, opened_to_write(temporary) as file:
        parameters = scan.geometry.parameters()
        _write_header(file, SCAN, scan.grid, scan.unit, scan.geometry.ndim == 3 or scan.weights is not None)
        file.attrs.update({name: parameters[name] for name in _LENGTHS + _CONE if parameters.get(name) is not None})
        file.attrs["geometry"] = parameters.get("beam", scan.geometry.kind)
        if "vectors" in parameters:
            file["vectors"] = parameters["vectors"]
        file["sinogram"], file["angles_deg"] = scan.sinogram.detach().cpu().numpy(), scan.geometry.angles_deg
        if scan.weights is not None:
            file["weights"] = scan.weights.cpu().numpy()
        if truth is not None:
            file["truth"] = truth.detach().cpu().numpy()


def write_result_header(file: h5py.File, result: Reconstruction) -> None:
    _write_header(file, RESULT, result.grid, result.unit, result.grid.ndim == 3 or bool(result.warnings))
    if isinstance(result.wedge, Directions):
        file["measured_rays"] = result.wedge.rays
    file.attrs.update(method=result.method, residual=result.residual)
    file.attrs.update(settings=json.dumps(settings_of(result)), notes=json.dumps(result.notes))
    file.attrs["warnings"] = json.dumps(result.warnings)
    file["history"], file["measured_arcs_deg"] = np.array(result.history, float), np.array(result.wedge.arcs)


def write_mesh(file: h5py.File, index: int, image: MeshImage) -> None:
    group = file.create_group(f"meshes/{index}")
    group["vertices"], group["triangles"], group["values"] = image.mesh.vertices, image.mesh.triangles, image.values


def load_result(path: str | Path) -> Reconstruction:
    """Open a result that was saved as ``.h5``.

    Parameters
    ----------
    path : str or Path

    Returns
    -------
    Reconstruction
        With every field that was saved, on the CPU. Images are ``[..., row, col]``, in attenuation per unit length.

    Raises
    ------
    InputError
        If the file is missing or damaged, is no result of lti, or is from a later release.

    Examples
    --------
    >>> import tempfile, torch, lti
    >>> scan = lti.Scan(torch.ones(10, 8), lti.ParallelBeam(range(0, 100, 10), 8))
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     lti.reconstruct(scan, "fbp").save(f"{folder}/result.h5")
    ...     lti.load_result(f"{folder}/result.h5").method
    'fbp'
    """
    path = Path(path)
    check_readable(path)
    with reading(path), h5py.File(path, "r") as file:
        check_format(file, RESULT)
        names = ("image", "visible", "uncertainty", "boundary", "data_residual", "reference")
        images: dict[str, Any] = {name: torch.from_numpy(file[name][()]) for name in names if name in file}
        groups = [file[f"meshes/{index}"] for index in range(len(file.get("meshes", ())))]
        arcs = tuple((first, last) for first, last in file["measured_arcs_deg"][()].tolist())
        rays = tuple(map(tuple, file["measured_rays"][()].tolist())) if "measured_rays" in file else None
        return Reconstruction(
            meshes=tuple(MeshImage(Mesh(g["vertices"][()], g["triangles"][()]), g["values"][()]) for g in groups),
            residual=float(file.attrs["residual"]),
            grid=grid_of(file) or Grid(file["image"].shape[-2:]),
            wedge=Directions(arcs, rays) if rays else Wedge(arcs),
            method=file.attrs["method"],
            settings=json.loads(file.attrs["settings"]),
            notes=tuple(json.loads(file.attrs["notes"])),
            warnings=tuple(json.loads(file.attrs.get("warnings", "[]"))),
            history=tuple(file["history"][()].tolist()),
            unit=unit_of(file),
            **images,
        )


def format_of(file: h5py.File) -> str | None:
    name = file.attrs.get("format")
    return name if isinstance(name, str) and name in (SCAN, RESULT) else None


def check_format(file: h5py.File, expected: str) -> None:
    if (found := format_of(file)) != expected:
        what = {SCAN: "a scan", RESULT: "a result", None: "another program's file"}
        raise InputError(f"{file.filename} is {what[found]}, not {what[expected]} of lti")
    if (version := file.attrs["format_version"]) > FORMAT_VERSION:
        raise InputError(f"{file.filename} has format {version}, from a later release: upgrade lti")


def geometry_of(file: h5py.File) -> dict[str, Any]:
    """Under the names of ``lti.load``'s keywords."""
    numbers = {name.removesuffix("_deg"): float(file.attrs[name]) for name in _LENGTHS + _CONE if name in file.attrs}
    vectors = {"vectors": file["vectors"][()]} if "vectors" in file else {}
    return {"geometry": file.attrs["geometry"], **numbers, **vectors}


def grid_of(file: h5py.File) -> Grid | None:
    if "grid_shape" not in file.attrs:
        return None
    return Grid(
        tuple(file.attrs["grid_shape"].tolist()), float(file.attrs["pixel_size"]), file.attrs.get("slice_spacing")
    )


def unit_of(file: h5py.File) -> str | None:
    return file.attrs.get("unit")


def _write_header(file: h5py.File, name: str, grid: Grid | None, unit: str | None, is_newer: bool) -> None:
    file.attrs.update(format=name, format_version=2 if is_newer else 1)
    if grid is not None:
        file.attrs.update(grid_shape=grid.shape, pixel_size=grid.pixel_size)
    if grid is not None and grid.slice_spacing is not None:
        file.attrs.update(format_version=3, slice_spacing=grid.slice_spacing)
    if unit is not None:
        file.attrs["unit"] = unit
