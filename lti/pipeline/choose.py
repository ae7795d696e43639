"""Which method runs, and with which options. ``auto`` tests a user's model on withheld views.

The default model is not tested, as the test chose TV where the network was better far more often than it caught a loss.
Whenever a model's image had over 1.25 times TV's error on validation scans, the test gave 1.03 or more.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import fields, replace
from typing import Any

import numpy as np
import torch

from lti.core.equivalence import level_rows
from lti.core.errors import InputError
from lti.core.options import Options, parse_options
from lti.core.progress import listening
from lti.core.scan import Scan
from lti.methods.registry import CLASSICAL, DEFAULT_MODEL, LEARNED, METHODS, method_named
from lti.networks.selection import NamedModel, method_of, named_model
from lti.pipeline.blocks import Block
from lti.pipeline.plan import Plan
from lti.problem.holdout import HoldoutTest
from lti.problem.problem import Problem
from lti.problem.result import image_alone
from lti.problem.scales import rescaled
from lti.problem.source import Source, rows_around, strong_row

TOLERATED_RATIO = 1.01
"""Of a model's error on withheld views to TV's. See ``scripts/benchmark self_check``.

These errors hold the views' noise, so they differ far less than the images' do. An adapted model must gain as much.
"""
_LEAST_MEASURED_DEG = 14
_LEAST_VIEWS = 8
_LEAST_SIDE = 32
_TRIAL_SLICES, _TRIAL_SIDE, _TRIAL_SHARE = 6, 240, 0.01
"""A trial has this many slices, on pixels that keep it to that side or that share of the run, whichever is more."""
_MOST_TRIAL = 1e6
_ADAPTED_VOXELS, _ADAPTED_SLICES = 12e6, (24, 128)
"""The first reconstruction, from which a model learns, is of this size at most, within these counts of slices."""


def check_options(method: str, model: Any, options: Mapping[str, Any]) -> None:
    """Refuse what no method that may run would take."""
    if method != "auto":
        parse_options(method_named(method).options, method, options)
        if model is not None and "model" not in option_names(METHODS[method].options):
            raise InputError(f"--method {method} takes no --model")
        return
    own = [] if model is None else [method_of(named_model(model, DEFAULT_MODEL).network)]
    candidates = [METHODS[name].options for name in (*own, CLASSICAL, *LEARNED)]
    for name, value in options.items():
        next((c for c in candidates if name in option_names(c)), candidates[0]).parse("auto", {name: value})


def check_takes_volumes(method: str, model: Any, options: Mapping[str, Any]) -> None:
    able = [name for name, each in METHODS.items() if each.volumes_held]
    if method not in able:
        raise InputError(
            f"--method {method} works on single slices only. For this geometry take auto, {', '.join(able)}"
        )
    if options.get("solver") == "vmila":
        raise InputError("solver=vmila works on single slices only: leave it out for this geometry")
    if isinstance(model, NamedModel) and getattr(model.network.config, "single_material", False):
        raise InputError(f"the model {model.name} is for single slices: take general, or one row with --geometry fan")


def settled_options(method: str, given: Mapping[str, Any], sample: Scan, plan: Plan) -> Options:
    """The options that ``method`` knows, after it has taken its own decisions on ``sample``."""
    chosen = METHODS[method]
    known = {name: value for name, value in given.items() if name in option_names(chosen.options)}
    return chosen.settle(sample, plan.region.grid, parse_options(chosen.options, method, known))


def outside_the_models_range(plan: Plan) -> str | None:
    """Why no network is worth trying on this scan, if that is so."""
    if plan.wedge.measured_deg < _LEAST_MEASURED_DEG or len(plan.views) < _LEAST_VIEWS:
        return f"no model is trained for under {_LEAST_MEASURED_DEG}° or under {_LEAST_VIEWS} views"
    if max(map(len, plan.region.box[1:])) < _LEAST_SIDE:
        return f"no model is trained for images under {_LEAST_SIDE} pixels a side"
    return None


@torch.no_grad()
def withheld_errors(source: Source, plans: Sequence[Plan]) -> list[float]:
    """Of each plan's method, run on the same small part of the scan as it would be on the whole."""
    plan, count = plans[0], min(_TRIAL_SLICES // (1 if plans[0].constraints.linked else 2), source.row_count)
    budget = max(count * _TRIAL_SIDE**2, min(_TRIAL_SHARE * math.prod(map(len, plan.region.box)), _MOST_TRIAL))
    slices, area = count if plan.geometry.is_planar else len(plan.region.box[0]), math.prod(plan.region.grid.shape[-2:])
    factor = (slices * area / budget) ** (1 / 2 if plan.geometry.is_planar else 1 / 3)
    factor = factor if factor > 1.3 else 1
    level, middle = level_rows(plan.geometry, source.row_count), _strong_row(source)
    if level is not None and len(level.rows) >= count - 2 and middle in level.rows:
        # Level rows are a stack, which is projected ten times as fast as so thin a volume.
        plan, rows = replace(plan, geometry=level.geometry, region=plan.region.as_stack(source.row_count)), level.rows
    else:
        rows, count = range(source.row_count), count * round(factor)
    scan = part_of(source, plan, rows, count)
    if hardening := _models_hardening(plan):  # All candidates are given, and scored on, the data that the model fits.
        scan, plans = hardening(scan), [_without_hardening(each) for each in plans]
    if factor > 1:
        scan = rescaled(Problem.of(scan, scan.default_grid()), factor).problem.physical_scan
    test, grid = HoldoutTest(scan, scan.default_grid()), scan.default_grid()
    with listening(None), image_alone():  # A user's weight is for the scan's own pixels and views.
        return test.errors(
            [METHODS[p.method].run(test.kept, grid, replace(p.options, weight=None)).image for p in plans]
        )


def _models_hardening(plan: Plan) -> Any:
    return getattr(getattr(plan.options, "model", None), "hardening", None)


def _without_hardening(plan: Plan) -> Plan:
    options: Any = plan.options
    if not _models_hardening(plan):
        return plan
    return replace(plan, options=replace(options, model=replace(options.model, hardening=None)))


def _strong_row(source: Source) -> int:
    return int((strong_row(source.overview) + 0.5) * source.row_count / len(source.overview.sinogram))


def part_of(source: Source, plan: Plan, rows: range, count: int) -> Scan:
    """``count`` of these rows around a strong one, as the method gets them. All, if the rays lie in no one plane."""
    if plan.geometry.is_planar:
        rows = rows_around(rows, _strong_row(source), count)
    return plan.for_block(Block(rows, rows, rows)).prepared(source.read(rows).with_rays(torch.Tensor.detach))


def with_adapted_model(source: Source, plan: Plan, minutes: float) -> Plan:
    """The plan with the fine-tuned model that predicts withheld views best, if that beats the model as it was."""
    if (adapt := METHODS[plan.method].adapt) is None:
        return plan.noting(f"nothing was adapted, as {plan.method} has no model that can be. Use --method cascade.")
    count = int(np.clip(_ADAPTED_VOXELS / math.prod(plan.region.grid.shape[-2:]), *_ADAPTED_SLICES))
    scan = part_of(source, plan, range(source.row_count), count if plan.constraints.linked else 1)
    candidates = adapt(scan, scan.default_grid(), plan.options, minutes)
    if isinstance(candidates, str):
        return plan.noting(f"the model was not adapted: {candidates}.")
    plans = [replace(plan, options=each.options, adapted=each.network) for each in candidates]
    before, *errors = withheld_errors(source, [plan, *plans])
    best = int(np.argmin(np.nan_to_num(errors, nan=np.inf)))
    ratio = errors[best] / max(before, 1e-30)
    evidence = f"{candidates[best].how}, its error on withheld views is {ratio:.2f} times what it was."
    if not ratio < 1 / TOLERATED_RATIO:
        return plan.noting(f"the adapted model was not kept: {evidence}")
    return plans[best].noting(f"the run kept the adapted model: {evidence}")


def option_names(options: type[Options]) -> set[str]:
    return {item.name for item in fields(options)}
