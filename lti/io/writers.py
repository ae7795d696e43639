"""Results as files. A writer takes slices in any order, and its file appears only when it is complete."""

import gzip
import json
import shutil
from abc import abstractmethod
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from math import prod
from pathlib import Path
from typing import Any

import numpy as np

from lti.core.errors import InputError
from lti.core.mesh import MeshImage
from lti.core.reconstruction import Reconstruction
from lti.io import hdf5
from lti.io.authorship import Kind, write_npy_header
from lti.io.meshes import write_vtu
from lti.io.outputs import replacing
from lti.io.pictures import display_range, grey, sheet_slices, tiled, write_png
from lti.io.records import record_of, settings_of
from lti.io.resuming import Journal
from lti.io.stl import SurfaceWriter
from lti.io.writer_base import Layout, Writer, pixels_of

SUFFIXES = (".npy", ".tif", ".tiff", ".png", ".h5", ".hdf5", ".mrc", ".zarr", ".nii", ".nii.gz", ".stl", ".vtu")

_MOST_TIFF_BYTES = 2**32 - 2**25
"""Offsets in a plain TIFF have 32 bits, and its header needs some room."""
_TIFF_PAGE_BYTES = 512
"""More than the tags of one page take."""


def save(result: Reconstruction, path: str | Path, force: bool = False) -> None:
    layout = Layout(tuple(result.image.shape[:-2]), result.grid.slice_spacing or result.grid.pixel_size)
    with writing(Path(path), layout, force=force, inputs=result.inputs) as writer:
        writer.write(0, result.with_tensors(lambda values: values.reshape(-1, *values.shape[-2:])))
        writer.finish(result)


def check_suffix(path: Path) -> None:
    if not path.name.lower().endswith(SUFFIXES) or not path.suffix:
        raise InputError(f"cannot write {path}: the extension of -o must be one of {' '.join(SUFFIXES)}")


def holds_the_image_alone(path: Path) -> bool:
    return path.suffix.lower() not in (".h5", ".hdf5")


def check_method(path: Path, method: str) -> None:
    if path.suffix.lower() == ".vtu" and method != "mesh":
        raise InputError("a .vtu file holds a mesh: use --method mesh, or another extension")


@contextmanager
def writing(
    path: Path, layout: Layout, is_long: bool = False, force: bool = False, inputs: Iterable[Path] = ()
) -> Iterator[Writer]:
    """Zarr can always resume. For another format that takes a second copy, which only a long run is worth."""
    check_suffix(path)
    suffix = path.suffix.lower()
    with replacing(path, Kind.RESULT, force, inputs, layout.job if is_long or suffix == ".zarr" else "") as temporary:
        if suffix == ".zarr":
            from lti.io.zarr_writer import ZarrWriter

            yield ZarrWriter(temporary, layout)
            return
        temporary.unlink(missing_ok=True)
        writers = {".npy": _Npy, ".png": _Png, ".mrc": _Mrc, ".h5": _Hdf5, ".hdf5": _Hdf5, ".vtu": _Vtu}
        writers |= {".nii": _Nifti, ".gz": _Nifti, ".stl": SurfaceWriter}
        writer = writers.get(suffix, _Tiff)(temporary, layout)  # type: ignore[abstract]
        yield Journal(writer, temporary.parent, holds_the_image_alone(path)) if is_long else writer


class _Raw(Writer):
    """A header, then the slices as plain values."""

    dtype: str | None = "<f4"
    _offset: int | None = None

    @abstractmethod
    def create(self, shape: tuple[int, ...], dtype: np.dtype, part: Reconstruction) -> int:
        """Write the header, and return where the values begin."""

    def write(self, first: int, part: Reconstruction) -> None:
        pixels = np.ascontiguousarray(pixels_of(part, self.layout.water), self.dtype)
        if self._offset is None:
            self._offset = self.create((*self.layout.leading, *pixels.shape[1:]), pixels.dtype, part)
        with self.path.open("r+b") as file:
            file.seek(self._offset + first * pixels[0].nbytes)
            file.write(pixels.data)


class _Npy(_Raw):
    dtype = None

    def create(self, shape: tuple[int, ...], dtype: np.dtype, part: Reconstruction) -> int:
        with self.path.open("wb") as file:
            write_npy_header(file, shape, dtype, Kind.RESULT)
            return file.tell()


class _Tiff(_Raw):
    """In ImageJ's layout. That has only one page past 4 GB, so such a volume is an OME-TIFF with 64-bit offsets."""

    def create(self, shape: tuple[int, ...], dtype: np.dtype, part: Reconstruction) -> int:
        import tifffile

        shape = (self.layout.count, *shape[-2:]) if self.layout.leading and not self.layout.has_time else shape
        unit, factor = (part.unit or "pixel", 1.0)
        if part.unit == "mm" and part.grid.pixel_size < 0.01:
            unit, factor = "um", 1e3
        pixel, spacing = part.grid.pixel_size * factor, self.layout.slice_spacing * factor
        is_big = prod(shape) * dtype.itemsize + self.layout.count * _TIFF_PAGE_BYTES > _MOST_TIFF_BYTES
        metadata: dict[str, Any] = {"axes": "TZYX"[-len(shape) :]}
        if is_big:
            metadata["Description"] = json.dumps(record_of(part))
            for axis, size in zip("XYZ", (pixel, pixel, spacing), strict=True):
                metadata |= {f"PhysicalSize{axis}": size, f"PhysicalSize{axis}Unit": unit.replace("um", "µm")}
        else:
            metadata |= {"unit": unit, "spacing": spacing, "Info": json.dumps(record_of(part))}
        placed = tifffile.imwrite(
            self.path,
            shape=shape,
            dtype=dtype,
            byteorder="<",
            photometric="minisblack",
            imagej=not is_big,
            ome=is_big,
            bigtiff=is_big,
            resolution=(min(1 / pixel, 2**31),) * 2,
            resolutionunit="none",
            metadata=metadata,
            returnoffset=True,
        )
        assert placed is not None
        return placed[0]


class _Mrc(_Raw):
    def create(self, shape: tuple[int, ...], dtype: np.dtype, part: Reconstruction) -> int:
        import mrcfile

        from lti.io.readers.mrc import MM_PER_ANGSTROM

        self._moments, self._range = np.zeros(2), (np.inf, -np.inf)
        text = json.dumps({"method": part.method, **settings_of(part)}, separators=(",", ":"))
        with mrcfile.new_mmap(self.path, (self.layout.count, *shape[-2:]), mrc_mode=2, overwrite=True) as file:
            sizes = np.array([part.grid.pixel_size, part.grid.pixel_size, self.layout.slice_spacing])
            file.voxel_size = tuple(sizes / MM_PER_ANGSTROM if part.unit == "mm" else sizes)
            for begin in range(0, min(len(text), 9 * 76), 76):
                file.add_label("lti " + text[begin : begin + 76])
            return int(file.header.nbytes)

    def write(self, first: int, part: Reconstruction) -> None:
        super().write(first, part)
        pixels = pixels_of(part, self.layout.water)
        self._moments += pixels.sum(dtype=float), np.square(pixels, dtype=float).sum()
        self._range = min(self._range[0], pixels.min()), max(self._range[1], pixels.max())

    def finish(self, summary: Reconstruction) -> None:
        import mrcfile

        mean, square = self._moments / (self.layout.count * prod(summary.image.shape[-2:]))
        with mrcfile.mmap(self.path, "r+") as file:
            file.header.dmin, file.header.dmax = self._range
            file.header.dmean, file.header.rms = mean, max(square - mean**2, 0) ** 0.5


class _Nifti(_Raw):
    """Its affine map leads to the scanner's x, y and z, which viewers show as right, front and top."""

    def create(self, shape: tuple[int, ...], dtype: np.dtype, part: Reconstruction) -> int:
        import nibabel

        sides, pixel = np.array([shape[-1], shape[-2], self.layout.count]), part.grid.pixel_size
        steps, header = np.array([pixel, -pixel, -self.layout.slice_spacing]), nibabel.Nifti1Header(endianness="<")
        header.set_data_shape(sides)
        header.set_data_dtype(dtype)
        for form in (header.set_qform, header.set_sform):
            form(nibabel.affines.from_matvec(np.diag(steps), -(sides - 1) / 2 * steps), "scanner")
        header.set_xyzt_units(part.unit)
        header["descrip"] = f"lti {part.method}"
        header.extensions.append(nibabel.nifti1.Nifti1Extension("comment", json.dumps(record_of(part)).encode()))
        with self.path.open("wb") as file:
            header.write_to(file)
        return int(header.get_data_offset())

    def finish(self, summary: Reconstruction) -> None:
        if self.path.suffix == ".gz":
            plain = self.path.replace(self.path.with_suffix(".nii"))
            with plain.open("rb") as source, gzip.open(self.path, "wb", compresslevel=1) as packed:
                shutil.copyfileobj(source, packed)
            plain.unlink()


class _Png(Writer):
    def __init__(self, path: Path, layout: Layout) -> None:
        super().__init__(path, layout)
        self._kept: dict[int, np.ndarray] = {}

    def write(self, first: int, part: Reconstruction) -> None:
        shown = sheet_slices(self.layout.count)
        self._kept |= {
            index: image.copy()
            for index, image in enumerate(pixels_of(part, self.layout.water), first)
            if index in shown
        }

    def finish(self, summary: Reconstruction) -> None:
        images = np.stack([self._kept[index] for index in sorted(self._kept)])
        low, high = display_range(images)
        record = {**record_of(summary), "black": low, "white": high, "slices": sorted(self._kept)}
        write_png(self.path, tiled(grey(images, low, high)), record)


class _Vtu(Writer):
    def __init__(self, path: Path, layout: Layout) -> None:
        super().__init__(path, layout)
        self._meshes: dict[int, MeshImage] = {}

    def write(self, first: int, part: Reconstruction) -> None:
        check_method(self.path, part.method)
        self._meshes |= dict(enumerate(part.meshes, first))

    def finish(self, summary: Reconstruction) -> None:
        write_vtu(self.path, self._meshes, self.layout.slice_spacing)


class _Hdf5(Writer):
    def write(self, first: int, part: Reconstruction) -> None:
        with hdf5.opened_to_write(self.path) as file:
            for index, mesh in enumerate(part.meshes, first):
                hdf5.write_mesh(file, index, mesh)
            for name, tensor in {**part.tensors(), "inferred": part.inferred}.items():
                values = tensor.detach().cpu().numpy()
                if name == "data_residual" and part.grid.ndim == 3:
                    # It has a plane for each detector row, and not for each slice, so blocks cannot be joined.
                    if len(part.image) == self.layout.count:
                        file[name] = values
                    continue
                dataset = file.require_dataset(name, (*self.layout.leading, *values.shape[1:]), values.dtype)
                for index, plane in enumerate(values, first):
                    dataset[np.unravel_index(index, self.layout.leading) if self.layout.leading else ()] = plane

    def finish(self, summary: Reconstruction) -> None:
        with hdf5.opened_to_write(self.path) as file:
            hdf5.write_result_header(file, summary)
