"""TIFF, PNG and BMP: one sinogram, a stack, or a folder of frames."""

import re
from collections import Counter
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import tifffile
from PIL import Image

from lti.core.errors import InputError
from lti.core.limits import check_stored_shape
from lti.io.lazy import Array, MappedArray, reading, spooled
from lti.io.readers.image_series import frame_places, number_in_names
from lti.io.recording import DARK_NAME, FLAT_NAME, PROJECTIONS, SINOGRAMS, Recording
from lti.io.tiff import tiff_complaints

_SUFFIXES = (".tif", ".tiff", ".png", ".bmp")
_PICTURES = (".png", ".bmp")
_LEAST_FRAMES = 3


def read_images(path: Path) -> Recording:
    if not path.is_dir():
        usual = SINOGRAMS if "sino" in path.name.lower() else PROJECTIONS
        return Recording("image" if path.suffix.lower() in _PICTURES else "TIFF", image_array(path), usual_axes=usual)
    files = _without_previews(files_in(path, _SUFFIXES))
    # The largest series is the scan, whatever the sample is called.
    series = Counter(map(_series, files)).most_common(1)[0][0]
    others = [file for file in files if _series(file) != series]
    named = {file: file.stem.lower().replace(series, "", 1) for file in others}
    darks = [file for file in others if DARK_NAME.search(named[file]) and not FLAT_NAME.search(named[file])]
    flats = [file for file in others if FLAT_NAME.search(named[file]) and not DARK_NAME.search(named[file])]
    frames = [file for file in files if file not in darks + flats]
    if strays := [file for file in others if file not in darks + flats]:
        raise InputError(f"{strays[0]} is neither of the series {series!r} nor a flat or dark field: move it out")
    kind = f"folder of {len(frames)} images, {frames[0].name} to {frames[-1].name}"
    recording = Recording(kind, stacked(frames), usual_axes=SINOGRAMS if "sino" in series else PROJECTIONS)
    recording.flats, recording.darks = (stacked(found) if found else None for found in (flats, darks))
    recording.places = frame_places(frames, recording.data.shape[0], darks + flats)
    return recording


def files_in(folder: Path, suffixes: tuple[str, ...]) -> list[Path]:
    """In natural order: 2 before 10, and _-60 before _-2.5. Hidden files are left out."""
    files = [f for f in folder.iterdir() if f.suffix.lower() in suffixes and not f.name.startswith(".") and f.is_file()]
    if not files:
        raise InputError(f"the folder {folder} holds no {' or '.join(suffixes)} file")
    number = number_in_names(files)
    return sorted(files, key=lambda f: [float(p) if k % 2 else p for k, p in enumerate(number.split(f.stem.lower()))])


def _without_previews(files: list[Path]) -> list[Path]:
    """Scanners write previews and slices as BMP, so those are projections only where no other format has a series."""
    others = [file for file in files if file.suffix.lower() != ".bmp"]
    frames = [file for file in others if not (FLAT_NAME.search(file.stem) or DARK_NAME.search(file.stem))]
    is_of_bitmaps = len(frames) < _LEAST_FRAMES <= len(files) - len(others)
    return files if is_of_bitmaps or not others else others


def _series(file: Path) -> str:
    return re.sub(r"[-+]?[0-9.]+", "", file.stem.lower().removesuffix(".ome")).strip("_ ")


def image_array(path: Path, is_alone: bool = False) -> Array:
    """``is_alone`` takes only this file's pages, where its OME metadata describe a series in many files."""
    if path.suffix.lower() in _PICTURES:
        with Image.open(path, formats=["PNG", "BMP"]) as image:
            pixels = np.asarray(image.convert("RGB") if image.mode in ("P", "LA", "RGBA") else image)
        return _grey(pixels, path) if pixels.ndim == 3 else pixels
    with tiff_complaints() as errors:
        array = _tiff_array(path, is_alone)
    if errors:
        raise InputError(f"cannot read {path}, which may be damaged or cut short: {errors[0]}")
    return array


def _tiff_array(path: Path, is_alone: bool) -> Array:
    with tifffile.TiffFile(path, is_ome=False if is_alone else None) as file:
        full_size = [series for series in file.series if not series.keyframe.is_reduced] or file.series
        series = full_size[0]
        check_stored_shape(series.shape, path)
        if series.keyframe.samplesperpixel > 1 and series.axes.endswith("S") and series.shape[-1] <= 4:
            return _grey(series.asarray()[..., :3], path)
        if len(full_size) > 1 or any(file.pages[k % len(file.pages)].aspage().is_reduced for k in (0, 1, -1)):
            pages = [page for page in file.pages if not page.aspage().is_reduced] or list(file.pages)
            return spooled(page.asarray() for page in pages) if len(pages) > 1 else pages[0].asarray()
        if series.dataoffset is not None:
            return MappedArray(path, series.shape, series.dtype.newbyteorder(file.byteorder), series.dataoffset)
        if missing := sum(page is None for page in series.pages):
            raise InputError(f"{path} is part of an OME series, and {missing} of its images are in no file beside it")
        return spooled(_pages(series)) if len(series.pages) > 1 else series.asarray()


def _pages(series: tifffile.TiffPageSeries) -> Iterator[np.ndarray]:
    """One at a time. tifffile has closed the other files of an OME series."""
    for page in series.pages:
        assert page is not None
        handle = page.parent.filehandle
        was_closed = handle.closed
        handle.open()
        yield page.asarray()
        if was_closed:
            handle.close()


def stacked(files: list[Path]) -> Array:
    def frames() -> Iterator[np.ndarray]:
        for file in files:
            with reading(file):
                array = image_array(file, is_alone=True)
                yield from [array[...]] if len(array.shape) == 2 else (array[k] for k in range(array.shape[0]))

    return spooled(frames())


def _grey(pixels: np.ndarray, path: Path) -> np.ndarray:
    if not (pixels == pixels[..., :1]).all():
        raise InputError(f"{path} is a colour picture, and a scan holds one value a pixel: save it as 16-bit grey")
    return pixels[..., 0]
