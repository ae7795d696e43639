"""Velox ``.emd``: HDF5 with a stack ``[row, column, frame]`` for each detector, and JSON for each frame."""

import json
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from lti.core.errors import InputError
from lti.io.lazy import reading, spooled
from lti.io.readers.hdf5 import read_hdf5
from lti.io.readers.hdf5_stacks import StoredArray
from lti.io.readers.images import files_in
from lti.io.readers.micrographs import Micrographs, tilt_series
from lti.io.recording import Recording, millimetres, only_one


def read_velox(path: Path, dataset: str | None) -> Recording:
    """``dataset`` names a detector."""
    if path.is_file() and not _is_velox(path):  # Berkeley's EMD shares the suffix, and holds plain arrays.
        return read_hdf5(path, dataset)
    found = []
    for file in files_in(path, (".emd",)) if path.is_dir() else [path]:
        with reading(file):
            found.append(_micrographs(file, dataset))
    if len(found) == 1:  # A chunk is a whole frame, so reading a few rows of each would read them all.
        stack = found[0].images
        found[0].images = spooled(stack[frame] for frame in range(stack.shape[0]))
    return tilt_series("Velox", path, found)


@dataclass
class _Frames:
    """Gives one frame at a time."""

    stored: StoredArray

    @property
    def shape(self) -> tuple[int, ...]:
        return self.stored.shape[2], *self.stored.shape[:2]

    @property
    def dtype(self) -> np.dtype:
        return self.stored.dtype

    def __getitem__(self, key: Any) -> np.ndarray:
        return self.stored[:, :, key]


def _is_velox(path: Path) -> bool:
    with h5py.File(path, "r") as file:
        return "Version" in file and isinstance(file.get("Data"), h5py.Group)


def _metadata(group: h5py.Group, frame: int) -> dict[str, Any]:
    return json.loads(group["Metadata"][:, frame].tobytes().partition(b"\0")[0].decode(errors="replace"))


def _micrographs(path: Path, detector: str | None) -> Micrographs:
    with h5py.File(path, "r") as file:
        groups: dict[str, h5py.Group] = {}
        for key, group in file.get("Data/Image", {}).items():
            if group["Data"].ndim == 3 and group["Data"].dtype.kind in "fiu":
                name = _metadata(group, 0).get("BinaryResult", {}).get("Detector") or key
                groups[key if name in groups else name] = group
        chosen = [name for name in groups if detector is None or name.lower() == detector.lower()]
        if groups and not chosen:
            raise InputError(f"{path} has no images of the detector {detector!r}, only of {', '.join(groups)[:200]}")
        group = groups[only_one(chosen, "detector's images", path, "--dataset")]
        images = _Frames(StoredArray.of(path, file, group["Data"].name))
        frames = [_metadata(group, frame) for frame in range(group["Metadata"].shape[1])]
    tilts = [frame.get("Stage", {}).get("AlphaTilt") for frame in frames]
    result, volts = frames[0].get("BinaryResult", {}), frames[0].get("Optics", {}).get("AccelerationVoltage")
    if (unit := result.get("PixelUnitX", "")).startswith("1/"):
        raise InputError(f"{path} has pixels in {unit[:10]}: it holds diffraction patterns")
    width, height = (millimetres(float(result.get("PixelSize", {}).get(side, 0)), unit) for side in ("width", "height"))
    return Micrographs(
        path,
        images,
        np.rad2deg(np.array(tilts, float)) if None not in tilts and len(tilts) == images.shape[0] else None,
        (width, height) if width and height else None,
        float(volts or 0) / 1000 or None,
        float(np.rad2deg(float(frames[0].get("Scan", {}).get("ScanRotation", 0)))),
    )
