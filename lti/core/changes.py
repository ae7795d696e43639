"""The connected changes of an image from its reference."""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from scipy import ndimage
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from lti.core.errors import InputError
from lti.core.grid import Grid

if TYPE_CHECKING:
    from lti.core.reconstruction import Reconstruction

_LEAST_CONTRAST = 0.05
"""Of the object's density. A voxel that changes by less belongs to no change."""
_EDGE_DOUBT = 0.25
"""In voxels. A reference's edges lie about so far from the scan's, which is no change of the object."""
_DENSITY_DOUBT = 0.03
_LEAST_SIGNIFICANCE = 15.0
_NEIGHBOURS = np.argwhere(np.ones((3, 3, 3)))[14:] - 1
"""Half of them, which reach the others the opposite way."""


class Change(NamedTuple):
    """One row of ``result.changes()``. Its centre is in voxels of the image."""

    slice: float
    row: float
    column: float
    volume: float
    """In the scan's unit of length, cubed. In a single slice it is one pixel thick."""
    contrast: float
    """The mean change of the attenuation, which is negative for a void."""
    significance: float
    """Its size in standard errors, which hold the noise and the doubt about the reference's edges."""


def changed_voxels(result: "Reconstruction", first_slice: int = 0) -> np.ndarray:
    """[voxel, 5]: the slice, the row, the column, the change, and its standard error."""
    if result.reference is None:
        raise InputError("a list of changes needs a --reference that suits the scan")
    image, reference = (
        each.detach().cpu().numpy().reshape(-1, *each.shape[-2:]) for each in (result.image, result.reference)
    )
    change, density = image - reference, result.settings["density"]
    places = np.abs(change) > _LEAST_CONTRAST * density
    slopes = (ndimage.maximum_filter(reference, 3) - ndimage.minimum_filter(reference, 3))[places] / 2
    errors = np.sqrt(result.settings["noise"] ** 2 + (_DENSITY_DOUBT * density) ** 2 + (_EDGE_DOUBT * slopes) ** 2)
    voxels = np.c_[np.argwhere(places) + np.array([first_slice, 0, 0]), change[places], errors]
    return voxels[np.abs(voxels[:, 3]) > 2 * _EDGE_DOUBT * slopes]


def changes_of(voxels: np.ndarray, grid: Grid) -> list[Change]:
    """Voxels that touch and have one sign are one change."""
    if not len(voxels):
        return []
    places, change, errors = voxels[:, :3], voxels[:, 3], voxels[:, 4]
    labels = _labels(np.c_[change > 0, places].astype(np.int64))
    counts, mass = np.bincount(labels), np.bincount(labels, change)
    centres = (np.bincount(labels, change * axis) / mass for axis in places.T)
    volumes = counts * (grid.slice_spacing or grid.pixel_size) * grid.pixel_size**2
    significances = np.sqrt(np.bincount(labels, (change / errors) ** 2))
    rows = np.column_stack([*centres, volumes, mass / counts, significances])[np.argsort(-significances)]
    return [Change(*row) for row in rows.tolist() if row[-1] >= _LEAST_SIGNIFICANCE]


def _labels(places: np.ndarray) -> np.ndarray:
    """Of the connected sets among [voxel, (sign, slice, row, column)], without a volume that holds them all."""
    strides = np.r_[np.cumprod(places.max(0)[:0:-1] + 2)[::-1], 1]
    order = np.argsort(keys := places @ strides)
    neighbours = keys[:, None] + _NEIGHBOURS @ strides[1:]
    found = order[np.searchsorted(keys[order], neighbours).clip(None, len(keys) - 1)]
    voxels, ways = np.nonzero(keys[found] == neighbours)
    links = coo_array((np.ones(len(voxels), bool), (voxels, found[voxels, ways])), (len(keys),) * 2)
    return connected_components(links, directed=False)[1]
