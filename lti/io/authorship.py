"""Whether lti wrote a file, and as what. A file to which someone has added anything is no longer lti's.

Most formats carry a record. NumPy's arrays and tables of text have no room for one that other programs would accept,
so they say it by the number of blanks that pad the header, or the last line.
"""

import json
import math
import mmap
import re
import struct
import zlib
from collections.abc import Callable
from enum import StrEnum
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.lib import format as npy


class Kind(StrEnum):
    RESULT = "a result"
    SCAN = "a simulated scan"
    SEGMENTATION = "a segmentation"
    BOUNDARY = "a picture of boundaries"
    SHEET = "a sheet of pictures"
    REPORT = "a report"
    GEOMETRY = "a geometry"
    ALIGNMENT = "an alignment"
    MODEL = "a saved model"
    ADAPTED_MODEL = "an adapted model"
    TRAINED_MODEL = "a trained model"
    CONFIGURATION = "a run's configuration"
    SCORES = "a table of scores"
    CHANGES = "a list of changes"


STL_TITLE = b"lti: the surface of a result".ljust(80)
MESH_FIELDS = ("attenuation", "region", "region_area", "region_perimeter")

_PADDINGS = {Kind.RESULT: 7, Kind.SCAN: 9, Kind.GEOMETRY: 11, Kind.ALIGNMENT: 13, Kind.CHANGES: 15}
"""The blanks after a text's last line, and the length of an array's header in units of 64 bytes. NumPy's has 2."""
_PADDED_KINDS = {padding: kind for kind, padding in _PADDINGS.items()}
_HDF5_MEMBERS = {
    "lti-result": r"image|visible|inferred|uncertainty|boundary|reference|data_residual|history"
    r"|measured_(arcs_deg|rays)|meshes(/\d+(/(vertices|triangles|values))?)?",
    "lti-scan": "sinogram|angles_deg|vectors|weights|truth",
}
_HDF5_ATTRIBUTES = (
    "format|format_version|grid_shape|pixel_size|slice_spacing|unit|method|residual|settings|notes|warnings|geometry"
    "|detector_(row_)?(spacing|offset)|source_(origin|detector)|(detector_roll|axis_tilt)_deg"
)
_IMAGEJ_KEYS = {"ImageJ", "images", "slices", "frames", "hyperstack", "mode", "loop", "unit", "spacing", "Info"}
_MOST_TEXT_BYTES = 50_000_000


def kind_of(path: Path) -> Kind | None:
    """None if lti did not write all of it."""
    try:
        return _READERS.get(path.suffix.lower(), _of_text)(path)
    except Exception:  # File libraries fail on another program's file with every kind of exception.
        return None


def write_npy_header(file: IO[bytes], shape: tuple[int, ...], dtype: np.dtype, kind: Kind) -> None:
    length = npy.ARRAY_ALIGN * _PADDINGS[kind] - npy.MAGIC_LEN - 2
    fields = f"{{'descr': '{dtype.str}', 'fortran_order': False, 'shape': {tuple(map(int, shape))}, }}"
    file.write(npy.magic(1, 0) + struct.pack("<H", length) + fields.ljust(length - 1).encode() + b"\n")


def write_npy(path: Path, values: np.ndarray, kind: Kind) -> None:
    with path.open("wb") as file:
        write_npy_header(file, values.shape, values.dtype, kind)
        file.write(np.ascontiguousarray(values).data)


def write_table(path: Path, values: np.ndarray, kind: Kind, **layout: Any) -> None:
    """``layout`` holds keywords of ``numpy.savetxt``."""
    with path.open("wb") as file:
        np.savetxt(file, values, **layout)
        file.seek(-1, 1)
        file.write(b" " * _PADDINGS[kind] + b"\n")


def signed_page(page: bytes) -> bytes:
    return page + b"\n<!-- lti %08x -->\n" % zlib.crc32(page)


def _of_npy(path: Path) -> Kind | None:
    with path.open("rb") as file:
        npy.read_magic(file)
        shape, _, dtype = npy.read_array_header_1_0(file)
        is_whole = path.stat().st_size == file.tell() + math.prod(shape) * dtype.itemsize
        return _PADDED_KINDS.get(file.tell() // npy.ARRAY_ALIGN) if is_whole else None


def _of_text(path: Path) -> Kind | None:
    with path.open("rb") as file:
        file.seek(max(path.stat().st_size - 64, 0))
        ending = re.search(rb"[\da-z]( +)\n\Z", file.read())
    return _PADDED_KINDS.get(len(ending[1])) if ending else None


def _of_hdf5(path: Path) -> Kind | None:
    import h5py

    with h5py.File(path, "r") as file:
        name = file.attrs["format"]
        members: list[str] = []
        file.visit_links(members.append)
        if not all(re.fullmatch(_HDF5_MEMBERS[name], each) and not file[each].attrs for each in members):
            return None
        if not all(re.fullmatch(_HDF5_ATTRIBUTES, each) for each in file.attrs):
            return None
        if name == "lti-result":
            return Kind.RESULT
        return Kind.SCAN if "truth" in members else None  # Users may keep a measured scan in this format.


def _of_tiff(path: Path) -> Kind | None:
    import tifffile

    from lti.io.tiff import tiff_complaints

    with tiff_complaints(), tifffile.TiffFile(path) as file:
        (series,) = file.series
        is_whole = len(file.pages) in (1, math.prod(series.shape[:-2]))
        if not is_whole or file.pages.first.software != "tifffile.py":  # ImageJ keeps the record, but not this.
            return None
        if file.is_imagej:
            metadata: Any = file.imagej_metadata
            return _of_record(json.loads(metadata["Info"])) if set(metadata) <= _IMAGEJ_KEYS else None
        if file.is_ome:
            elements = tifffile.xml2dict(file.ome_metadata or "")["OME"].values()
            (image,) = [each for each in elements if isinstance(each, dict | list)]  # Annotations would be another.
            assert isinstance(image, dict)
            return _of_record(json.loads(image["Description"]))
        return Kind[(file.shaped_metadata or ())[0]["lti"]]


def _of_mrc(path: Path) -> Kind | None:
    import mrcfile

    with mrcfile.open(path, header_only=True) as file:
        header: Any = file.header
        creator, *labels = file.get_labels()
    is_whole = path.stat().st_size == header.nbytes + 4 * int(header.nx) * int(header.ny) * int(header.nz)
    is_ours = creator.startswith("Created by mrcfile") and labels[0].startswith('lti {"method"')
    return Kind.RESULT if is_whole and is_ours and all(label.startswith("lti ") for label in labels) else None


def _of_nifti(path: Path) -> Kind | None:
    import nibabel

    with nibabel.openers.Opener(str(path)) as file:
        header = nibabel.Nifti1Header.from_fileobj(file)
    return Kind.RESULT if header["descrip"].item().startswith(b"lti ") and len(header.extensions) == 1 else None


def _of_stl(path: Path) -> Kind | None:
    with path.open("rb") as file:
        return Kind.RESULT if file.read(len(STL_TITLE)) == STL_TITLE else None


def _of_png(path: Path) -> Kind | None:
    from PIL import Image

    with Image.open(path, formats=["PNG"]) as picture:
        picture.load()  # Text may follow the pixels.
        if set(picture.info) != {"lti"}:
            return None
        record = json.loads(picture.info["lti"])
    return Kind[record["kind"]] if "kind" in record else _of_record(record)


def _of_zarr(path: Path) -> Kind | None:
    attributes = json.loads((path / "zarr.json").read_bytes())["attributes"]
    if set(attributes) != {"ome", "lti"} or set(attributes["ome"]) != {"version", "multiscales"}:
        return None
    (multiscale,) = attributes["ome"]["multiscales"]
    levels = [path / str(number) for number in range(len(multiscale["datasets"]))]
    if set(path.iterdir()) != {path / "zarr.json", *levels}:
        return None
    for level in levels:
        names = (each.relative_to(level).as_posix() for each in level.rglob("*"))
        if not all(re.fullmatch(r"zarr\.json|c(/\d+)*", name) for name in names):
            return None
        if json.loads((level / "zarr.json").read_bytes()).get("attributes"):
            return None
    return _of_record(attributes["lti"])


def _of_vtu(path: Path) -> Kind | None:
    with path.open("rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as content:
        names = {name.decode() for name in re.findall(rb'Name="(.*?)"', content)}
        is_ours = content.find(b"created by meshio", 0, 1000) > 0
    return Kind.RESULT if is_ours and names == {"Points", "connectivity", "offsets", "types", *MESH_FIELDS} else None


def _of_page(path: Path) -> Kind | None:
    """Earlier releases wrote no checksum."""
    with path.open("rb") as file:
        content = file.read(_MOST_TEXT_BYTES)
    page, is_signed, _ = content.partition(b"\n<!-- lti ")
    is_whole = signed_page(page) == content if is_signed else content.rstrip().endswith(b"</html>")
    return Kind.REPORT if is_whole and " · lti</title>".encode() in page else None


def _of_model(path: Path) -> Kind | None:
    from safetensors import safe_open

    with safe_open(path, "np") as file:
        return kind_of_model(json.loads(file.metadata()["lti"]))


def kind_of_model(record: dict[str, Any]) -> Kind:
    if "steps" in record:
        return Kind.TRAINED_MODEL
    return Kind.ADAPTED_MODEL if str(record.get("description")).startswith("adapted to ") else Kind.MODEL


def _of_configuration(path: Path) -> Kind | None:
    """One that is resolved, unlike those that people write."""
    text = path.read_text("utf-8")
    is_ours = re.search(r"^checkpoint_minutes: ", text, re.MULTILINE) and not re.search(r"defaults:|#|\$\{", text)
    return Kind.CONFIGURATION if is_ours else None


def _of_record(record: dict[str, Any]) -> Kind | None:
    return Kind.RESULT if {"format_version", "method", "settings"} <= set(record) else None


_READERS: dict[str, Callable[[Path], Kind | None]] = {
    ".npy": _of_npy,
    ".h5": _of_hdf5,
    ".hdf5": _of_hdf5,
    ".tif": _of_tiff,
    ".tiff": _of_tiff,
    ".mrc": _of_mrc,
    ".nii": _of_nifti,
    ".gz": _of_nifti,
    ".stl": _of_stl,
    ".png": _of_png,
    ".zarr": _of_zarr,
    ".vtu": _of_vtu,
    ".htm": _of_page,
    ".html": _of_page,
    ".safetensors": _of_model,
    ".yaml": _of_configuration,
}
