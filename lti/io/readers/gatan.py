"""Gatan DigitalMicrograph ``.dm3`` and ``.dm4``: a stack of tilts, or a folder with a file for each."""

from pathlib import Path
from typing import Any

import numpy as np

from lti.core.errors import InputError
from lti.io.angles import unit_named_in
from lti.io.lazy import MappedArray, reading
from lti.io.readers.gatan_tags import read_tags
from lti.io.readers.images import files_in
from lti.io.readers.micrographs import Micrographs, tilt_series
from lti.io.recording import Recording, millimetres

_DTYPES = {1: "i2", 2: "f4", 6: "u1", 7: "i4", 9: "i1", 10: "u2", 11: "u4", 12: "f8", 14: "u1"}


def read_gatan(path: Path) -> Recording:
    files, images = files_in(path, (".dm3", ".dm4")) if path.is_dir() else [path], []
    for file in files:
        with reading(file):
            images.append(_main_image(file))
    recording = tilt_series("Gatan", path, [found for found, _ in images])
    if zero := images[0][1]:
        recording.note_unapplied("origin of the brightness", zero, "--darks")
    return recording


def _at(tags: Any, place: str) -> Any:
    for name in place.split("/"):
        tags = tags.get(name) if isinstance(tags, dict) else None
    return tags


def _main_image(path: Path) -> tuple[Micrographs, float]:
    """And the stored value that stands for no intensity."""
    tags = read_tags(path)
    thumbnails = {str(_at(entry, "ImageIndex")) for entry in tags.get("Thumbnails", {}).values()}
    images = [image for place, image in tags.get("ImageList", {}).items() if place not in thumbnails]
    if len(images) != 1:
        raise InputError(f"{path} holds {len(images)} images or stacks, and a tilt series is one: save it alone")
    stored, notes = images[0]["ImageData"], images[0].get("ImageTags")
    sizes, block = list(stored["Dimensions"].values()), stored["Data"]
    if stored["DataType"] not in _DTYPES or len(sizes) not in (2, 3):
        raise InputError(f"{path} holds no grey image, and no stack of them")
    shape, dtype = (1, *sizes[::-1])[-3:], np.dtype(block.byte_order + _DTYPES[stored["DataType"]])
    if block.size != np.prod(shape, dtype=object) * dtype.itemsize:
        raise InputError(f"{path} has {block.size:,} bytes of data, which do not fit its shape {shape}")
    axes = [_at(stored, f"Calibrations/Dimension/{axis}") or {} for axis in range(3)]
    units = [str(axis.get("Units", "")) for axis in axes]
    if any(unit.endswith("eV") or unit.startswith("1/") for unit in units):
        raise InputError(f"{path} has axes in {', '.join(filter(None, units))}: it holds spectra or diffraction")
    width, height = (millimetres(axes[k].get("Scale", 0.0), units[k]) for k in (0, 1))
    volts = _at(notes, "Microscope Info/Voltage")
    found = Micrographs(
        path,
        MappedArray(path, shape, dtype, block.offset),
        _angles(notes, axes[2], shape[0]),
        (width, height) if width and height else None,
        volts / 1000 if isinstance(volts, float) and volts > 0 else None,
    )
    return found, _at(stored, "Calibrations/Brightness/Origin") or 0.0


def _angles(notes: Any, axis: dict[str, Any], count: int) -> np.ndarray | None:
    """A stack's stage position is that of its last image, and its planned angles may not all have been taken."""
    if count == 1:
        tilt = _at(notes, "Microscope Info/Stage Position/Stage Alpha")
        return np.array([tilt]) if isinstance(tilt, float) else None
    label, listed = (_at(notes, f"Meta Data/Dimension info/2/{name}") for name in ("Label", "Data"))
    is_listed = isinstance(listed, dict) and set(listed) == set(map(str, range(count)))
    if is_listed and unit_named_in(str(label)) == "deg":
        return np.array([listed[str(view)] for view in range(count)], float)
    if unit_named_in(str(axis.get("Units", "")).replace("°", "deg")) == "deg":
        return (np.arange(count) - axis["Origin"]) * axis["Scale"]
    return None
