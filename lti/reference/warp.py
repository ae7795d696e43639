"""A volume whose voxels take their values from displaced points, by trilinear interpolation. Its faces go on."""

import numpy as np
import torch
from torch import Tensor

from lti.operators.compiled import compiled


def warped(image: Tensor, shifts: Tensor, factor: float = 1.0) -> Tensor:
    """image(p − factor·shifts(p)), where ``shifts`` is [axis, slice, row, col] in voxels."""
    result = torch.empty_like(image)
    _warp(image.numpy(), shifts.numpy(), factor, result.numpy())
    return result


def add_gradients(image: Tensor, shifts: Tensor, factor: float, outer: Tensor) -> None:
    """Adds the gradients of ⟨outer, warped⟩ to the ``grad`` of the image and of the shifts."""
    assert image.grad is not None and shifts.grad is not None
    _pull_back(image.numpy(), shifts.numpy(), factor, outer.numpy(), image.grad.numpy(), shifts.grad.numpy())


@compiled(fastmath=True)
def _between(place: float, side: int) -> tuple[int, int, float]:
    if place < 0 or place >= side - 1:
        face = 0 if place < 0 else side - 1
        return face, face, 0.0
    return int(place), int(place) + 1, place - int(place)


@compiled(fastmath=True)
def _warp(image: np.ndarray, shifts: np.ndarray, factor: float, result: np.ndarray) -> None:
    for z, y, x in np.ndindex(image.shape):
        top, bottom, down = _between(z - factor * shifts[0, z, y, x], image.shape[0])
        back, front, along = _between(y - factor * shifts[1, z, y, x], image.shape[1])
        left, right, across = _between(x - factor * shifts[2, z, y, x], image.shape[2])
        total = 0.0
        for plane, plane_share in ((top, 1 - down), (bottom, down)):
            for row, row_share in ((back, 1 - along), (front, along)):
                line = (1 - across) * image[plane, row, left] + across * image[plane, row, right]
                total += plane_share * row_share * line
        result[z, y, x] = total


@compiled(fastmath=True)
def _pull_back(
    image: np.ndarray, shifts: np.ndarray, factor: float, outer: np.ndarray, by_image: np.ndarray, by_shifts: np.ndarray
) -> None:
    for z, y, x in np.ndindex(image.shape):
        top, bottom, down = _between(z - factor * shifts[0, z, y, x], image.shape[0])
        back, front, along = _between(y - factor * shifts[1, z, y, x], image.shape[1])
        left, right, across = _between(x - factor * shifts[2, z, y, x], image.shape[2])
        value, slope_z, slope_y, slope_x = outer[z, y, x], 0.0, 0.0, 0.0
        for plane, plane_share, plane_sign in ((top, 1 - down, -1), (bottom, down, 1)):
            for row, row_share, row_sign in ((back, 1 - along, -1), (front, along, 1)):
                first, step = image[plane, row, left], image[plane, row, right] - image[plane, row, left]
                slope_z += plane_sign * row_share * (first + across * step)
                slope_y += plane_share * row_sign * (first + across * step)
                slope_x += plane_share * row_share * step
                by_image[plane, row, left] += plane_share * row_share * (1 - across) * value
                by_image[plane, row, right] += plane_share * row_share * across * value
        by_shifts[0, z, y, x] -= factor * value * slope_z
        by_shifts[1, z, y, x] -= factor * value * slope_y
        by_shifts[2, z, y, x] -= factor * value * slope_x
