"""A sinogram with its geometry."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from lti.core.errors import InputError, finite_number
from lti.core.geometry import Geometry
from lti.core.grid import Grid


@dataclass(frozen=True)
class Levels:
    """How strong a scan is. Weights and step sizes follow from these two numbers."""

    noise: float
    """Standard deviation of one line integral."""
    attenuation: float
    """Typical attenuation of the object, per unit length."""


@dataclass(frozen=True, eq=False, init=False)
class Scan:
    """Line integrals ``[..., angle, detector]``, from NumPy or torch. Leading axes are slices.

    ``grid`` is the grid that the file suggests, and ``notes`` say what was assumed while reading it.
    ``levels`` overrides the estimate from the data, so that the parts of a volume can share one.
    ``unit`` is "mm" where lengths are known to be millimetres.
    """

    sinogram: Tensor
    geometry: Geometry
    grid: Grid | None
    notes: tuple[str, ...]
    levels: Levels | None
    unit: str | None

    def __init__(
        self,
        sinogram: Tensor | np.ndarray,
        geometry: Geometry,
        grid: Grid | None = None,
        notes: tuple[str, ...] = (),
        levels: Levels | None = None,
        unit: str | None = None,
    ) -> None:
        if not isinstance(geometry, Geometry):
            raise InputError(f"the geometry must be a ParallelBeam or a FanBeam, not {type(geometry).__name__}")
        values = as_real_tensor(sinogram, "the sinogram")
        _check_shape(values, geometry)
        vars(self).update(sinogram=values, geometry=geometry, grid=grid, notes=tuple(notes), levels=levels, unit=unit)

    def default_grid(self) -> Grid:
        return self.grid or self.geometry.default_grid()

    def views(self, indices: np.ndarray) -> "Scan":
        """The scan with only these views, in this order."""
        geometry = self.geometry.replace(angles_deg=self.geometry.angles_deg[indices])
        return replace(self, sinogram=self.sinogram[..., torch.as_tensor(indices), :], geometry=geometry)

    def within(self, first_deg: float, last_deg: float) -> "Scan":
        """Keep the views from ``first_deg`` up to ``last_deg``, both included, counting modulo 360°."""
        first, last = finite_number("--arc", first_deg), finite_number("--arc", last_deg)
        first, last = (last, first) if last < min(first, 0) else (first, last)
        span = last - first if last >= first else (last - first) % 360
        angles, slack = self.geometry.angles_deg, 1e-4
        past_first = angles - first + slack
        literal = (past_first >= 0) & (past_first <= span + 2 * slack)
        # A full turn often ends on a repeat of its first view, which an arc from 0° does not mean.
        repeat = np.isin(np.round(angles % 360, 4), np.round(angles[literal] % 360, 4))
        kept = np.flatnonzero(literal | ((past_first % 360 <= span + 2 * slack) & ~repeat))
        if kept.size == 0:
            raise InputError(
                f"no view lies in --arc {first:g}:{last:g}: the angles run from {angles.min():g} to {angles.max():g}"
            )
        return self.views(kept)

    def noting(self, *notes: str) -> "Scan":
        return replace(self, notes=(*self.notes, *notes))

    def to(self, *args: Any, **kwargs: Any) -> "Scan":
        """Move or cast the sinogram, as ``Tensor.to`` does."""
        return replace(self, sinogram=self.sinogram.to(*args, **kwargs))


def as_real_tensor(values: Any, name: str) -> Tensor:
    """Finite float32 or float64 values. Other real types become float32."""
    if not isinstance(values, Tensor):
        array = np.asarray(values)
        if array.dtype.kind not in "fiub":
            raise InputError(f"{name} must hold real numbers, not {array.dtype}")
        is_double = array.dtype.kind == "f" and array.dtype.itemsize >= 8
        values = torch.from_numpy(np.require(array, np.float64 if is_double else np.float32, ["C", "W"]))
    if values.is_complex():
        raise InputError(f"{name} must hold real numbers, not {values.dtype}")
    if values.dtype not in (torch.float32, torch.float64):
        values = values.float()
    bad = ~torch.isfinite(values)
    if bad.any():
        first = tuple(bad.nonzero()[0].tolist())
        raise InputError(f"{name} holds {int(bad.sum())} NaN or infinite values, the first at index {first}")
    return values


def _check_shape(sinogram: Tensor, geometry: Geometry) -> None:
    if sinogram.ndim < 2 or sinogram.numel() == 0:
        raise InputError(f"a sinogram is [..., angle, detector], but this one has shape {tuple(sinogram.shape)}")
    views, bins = sinogram.shape[-2:]
    if views != geometry.shape[0]:
        raise InputError(f"the sinogram has {views} views but there are {geometry.shape[0]} angles: check --angles")
    if bins != geometry.detector_count:
        raise InputError(f"the sinogram has {bins} detector bins but the geometry has {geometry.detector_count}")
