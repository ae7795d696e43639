"""DICOM images as objects: single slices and enhanced multi-frame files, compressed or not."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from lti.core.errors import InputError

WATER_PER_MM = 0.02

# pydicom's own decoders for lossless JPEG are under the GPL, and imagecodecs is installed for TIFF anyway.
_DECODERS = {
    **dict.fromkeys(("1.2.840.10008.1.2.4.51", "1.2.840.10008.1.2.4.57", "1.2.840.10008.1.2.4.70"), "jpeg_decode"),
    **dict.fromkeys(("1.2.840.10008.1.2.4.80", "1.2.840.10008.1.2.4.81"), "jpegls_decode"),
    **dict.fromkeys(("1.2.840.10008.1.2.4.90", "1.2.840.10008.1.2.4.91"), "jpeg2k_decode"),
}


def is_dicom(path: Path) -> bool:
    with path.open("rb") as file:
        return file.read(132)[128:] == b"DICM"


def dicom_files_in(folder: Path) -> list[Path]:
    """Whatever they are named, series by series and in order along each. Exports keep them some folders down."""
    import pydicom

    def images(files: Any) -> list[tuple[Any, ...]]:
        found = (f for f in files if f.is_file() and not f.name.startswith(".") and is_dicom(f))
        headers = ((pydicom.dcmread(file, stop_before_pixels=True), file) for file in found)
        return [
            (str(h.get("SeriesInstanceUID", "")), int(h.get("InstanceNumber") or 0), len(file.name), file)
            for h, file in headers
            if "Rows" in h and "LOCALIZER" not in h.get("ImageType", ())
        ]

    found = images(folder.iterdir()) or images(folder.rglob("*"))
    # Files that each claim a series of their own are left in the order of their names.
    is_loose = len({image[0] for image in found}) == len(found)
    return [image[-1] for image in sorted(found, key=lambda image: image[2 if is_loose else 0 :])]


def read_dicom(path: Path) -> tuple[np.ndarray, float | None]:
    """``[frame, row, col]``, for CT as attenuation per mm; and a pixel's width in mm."""
    import pydicom
    from pydicom.pixels import apply_modality_lut

    dataset = pydicom.dcmread(path)
    if "Rows" not in dataset:
        raise InputError(f"{path} is a DICOM file without an image")
    stored = np.array(list(stored_frames(dataset)))
    stored = stored.mean(-1) if dataset.get("SamplesPerPixel", 1) > 1 else stored
    stored = stored.reshape(-1, dataset.Rows, dataset.Columns)
    scales = (frame_group(dataset, frame, "PixelValueTransformationSequence") for frame in range(len(stored)))
    pixels: np.ndarray = np.array([apply_modality_lut(*pair) for pair in zip(stored, scales, strict=True)], np.float32)
    if dataset.get("Modality") == "CT":
        pixels = WATER_PER_MM * (1 + pixels / 1000)
    pixels[_is_padding(stored, dataset)] = 0
    spacing = frame_group(dataset, 0, "PixelMeasuresSequence").get("PixelSpacing")
    return pixels.clip(0), float(spacing[1]) if spacing else None


def frame_group(dataset: Any, frame: int, name: str) -> Any:
    """An enhanced file keeps for each frame, or for all, what a plain one has at its top level."""
    for groups, index in (("PerFrameFunctionalGroupsSequence", frame), ("SharedFunctionalGroupsSequence", 0)):
        if len(dataset.get(groups) or ()) > index and (found := dataset.get(groups)[index].get(name)):
            return found[0]
    return dataset


def stored_frames(dataset: Any) -> Iterator[np.ndarray]:
    import imagecodecs
    from pydicom.encaps import generate_frames
    from pydicom.pixels import iter_pixels

    decoder = _DECODERS.get(dataset.file_meta.get("TransferSyntaxUID"))
    if decoder is None or dataset.get("SamplesPerPixel", 1) > 1:
        yield from iter_pixels(dataset)
        return
    span = 1 << dataset.BitsStored
    for frame in generate_frames(dataset.PixelData, number_of_frames=int(dataset.get("NumberOfFrames") or 1)):
        values = getattr(imagecodecs, decoder)(frame).astype(np.int64)
        # JPEG knows no sign: it holds the two's complement.
        yield (values + span // 2) % span - span // 2 if dataset.PixelRepresentation else values % span


def _is_padding(stored: np.ndarray, dataset: Any) -> np.ndarray:
    """Stored values that mark what lies outside the scanner's field."""
    if (value := dataset.get("PixelPaddingValue")) is None:
        return np.zeros(stored.shape, bool)
    ends = np.array([value, dataset.get("PixelPaddingRangeLimit", value)])
    # Scanners often write the mark with the wrong sign's type.
    low, high = np.sort((ends + 32768) % 65536 - 32768 if dataset.PixelRepresentation else ends % 65536)
    return (low <= stored) & (stored <= high)
