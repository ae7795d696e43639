"""Simulated scans as files."""

from pathlib import Path

import tifffile
from torch import Tensor

from lti.core.errors import InputError
from lti.core.scan import Scan
from lti.core.vector_geometry import VectorGeometry
from lti.io.authorship import Kind, write_npy, write_table
from lti.io.hdf5 import save_scan
from lti.io.outputs import replacing

_HDF5 = (".h5", ".hdf5")
_SUFFIXES = (*_HDF5, ".npy", ".csv", ".tif", ".tiff")


def simulation_paths(path: Path, has_vectors: bool) -> list[Path]:
    """Formats that hold only an array get their angles or vectors in a second file."""
    if path.suffix.lower() not in _SUFFIXES:
        raise InputError(f"cannot write a scan as {path}: the extension of -o must be one of {' '.join(_SUFFIXES)}")
    if path.suffix.lower() in _HDF5:
        return [path]
    return [path, path.with_name(f"{path.stem}_{'vectors' if has_vectors else 'angles'}.txt")]


def save_simulation(scan: Scan, truth: Tensor, path: Path) -> None:
    suffix, sinogram, geometry = path.suffix.lower(), scan.sinogram.numpy(), scan.geometry
    if suffix in _HDF5:
        save_scan(scan, path, truth)
        return
    if suffix == ".csv" and sinogram.ndim > 2:
        raise InputError("a .csv file holds one slice, and this object is a stack: write .h5 or .npy")
    views = simulation_paths(path, isinstance(geometry, VectorGeometry))[1]
    with replacing(views, Kind.SCAN) as new_views:
        if isinstance(geometry, VectorGeometry):
            write_table(new_views, geometry.vectors, Kind.SCAN, fmt="%.10g")
        else:
            write_table(new_views, geometry.angles_deg, Kind.SCAN, fmt="%.10g", header="degrees")
        with replacing(path, Kind.SCAN) as temporary:
            if suffix == ".npy":
                write_npy(temporary, sinogram, Kind.SCAN)
            elif suffix == ".csv":
                write_table(temporary, sinogram, Kind.SCAN, fmt="%.8e", delimiter=",")
            else:
                frames = sinogram.swapaxes(0, -2)
                tifffile.imwrite(temporary, frames, photometric="minisblack", metadata={"lti": Kind.SCAN.name})
