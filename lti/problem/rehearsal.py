"""A small rehearsal of filling the wedge: reconstruct without the outermost views, then predict them."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from lti.problem.problem import Problem
from lti.problem.scales import with_views

_WITHHELD_SHARE = 0.07
"""Of the views, at each end of the arc."""
_WIDTHS_OF_A_SHEET = 1.3
"""A field this much wider than the detector, and than it is high, is a sheet's."""


class Rehearsal(NamedTuple):
    """How a method would treat a scan, on a copy that is small enough to try."""

    problem: Problem
    solve: Callable[[Problem], Tensor]
    is_rigid: bool = False
    """The method's image cannot absorb a real scan's scatter, as TV's does."""
    narrowness: float = 1.0
    """Over 1 if the arc is narrow, and the model was trained for such arcs."""


class Adaptation(NamedTuple):
    """The outcome of learning from a scan. Without a ``network`` the options are those that were given."""

    options: Any
    note: str
    network: Any = None


def withheld_error(outer: Problem, images: Tensor) -> float:
    """How far the projections of ``images`` are from the withheld views, less the noise of those views.

    Neighbouring rays share the image's error and not their noise, so their product holds only the first. Its own
    standard error is added, so that two errors which the noise hides compare as equal.
    """
    residual = outer.radon(images) - outer.data
    residual = residual if outer.ray_weights is None else residual * outer.ray_weights.sqrt()
    products = residual[..., 1:] * residual[..., :-1]
    return float(products.mean().clamp_min(0) + products.std() / products.numel() ** 0.5) ** 0.5


def split_views(problem: Problem, share: float = _WITHHELD_SHARE) -> tuple[Problem, Problem]:
    """The problem without its outermost views, and the problem of those. The wedge must be centred on 0°."""
    order = np.argsort((problem.geometry.angles_deg + 90) % 180)
    count = max(1, round(share * len(order)))
    outer = with_views(problem, np.r_[order[:count], order[-count:]])
    return with_views(problem, order[count:-count]), _through_the_middle(outer) if outer.geometry.ndim == 2 else outer


def _through_the_middle(outer: Problem) -> Problem:
    """Of a sheet's steep views, only the rays through what all views see. The others cross material that none did."""
    x, _ = outer.grid.coordinates()
    width = outer.geometry.detector_count * outer.geometry.axis_spacing
    if outer.grid.shape[1] < _WIDTHS_OF_A_SHEET * max(width, outer.grid.shape[0]):
        return outer
    inside = outer.feasible(outer.zeros() + 1)[0]
    shares = outer.radon(inside * torch.from_numpy(np.abs(x) < width / 2).to(inside)) / outer.radon(inside).clamp_min(1)
    is_kept = (shares >= shares.quantile(0.75).clamp_max(0.95)).to(inside).expand_as(outer.data)
    return replace(outer, ray_weights=is_kept * (1 if outer.ray_weights is None else outer.ray_weights))
