"""What a reader found in a file, before anything is assumed."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from lti.core.errors import InputError
from lti.core.grid import Grid
from lti.io.angles import Angles
from lti.io.lazy import Array

Axes = tuple[str, ...]
"""An order of ``angle``, ``slice`` and ``detector``."""

SINOGRAMS: Axes = ("slice", "angle", "detector")
PROJECTIONS: Axes = ("angle", "slice", "detector")

_MILLIMETRES = {"m": 1e3, "cm": 10.0, "mm": 1.0, "um": 1e-3, "µm": 1e-3, "μm": 1e-3, "nm": 1e-6, "micron": 1e-3}
_MILLIMETRES |= {"meter": 1e3, "centimeter": 10.0, "millimeter": 1.0, "micrometer": 1e-3, "nanometer": 1e-6}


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
    angles: Angles | None = None
    flats: Frames | None = None
    darks: Frames | None = None
    values: str | None = None
    """``counts`` or ``integrals``, where the format says."""
    geometry: dict[str, Any] = field(default_factory=dict)
    """Under the names of ``lti.load``'s keywords."""
    grid: Grid | None = None
    unit: str | None = None
    is_cone: bool = False
    is_tilt_series: bool = False
    notes: list[str] = field(default_factory=list)


def millimetres(value: float, unit: str) -> float | None:
    factor = _MILLIMETRES.get(unit.strip().lower().replace("metre", "meter").removesuffix("s"))
    return None if factor is None else value * factor


def only_one(candidates: list[str], what: str, source: object, flag: str) -> str:
    if not candidates:
        raise InputError(f"{source} holds no {what}")
    if len(candidates) > 1:
        raise InputError(f"{source} holds more than one {what} ({', '.join(candidates[:8])}): choose with {flag}")
    return candidates[0]
