"""Which reader a folder needs, or a file whose suffix does not say."""

import re
from collections import Counter
from pathlib import Path

from lti.core.errors import InputError
from lti.io.readers.dicom import is_dicom
from lti.io.text import decoded

_MARKS = {
    ("rtk", ".xml"): r"<RTKThreeDCircularGeometry\b",
    ("yxlon", ".xml"): r"<(\w+:)?ConeBeamScanParameter\b",
    ("diondo", ".xml"): r"<SourceObjectDist\b",
    ("yxlon", ".txt"): r"\t\W*FOD \[mm\]",
}
_MARKED_BYTES = 1 << 18
_FRAMES = {".xrm": "zeiss_folder.read_xrm_folder", ".emd": "velox.read_velox"}
_FRAMES |= dict.fromkeys((".dm3", ".dm4"), "gatan.read_gatan")
_FRAMES |= dict.fromkeys((".tif", ".tiff", ".png", ".bmp"), "images.read_images")
_DICOM = "dicom_projections.read_dicom_projections"


def files_beside(folder: Path, *suffixes: str) -> list[Path]:
    """Those with any of the suffixes, or all if none is given. Hidden files are left out."""
    files = (file for file in folder.iterdir() if not file.name.startswith(".") and file.is_file())
    return sorted(file for file in files if not suffixes or file.suffix.lower() in suffixes)


def kind_of_description(path: Path) -> str | None:
    """The module that reads the scan which this file describes."""
    suffix = path.suffix.lower()
    if suffix not in (".xml", ".txt"):
        return "north_star" if suffix == ".nsipro" else None
    with path.open("rb") as file:
        start = file.read(_MARKED_BYTES)
    try:
        text = decoded(start)
    except InputError:
        return None
    return next((kind for (kind, end), mark in _MARKS.items() if end == suffix and re.search(mark, text, re.I)), None)


def reader_of_file(path: Path) -> str | None:
    if kind := kind_of_description(path):
        return f"{kind}.read_{kind}"
    if path.suffix.lower() == ".xml":
        raise InputError(f"{path} is not the XML of an RTK geometry, or of a YXLON or Diondo scan")
    return None


def reader_of_folder(folder: Path) -> tuple[Path, str]:
    """Its one description and that file's reader, or else the folder and the reader of most of its images."""
    files = files_beside(folder)
    described = {file: reader for file in files if kind_of_description(file) and (reader := reader_of_file(file))}
    if any(file.suffix.lower() == ".xml" for file in described):  # YXLON's text file then adds nothing.
        described = {file: reader for file, reader in described.items() if file.suffix.lower() != ".txt"}
    if not files_beside(folder, ".mha", ".mhd"):  # RTK's geometry does not say where another format's pixels lie.
        described = {file: reader for file, reader in described.items() if not reader.startswith("rtk.")}
    if len(described) > 1:
        names = ", ".join(file.name for file in list(described)[:4])
        raise InputError(f"{folder} holds several scans ({names}): give one of them")
    if described:
        return next(iter(described.items()))
    readers = Counter(_FRAMES.get(file.suffix.lower()) or (is_dicom(file) and _DICOM) for file in files)
    # Microscopes export a picture beside each of their own files, so those win a tie.
    ranked = [(count, not reader.startswith("images."), reader) for reader, count in readers.items() if reader]
    return folder, max(ranked)[2] if ranked else "images.read_images"


def reader_by_content(path: Path) -> str | None:
    """DICOM files are named anyhow."""
    return _DICOM if is_dicom(path) else None
