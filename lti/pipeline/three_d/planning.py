"""Every decision about a scan whose geometry is 3D, in the order of ``make_plan``."""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import torch

from lti.core.errors import InputError
from lti.core.geometry3d import as_3d
from lti.core.grid import Grid
from lti.core.scan import Levels, Scan
from lti.methods.cascade import DEFAULT_MODEL
from lti.methods.registry import METHODS
from lti.networks.selection import NamedModel
from lti.pipeline.choose import FALLBACK, notes_of_auto, option_names, settled_options
from lti.pipeline.field import parse_thickness
from lti.pipeline.plan import Plan
from lti.pipeline.source import InMemory, Source
from lti.pipeline.three_d.blocks import OVERLAP, divide
from lti.pipeline.three_d.check import check_volume
from lti.pipeline.three_d.field import Field, choose_field, supported_field
from lti.pipeline.three_d.placement import Placement
from lti.pipeline.three_d.plan import VolumePlan
from lti.pipeline.three_d.shadow import Shadow
from lti.preprocess.binning3d import bin_pixels
from lti.preprocess.levels import weighted_rays
from lti.problem.planes import has_two_families

_OVERVIEW_SIDE, _OVERVIEW_VIEWS = 128, 120
_READ_VALUES = 5e7


def check_runs_in_3d(method: str, options: Mapping[str, Any], model: NamedModel | None) -> None:
    able = [name for name, each in METHODS.items() if each.volumes_held]
    if method not in ("auto", *able):
        raise InputError(
            f"--method {method} works on single slices only. For this geometry take auto, {', '.join(able)}"
        )
    if options.get("solver") == "vmila":
        raise InputError("solver=vmila works on single slices only: leave it out for this geometry")
    if model is not None and getattr(model.network.config, "single_material", False):
        raise InputError(f"the model {model.name} is for single slices: take general, or one row with --geometry fan")


def wanted_slices(source: Source, grid: Grid) -> range:
    return range(grid.shape[0]) if isinstance(source, InMemory) else source.slices


def plan_volume(
    source: Source, sample: Scan, first: Plan, model: Any, options: Mapping[str, Any], thickness: Any, reason: Any
) -> VolumePlan:
    """Completes ``first``, which holds what the data say. ``reason`` is given if ``auto`` chose the method."""
    thickness = parse_thickness(thickness)
    if thickness is not None and first.constraints.support is not None:
        raise InputError("--support and --thickness both say where the object lies: give one of them")
    plan = _for_method(source, sample, first, model, options, thickness)
    if reason is None:
        return plan
    is_laminography = plan.field.is_plate and has_two_families(
        plan.field.placement.seen_from_box(as_3d(source.geometry))
    )
    if METHODS[plan.method].rehearse and is_laminography and model.name == DEFAULT_MODEL:
        reason = "in a plate that is seen from all sides, the network does no better than TV"
        plan = replace(
            plan, method=FALLBACK, options=settled_options(FALLBACK, None, options, sample, plan.working_grid)
        )
    elif METHODS[plan.method].rehearse:
        verdict = check_volume(source, plan)
        reason = verdict.reason(model.name)
        if not verdict.passed:
            plan = _for_method(source, sample, replace(first, method=FALLBACK), None, options, thickness)
    return replace(plan, notes=(*plan.notes, *notes_of_auto(plan.method, reason, options)))


def _for_method(
    source: Source, sample: Scan, plan: Plan, model: Any, options: Mapping[str, Any], thickness: Any
) -> VolumePlan:
    method, grid, geometry = METHODS[plan.method], plan.grid, as_3d(source.geometry)
    geometry = geometry if plan.views is None else geometry.views(np.array(plan.views))
    wanted = wanted_slices(source, grid)
    field, levels, overlap = Field(Placement.on(grid)), plan.levels, OVERLAP * (plan.method != "fbp")
    divide(wanted, field.placement, geometry, min(method.volumes_held, 10), 0)  # Refuses what is far too large at once.
    if plan.method != "fbp":
        shadow, turns = Shadow.of(sample), "model" in option_names(method.options)
        if plan.constraints.support is None:
            field = choose_field(shadow, geometry, grid, turns, thickness, lambda: _overview(source, plan))
        else:
            field = supported_field(shadow, geometry, grid, turns)
        levels = _plate_levels(levels, shadow, field.placement) if field.is_plate else levels
    blocks = divide(wanted, field.placement, geometry, method.volumes_held, overlap)
    rows = range(min(block.rows.start for block in blocks), max(block.rows.stop for block in blocks))
    decided = replace(
        plan,
        options=settled_options(plan.method, model, options, sample, field.placement.grid),
        working_grid=field.placement.grid,
        levels=levels,
        notes=(*plan.notes, *field.notes),
        blocks=blocks,
    )
    rows = range(source.row_count) if len(wanted) == grid.shape[0] else rows
    return VolumePlan(**vars(decided), field=field, directions=geometry.wedge, detector_rows=rows)


def _plate_levels(levels: Levels, shadow: Shadow, placement: Placement) -> Levels:
    """The usual estimate takes the object for as deep as it is wide."""
    across = shadow.values * np.abs(shadow.directions @ placement.directions[1])
    attenuation = float(across.mean()) / (len(placement.box[1]) * placement.image.pixel_size)
    return replace(levels, attenuation=attenuation or levels.attenuation)


def _overview(source: Source, plan: Plan) -> Scan:
    """The middle rows, as many as there are columns, binned to a bounded size and without gaps."""
    geometry = as_3d(source.geometry)
    count = min(geometry.detector_rows, 2 * geometry.detector_count)
    factor = min(math.ceil(max(count, geometry.detector_count) / _OVERVIEW_SIDE), count)
    rows = range((geometry.detector_rows - count) // 2, geometry.detector_rows)[: count - count % factor]
    views = np.array(plan.views or range(geometry.shape[1]))
    views = views[:: math.ceil(len(views) / _OVERVIEW_VIEWS) // 2 * 2 + 1 if len(views) > _OVERVIEW_VIEWS else 1]
    size, parts = factor * max(1, int(_READ_VALUES / math.prod(geometry.shape[1:]) / factor)), []
    for first in range(0, len(rows), size):
        part = bin_pixels(source.read(rows[first : first + size]).views(views), factor)
        parts.append(weighted_rays(part, plan.levels.ray_weight)[0].detach().float().cpu())
    return Scan(torch.cat(parts), geometry.views(views).rows(slice(rows.start, rows.stop)).binned(factor))
