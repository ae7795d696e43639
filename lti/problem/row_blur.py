"""Rays that pass between slices, as those of a rolled or drifting detector do.

The projector interpolates them, and so blurs along the axis. Fitting sharper data would undo that blur, and leave
ripples above and below every level face. So the data get the same blur.
"""

from dataclasses import replace

import numpy as np
from torch.nn.functional import pad

from lti.core.geometry import Geometry
from lti.core.geometry3d import Geometry3D
from lti.core.grid import Grid
from lti.core.scan import Scan
from lti.operators.radon3d.bundles import VIRTUAL_PITCH

_LEAST_VARIANCE = 0.02
_SAME_PITCH = 0.05


def projector_blur(geometry: Geometry, grid: Grid) -> float:
    """Its variance at the axis, in rows. It is 0 unless the scan turns about z, with about one slice a row."""
    is_upright = isinstance(geometry, Geometry3D) and geometry.is_planar and geometry.axis[2] == 1
    if not is_upright or abs(geometry.row_pitch / grid.pixel_size - 1) > _SAME_PITCH:
        return 0.0
    assert isinstance(geometry, Geometry3D)
    if np.abs(geometry.frames[3][:, :2]).max() > 1e-9 * geometry.detector_spacing:
        return (1 + VIRTUAL_PITCH**2) / 6  # Its rays meet the slices at every phase, and are interpolated twice.
    phases = geometry.locate([[0, 0, (grid.shape[0] - 1) % 2 * grid.pixel_size / 2]])[0] % 1
    variance = float(np.mean(phases * (1 - phases)))
    return variance * (variance > _LEAST_VARIANCE)


def with_blurred_rows(scan: Scan, variance: float, axis: int = 0) -> Scan:
    """Or with blurred columns, along ``axis`` 2."""
    if not variance:
        return scan
    flow = variance / 2 * scan.sinogram.diff(dim=axis)
    flow = flow if scan.weights is None else flow * (scan.weights.unfold(axis, 2, 1).amin(-1) > 0)
    return replace(scan, sinogram=scan.sinogram + pad(flow, (0, 0) * (2 - axis) + (1, 1)).diff(dim=axis))
