"""What holds for a scan whatever solves it: its levels, its sign, its region and its diagnosis."""

import math
from dataclasses import replace
from typing import Any

import torch

from lti.calibration.diagnosis import diagnose
from lti.core.equivalence import simplest
from lti.core.errors import InputError
from lti.core.grid import Grid
from lti.core.options import ModelOptions, Options
from lti.core.scan import Constraints
from lti.core.thick_slices import squashed
from lti.methods.registry import CLASSICAL, METHODS
from lti.pipeline.blocks import divide
from lti.pipeline.division import can_be_tiled
from lti.pipeline.extent import chosen_slab, solved_region
from lti.pipeline.messages import Messages
from lti.pipeline.plan import Plan, moved
from lti.problem.levels import estimate_levels, is_signed
from lti.problem.source import Redescribed, Source, sampled_rows, views_in_use
from lti.region.region import Region
from lti.region.shadow import is_displaced, over_the_whole_field
from lti.region.support import support_mask
from lti.region.thick import squashed_region, with_cubes

_MOST_VOXELS = 1e11


def examined(
    source: Source,
    grid: Grid,
    method: str = CLASSICAL,
    thickness: float | str | None = None,
    support: Any = None,
    device: str | None = None,
    is_sign_given: bool = False,
    is_simplified: bool = True,
    dtype: torch.dtype | None = None,
) -> tuple[Source, Plan]:
    """The source under its simplest geometry, and a first plan: the levels, the sign, the region and the diagnosis."""
    declared, views = METHODS[method], views_in_use(source.sample)
    if source.sample.weights is not None and not source.sample.weights.any():
        raise InputError("every ray has a weight of 0, so there is nothing to reconstruct from")
    if grid.stretch != 1:
        return _examined_in_thick_slices(source, grid, method, thickness, support, device, is_sign_given, dtype)
    wedge = source.geometry.views(views).wedge
    if is_displaced(source.geometry):  # Others need no overview yet.
        wedge = over_the_whole_field(wedge, source.overview)
    geometry = simplest(source.geometry, grid) if is_simplified else source.geometry
    source = source if geometry is source.geometry else Redescribed(source, geometry)
    image = Region.of(geometry, grid, source.row_count)
    wanted = source.slices or range(image.shape[0])
    if math.prod(grid.shape) > _MOST_VOXELS and is_simplified:
        sides = "x".join(map(str, grid.shape))
        raise InputError(f"a volume of {sides} is past the limit of {_MOST_VOXELS:.0e} voxels: choose a smaller --size")
    if not can_be_tiled(declared, geometry, source.row_count):  # What is far too large is refused at once.
        divide(wanted, image, geometry, min(declared.images_held, 10), 0)
    sample = moved(source.sample, device, dtype).views(views)
    levels, known = estimate_levels(sample), Constraints(signed=not is_sign_given and is_signed(sample))
    messages = Messages(list(sample.notes), list(sample.warnings))
    if known.signed:
        messages.note("the data lie far below zero, so the image may be negative too.")

    region = replace(image, mask=support_mask(support, grid.shape, wanted, image.shape[0]))
    slab = chosen_slab(source.overview, region, thickness, messages)
    if declared.is_direct:  # It solves nothing, so what lies outside the image does it no harm.
        region = replace(region, slab=slab)
    else:
        region = region.upright(geometry.views(views), issubclass(declared.options, ModelOptions))
        region = solved_region(source.overview, region, slab, messages)
    faults = diagnose(source, slab)
    notes, warnings = tuple(messages.notes), (*messages.warnings, *faults)
    plan = Plan(method, Options(), grid, geometry, wedge, views, region, levels, known, device, notes, warnings)
    return source, replace(plan, is_sound=not faults, dtype=dtype)


def _examined_in_thick_slices(
    source: Source,
    grid: Grid,
    method: str,
    thickness: Any,
    support: Any,
    device: str | None,
    is_sign_given: bool,
    dtype: torch.dtype | None,
) -> tuple[Source, Plan]:
    """The scan is examined in its true space, and then solved in the one where the voxels are cubes."""
    mask = support_mask(support, grid.shape, source.slices or range(grid.shape[0]), grid.shape[0])
    outline = None if mask is None else mask.any(0)
    source, plan = examined(source, with_cubes(grid), method, thickness, outline, device, is_sign_given, False, dtype)
    region = replace(squashed_region(plan.region, grid), mask=mask)
    plan = replace(plan, grid=grid, geometry=squashed(plan.geometry, grid.stretch), region=region)
    sample = plan.rays(source.sample, sampled_rows(source.row_count, source.geometry))
    return source, replace(plan, levels=estimate_levels(replace(sample, levels=None)))
