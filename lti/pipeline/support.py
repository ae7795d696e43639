"""Moves or widens a user's support that cuts into the object."""

import math
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import max_pool2d, pad

from lti.core.progress import listening
from lti.core.scan import Scan
from lti.methods.registry import METHODS
from lti.methods.tv import rough_tv
from lti.networks.cascade import brightness
from lti.pipeline.choose import part_of
from lti.pipeline.plan import Plan
from lti.problem.problem import Problem
from lti.problem.regularisation import automatic_weight
from lti.problem.source import Source

_SLICES, _MOST_VOXELS = 2, 2.5e6
_START_LENGTH = 2
_WORTH_A_MOVE = 0.97
"""Of TV's objective. A right outline gained up to 2.7% by a move along the rays, and a wrong one 2.6% to 85%."""
_CUTS_IN = 1.4
"""The squared misfit with the support over that with a wider one."""
_MOVES = ((0, 1), (0, -1), (1, 0), (-1, 0))
_MOST_MOVES = 12
_TIGHT = 0.15
"""The matter on the support's edge, over the image's brightness. A support with less everywhere cuts nothing."""


class _Fit(NamedTuple):
    objective: float
    """TV's. A cut along the rays leaves no misfit, and only piles matter on the edge."""
    misfit: float
    is_tight: bool


@torch.no_grad()
def with_fitted_support(source: Source, plan: Plan) -> Plan:
    """Pixel by pixel. The support is widened only where no move helps."""
    is_costly = math.prod(plan.region.grid.shape[-2 if plan.geometry.is_planar else 0 :]) > _MOST_VOXELS
    if (mask := plan.region.mask) is None or is_costly or METHODS[plan.method].is_direct:
        return plan

    def fit_of(candidate: Tensor) -> _Fit:
        masked = replace(plan, region=replace(plan.region, mask=candidate))
        return _fit(part_of(source, masked, range(source.row_count), _SLICES))

    fit, shift, margin = fit_of(mask), torch.zeros(2, dtype=torch.long), 0
    for _ in range(_MOST_MOVES if fit.is_tight else 0):
        moved, move = min((fit_of(_shifted(mask, move)), move) for move in _MOVES)
        wider = max_pool2d(mask.float(), 3, 1, 1) > 0
        # Once it has proved to be off, any gain is believed.
        if moved.objective < fit.objective * (_WORTH_A_MOVE if mask is plan.region.mask else 1):
            mask, fit, shift = _shifted(mask, move), moved, shift + torch.tensor(move)
        elif _CUTS_IN * (widened := fit_of(wider)).misfit < fit.misfit:
            mask, fit, margin = wider, widened, margin + 1
        else:
            break
    if mask is plan.region.mask:
        return plan
    rows, columns = shift.tolist()
    return replace(plan, region=replace(plan.region, mask=mask)).noting(
        f"--support cut into the object. It was moved by {rows} rows and {columns} columns, and widened by {margin}."
    )


def _fit(scan: Scan) -> _Fit:
    problem = Problem.of(scan, scan.default_grid())
    with listening(None):
        image = rough_tv(problem, _START_LENGTH)
    misfit = float(problem.weighted((problem.radon(image) - problem.data) ** 2).sum()) / 2
    edges = torch.hypot(image.diff(dim=1)[:, :, 1:], image.diff(dim=2)[:, 1:])
    on_the_edge = image.abs() * max_pool2d(1 - problem.inside_support(torch.ones_like(image)), 3, 1, 1)
    is_tight = bool((on_the_edge > _TIGHT * brightness(image.abs())).any())
    return _Fit(misfit + float((automatic_weight(problem) * edges).sum()), misfit, is_tight)


def _shifted(mask: Tensor, move: tuple[int, int]) -> Tensor:
    """What reaches an edge goes on past it."""
    return pad(mask.float(), (1, 1, 1, 1), "replicate").roll(move, (1, 2))[:, 1:-1, 1:-1] > 0
