"""What a reader found in a file, before anything is assumed."""

import re
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from lti.core.errors import InputError
from lti.core.grid import Grid
from lti.io.angles import Angles
from lti.io.lazy import Array, Flipped

Axes = tuple[str, ...]
"""An order of ``angle``, ``slice`` and ``detector``."""

SINOGRAMS: Axes = ("slice", "angle", "detector")
PROJECTIONS: Axes = ("angle", "slice", "detector")

FLAT_NAME = re.compile(r"(?<![a-z])(flat|white|bright)(s|_?fields?)?(?![a-z])|^(i0|io|ob)(?![a-z])", re.IGNORECASE)
DARK_NAME = re.compile(r"(?<![a-z])dark(s|_?fields?)?(?![a-z])|^d[if]_?\d", re.IGNORECASE)

_MILLIMETRES = {"m": 1e3, "cm": 10.0, "mm": 1.0, "um": 1e-3, "µm": 1e-3, "μm": 1e-3, "nm": 1e-6, "micron": 1e-3}
_MILLIMETRES |= {"meter": 1e3, "centimeter": 10.0, "millimeter": 1.0, "micrometer": 1e-3, "nanometer": 1e-6}
_MILLIMETRES |= {"angstrom": 1e-7, "å": 1e-7, "inch": 25.4, "in": 25.4}


@dataclass
class Frames:
    """Two or three axes of data. ``chosen`` keeps some along the angle axis, where flats and darks are mixed in."""

    array: Array
    axes: Axes
    chosen: np.ndarray | None = None

    @property
    def shape(self) -> tuple[int, int, int]:
        """(slices, views, bins)."""
        sizes = dict(zip(self.axes, self.array.shape, strict=True))
        return sizes.get("slice", 1), sizes["angle"] if self.chosen is None else len(self.chosen), sizes["detector"]

    def read(self, slices: slice) -> np.ndarray:
        """``[slice, angle, detector]``."""
        values = np.asarray(self.array[tuple(slices if axis == "slice" else slice(None) for axis in self.axes)])
        axes = self.axes if "slice" in self.axes else ("slice", *self.axes)
        values = values.reshape((1,) * (3 - values.ndim) + values.shape).transpose([axes.index(a) for a in SINOGRAMS])
        return values if self.chosen is None else values[:, self.chosen]


@dataclass
class Recording:
    format: str
    data: Array
    axes: Axes | None = None
    """Where the format fixes them."""
    usual_axes: Axes = SINOGRAMS
    projections: np.ndarray | None = None
    places: np.ndarray | None = None
    """Of the images along the first axis, among those that were planned, where some may be missing. The first is 0."""
    angles: Angles | None = None
    flats: Frames | Array | None = None
    darks: Frames | Array | None = None
    """A bare array has the axes of the data."""
    weights: Array | None = None
    """Of the rays, as ``[slice, angle, detector]`` or anything that broadcasts to it."""
    labels: dict[int, Angles] = field(default_factory=dict)
    """Numbers along an axis of a table. They are the angles if that turns out to be the angle axis."""
    values: str | None = None
    """``counts`` or ``integrals``, where the format says."""
    geometry: dict[str, Any] = field(default_factory=dict)
    """Under the names of ``lti.load``'s keywords."""
    grid: Grid | None = None
    unit: str | None = None
    is_cone: bool = False
    is_tilt_series: bool = False
    tilt_axis_deg: float | None = None
    """IMOD's angle of the tilt axis in the images: anticlockwise from their Y axis, with row 0 at the bottom."""
    is_aligned: bool = False
    """A tilt series that has been aligned already, so that the transforms beside it do not apply."""
    doses: np.ndarray | None = None
    """Electrons per Å² that the sample had received by the end of each view, in the stack's order."""
    voltage_kv: float | None = None
    energy_kev: float | None = None
    propagation_mm: float | None = None
    """From the sample to the detector."""
    shifts: np.ndarray | None = None
    """``[view, 2]``: by how many rows and columns the object has moved in each view, towards higher indices."""
    flips: tuple[int, ...] = ()
    """The axes of ``data`` that the reader reversed: -2 for the images' rows, and -1 for their columns."""
    linked: list[Path] = field(default_factory=list)
    """Other files that hold its data."""
    notes: list[str] = field(default_factory=list)
    angle_notes: list[str] = field(default_factory=list)
    """They hold only if the user gives no angles."""
    angles_error: InputError | None = None
    """Why a list of angles beside the file could not be read."""

    def flip(self, *axes: int) -> None:
        self.data, self.flips = Flipped(self.data, tuple(axis % 3 for axis in axes)), axes

    def oriented(self, fields: "Recording") -> Array:
        """Flat or dark fields from another file of the same camera, reversed as the scan's images were."""
        dimensions = len(fields.data.shape)
        axes = tuple(axis + dimensions for axis in set(self.flips) ^ set(fields.flips) if axis >= -dimensions)
        return Flipped(fields.data, axes) if axes else fields.data

    def set_cone(self, source_origin: float, source_detector: float, detector_spacing: float, **others: float) -> None:
        """Lengths are millimetres. ``others`` that are 0 are left out: scanners write 0 for what they do not know."""
        self.geometry |= {"geometry": "cone", "source_origin": source_origin, "source_detector": source_detector}
        self.geometry |= {"detector_spacing": detector_spacing, **{k: float(v) for k, v in others.items() if v}}
        self.unit, self.is_cone = "mm", True

    def set_spacing(self, spacing_mm: float | None) -> None:
        if spacing_mm and 0 < spacing_mm < float("inf"):
            self.geometry["detector_spacing"], self.unit = spacing_mm, "mm"

    def note_unapplied(self, name: str, value: object = None, flag: str = "") -> None:
        """For a geometry field that the file has and the scan does not get."""
        shown = "" if value is None else f" = {value:.6g}" if isinstance(value, float) else f" = {value}"
        self.notes.append(f"the file's {name}{shown} is not applied" + (f": see {flag}" if flag else ""))


def uniform_field(level: float, rows: int, columns: int) -> Frames:
    """One flat or dark frame, for a file that gives only its level."""
    return Frames(np.broadcast_to(np.float32(level), (1, rows, columns)), PROJECTIONS)


def field_frames(array: Array, frames: Frames) -> Frames:
    """Flat or dark fields, whose axes are in the order of the scan's own. The angle axis may be missing."""
    if len(array.shape) == len(frames.axes):
        return Frames(array, frames.axes)
    if len(array.shape) != len(frames.axes) - 1:
        raise InputError(f"flat or dark fields of shape {array.shape} do not fit a scan of shape {frames.array.shape}")
    return Frames(np.expand_dims(array[...], frames.axes.index("angle")), frames.axes)


def millimetres(value: float, unit: str) -> float | None:
    factor = _MILLIMETRES.get(unit.strip().lower().replace("metre", "meter").removesuffix("s"))
    return None if factor is None else value * factor


def only_one(candidates: list[str], what: str, source: object, flag: str) -> str:
    if not candidates:
        raise InputError(f"{source} holds no {what}")
    if len(candidates) > 1:
        raise InputError(f"{source} holds more than one {what} ({', '.join(candidates[:8])}): choose with {flag}")
    return candidates[0]
