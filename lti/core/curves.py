"""Boundaries as masks of thin curves ``[..., row, col]``: their directions, and what they enclose."""

import numpy as np
from scipy import ndimage

from lti.core.wedge import Wedge

_PLANE = (-2, -1)
_ENCLOSED_SHARE = 0.9


def normals_deg(images: np.ndarray, reach: float = 1.5) -> np.ndarray:
    """The direction across the nearest edge or curve, in [0, 180), from the structure tensor."""
    images = images.astype(np.float32)
    up, along = (
        sign * ndimage.gaussian_filter(images, 1, order, axes=_PLANE) for sign, order in ((-1, (1, 0)), (1, (0, 1)))
    )
    sine, cosine = (ndimage.gaussian_filter(x, reach, axes=_PLANE) for x in (2 * along * up, along**2 - up**2))
    return np.rad2deg(np.arctan2(sine, cosine)) / 2 % 180


def measured_stretches(boundary: np.ndarray, wedge: Wedge) -> np.ndarray:
    """The part of a boundary that some ray is tangent to."""
    return boundary & wedge.contains(normals_deg(boundary, max(2.0, max(boundary.shape[-2:]) / 80)))


def enclosed(boundary: np.ndarray) -> np.ndarray:
    """What lies inside each slice's curves, after closing their gaps by as little as will do. Holes are filled too."""
    planes = boundary.reshape(-1, *boundary.shape[-2:])
    return np.stack([_enclosed(plane) if plane.any() else plane for plane in planes]).reshape(boundary.shape)


def _enclosed(curves: np.ndarray) -> np.ndarray:
    unit = max(1.0, max(curves.shape) / 128)
    margin = int(12 * unit) + 2
    padded = np.pad(curves, margin)
    distance = ndimage.distance_transform_edt(~padded)
    inside = np.zeros_like(padded)
    for radius in unit * np.array([1, 2, 3, 5, 8, 12]):
        filled = ndimage.binary_fill_holes(distance <= radius)
        depth = ndimage.distance_transform_edt(filled)
        inside = depth > radius + 0.5
        # A curve that encloses nothing has no interior beside it.
        inside &= ndimage.binary_dilation(depth > radius + 2, iterations=3)
        if ndimage.binary_dilation(inside, iterations=2)[padded].mean() >= _ENCLOSED_SHARE:
            break
    return inside[margin:-margin, margin:-margin]
