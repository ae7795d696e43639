"""Tomosynthesis projections in DICOM: one file of many frames, or a folder of files of one."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from lti.core.errors import InputError
from lti.io.lazy import Converted, reading, spooled
from lti.io.readers.dicom import dicom_files_in, stored_frames
from lti.io.readers.dicom_geometry import Frame, place_views
from lti.io.readers.image_series import frame_places
from lti.io.recording import PROJECTIONS, Recording

_SLICE_MODALITIES = ("CT", "MR", "PT")
_SLICE_CLASSES = "1.2.840.10008.5.1.4.1.1.13.1."
"""X-ray 3D and Breast Tomosynthesis images. Their fourth and fifth members are the projections."""


def read_dicom_projections(path: Path) -> Recording:
    import pydicom

    files = dicom_files_in(path) if path.is_dir() else [path]
    headers = [pydicom.dcmread(file, stop_before_pixels=True) for file in files]
    if not headers or "Rows" not in headers[0]:
        raise InputError(f"{path} holds no DICOM image")
    counts = [int(header.get("NumberOfFrames") or 1) for header in headers]
    if len(files) > 1 and (max(counts) > 1 or len({header.get("SeriesInstanceUID") for header in headers}) > 1):
        raise InputError(f"{path} holds several DICOM series or stacks: give one stack, or a folder of one series")
    kind = str(headers[0].get("SOPClassUID", ""))
    if headers[0].get("Modality") in _SLICE_MODALITIES or kind.removeprefix(_SLICE_CLASSES) in ("1", "2", "3"):
        raise InputError(f"{path} holds reconstructed slices, and not projections: lti simulate takes those")
    if headers[0].get("SamplesPerPixel", 1) > 1:
        raise InputError(f"{path} is a colour picture, and a scan holds one value a pixel")
    frames = [
        Frame(file, header, index)
        for file, header, count in zip(files, headers, counts, strict=True)
        for index in range(count)
    ]
    recording = Recording("DICOM projections", spooled(_images(files)), PROJECTIONS, linked=files)
    recording.places = frame_places(files, len(frames))
    _set_values(recording, path, frames)
    place_views(recording, path, frames)
    return recording


def _images(files: list[Path]) -> Iterator[np.ndarray]:
    import pydicom

    for file in files:
        with reading(file):
            dataset = pydicom.dcmread(file)
            for index, stored in enumerate(stored_frames(dataset)):
                frame, group = Frame(file, dataset, index), "PixelValueTransformationSequence"
                slope, intercept = frame.number(group, "RescaleSlope", 1), frame.number(group, "RescaleIntercept", 0)
                yield (slope * stored.astype(float) + intercept).astype(np.float32)


def _set_values(recording: Recording, path: Path, frames: list[Frame]) -> None:
    """The sign says whether values rise with the beam's intensity, however they are displayed."""

    def stated(frame: Frame) -> tuple[Any, ...]:
        names = ("PixelIntensityRelationship", "PixelIntensityRelationshipSign")
        return tuple(frame.get("FramePixelDataPropertiesSequence", name) for name in names)

    if len({stated(frame) for frame in frames}) > 1:
        raise InputError(f"the images of {path} differ in their Pixel Intensity Relationship")
    (relationship, sign), header = stated(frames[0]), frames[0].header
    if header.get("PresentationIntentType") == "FOR PRESENTATION":
        recording.notes.append("these images were processed for display, so the volume is not quantitative")
    if relationship == "LIN":
        recording.values = "counts"
    elif relationship == "LOG" and sign:
        recording.values = "integrals"
        recording.notes.append("the file's values are logarithmic on a scale of their own, so the volume's are too")
    elif relationship:
        recording.note_unapplied("Pixel Intensity Relationship", relationship, "--values")
    if (relationship, sign) in (("LIN", -1), ("LOG", 1)):
        group = "PixelValueTransformationSequence"
        top = frames[0].number(group, "RescaleSlope", 1) * (2 ** (header.BitsStored - header.PixelRepresentation) - 1)
        top += frames[0].number(group, "RescaleIntercept", 0)
        recording.data = Converted(recording.data, recording.data.dtype, lambda values: top - values)
        recording.notes.append(f"the values were subtracted from {top:g}, as the file gives them the opposite sign")
