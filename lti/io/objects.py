"""Images as objects to simulate or to train on: DICOM, arrays and ordinary pictures."""

from pathlib import Path
from typing import NamedTuple

import numpy as np
from PIL import Image, ImageOps

from lti.core.errors import InputError
from lti.core.grid import Grid
from lti.core.scan import as_real_tensor
from lti.io.clinical import Split
from lti.io.lazy import check_readable, reading
from lti.io.readers.arrays import npy_array
from lti.io.readers.images import files_in, image_array

SUFFIXES = (".dcm", ".npy", ".tif", ".tiff", ".png", ".jpg", ".jpeg", ".bmp")
WATER_PER_MM = 0.02


class Objects(NamedTuple):
    images: np.ndarray
    """``[slice, row, col]``."""
    pixel_mm: float | None = None


def read_objects(path: Path) -> Objects:
    """DICOM becomes attenuation per mm, whole-number pictures 0 to 1, and floats stay as they are."""
    check_readable(path)
    suffix, pixel_mm = path.suffix.lower(), None
    with reading(path):
        if suffix == ".npy":
            pixels = npy_array(path)[...]
        elif suffix == ".dcm" or suffix not in SUFFIXES:
            pixels, pixel_mm = _dicom(path)
        else:
            pixels = _picture(path)
            pixels = pixels / np.iinfo(pixels.dtype).max if pixels.dtype.kind == "u" else pixels
    if pixels.ndim not in (2, 3) or pixels.size == 0:
        raise InputError(f"{path} has shape {pixels.shape}, and an object is an image or a stack of images")
    Grid(pixels.shape[-2:])
    return Objects(as_real_tensor(pixels, str(path)).float().numpy().reshape(-1, *pixels.shape[-2:]), pixel_mm)


def split_objects(path: Path) -> dict[Split, list[np.ndarray]]:
    """A folder's or a stack's images in their order: the last tenth for testing, the one before for validation.

    Neighbouring slices look alike, so a random split would leak.
    """
    check_readable(path)
    files = files_in(path, SUFFIXES) if path.is_dir() else [path]
    images = [image for file in files for image in read_objects(file).images if image.max() > 0]
    if len(images) < 3:
        raise InputError(f"{path} holds {len(images)} images that are not empty, and a split needs at least 3")
    tenth = max(1, len(images) // 10)
    return {"train": images[: -2 * tenth], "validation": images[-2 * tenth : -tenth], "test": images[-tenth:]}


def _picture(path: Path) -> np.ndarray:
    if path.suffix.lower() in (".tif", ".tiff"):
        try:
            return image_array(path)[...]
        except InputError:  # Colour, which is fine for an object.
            pass
    with Image.open(path, formats=["PNG", "JPEG", "BMP", "TIFF"]) as stored:
        image = ImageOps.exif_transpose(stored)
        return np.asarray(image if image.mode.startswith(("I", "F")) else image.convert("L"))


def _dicom(path: Path) -> tuple[np.ndarray, float | None]:
    import pydicom
    from pydicom.pixels import apply_modality_lut

    if not pydicom.misc.is_dicom(path):
        raise InputError(f"cannot read {path} as an object: it is not DICOM, nor one of {' '.join(SUFFIXES[1:])}")
    dataset = pydicom.dcmread(path)
    pixels: np.ndarray = apply_modality_lut(dataset.pixel_array, dataset).astype(np.float32)
    pixels = pixels.mean(-1) if dataset.get("SamplesPerPixel", 1) > 1 else pixels
    if dataset.get("Modality") == "CT":
        pixels = WATER_PER_MM * (1 + pixels / 1000)
    spacing = dataset.get("PixelSpacing")
    return pixels.clip(0), float(spacing[1]) if spacing else None
