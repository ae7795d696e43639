"""HDF5 files: our own scans, Data Exchange, NXtomo, or plain arrays."""

import posixpath
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from lti.core.errors import InputError
from lti.io import hdf5 as own
from lti.io.angles import ANGLE_NAME, Angles, angle_list, unit_named_in
from lti.io.lazy import Array, spooled
from lti.io.readers.arrays import from_named_arrays
from lti.io.recording import PROJECTIONS, SINOGRAMS, Axes, Frames, Recording, millimetres, only_one

_EXCHANGE_AXES = {"theta": "angle", "y": "slice", "x": "detector"}
_EXCHANGE_PIXEL_SIZES = ("detector/actual_pixel_size_x", "detection_system/objective/resolution")
_PROJECTION, _FLAT, _DARK = 0, 1, 2
_LEAST_MAGNIFICATION = 1.02
_MOST_ROWS_A_CHUNK = 32


@dataclass
class _Dataset:
    """Opens the file for each read, so that nothing has to close it."""

    path: Path
    name: str
    shape: tuple[int, ...]
    dtype: np.dtype

    def __getitem__(self, key: Any) -> np.ndarray:
        with h5py.File(self.path, "r") as file:
            return file[self.name][key]


def read_hdf5(path: Path, dataset: str | None) -> Recording:
    with h5py.File(path, "r") as file:
        if own.format_of(file) is not None and dataset is None:
            return _own_scan(path, file)
        names = _names(file)
        recording = _by_layout(path, file, names, dataset.strip("/") if dataset else None)
        for found in (file.get(name) for name in names):
            if isinstance(found, h5py.Dataset):
                sources = [mapping.file_name for mapping in found.virtual_sources()] if found.is_virtual else []
                holder = Path(found.file.filename)
                recording.linked += [holder, *(holder.parent / source for source in sources)]
        return recording


def _names(file: h5py.File) -> list[str]:
    """Every link, also inside groups that are themselves linked from another file."""
    names: list[str] = []
    file.visit_links(names.append)
    for name in list(names):
        if isinstance(file.get(name, getlink=True), h5py.ExternalLink) and isinstance(file.get(name), h5py.Group):
            file[name].visit_links(lambda inner, name=name: names.append(f"{name}/{inner}"))
    return names


def _by_layout(path: Path, file: h5py.File, names: list[str], wanted: str | None) -> Recording:
    if "exchange/data" in names and wanted in (None, "exchange/data"):
        return _data_exchange(path, file)
    keys = [name for name in names if posixpath.basename(name) == "image_key" and _sibling(name, "data") in names]
    if keys := [key for key in keys if wanted in (None, _sibling(key, "data"))]:
        return _nxtomo(path, file, names, keys)
    arrays = {name: _lazy(path, file, name) for name in names if isinstance(file.get(name), h5py.Dataset)}
    if wanted in names or not any(len(array.shape) > 1 for array in arrays.values()):
        for name in [wanted] if wanted else names:
            _existing(file, name)
    recording = from_named_arrays("HDF5", path, arrays, wanted)
    if recording.angles and recording.angles.unit is None:
        recording.angles = _angles(file, recording.angles.source)
    return recording


def _own_scan(path: Path, file: h5py.File) -> Recording:
    own.check_format(file, own.SCAN)
    data = _lazy(path, file, "sinogram")
    angles = angle_list(file["angles_deg"][()], "the file", "deg")
    recording = Recording("lti scan", data, SINOGRAMS[-len(data.shape) :], angles=angles, values="integrals")
    recording.geometry, recording.grid, recording.unit = own.geometry_of(file), own.grid_of(file), own.unit_of(file)
    return recording


def _data_exchange(path: Path, file: h5py.File) -> Recording:
    def axes(name: str) -> Axes:
        labels = _text(file[name].attrs.get("axes", "")).split(":")
        known = tuple(_EXCHANGE_AXES.get(label.strip().split("_")[0], "") for label in labels)
        usual = PROJECTIONS if file[name].ndim == 3 else SINOGRAMS[1:]
        return known if sorted(known) == sorted(usual) else usual

    def fields(name: str) -> Frames | None:
        if file.get(name, getlink=True) is None or _existing(file, name).size == 0:
            return None
        if file[name].ndim == 2 and file["exchange/data"].ndim == 3:
            return Frames(file[name][()][None], PROJECTIONS)
        return Frames(_stack(path, file, name), axes(name))

    recording = Recording("Data Exchange", _stack(path, file, "exchange/data"), axes("exchange/data"))
    recording.flats, recording.darks = fields("exchange/data_white"), fields("exchange/data_dark")
    if "exchange/theta" in file:
        recording.angles = _angles(file, "exchange/theta")
    else:
        recording.angles = Angles(np.array([0.0, 180.0]), "the format's default", "deg", is_range=True)
        recording.notes.append("the file has no theta, which by its format means 0° to 180°: --angles sets others")
    sizes = (_length(file, f"measurement/instrument/{name}") for name in _EXCHANGE_PIXEL_SIZES)
    _set_spacing(recording, next(filter(None, sizes), None))
    return recording


def _nxtomo(path: Path, file: h5py.File, names: list[str], keys: list[str]) -> Recording:
    # An NXdata group links to its detector's stack, and other devices may have an image_key too.
    stacks = {_sibling(key, "data"): key for key in keys}
    found = {file[name].id: name for name in sorted(stacks, key=len) if getattr(file.get(name), "ndim", 0) == 3}
    for name in [] if found else sorted(stacks, key=lambda name: "detector" not in name and "imag" not in name):
        _existing(file, name)
    name = only_one(list(found.values()), "stack of frames", path, "--dataset")
    data, key = _stack(path, file, name), _existing(file, stacks[name])[()]
    if _sibling(name, "image_key_control") in file:  # It marks alignment frames, which image_key calls projections.
        key = file[_sibling(name, "image_key_control")][()]
    if key.shape != data.shape[:1] or not (key == _PROJECTION).any():
        raise InputError(f"{path}: image_key must have an entry for each of {data.shape[0]} frames, and a projection")
    chosen = {kind: np.flatnonzero(key == kind) for kind in (_PROJECTION, _FLAT, _DARK)}
    recording = Recording(f"NXtomo, {name}", data, PROJECTIONS, projections=chosen[_PROJECTION])
    recording.flats, recording.darks = (
        Frames(data, PROJECTIONS, chosen[k]) if len(chosen[k]) else None for k in (_FLAT, _DARK)
    )

    entry = name.split("/instrument/")[0] if "/instrument/" in name else posixpath.dirname(posixpath.dirname(name))
    if angles := _frame_angles(file, [other for other in names if other.startswith(entry + "/")], len(key)):
        recording.angles = angles._replace(values=angles.values[chosen[_PROJECTION]])
    _set_spacing(recording, _length(file, _sibling(name, "x_pixel_size")))
    source = abs(_length(file, f"{entry}/instrument/source/distance") or 0)
    behind = _length(file, _sibling(name, "distance")) or 0
    if source and recording.unit and (source + behind) / source > _LEAST_MAGNIFICATION:
        recording.geometry |= {"geometry": "fan", "source_origin": source, "source_detector": source + behind}
        recording.is_cone = True
    else:
        _set_spacing(recording, _length(file, f"{entry}/sample/x_pixel_size"))
    return recording


def _frame_angles(file: h5py.File, names: list[str], frames: int) -> Angles | None:
    """The standard's ``rotation_angle``, or else the one motor with an angle's name that moved in each frame."""
    for name in names:
        if posixpath.basename(name) == "rotation_angle":
            angles = _angles(file, name)
            if len(angles.values) != frames:
                raise InputError(f"{name} has {len(angles.values)} angles for {frames} frames")
            return angles
    named = [name for name in names if ANGLE_NAME.search(posixpath.basename(name))]
    moved = {file[n].id: n for n in named if getattr(file.get(n), "shape", None) == (frames,) and np.ptp(file[n]) > 0}
    return _angles(file, *moved.values()) if len(moved) == 1 else None


def _angles(file: h5py.File, name: str) -> Angles:
    dataset = _existing(file, name)
    return angle_list(dataset[()], name, unit_named_in(_text(dataset.attrs.get("units", ""))))


def _length(file: h5py.File, name: str) -> float | None:
    """In millimetres, where the file gives a value with its unit."""
    dataset = file.get(name)
    if not isinstance(dataset, h5py.Dataset) or dataset.dtype.kind not in "fiu" or dataset.size == 0:
        return None
    value = float(np.ravel(dataset[()])[0])
    unit = _text(dataset.attrs.get("units", dataset.attrs.get("unit", "")))
    return millimetres(value, unit) if np.isfinite(value) else None


def _set_spacing(recording: Recording, spacing: float | None) -> None:
    if spacing and spacing > 0:
        recording.geometry["detector_spacing"], recording.unit = spacing, "mm"


def _stack(path: Path, file: h5py.File, name: str) -> Array:
    dataset = _existing(file, name)
    if dataset.is_virtual:  # HDF5 silently fills in for a source that is missing.
        for source in {mapping.file_name for mapping in dataset.virtual_sources()} - {"."}:
            if not (Path(dataset.file.filename).parent / source).exists():
                raise InputError(f"{path}: {name} is linked to the file {source}, which is missing")
    if dataset.ndim == 3 and dataset.compression and dataset.chunks[1] > _MOST_ROWS_A_CHUNK > dataset.chunks[0]:
        return spooled(dataset)
    return _lazy(path, file, name)


def _lazy(path: Path, file: h5py.File, name: str) -> Array:
    return _Dataset(path, name, file[name].shape or (), file[name].dtype)


def _existing(file: h5py.File, name: str) -> Any:
    found = file.get(name)
    if found is None:
        link = file.get(name, getlink=True)
        while isinstance(link, h5py.SoftLink) and link.path != f"/{name}":
            name, link = link.path.lstrip("/"), file.get(link.path, getlink=True)
            if not isinstance(link, h5py.ExternalLink):
                break
        target = f"the file {link.filename}" if isinstance(link, h5py.ExternalLink) else "something"
        raise InputError(f"{file.filename}: {name} is linked to {target}, which is missing or lacks it")
    return found


def _sibling(name: str, leaf: str) -> str:
    return posixpath.join(posixpath.dirname(name), leaf)


def _text(value: Any) -> str:
    value = np.ravel(value)[0] if isinstance(value, np.ndarray) and value.size else value
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)
