"""Single values, texts and angle lists of an HDF5 file, with their units."""

import posixpath
from typing import Any

import h5py
import numpy as np

from lti.core.errors import InputError
from lti.io.angles import Angles, angle_list, unit_named_in
from lti.io.recording import millimetres


def existing(file: h5py.File, name: str) -> Any:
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


def angles_in(file: h5py.File, name: str) -> Angles:
    dataset = existing(file, name)
    return angle_list(dataset[()], name, unit_named_in(unit_of(dataset)))


def numbers_in(file: h5py.File, name: str) -> np.ndarray | None:
    """Flat, and only where all are finite."""
    dataset = file.get(name)
    if not isinstance(dataset, h5py.Dataset) or dataset.dtype.kind not in "fiub" or not dataset.size:
        return None
    values = np.ravel(dataset[()]).astype(float)
    return values if np.isfinite(values).all() else None


def number_in(file: h5py.File, *names: str) -> float | None:
    """From the first of these names that the file has."""
    return next((float(values[0]) for name in names if (values := numbers_in(file, name)) is not None), None)


def length_in(file: h5py.File, name: str) -> float | None:
    """In millimetres, where the file gives a value with its unit."""
    value = number_in(file, name)
    return None if value is None else millimetres(value, unit_of(file[name]))


def energy_in(file: h5py.File, *names: str) -> float | None:
    """In keV, from the first of these that holds an energy of X-rays. Without a unit, over 1000 is electronvolts."""
    for name in names:
        if value := number_in(file, name):
            factor = {"ev": 1e-3, "kev": 1.0}.get(unit_of(file[name]).lower(), 1e-3 if value > 1000 else 1.0)
            if 1 < value * factor < 1000:
                return value * factor
    return None


def text_in(file: h5py.File, *names: str) -> str:
    return next((as_text(found[()]) for name in names if isinstance(found := file.get(name), h5py.Dataset)), "")


def unit_of(dataset: h5py.Dataset) -> str:
    return as_text(dataset.attrs.get("units", dataset.attrs.get("unit", "")))


def as_text(value: Any) -> str:
    value = np.ravel(value)[0] if isinstance(value, np.ndarray) and value.size else value
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)


def sibling(name: str, leaf: str) -> str:
    return posixpath.join(posixpath.dirname(name), leaf)
