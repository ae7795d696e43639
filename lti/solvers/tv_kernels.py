"""The steps of PDHG on an image and on the dual of its total variation, each in one pass through memory.

Images are [slice, row, col]. The dual is [axis, slice, row, col], for the columns, the rows and, if it has three,
the slices. A task is a range of the rows of all slices. ``mask`` has one slice, or one for each.
"""

import math

import numpy as np

from lti.operators.compiled import compiled
from lti.solvers.pdhg import NEGLIGIBLE

_kernel = compiled(error_model="numpy", fastmath={"contract", "reassoc", "nsz", "arcp"})


@_kernel
def descend(
    images: np.ndarray,
    pull: np.ndarray,
    change: np.ndarray,
    dual: np.ndarray,
    floors: np.ndarray,
    shrinkage: np.ndarray,
    mask: np.ndarray,
    steps: np.ndarray,
    first: int,
    stop: int,
) -> tuple[float, float]:
    """Adds ``change`` to ``pull``, and moves ``images``, which are x, the relaxed x and the one ahead.

    ``floors`` has one row for each slice, or all. ``shrinkage`` is each slice's step towards zero. ``steps`` are tau,
    the relaxation and the lead of ``change``. Returns ‖x⁺ − x‖² and ‖x⁺‖².
    """
    (tau, relaxation, lead), rows = steps, images.shape[2]
    zeros, force = np.zeros(images.shape[3], images.dtype), np.empty(images.shape[3], images.dtype)
    tiny, moved, size = images.dtype.type(NEGLIGIBLE), 0.0, 0.0
    for line in range(first, stop):
        z, row = divmod(line, rows)
        across, down, above = dual[0, z, row], dual[1, z, row], dual[1, z, row - 1] if row else zeros
        deep, before = (dual[2, z, row], dual[2, z - 1, row] if z else zeros) if len(dual) > 2 else (zeros, zeros)
        pulls, changes = pull[z, row], change[z, row]
        for k in range(len(force)):
            pulls[k] += changes[k]
            force[k] = pulls[k] + lead * changes[k] + above[k] - down[k] + before[k] - deep[k] - across[k]
        later = force[1:]
        for k in range(len(later)):
            later[k] += across[k]
        x, relaxed, ahead = images[0, z, row], images[1, z, row], images[2, z, row]
        floor, inside, shrink = floors[z, row % floors.shape[1]], mask[z % len(mask), row], shrinkage[z]
        line_moved, line_size = zeros[0], zeros[0]
        for k in range(len(force)):
            value = relaxed[k] - tau * force[k]
            value = max(value - min(max(value, -shrink), shrink), floor[k]) * inside[k]
            line_moved, line_size = line_moved + (value - x[k]) * (value - x[k]), line_size + value * value
            step = value - relaxed[k]
            further = relaxed[k] + relaxation * step
            x[k], ahead[k], relaxed[k] = value, value + step, further if abs(further) > tiny else zeros[0]
        moved, size = moved + line_moved, size + line_size
    return moved, size


@_kernel
def ascend(
    ahead: np.ndarray, dual: np.ndarray, weights: np.ndarray, mask: np.ndarray, steps: np.ndarray, first: int, stop: int
) -> None:
    """``steps`` are the dual's step and the relaxation. Differences across the edge of ``mask`` count as zero."""
    (sigma, relaxation), (slices, rows, columns) = steps, ahead.shape
    slopes, spare = np.zeros((3, columns), ahead.dtype), np.zeros(columns, ahead.dtype)
    for line in range(first, stop):
        z, row = divmod(line, rows)
        here, inside = ahead[z, row], mask[z % len(mask), row]
        below, beyond = min(row + 1, rows - 1), min(z + 1, slices - 1)
        _differences(here[1:], here, inside[1:], inside, slopes[0])
        _differences(ahead[z, below], here, mask[z % len(mask), below], inside, slopes[1])
        if len(dual) > 2:
            _differences(ahead[beyond, row], here, mask[beyond % len(mask), row], inside, slopes[2])
        across, down, deep = dual[0, z, row], dual[1, z, row], dual[2, z, row] if len(dual) > 2 else spare
        weight, tiny = weights[z], ahead.dtype.type(1e-30)
        for k in range(columns):
            a, b, c = across[k] + sigma * slopes[0, k], down[k] + sigma * slopes[1, k], deep[k] + sigma * slopes[2, k]
            shrink = weight / max(math.sqrt(a * a + b * b + c * c), weight, tiny)
            across[k] += relaxation * (shrink * a - across[k])
            down[k] += relaxation * (shrink * b - down[k])
            deep[k] += relaxation * (shrink * c - deep[k])


@_kernel
def _differences(
    there: np.ndarray, here: np.ndarray, mask_there: np.ndarray, mask: np.ndarray, out: np.ndarray
) -> None:
    for k in range(len(there)):
        out[k] = (there[k] - here[k]) * out.dtype.type((mask_there[k] > 0) == (mask[k] > 0))
