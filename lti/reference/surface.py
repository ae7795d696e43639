"""The solid inside a surface of triangles, which need not share their corners exactly."""

import math

import numpy as np

from lti.operators.compiled import compiled

_LINES_A_SIDE = 4
"""Of a voxel. Along each line the surface's place is exact."""
_LEAKY_SHARE = 0.2
"""Of the lines that meet a surface. If more leave it as often as they enter but once, it encloses nothing."""


def filled(triangles: np.ndarray, shape: tuple[int, ...]) -> np.ndarray | None:
    """The share of each voxel that is inside, or None if the surface is far from closed.

    ``triangles`` is [triangle, corner, axis], in voxels. A hole lets a streak out along one axis, which the other two
    outvote.
    """
    solids = []
    for axis in range(3):
        order = np.roll(np.arange(3), -axis)
        crossings = np.zeros((shape[axis] + 1, shape[order[1]], shape[order[2]]), np.float32)
        _cross(np.ascontiguousarray(triangles[..., order], float), crossings, _LINES_A_SIDE)
        depths = np.cumsum(crossings, 0, out=crossings)
        is_met, leaks = (np.abs(depths) > 1e-3).any(0), np.abs(depths[-1]) > 1e-3
        if leaks.sum() > _LEAKY_SHARE * is_met.sum():
            return None
        solids.append(np.abs(depths[:-1]).clip(0, 1).transpose(np.argsort(order)))
        if not leaks.any() and not axis:
            return solids[0]
    return np.median(solids, 0)


@compiled()
def _cross(triangles: np.ndarray, crossings: np.ndarray, count: int) -> None:
    """Adds to each line along the first axis where it enters the solid, and subtracts where it leaves."""
    planes, rows, columns = crossings.shape
    for first, second, third in triangles:
        one, other = second - first, third - first
        area = one[1] * other[2] - one[2] * other[1]
        if area == 0:
            continue
        share = math.copysign(1 / count**2, area)
        low, high = np.minimum(np.minimum(first, second), third), np.maximum(np.maximum(first, second), third)
        for row in range(max(0, int((low[1] + 0.5) * count)), min(rows * count, int((high[1] + 0.5) * count) + 1)):
            for column in range(
                max(0, int((low[2] + 0.5) * count)), min(columns * count, int((high[2] + 0.5) * count) + 1)
            ):
                # The lines lie a little off their places, so that none meets an edge.
                down = (row + 0.5 + 1e-5) / count - 0.5 - first[1]
                across = (column + 0.5 + math.pi * 1e-5) / count - 0.5 - first[2]
                u, v = (down * other[2] - across * other[1]) / area, (across * one[1] - down * one[2]) / area
                if u >= 0 and v >= 0 and u + v <= 1:
                    depth = min(max(first[0] + u * one[0] + v * other[0], -1.0) + 0.5, planes - 1.0)
                    plane = max(int(depth), 0)
                    beyond = max(depth - plane, 0.0)
                    crossings[plane, row // count, column // count] += share * (1 - beyond)
                    crossings[min(plane + 1, planes - 1), row // count, column // count] += share * beyond
