"""What a method returns."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from lti.core.errors import InputError, finite_number
from lti.core.grid import Grid
from lti.core.mesh import MeshImage
from lti.core.wedge import Wedge

if TYPE_CHECKING:
    from lti.core.changes import Change

INTERVAL_LEVELS = (0.5, 0.8, 0.9, 0.95, 0.99)
"""Those at which a model is calibrated."""
_HISTOGRAM_BINS = 512


@dataclass(frozen=True, eq=False)
class Reconstruction:
    """What ``reconstruct`` returns. Images are ``[..., row, col]``, in attenuation per unit length.

    Attributes
    ----------
    image, visible, inferred : Tensor
        The image, its part whose edge directions were measured, and the rest.
    uncertainty : Tensor or None
        From learned methods: the expected absolute error of each pixel. See ``interval``.
    residual : float
        ‖A·image − data‖ / ‖data‖, with the ray weights.
    data_residual : Tensor, shape (..., angle, detector)
        A·image − data, and 0 for rays that were left out.
    grid, wedge, unit
        The pixels, the measured directions, and the unit of length if it is known.
    method, settings, history
        What ran, every option as it was used, and the relative change of the image in each iteration.
    notes, warnings : tuple of str
        What was assumed or chosen, and the reasons to distrust the image.
    boundary, meshes, model
        From ``microlocal``, from ``mesh``, and from a run whose adapted model was kept.
    reference, change : Tensor or None
        The reference as it was registered and scaled, if one was used, and the image less that.
    inputs : tuple of Path
        The files that it was made from, which ``save`` never replaces.

    Examples
    --------
    >>> result = lti.reconstruct(lti.load("scan.h5"), "cascade")
    >>> low, high = result.interval(0.9)
    >>> result.save("slice.tif")
    """

    image: Tensor
    visible: Tensor
    residual: float
    grid: Grid
    wedge: Wedge
    method: str
    settings: dict[str, Any] = field(default_factory=dict)
    notes: tuple[str, ...] = ()
    history: tuple[float, ...] = ()
    uncertainty: Tensor | None = None
    boundary: Tensor | None = None
    data_residual: Tensor | None = None
    meshes: tuple[MeshImage, ...] = ()
    unit: str | None = None
    warnings: tuple[str, ...] = ()
    model: Any = None
    inputs: tuple[Path, ...] = field(default=(), repr=False)
    reference: Tensor | None = None

    @property
    def inferred(self) -> Tensor:
        """The part of the image that the prior supplied."""
        return self.image - self.visible

    @property
    def change(self) -> Tensor | None:
        """The image less its reference."""
        return None if self.reference is None else self.image - self.reference

    def changes(self) -> list["Change"]:
        """Each void, crack, inclusion or missing piece, with the most significant first.

        A row has the fields ``slice``, ``row``, ``column``, ``volume``, ``contrast`` and ``significance``. Raises
        ``InputError`` if no reference was used.
        """
        from lti.core.changes import changed_voxels, changes_of

        return changes_of(changed_voxels(self), self.grid)

    @property
    def mesh(self) -> MeshImage | None:
        """The mesh of a single slice."""
        return self.meshes[0] if len(self.meshes) == 1 else None

    def interval(self, level: float = 0.9) -> tuple[Tensor, Tensor]:
        """The lower and upper images that should hold the truth in the share ``level`` of the object's pixels.

        Their distance from the image is a multiple of ``uncertainty``: the one that gave this share on the model's
        validation objects, or that of a Laplace distribution for a model that was not calibrated. Raises
        ``InputError`` for a method without an uncertainty, or a level outside (0, 1).
        """
        if not 0 < finite_number("level", level) < 1:
            raise InputError(f"level is a share between 0 and 1, such as 0.9, not {level:g}")
        if self.uncertainty is None:
            raise InputError(f"{self.method} estimates no uncertainty: an interval needs cascade, lti or unet")
        factor, laplace = -np.log1p(-level), -np.log1p(-np.array(INTERVAL_LEVELS))
        factor *= np.interp(factor, laplace, self.settings.get("interval_factors", laplace) / laplace)
        return self.image - factor * self.uncertainty, self.image + factor * self.uncertainty

    def segmentation(self, threshold: float | None = None) -> Tensor:
        """True where the image is above ``threshold``, which by default is Otsu's, one for all slices.

        A result with a ``boundary`` gives what that encloses, unless a threshold is asked for.
        """
        if self.boundary is not None and threshold is None:
            from lti.core.curves import enclosed

            return torch.from_numpy(enclosed(self.boundary.cpu().numpy())).to(self.boundary.device)
        return segmented(self.image) if threshold is None else self.image > threshold

    def save(self, path: str | Path, force: bool = False) -> None:
        """Write the format that the extension names. It replaces any file but an earlier result only with ``force``."""
        from lti.io.writers import save

        save(self, path, force)

    def noting(self, *notes: str) -> "Reconstruction":
        return replace(self, notes=(*self.notes, *notes))

    def tensors(self) -> dict[str, Tensor]:
        """The fields that have one plane a slice."""
        return {name: value for name, value in vars(self).items() if isinstance(value, Tensor)}

    def with_tensors(self, change: Callable[[Tensor], Tensor]) -> "Reconstruction":
        changed: dict[str, Any] = {name: change(values) for name, values in self.tensors().items()}
        return replace(self, **changed)


def segmented(images: Tensor) -> Tensor:
    return images > otsu_threshold(images.detach().clamp_min(0))


def otsu_threshold(values: Tensor) -> float:
    """Halfway between the means of the two classes that have the most variance between them."""
    low, high = float(values.min()), float(values.max())
    if low == high:
        return high
    counts = torch.histc(values.detach().cpu().double(), _HISTOGRAM_BINS, low, high)
    centres = (torch.arange(_HISTOGRAM_BINS) + 0.5).double() / _HISTOGRAM_BINS
    below, moment = counts.cumsum(0)[:-1], (counts * centres).cumsum(0)[:-1]
    above = counts.sum() - below
    lower, upper = moment / below, ((counts * centres).sum() - moment) / above
    best = (below * above * (upper - lower) ** 2).nan_to_num().argmax()
    return low + (high - low) * float(lower[best] + upper[best]) / 2
