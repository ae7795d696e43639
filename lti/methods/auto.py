"""Picks the method for a scan, and checks that the model suits it."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import torch

from lti.core.grid import Grid
from lti.core.scan import Scan
from lti.methods.cascade import DEFAULT_MODEL, complete, hardening_applies, network_view
from lti.methods.models import NO_MIRROR, method_of, model_for, resolve_model
from lti.methods.problem import Problem
from lti.methods.refine import refine
from lti.methods.stages import round_outline
from lti.methods.tv import automatic_weight, minimise_tv
from lti.networks.cascade import CascadeModel
from lti.operators.radon import Radon
from lti.preprocess.hardening import correct_hardening

_LEAST_MISSING_DEG = 12
_LEAST_MEASURED_DEG = 20
_LEAST_VIEWS = 8
_LEAST_SIDE = 32
_WITHHELD_SHARE = 0.07
"""Of the views, at each end of the arc."""
_TOLERATED_RATIO = 1.5
"""Models that beat TV reach 1.2 on real scans, whose flaws TV absorbs. Models for other objects give 2 or more."""
_TOLERATED_RATIO_OF_A_DISC = 2.5
"""An image of one material cannot absorb a real scan's scatter as TV's does, though it is far closer to the object."""
_MOST_REFINEMENT_GAIN = 3
"""The refinement fits the data whatever it is given, so it could hide a broken network."""


class Choice(NamedTuple):
    method: str
    reason: str


def choose(scan: Scan, grid: Grid, model: Any = None, hardening: bool = True) -> Choice:
    """The model's own method, unless the scan is outside its range or the model fails on withheld views."""
    method = method_of(resolve_model(model, DEFAULT_MODEL)[0])
    wedge = scan.geometry.wedge
    if method != "cascade":
        return Choice(method, "the model is for that method")
    if model is None and wedge.missing_deg < _LEAST_MISSING_DEG:
        return Choice("tv", f"with {wedge.missing_deg:.0f}° missing there is little for a network to infer")
    if wedge.measured_deg < _LEAST_MEASURED_DEG or scan.geometry.shape[0] < _LEAST_VIEWS:
        return Choice("tv", f"no model is trained for under {_LEAST_MEASURED_DEG}° or under {_LEAST_VIEWS} views")
    if min(grid.shape) < _LEAST_SIDE:
        return Choice("tv", f"no model is trained for images under {_LEAST_SIDE} pixels a side")
    loaded, name = model_for("cascade", model, DEFAULT_MODEL, scan.sinogram)
    if hardening and hardening_applies(scan, loaded):
        scan = correct_hardening(scan, loaded.config.hardening)
    problem = Problem.of(scan, grid)
    seen = network_view(problem, loaded).problem
    is_disc = loaded.config.single_material and bool((round_outline(seen) == 0).any())
    ratio = withheld_error_ratio(seen, loaded)
    evidence = f"its error on withheld views is {ratio:.2f} times that of TV"
    if not ratio <= (_TOLERATED_RATIO_OF_A_DISC if is_disc else _TOLERATED_RATIO):
        return Choice("tv", f"the model {name} does not suit this scan: {evidence}")
    return Choice("cascade", evidence)


@torch.no_grad()
def withheld_error_ratio(problem: Problem, model: CascadeModel) -> float:
    """Reconstruct without the outermost views, then predict them: a small rehearsal of filling the wedge."""
    views = problem.geometry.shape[0]
    order = np.argsort((problem.geometry.angles_deg + 90) % 180)
    count = max(1, round(_WITHHELD_SHARE * views))
    if views <= 2 * count:
        return np.inf
    inner, outer = _with_views(problem, order[count:-count]), _with_views(problem, np.r_[order[:count], order[-count:]])
    weight = automatic_weight(inner)
    raw = inner.feasible(complete(inner, model, mirrors=NO_MIRROR)[0].image)
    images = raw, refine(inner, raw, 1, weight), minimise_tv(inner, weight, 200)[0]
    unrefined, learned, classical = (outer.residual(image).norm() for image in images)
    return float(learned.maximum(unrefined / _MOST_REFINEMENT_GAIN) / classical.clamp_min(1e-30))


def _with_views(problem: Problem, indices: np.ndarray) -> Problem:
    scan = problem.scan.views(indices)
    return replace(problem, radon=Radon(scan.geometry, problem.grid), data=scan.sinogram)
