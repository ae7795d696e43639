"""Fits a triangle mesh to an image, by splitting edges, flipping them and moving vertices. Lengths are in pixels.

Every move lowers Σ ∫(image − the triangle's mean)², and none may invert a triangle.
"""

import numpy as np
from scipy.ndimage import map_coordinates

from lti.core.mesh import Mesh, signed_areas

_LEAST_ALTITUDE = 0.25
_SHORTEST_SPLIT = 2.0
_ALONG_AN_EDGE = (np.arange(8) + 0.5) / 8
_SIDE = 6
_CELLS = [(i + s, j + s) for i in range(_SIDE) for j in range(_SIDE) for s in (1 / 3, 2 / 3) if i + j + 2 * s < _SIDE]
_INSIDE = np.array([(u, v, _SIDE - u - v) for u, v in _CELLS]) / _SIDE
"""The centres of a triangle's 36 equal parts, as weights on its corners."""


class MeshFit:
    def __init__(self, image: np.ndarray) -> None:
        self.image = image.astype(float)
        self.tidiness = 1e-4 * float(np.ptp(self.image)) ** 2 + 1e-30
        """The price of an edge's squared length, which keeps triangles round where the image does not care."""

    def means(self, mesh: Mesh) -> np.ndarray:
        return self._at(_INSIDE @ mesh.vertices[mesh.triangles]).mean(-1)

    def errors(self, corners: np.ndarray) -> np.ndarray:
        return self._at(_INSIDE @ corners).var(-1) * np.abs(signed_areas(corners))

    def improved(self, mesh: Mesh, rounds: int) -> Mesh:
        for done in range(rounds):
            mesh = self.flipped(mesh)
            for _ in range(3):
                mesh = self.moved(mesh, 1 - 0.8 * done / rounds)
        return mesh

    def split(self, mesh: Mesh, extra: int) -> Mesh:
        """Up to ``extra`` more triangles, by halving the edges that have most error beside them."""
        (ends, left, right), lengths = mesh.edges, mesh.edge_lengths
        errors, longest = self.errors(mesh.vertices[mesh.triangles]), np.zeros(len(mesh.triangles))
        for side in (left, right):
            np.maximum.at(longest, side[side >= 0], lengths[side >= 0])
        gains = sum((side >= 0) * errors[side] * (lengths / longest[side]) ** 4 for side in (left, right))
        gains = (
            gains
            * (lengths > _SHORTEST_SPLIT)
            * (np.minimum(mesh.areas[left], mesh.areas[np.where(right < 0, left, right)]) > 0.5)
        )
        worth = np.sort(gains)[::-1][min(extra, len(gains) - 1)]
        chosen = _independent(mesh, np.where(gains >= worth, gains, 0))[: extra // 2]
        a, b, c, d = _quads(mesh, chosen)
        middle, inner = len(mesh.vertices) + np.arange(len(chosen)), right[chosen] >= 0
        halves = [np.stack([a, middle, c], 1), np.stack([middle, b, c], 1)]
        halves += [np.stack([b, middle, d], 1)[inner], np.stack([middle, a, d], 1)[inner]]
        kept = np.delete(mesh.triangles, np.r_[left[chosen], right[chosen][inner]], 0)
        return Mesh(np.vstack([mesh.vertices, mesh.vertices[ends[chosen]].mean(1)]), np.vstack([kept, *halves]))

    def flipped(self, mesh: Mesh) -> Mesh:
        _, left, right = mesh.edges
        a, b, c, d = _quads(mesh, np.arange(len(left)))
        new = np.stack([np.stack([a, d, c], 1), np.stack([d, b, c], 1)])
        able = np.flatnonzero((right >= 0) & (_altitudes(mesh.vertices[new]) > _LEAST_ALTITUDE).all(0))
        errors, gains = self.errors(mesh.vertices[mesh.triangles]), np.zeros(len(left))
        shorter = mesh.edge_lengths**2 - np.square(mesh.vertices[c] - mesh.vertices[d]).sum(1)
        before = errors[left] + errors[right] + self.tidiness * shorter
        gains[able] = before[able] - self.errors(mesh.vertices[new[:, able]]).sum(0)
        chosen, triangles = _independent(mesh, gains), mesh.triangles.copy()
        triangles[left[chosen]], triangles[right[chosen]] = new[:, chosen]
        return Mesh(mesh.vertices, triangles)

    def moved(self, mesh: Mesh, boldness: float) -> Mesh:
        """An edge is pushed towards the side whose mean fits the image along it worse. The rim stays."""
        (ends, left, right), means = mesh.edges, self.means(mesh)
        start, span = mesh.vertices[ends[:, 0]], np.diff(mesh.vertices[ends], axis=1)[:, 0]
        along = self._at(start[:, None] + _ALONG_AN_EDGE[:, None] * span[:, None])
        pressure = (along - means[right, None]) ** 2 - (along - means[left, None]) ** 2
        outward = span[:, ::-1] * (1, -1)
        force, stiffness = np.zeros_like(mesh.vertices), np.zeros(len(mesh.vertices))
        for end, share, sign in ((0, 1 - _ALONG_AN_EDGE, 1), (1, _ALONG_AN_EDGE, -1)):
            np.add.at(force, ends[:, end], outward * (pressure * share).mean(1)[:, None] + sign * self.tidiness * span)
            np.add.at(
                stiffness, ends[:, end], mesh.edge_lengths * (means[left] - means[right]) ** 2 / 2 + 2 * self.tidiness
            )
        step = boldness * force / stiffness[:, None]
        step[ends[right < 0]] = 0

        least = np.minimum(_altitudes(mesh.vertices[mesh.triangles]), _LEAST_ALTITUDE)
        for attempt in range(len(mesh.vertices) + 4):
            too_flat = _altitudes((mesh.vertices + step)[mesh.triangles]) < least
            if not too_flat.any():
                break
            step[np.unique(mesh.triangles[too_flat])] *= 0.4 if attempt < 4 else 0
        return Mesh(mesh.vertices + step, mesh.triangles)

    def _at(self, points: np.ndarray) -> np.ndarray:
        rows, columns = self.image.shape
        places = [(rows - 1) / 2 - points[..., 1], (columns - 1) / 2 + points[..., 0]]
        return map_coordinates(self.image, places, order=1, mode="nearest")


def _altitudes(corners: np.ndarray) -> np.ndarray:
    """Over the longest side; negative for an inverted triangle."""
    return 2 * signed_areas(corners) / np.linalg.norm(corners - np.roll(corners, 1, -2), axis=-1).max(-1)


def _quads(mesh: Mesh, chosen: np.ndarray) -> tuple[np.ndarray, ...]:
    """The ends of each edge, then the far corners of its left and its right triangle."""
    ends, left, right = (values[chosen] for values in mesh.edges)
    return *ends.T, *(mesh.triangles[side].sum(1) - ends.sum(1) for side in (left, np.where(right < 0, left, right)))


def _independent(mesh: Mesh, gains: np.ndarray) -> np.ndarray:
    """Edges with a gain, best first, no two of which share a triangle."""
    taken: set[int] = set()
    chosen = []
    for edge in np.argsort(-gains, kind="stable")[: int((gains > 0).sum())]:
        sides = {int(mesh.edges.left[edge]), int(mesh.edges.right[edge])} - {-1}
        if not sides & taken:
            taken |= sides
            chosen.append(edge)
    return np.array(chosen, np.int64)
