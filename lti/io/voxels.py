"""A volume's file with the size of its voxels: what lti writes, NIfTI, and a DICOM series."""

from pathlib import Path
from typing import Any, NamedTuple

import h5py
import numpy as np

from lti.core.errors import InputError
from lti.io.hdf5 import grid_of
from lti.io.lazy import reading
from lti.io.objects import object_files
from lti.io.readers.dicom import frame_group, is_dicom, read_dicom
from lti.io.volumes import read_values

_MM = {
    "um": 1e-3,
    "µm": 1e-3,
    "micron": 1e-3,
    "micrometer": 1e-3,
    "nm": 1e-6,
    "nanometer": 1e-6,
    "cm": 10,
    "meter": 1e3,
}
"""In each unit. Lengths in any other are taken as they are."""
_HOUNSFIELD_AIR = -1000


class Voxels(NamedTuple):
    values: np.ndarray
    """[slice, row, col], or a single image."""
    spacings: tuple[float, ...] | None
    """Along those three axes, if the file says."""


def read_voxels(path: Path) -> Voxels:
    with reading(path):
        if path.name.lower().endswith((".nii", ".nii.gz")):
            return _nifti(path)
        suffix = path.suffix.lower()
        files = object_files(path) if path.is_dir() and suffix != ".zarr" else [path]
        if files[0].is_file() and is_dicom(files[0]):
            return _dicom(files)
        return Voxels(read_values(path), _SPACINGS.get(suffix, lambda _: None)(path))


def _nifti(path: Path) -> Voxels:
    import nibabel

    image: Any = nibabel.as_closest_canonical(nibabel.squeeze_image(nibabel.load(path)))
    if image.ndim != 3:
        raise InputError(f"{path} has shape {image.shape}, and a volume has three axes")
    # Its axes run to the right, the front and the top, as x, y and z do.
    values = np.ascontiguousarray(image.get_fdata(dtype=np.float32).T[::-1, ::-1])
    values = (values - _HOUNSFIELD_AIR).clip(0) if values.min() < 0.9 * _HOUNSFIELD_AIR else values
    unit = _MM.get(image.header.get_xyzt_units()[0], 1)
    return Voxels(values, tuple(unit * float(size) for size in image.header.get_zooms()[2::-1]))


def _dicom(files: list[Path]) -> Voxels:
    """Its slices are put in the order in which rows, columns and slices are not mirrored."""
    import pydicom

    headers = [pydicom.dcmread(file, stop_before_pixels=True) for file in files]
    values = np.concatenate([read_dicom(file)[0] for file in files])
    frames = [(header, frame) for header in headers for frame in range(int(header.get("NumberOfFrames") or 1))]
    spacing = frame_group(headers[0], 0, "PixelMeasuresSequence").get("PixelSpacing")
    axes = frame_group(headers[0], 0, "PlaneOrientationSequence").get("ImageOrientationPatient")
    places = [frame_group(*frame, "PlanePositionSequence").get("ImagePositionPatient") for frame in frames]
    if len(values) == 1:
        return Voxels(values, spacing and (float(spacing[1]), *map(float, spacing)))
    if not (spacing and axes and all(places)):
        raise InputError(f"the DICOM slices in {files[0].parent} do not say where they lie")
    depths = np.array(places, float) @ np.cross(*np.array(axes, float).reshape(2, 3))
    gaps = np.diff(np.sort(depths))
    if not np.ptp(gaps) < 0.1 * gaps.mean():
        raise InputError(f"the DICOM slices in {files[0].parent} are not evenly spaced: keep one whole series there")
    return Voxels(values[np.argsort(depths)], (float(gaps.mean()), *map(float, spacing)))


def _of_hdf5(path: Path) -> tuple[float, ...] | None:
    with h5py.File(path, "r") as file:
        grid = grid_of(file) if str(file.attrs.get("format")).startswith("lti") else None
    return None if grid is None else (grid.slice_spacing or grid.pixel_size, grid.pixel_size, grid.pixel_size)


def _of_tiff(path: Path) -> tuple[float, ...] | None:
    import tifffile

    with tifffile.TiffFile(path) as file:
        if file.ome_metadata:
            pixels = tifffile.xml2dict(file.ome_metadata)["OME"]["Image"]["Pixels"]
            keys = [f"PhysicalSize{axis}" for axis in "ZYX" if f"PhysicalSize{axis}" in pixels]
            return (
                tuple(pixels[key] * _MM.get(pixels.get(f"{key}Unit", "µm"), 1) for key in [keys[0], *keys][-3:])
                if len(keys) > 1
                else None
            )
        if "unit" not in (described := file.imagej_metadata or {}):
            return None
        across, down = file.pages.first.get_resolution()
    sizes = (described.get("spacing", 1 / across), 1 / down, 1 / across)
    return tuple(size * _MM.get(described["unit"].replace("\\u00B5", "µ"), 1) for size in sizes)


def _of_mrc(path: Path) -> tuple[float, ...] | None:
    """lti writes lengths without a unit as they are, and millimetres as ångströms."""
    import mrcfile

    from lti.io.readers.mrc import MM_PER_ANGSTROM

    with mrcfile.open(path, permissive=True, header_only=True) as file:
        sizes = np.array(file.voxel_size.item()[::-1])
    return tuple(sizes * MM_PER_ANGSTROM) if sizes.all() else None


def _of_zarr(path: Path) -> tuple[float, ...] | None:
    import zarr

    attributes: Any = zarr.open(path, mode="r").attrs
    if not (scales := attributes.get("ome", attributes).get("multiscales")):
        return None
    sizes = scales[0]["datasets"][0]["coordinateTransformations"][0]["scale"]
    sizes = [size * _MM.get(axis.get("unit"), 1) for size, axis in zip(sizes, scales[0]["axes"], strict=True)]
    return tuple([sizes[0], *sizes][-3:])


_SPACINGS = {
    ".h5": _of_hdf5,
    ".hdf5": _of_hdf5,
    ".tif": _of_tiff,
    ".tiff": _of_tiff,
    ".mrc": _of_mrc,
    ".rec": _of_mrc,
    ".zarr": _of_zarr,
}
