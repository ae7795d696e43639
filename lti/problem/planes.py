"""A network for slices, run on the planes of a volume between 3D data steps.

The plan has turned the volume so that the missing directions gather about y. Every plane that holds y then has a
missing wedge centred as the network knows it. A circular scan has one family of such planes, its slices. Laminography
and dual-axis series have two, which take turns.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import lru_cache

import numpy as np
import torch
from torch import Tensor

from lti.core.directions import Directions
from lti.core.geometry import Geometry, ParallelBeam
from lti.core.grid import Grid
from lti.core.wedge import Wedge
from lti.networks.cascade import Prediction
from lti.operators.radon import Radon
from lti.problem.problem import Problem

_CHUNK_PIXELS, _CHUNK_PLANES = 5e6, 50
"""At most. The network's features take more memory than all the rest of a block."""
_LEAST_CHUNK_PLANES = 12
_REMEMBERED_SCANNERS = 128
"""Training has dozens in its pool, and asks about each in every step."""
_SECOND_FAMILY = 0.7
"""It is used if it measures this share of the first one's arc."""


def on_planes(
    problem: Problem, volumes: list[Tensor], turn: int, predict: Callable[..., Prediction], reach: int = 0
) -> Prediction:
    """``predict(problem of slices, *planes)`` over the family whose ``turn`` it is, a bounded chunk at a time.

    ``reach`` planes on each side of a chunk pass through the network with it.
    """
    if not problem.geometry.couples_rows:
        return predict(problem, *volumes)
    family = family_of(problem, turn)
    volumes = [volume.transpose(0, -1) if family else volume for volume in volumes]
    count, shape, stack = len(volumes[0]), tuple(volumes[0].shape[-2:]), as_slices(problem, family)
    size = max(_LEAST_CHUNK_PLANES, min(int(_CHUNK_PIXELS / shape[0] / shape[1]), _CHUNK_PLANES))
    parts = []
    for chunk in np.array_split(np.arange(count), -(-count // size)):
        first = max(0, chunk[0] - reach)
        answers = predict(stack, *(volume[first : chunk[-1] + 1 + reach].contiguous() for volume in volumes))
        parts.append([answer[chunk[0] - first :][: len(chunk)] for answer in answers])
    joined = (torch.cat(answers) for answers in zip(*parts, strict=True))
    return Prediction(*(volume.transpose(0, -1).contiguous() if family else volume for volume in joined))


def family_of(problem: Problem, turn: int) -> int:
    """0 for the slices, and 1 for the planes across the columns."""
    return turn % family_count(problem)


def family_count(problem: Problem) -> int:
    return len(_measured_arcs(problem.geometry)) if problem.geometry.couples_rows else 1


def as_slices(problem: Problem, family: int = 0) -> Problem:
    """A stand-in that describes one family of a volume's planes to a network. A stack is its own.

    It is a parallel beam with the family's arc, the detector's width, and as many rays in a pixel as a voxel has.
    """
    if not problem.geometry.couples_rows:
        return problem
    arcs = _measured_arcs(problem.geometry)
    views = max(2, len(problem.geometry.angles_deg) // len(arcs))
    spacing = views / problem.ray_density
    bins = round(problem.geometry.detector_count * problem.geometry.axis_spacing / spacing)
    beam = ParallelBeam(np.linspace(-arcs[family] / 2, arcs[family] / 2, views), max(bins, 1), spacing)
    grid = Grid((problem.shape[1], problem.shape[0 if family else 2]))
    whole = problem.whole and problem.whole._replace(shape=problem.whole.shape[:: -1 if family else 1])
    return replace(problem, radon=Radon(beam, grid), support=None, ray_weights=None, linked=True, whole=whole)


@lru_cache(maxsize=_REMEMBERED_SCANNERS)
def _measured_arcs(geometry: Geometry) -> list[float]:
    """A missing cone takes less from a plane than its wedge there, so a family is told an arc that misses as much."""
    rays = geometry.central_rays
    first, second = (Wedge(Directions.from_rays(each).arcs).measured_deg for each in (rays, rays[:, ::-1]))
    return [geometry.wedge.measured_deg] * 2 if second > _SECOND_FAMILY * first > 0 else [first]
