"""A sinogram with its geometry."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from lti.core.errors import InputError, finite_number, refuse_gradient
from lti.core.geometry import Geometry
from lti.core.grid import Grid


class Detail(str):
    """A note that asks nothing of the user, such as what was looked for and not found. A run does not print it."""


class Estimate(NamedTuple):
    """One parameter of the scanner, as calibration found it."""

    name: str
    unit: str
    """With its space, as it follows a number. Lengths have none, and are in the geometry's unit."""
    given: float
    found: float
    standard_error: float
    is_applied: bool


HARDENING = "beam hardening"
"""The estimate of c in y + c·y²."""


@dataclass(frozen=True)
class Levels:
    """How strong a scan is. Weights and step sizes follow from these two numbers."""

    noise: float
    """Standard deviation of one line integral."""
    attenuation: float
    """Typical attenuation of the object, per unit length."""
    ray_weight: float = 1.0
    """Typical weight of a ray through the object. ``noise`` is that of such a ray."""


@dataclass(frozen=True, eq=False)
class Constraints:
    """What is known of the object besides the data. The plan settles this, and every ``Problem`` obeys it."""

    support: Tensor | None = None
    """``[row, col]`` or ``[slice, row, col]``: false where the object is known to be zero."""
    signed: bool = False
    """The object may be negative."""
    linked: bool = False
    """The slices are neighbours in one volume."""
    unrelated: bool = False
    """The slices are objects of their own, each with its own noise and scale."""
    reference: Tensor | None = None
    """``[slice, row, col]``: what the image is expected to be, but for a few changes."""


_UNCONSTRAINED = Constraints()


@dataclass(frozen=True, eq=False, init=False)
class Scan:
    """Line integrals with their geometry.

    Parameters
    ----------
    sinogram : Tensor or ndarray, shape (..., angle, detector)
        Line integrals, without unit. Leading axes are slices, or the rows of a flat detector.
    geometry : ParallelBeam, FanBeam, ConeBeam or VectorGeometry
        Where the rays go.
    grid : Grid, optional
        The grid that ``reconstruct`` takes by default.
    notes : tuple of str
        What was assumed or corrected while reading the scan.
    levels : Levels, optional
        Overrides the noise and scale estimated from the data, so that the parts of a volume can share them.
    unit : str, optional
        ``"mm"`` where lengths are known to be millimetres.
    weights : Tensor or ndarray, optional
        The weight ≥ 0 of each ray in the misfit, best its inverse variance, broadcast to ``sinogram``. Only ratios
        matter. A ray of weight 0, or under a thousandth of the typical one, is left out, and one of 0 may hold NaN.
    warnings : tuple of str
        Faults that were found and could not be corrected. They pass into the result.
    constraints : Constraints
        Set by ``reconstruct``, for the method that it calls.
    estimates : tuple of Estimate
        Set by ``load`` and ``calibrate``: each parameter's name, unit, given and found value, standard error, and
        whether it was applied.
    inputs : tuple of Path
        Set by ``load``: the files that were read, which saving a result never replaces.

    Raises
    ------
    InputError
        If the shapes disagree, a weight is negative, or a value in use is not finite.

    Examples
    --------
    >>> weights = np.ones(64)
    >>> weights[20] = 0  # a dead column
    >>> scan = lti.Scan(np.zeros((121, 64)), lti.ParallelBeam(np.arange(-60, 61), 64), weights=weights)
    >>> tuple(scan.within(-45, 45).weights.shape)
    (91, 64)
    """

    sinogram: Tensor
    geometry: Geometry
    grid: Grid | None
    notes: tuple[str, ...]
    levels: Levels | None
    unit: str | None
    weights: Tensor | None
    warnings: tuple[str, ...]
    constraints: Constraints
    estimates: tuple[Estimate, ...] = ()
    inputs: tuple[Path, ...] = field(default=(), repr=False)

    def __init__(
        self,
        sinogram: Tensor | np.ndarray,
        geometry: Geometry,
        grid: Grid | None = None,
        notes: tuple[str, ...] = (),
        levels: Levels | None = None,
        unit: str | None = None,
        weights: Tensor | np.ndarray | None = None,
        warnings: tuple[str, ...] = (),
        constraints: Constraints = _UNCONSTRAINED,
        estimates: tuple[Estimate, ...] = (),
        inputs: tuple[Path, ...] = (),
    ) -> None:
        if not isinstance(geometry, Geometry):
            raise InputError(f"the geometry must be a ParallelBeam or the like, not {type(geometry).__name__}")
        values = _as_floats(sinogram, "the sinogram")
        _check_shape(values, geometry)
        if weights is not None:
            weights = _ray_weights(weights, values)
            values = values if values.isfinite().all() else values.where(weights > 0, 0.0)
        vars(self).update(sinogram=as_real_tensor(values, "the sinogram"), geometry=geometry, grid=grid, levels=levels)
        vars(self).update(notes=tuple(notes), warnings=tuple(warnings), unit=unit)
        vars(self).update(weights=weights, constraints=constraints, estimates=tuple(estimates), inputs=tuple(inputs))

    def with_rays(self, change: Callable[[Tensor], Tensor], **changes: Any) -> "Scan":
        """The scan with the same selection or reshaping made of its values and of its weights."""
        weights = None if self.weights is None else change(self.weights)
        return replace(self, sinogram=change(self.sinogram), weights=weights, **changes)

    def stacked(self) -> "Scan":
        """The scan with exactly one leading axis, ``[slice, angle, detector]``."""
        return self.with_rays(lambda rays: rays.reshape(-1, *rays.shape[-2:]))

    def rows(self, rows: slice) -> "Scan":
        """These slices of a stack, or these detector rows of a 3D scan."""
        return self.with_rays(lambda rays: rays[rows], geometry=self.geometry.rows(rows))

    def default_grid(self) -> Grid:
        return self.grid or self.geometry.default_grid()

    def views(self, indices: np.ndarray) -> "Scan":
        """The scan with only these views, in this order."""
        geometry = self.geometry.views(indices)
        return self.with_rays(lambda rays: rays[..., torch.as_tensor(indices), :], geometry=geometry)

    def within(self, first_deg: float, last_deg: float) -> "Scan":
        """Keep the views from ``first_deg`` up to ``last_deg``, both included, counting modulo 360°.

        The arc runs upwards, so 170 to −170 is the 20° around 180°. Falling ends at most 180° apart, such as 60
        and −60, are taken in the other order, and so are any with no view on the way up between them.
        """
        first, last = finite_number("--arc", first_deg), finite_number("--arc", last_deg)
        past_ends = (self.geometry.angles_deg - first - 1e-4) % 360
        if last < min(first, 0) and (first - last <= 180 or not (past_ends < (last - first) % 360 - 2e-4).any()):
            first, last = last, first
        span = last - first if last >= first else (last - first) % 360
        angles, slack = self.geometry.angles_deg, 1e-4
        past_first = angles - first + slack
        literal = (past_first >= 0) & (past_first <= span + 2 * slack)
        # A full turn often ends on a repeat of its first view, which an arc from 0° does not mean.
        heights = getattr(self.geometry, "vectors", np.zeros((len(angles), 12)))[:, 5]
        places = np.round(angles % 360, 4) + 1j * np.round(heights, 6)  # On a helix the same angle is a new view.
        repeat = np.isin(places, places[literal])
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
        return self.with_rays(lambda rays: rays.to(*args, **kwargs))


def as_real_tensor(values: Any, name: str) -> Tensor:
    """Finite float32 or float64 values. Other real types become float32."""
    values = _as_floats(values, name)
    # A sum is finite if all its terms are, and takes one quick pass.
    if not values.detach().sum().isfinite() and (bad := ~torch.isfinite(values)).any():
        first = tuple(bad.nonzero()[0].tolist())
        raise InputError(f"{name} holds {int(bad.sum())} NaN or infinite values, the first at index {first}")
    return values


def _as_floats(values: Any, name: str) -> Tensor:
    if not isinstance(values, Tensor):
        array = np.asarray(values)
        if array.dtype.kind not in "fiub":
            raise InputError(f"{name} must hold real numbers, not {array.dtype}")
        is_double = array.dtype.kind == "f" and array.dtype.itemsize >= 8
        values = torch.from_numpy(np.require(array, np.float64 if is_double else np.float32, ["C", "W"]))
    if values.is_complex():
        raise InputError(f"{name} must hold real numbers, not {values.dtype}")
    return values if values.dtype in (torch.float32, torch.float64) else values.float()


def _ray_weights(given: Any, sinogram: Tensor) -> Tensor:
    refuse_gradient(given, "the ray weights")
    weights = as_real_tensor(given, "weights").detach().to(sinogram)
    if (weights < 0).any():
        raise InputError(f"weights must not be negative, and the least is {float(weights.min()):g}")
    try:
        return weights.broadcast_to(sinogram.shape)
    except RuntimeError:
        shapes = f"{tuple(weights.shape)} do not broadcast to the sinogram's {tuple(sinogram.shape)}"
        raise InputError(f"weights of shape {shapes}") from None


def _check_shape(sinogram: Tensor, geometry: Geometry) -> None:
    if sinogram.ndim < 2 or sinogram.numel() == 0:
        raise InputError(f"a sinogram is [..., angle, detector], but this one has shape {tuple(sinogram.shape)}")
    views, bins = sinogram.shape[-2:]
    if views != (angles := len(geometry.angles_deg)):
        raise InputError(f"the sinogram has {views} views but there are {angles} angles: check --angles")
    if geometry.ndim == 3 and sinogram.shape != geometry.shape:
        raise InputError(f"the geometry has (rows, views, columns) {geometry.shape}, the data {tuple(sinogram.shape)}")
    if bins != geometry.detector_count:
        raise InputError(f"the sinogram has {bins} detector bins but the geometry has {geometry.detector_count}")
