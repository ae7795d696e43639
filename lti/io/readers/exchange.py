"""Data Exchange, with the fields that dxchange and TomoPy's command line take from tomoscan's files."""

from pathlib import Path

import h5py
import numpy as np

from lti.io.angles import Angles, unit_named_in
from lti.io.readers.hdf5_fields import (
    angles_in,
    as_text,
    energy_in,
    existing,
    length_in,
    number_in,
    numbers_in,
    text_in,
    unit_of,
)
from lti.io.readers.hdf5_stacks import stack
from lti.io.recording import PROJECTIONS, SINOGRAMS, Axes, Frames, Recording, uniform_field

_AXES = {"theta": "angle", "y": "slice", "x": "detector"}
_DETECTOR, _ACQUISITION = "measurement/instrument/detector", "process/acquisition"
_PIXEL_SIZES = (f"{_DETECTOR}/actual_pixel_size_x", "measurement/instrument/detection_system/objective/resolution")
_FLAT_EXPOSURES = (
    f"{_DETECTOR}/exposure_time_flat",
    f"{_ACQUISITION}/flat_fields/flat_exposure_time",
    f"{_DETECTOR}/brightfield_exposure_time",
)
_ENERGIES = ("measurement/instrument/monochromator/energy",)
_DISTANCES = tuple(
    f"measurement/instrument/{name}"
    for name in (
        "detector_motor_stack/setup/z",
        "camera_motor_stack/setup/camera_distance",
        "sample_motor_stack/detector_distance",
    )
)
_SECONDS = {"ms": 1e-3, "us": 1e-6}
_UNAPPLIED = ("exchange/data_shift_x", "exchange/data_shift_y")


def read_exchange(path: Path, file: h5py.File) -> Recording:
    recording = Recording("Data Exchange", stack(path, file, "exchange/data"), axes := _axes(file["exchange/data"]))
    rows, views, bins = Frames(recording.data, axes).shape
    fields = {}
    for kind, name in (("flat", "exchange/data_white"), ("dark", "exchange/data_dark")):
        fields[kind] = frames = _fields(path, file, name)
        level = number_in(file, f"{_ACQUISITION}/{kind}_fields/{kind}_field_value")
        if level and (frames is None or not any(frames.read(slice(row, row + 1)).any() for row in (0, rows // 2))):
            fields[kind] = uniform_field(level, rows, bins)
            recording.notes.append(f"the file has no {kind} frame, so its {kind}_field_value of {level:g} stands in")
    recording.flats, recording.darks = flats, darks = fields["flat"], fields["dark"]
    if flats is not None and (gain := _flat_gain(file)) != 1:
        recording.flats = _rescaled(flats, darks, gain)
        recording.notes.append(f"the flats had another exposure than the views, and were multiplied by {gain:.4g}")
    recording.angles = _angles(file, views)
    if recording.angles.is_range:
        recording.angle_notes.append(
            "the file has no theta, which by its format means 0° to 180°: --angles sets others"
        )
    recording.set_spacing(next(filter(None, (length_in(file, name) for name in _PIXEL_SIZES)), None))
    recording.energy_kev = energy_in(file, *_ENERGIES)
    recording.propagation_mm = next(filter(None, (length_in(file, name) for name in _DISTANCES)), None)
    for name in _UNAPPLIED:
        if (values := numbers_in(file, name)) is not None and values.any():
            recording.note_unapplied(name, flag="--align")
    return recording


def _axes(dataset: h5py.Dataset) -> Axes:
    labels = as_text(dataset.attrs.get("axes", "")).split(":")
    known = tuple(_AXES.get(label.strip().split("_")[0], "") for label in labels)
    usual = PROJECTIONS if dataset.ndim == 3 else SINOGRAMS[1:]
    return known if sorted(known) == sorted(usual) else usual


def _fields(path: Path, file: h5py.File, name: str) -> Frames | None:
    if file.get(name, getlink=True) is None or existing(file, name).size == 0:
        return None
    if file[name].ndim == 2 and file["exchange/data"].ndim == 3:
        return Frames(stack(path, file, name)[...][None], PROJECTIONS)
    return Frames(stack(path, file, name), _axes(file[name]))


def _flat_gain(file: h5py.File) -> float:
    """The views' exposure over the flats'. Where the switch says "Same", the flats' own time is a stale setting."""
    switch = text_in(
        file, *(f"{group}/different_flat_exposure" for group in (_DETECTOR, f"{_ACQUISITION}/flat_fields"))
    )
    name = next((name for name in _FLAT_EXPOSURES if number_in(file, name)), None)
    if name is None or switch.strip().lower() not in ("different", "yes", "true", "1"):
        return 1.0
    views, flats = (
        (number_in(file, time) or 0) * _SECONDS.get(unit_of(file[time]) if time in file else "", 1)
        for time in (f"{_DETECTOR}/exposure_time", name)
    )
    return views / flats if views > 0 and flats > 0 else 1.0


def _rescaled(flats: Frames, darks: Frames | None, gain: float) -> Frames:
    """The dark level is an offset, which does not grow with the exposure."""
    dark = 0 if darks is None else np.median(darks.read(slice(None)), 1, keepdims=True).astype(np.float32)
    return Frames(dark + np.float32(gain) * (flats.read(slice(None)).astype(np.float32) - dark), SINOGRAMS)


def _angles(file: h5py.File, views: int) -> Angles:
    if "exchange/theta" in file:
        return angles_in(file, "exchange/theta")
    start, step = (f"{_ACQUISITION}/rotation/rotation_{name}" for name in ("start", "step"))
    if (first := number_in(file, start)) is None or not (stride := number_in(file, step)):
        return Angles(np.array([0.0, 180.0]), "the format's default", "deg", is_range=True)
    unit = unit_named_in(unit_of(file[step])) or "deg"
    return Angles(first + stride * np.arange(views), f"{_ACQUISITION}/rotation", unit)
