"""How projections change with a scanner's parameters, and the least-squares changes that explain a residual."""

import math

import numpy as np
import torch
from torch import Tensor

from lti.calibration.pose.parameters import Pose, drift_terms
from lti.calibration.pose.views import CoarseViews
from lti.core.geometry import Geometry
from lti.core.geometry3d import Geometry3D
from lti.operators.ramp import RowFilter

_DAMPING = 1e-3


def slope(values: Tensor, axis: int) -> Tensor:
    return torch.gradient(values, dim=axis)[0] if values.shape[axis] > 2 else torch.zeros_like(values)


def pixel_units(geometry: Geometry) -> dict[str, float]:
    """The change of each parameter that moves the outermost rays by about one pixel."""
    turn, half_width = 2 / geometry.detector_count, geometry.detector_count * geometry.axis_spacing / 2
    return {
        **dict.fromkeys(("offset", "row offset", "drift"), geometry.detector_spacing),
        **dict.fromkeys(("roll", "tilt", "step", "angles"), math.degrees(turn)),
        "distance": min(0.3, 2 * turn * geometry.source_distance / half_width),
    }


def view_derivatives(views: CoarseViews, pose: Pose, projections: Tensor) -> dict[str, Tensor]:
    """``[number, row, view, bin]``, for the parameters that need no volume, by one of ``pixel_units``."""
    geometry = pose.applied(views.geometry, views.times)
    across, down = slope(projections, 2), slope(projections, 0) / views.aspect
    rows, bins = views.rows[:, None, None] / views.zoom[0], np.arange(geometry.detector_count)
    if isinstance(geometry, Geometry3D):  # The detector rolls about the point where the origin falls.
        pivot = np.nan_to_num(geometry.locate([[0, 0, 0]]))
        rows, bins = np.arange(len(rows))[:, None, None] - pivot[0], bins - pivot[1]
    else:
        bins = bins - bins.mean()
    roll = torch.from_numpy(bins).float() * down - torch.from_numpy(rows * views.aspect).float() * across
    terms = torch.from_numpy(drift_terms(views.times).T).float()[:, None, :, None]
    return {
        "offset": across[None],
        "row offset": down[None],
        "roll": roll[None] * 2 / geometry.detector_count,
        "drift": torch.cat([terms * across, terms * down]),
        "air": torch.ones_like(projections)[None],
        "hardening": -projections.square()[None],
    }


class ViewChanges:
    """How each view changes with its two shifts and its level. The slopes are the projections', which hold no noise."""

    def __init__(self, projections: Tensor, known: Tensor, ramp: RowFilter, axes: int, has_backgrounds: bool) -> None:
        self._known, self._ramp, self._is_free = known, ramp, axes or has_backgrounds
        if not self._is_free:
            return
        zeros = torch.zeros_like(projections)
        across, along = (slope(projections, axis) if axes > k else zeros for k, axis in enumerate((2, 0)))
        changes = torch.stack([across, along, zeros + has_backgrounds])
        self._filtered = (known * ramp(known * changes)).permute(2, 0, 1, 3).flatten(2)
        normal = (self._filtered @ changes.permute(2, 1, 3, 0).flatten(1, 2)).double()
        usual = normal.diagonal(dim1=1, dim2=2).mean(0)
        # Against the shift across the axis, so that views without features along it stay where they are.
        damping = _DAMPING * torch.stack([usual[0], usual[:2].sum(), _DAMPING * usual[2]]) + 1e-20
        self._inverse = torch.linalg.inv(normal + damping.diag())

    def remainder(self, residual: Tensor) -> tuple[Tensor, Tensor]:
        """W·M·W of what the best changes leave of ``residual``, and those changes ``[view, 3]``."""
        filtered = self._known * self._ramp(self._known * residual)
        if not self._is_free:
            return filtered, torch.zeros(*residual.shape[:-3], residual.shape[-2], 3)
        by_view = residual.reshape(-1, *residual.shape[-3:]).permute(2, 1, 3, 0)
        changes = (self._inverse @ (self._filtered @ by_view.flatten(1, 2)).double()).float().mT
        explained = (changes @ self._filtered).unflatten(2, by_view.shape[1:3]).permute(1, 2, 0, 3)
        return filtered - explained.reshape_as(filtered), changes.transpose(0, 1).reshape(*residual.shape[:-3], -1, 3)
