"""The part of a 3D scan on which ``auto`` checks its model."""

import math
from dataclasses import replace

import numpy as np
import torch

from lti.core.cone_beam import ConeBeam
from lti.core.geometry3d import as_3d
from lti.core.grid import Grid
from lti.core.scan import Constraints, Scan
from lti.methods.registry import METHODS
from lti.pipeline.centre import central_rows
from lti.pipeline.self_check import Verdict, self_check
from lti.pipeline.source import Source
from lti.pipeline.three_d.blocks import block_of
from lti.pipeline.three_d.placement import Placement
from lti.pipeline.three_d.plan import VolumePlan
from lti.problem.problem import Problem
from lti.problem.scales import rescaled

_TRIAL_SLICES, _TRIAL_VOXELS = 8, 4e5
_MOST_DRIFT = 1.0
"""In voxels: how far a ray may climb between the axis and the rim, if its row is to count as a fan."""


def check_volume(source: Source, plan: VolumePlan) -> Verdict:
    """On a few slices that hold much of the signal, or on the whole volume made small."""
    rows = source.read(_trial_rows(source, plan)).with_rays(torch.Tensor.detach)
    scan, grid = _as_fans(rows, plan) or _as_small_volume(*plan.posed(rows))
    rehearse = METHODS[plan.method].rehearse
    assert rehearse is not None
    return self_check(rehearse(scan, grid, plan.options))


def _trial_rows(source: Source, plan: VolumePlan) -> range:
    geometry, placement = as_3d(source.geometry), plan.field.placement
    rows = range(min(block.rows.start for block in plan.blocks), max(block.rows.stop for block in plan.blocks))
    if placement.axes[0] != 0 or not plan.directions.is_upright:
        return rows
    slices = range(plan.blocks[0].slices.start, plan.blocks[-1].slices.stop)
    signal = source.sample.sinogram.square().sum((1, 2)).cpu().numpy() + 1e-30
    heights = placement.in_voxels(as_3d(source.sample.geometry).rays(0)[0].mean(1))[:, 0] / geometry.magnification
    # Of the strong rows the one nearest the source's plane, whose rays reach the fewest slices.
    middle = min(heights[signal >= 0.5 * signal.max()], key=abs) + placement.sides[0] / 2
    half = round(_TRIAL_SLICES / 2 * max(1, placement.sides[1:].max() / 128))
    first = int(np.clip(middle - half, slices.start, max(slices.start, slices.stop - 2 * half)))
    return block_of(range(first, first + 2 * half), placement, geometry, 0).rows or rows


def _as_fans(rows: Scan, plan: VolumePlan) -> tuple[Scan, Grid] | None:
    """Rows near the source's plane as a stack of slices, which is projected ten times as fast as so thin a volume."""
    scan, placement = plan.prepared(rows), plan.field.placement
    cone, grid = scan.geometry, placement.grid
    is_plain = plan.constraints.support is None and not (plan.field.rays_leave or placement.centre[1:].any())
    if not (is_plain and isinstance(cone, ConeBeam) and placement.axes[0] == 0 and central_rows(cone)):
        return None
    height = cone.detector_rows / 2 * cone.detector_row_spacing + abs(cone.detector_row_offset)
    if height / cone.source_detector * max(grid.shape[1:]) / 2 > _MOST_DRIFT:
        return None
    along_rows = placement.directions[2]
    fan = cone.fan.replace(angles_deg=cone.angles_deg - math.degrees(math.atan2(along_rows[1], along_rows[0])))
    return replace(scan, geometry=fan, grid=None), Grid(grid.shape[1:], grid.pixel_size)


def _as_small_volume(scan: Scan, placement: Placement) -> tuple[Scan, Grid]:
    factor = (math.prod(placement.grid.shape) / _TRIAL_VOXELS) ** (1 / 3)
    problem = rescaled(Problem.of(scan, placement.grid), factor if factor > 1.3 else 1).problem
    known = Constraints(problem.support, scan.constraints.signed, linked=True)
    return replace(problem.scan, constraints=known), Grid(problem.shape)
