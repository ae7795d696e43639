"""Zeiss Xradia ``.txrm`` and ``.xrm``, with the signs of the Core Imaging Library's reader and of mbirjax's.

The images are stored from the bottom row up, and the angles turn the object, so this package's are their negatives.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import olefile

from lti.core.errors import InputError
from lti.io.angles import Angles
from lti.io.lazy import reading, spooled
from lti.io.recording import PROJECTIONS, Frames, Recording

_DTYPES = {3: "u1", 5: "<u2", 10: "<f4"}
_CONE_BEAM = 1
_IMAGES_A_FOLDER = 100


def read_zeiss(path: Path) -> Recording:
    with opened(path) as file:
        return file.recording()


@contextmanager
def opened(path: Path) -> Iterator["XradiaFile"]:
    if not olefile.isOleFile(str(path)):
        raise InputError(f"{path} is not a Zeiss {path.suffix.lower()} file")
    with reading(path), olefile.OleFileIO(str(path), raise_defects=olefile.DEFECT_INCORRECT) as file:
        yield XradiaFile(path, file)


class XradiaFile:
    def __init__(self, path: Path, file: Any) -> None:
        self.path, self.file = path, file
        self.shape = tuple(int(self.first(f"ImageInfo/Image{side}", "<u4")) for side in ("Height", "Width"))

    def values(self, name: str, dtype: str = "<f4") -> np.ndarray:
        """Empty where the file has no such stream."""
        return np.frombuffer(self.file.openstream(name).read() if self.file.exists(name) else b"", dtype)

    def first(self, name: str, dtype: str = "<f4") -> float:
        values = self.values(name, dtype)
        return float(str(values[0])) if len(values) else 0.0

    def image(self, name: str, kind: str) -> np.ndarray:
        code = self.first(kind, "<u4") or self.first("ImageInfo/DataType", "<u4")
        if code not in _DTYPES:
            raise InputError(f"{self.path} has images of data type {code:g}, which is not known")
        if (pixels := self.values(name, _DTYPES[int(code)])).size != np.prod(self.shape) or not pixels.size:
            raise InputError(f"{self.path} has no {name} of {self.shape[0]} x {self.shape[1]} pixels")
        return pixels.reshape(self.shape)[::-1]

    def recording(self) -> Recording:
        planned, taken = (int(self.first(f"ImageInfo/{name}", "<u4")) for name in ("NoOfImages", "ImagesTaken"))
        views = min(planned, taken) or planned
        if not 0 < views <= len(angles := self.values("ImageInfo/Angles")):
            raise InputError(f"{self.path} has {len(angles)} angles for {views} images")
        names = (f"ImageData{view // _IMAGES_A_FOLDER + 1}/Image{view + 1}" for view in range(views))
        data = spooled(self.image(name, "ImageInfo/DataType") for name in names)
        recording = Recording("Zeiss", data, PROJECTIONS, values="counts", flips=(-2,))
        recording.angles = Angles(-angles[:views].astype(float), f"{self.path}, negated", "deg")
        recording.flats = self.references()
        self.set_geometry(recording)
        across, up = (self.values(f"Alignment/{axis}-Shifts")[:views] for axis in "XY")
        if len(across) == len(up) == views and (across.any() or up.any()):
            recording.shifts = np.stack([up, -across], 1).astype(float)  # The file holds what undoes each move.
        return recording

    @property
    def is_divided(self) -> bool:
        """Whether the images have been divided by their reference already."""
        return bool(self.first("ImageInfo/OriginalDataRefCorrected", "<u4"))

    def references(self) -> Frames | None:
        if self.is_divided:
            return None
        for group in ("ReferenceData", "MultiReferenceData"):
            streams = [entry for entry in self.file.listdir() if len(entry) == 2 and entry[0] == group]
            names = ["/".join(entry) for entry in streams if entry[1].rstrip("0123456789") == "Image"]
            if names:
                return Frames(np.array([self.image(name, f"{group}/DataType") for name in names]), PROJECTIONS)
        return None

    def set_geometry(self, recording: Recording) -> None:
        voxel = self.first("ImageInfo/PixelSize") / 1000  # At the object, in µm.
        source, behind = (abs(self.first(f"ImageInfo/{name}")) for name in ("StoRADistance", "DtoRADistance"))
        kind = self.values("ImageInfo/XrayGeometry", "<i4")
        if voxel > 0 and source and (kind[0] == _CONE_BEAM if len(kind) else behind):
            recording.set_cone(source, source + behind, voxel * (source + behind) / source)
        else:  # A microscope with a zone plate, whose distances mean nothing.
            recording.set_spacing(voxel)
        if shift := self.first("AutoRecon/CenterShift") or self.first("ReconSettings/CenterShift"):
            recording.geometry["detector_offset"] = shift * recording.geometry.get("detector_spacing", 1.0)
        if roll := self.first("ReconSettings/RotationAngle"):
            recording.note_unapplied("RotationAngle of the volume", roll)
