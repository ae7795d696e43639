"""The solid inside a surface of triangles, which need not share their corners exactly."""

import numpy as np


def filled(triangles: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """``triangles`` is [triangle, corner, axis], in voxels. Each column of voxels counts its signed crossings."""
    crossings = np.zeros((shape[0] + 1, *shape[1:]), np.float32)
    for first, *others in triangles + np.array([0, 1e-4, np.pi * 1e-4]):  # So that no column meets an edge.
        edges = np.array(others) - first
        if not (area := np.linalg.det(edges[:, 1:])):
            continue
        corners = np.array([first, *others])[:, 1:]
        low, high = np.ceil(corners.min(0)).clip(0), np.floor(corners.max(0)).clip(None, np.array(shape[1:]) - 1)
        columns = (np.indices((high + 1 - low).clip(0).astype(int)).reshape(2, -1).T + low).astype(int)
        shares = (columns - first[1:]) @ np.linalg.inv(edges[:, 1:])
        is_hit = (shares >= 0).all(1) & (shares.sum(1) <= 1)
        depths = np.ceil(first[0] + shares[is_hit] @ edges[:, 0]).clip(0, shape[0]).astype(int)
        crossings[depths, *columns[is_hit].T] += np.sign(area)
    return np.abs(crossings.cumsum(0)[:-1]).clip(0, 1)
