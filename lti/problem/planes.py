"""A network for slices, run on the planes of a volume between 3D data steps.

The plan has turned the volume so that the missing directions gather about y. Every plane that holds y then has a
missing wedge centred as the network knows it. A circular scan has one family of such planes, its slices. Laminography
and dual-axis series have two, which take turns.
"""

from collections.abc import Callable
from dataclasses import replace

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
_LINK_REACH = 3
"""Planes that are passed through the network with a chunk, on each side of it."""
_SECOND_FAMILY = 0.7
"""It is used if it measures this share of the first one's arc."""


def on_planes(
    problem: Problem, volumes: list[Tensor], turn: int, predict: Callable[..., Prediction], is_linked: bool = False
) -> Prediction:
    """``predict(problem of slices, *planes)`` over the family whose ``turn`` it is, a bounded chunk at a time."""
    if as_slices(problem) is problem:
        return predict(problem, *volumes)
    family = turn % len(_measured_arcs(problem.geometry))
    volumes = [volume.transpose(0, -1) if family else volume for volume in volumes]
    count, shape = len(volumes[0]), tuple(volumes[0].shape[-2:])
    stack, reach = as_slices(problem, family), _LINK_REACH * is_linked
    size = max(4 * _LINK_REACH, min(int(_CHUNK_PIXELS / shape[0] / shape[1]), _CHUNK_PLANES))
    parts = []
    for chunk in np.array_split(np.arange(count), -(-count // size)):
        first = max(0, chunk[0] - reach)
        answers = predict(stack, *(volume[first : chunk[-1] + 1 + reach].contiguous() for volume in volumes))
        parts.append([answer[chunk[0] - first :][: len(chunk)] for answer in answers])
    joined = (torch.cat(answers) for answers in zip(*parts, strict=True))
    return Prediction(*(volume.transpose(0, -1).contiguous() if family else volume for volume in joined))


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


def _measured_arcs(geometry: Geometry) -> list[float]:
    """A missing cone takes less from a plane than its wedge there, so a family is told an arc that misses as much."""
    rays = geometry.central_rays
    first, second = (Wedge(Directions.from_rays(each).arcs).measured_deg for each in (rays, rays[:, ::-1]))
    return [geometry.wedge.measured_deg] * 2 if second > _SECOND_FAMILY * first > 0 else [first]
