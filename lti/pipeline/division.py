"""How a plan's work is divided: into blocks of slices where those fit, and else into tiles."""

import math
from dataclasses import replace

import numpy as np

from lti.core.equivalence import as_vectors
from lti.core.geometry import Geometry
from lti.core.options import ModelOptions
from lti.core.vector_geometry import VectorGeometry
from lti.methods.registry import METHODS, Method
from lti.pipeline.blocks import divide, written_parts
from lti.pipeline.plan import Plan
from lti.pipeline.tiles.layout import is_small_part, lay_out
from lti.region.region import Region

_OVERLAP = 4
"""Slices on each side of a block, where the rays couple them and the method asks for no more."""
_MOST_LINKED_VALUES = 1.25e8
"""In all the arrays of one slice. Larger slices of a stack are linked only in tiles."""
_LEAST_TILED_SLICES = 32


def can_be_tiled(method: Method, geometry: Geometry, row_count: int) -> bool:
    """A stack can if it is a volume under one parallel beam. A stack of fans has no vectors."""
    if geometry.couples_rows:
        return method.is_direct or method.finer is not None
    return method.finer is not None and math.isinf(geometry.source_distance) and row_count >= _LEAST_TILED_SLICES


def is_too_large_to_link(method: Method, region: Region) -> bool:
    return method.images_held * math.prod(region.grid.shape[-2:]) > _MOST_LINKED_VALUES


def divided(plan: Plan, slices: range) -> Plan:
    """With its blocks, or with its tiles. ``slices`` are the wanted ones."""
    method, region, is_coupled = METHODS[plan.method], plan.region, plan.geometry.couples_rows
    wanted, coupling = (slices, *(plan.window or map(range, region.shape[1:]))), method.coupling(plan.options)
    has_tiles = can_be_tiled(method, plan.geometry, region.shape[0]) and method.has_tiles(plan.options)
    prefers_tiles = (plan.window is not None and not method.is_direct and is_small_part(region, wanted)) or (
        not is_coupled and is_too_large_to_link(method, region)
    )
    if not (has_tiles and plan.constraints.linked and prefers_tiles):
        held = method.volumes_held if is_coupled else method.images_held
        overlap = _OVERLAP * (not method.is_direct) if is_coupled else coupling.overlap * plan.constraints.linked
        if blocks := divide(
            slices, region, plan.geometry, held, None if coupling.whole else overlap, has_tiles and is_coupled
        ):
            return replace(plan, blocks=blocks)
    plan = plan if is_coupled else _as_volume(plan)
    tiling = lay_out(plan.region, plan.geometry.views(plan.views), wanted, method)
    return replace(plan, blocks=written_parts(wanted), tiling=tiling)


def _as_volume(plan: Plan) -> Plan:
    """A stack by vectors, with a row for each slice. Its box is turned upright, as a network does with a stack."""
    stack, level = plan.region, as_vectors(plan.geometry, plan.region.shape[0])
    vectors = level.vectors * np.repeat([1, 1, 1, stack.pixel_size / level.detector_spacing], 3)
    geometry, region = VectorGeometry(vectors, level.detector_shape, "parallel"), Region(**vars(stack))
    if stack.slab is None and issubclass(METHODS[plan.method].options, ModelOptions):
        region = region.upright(geometry.views(plan.views), True)
        halves = np.abs(region.directions @ stack.directions.T) @ np.abs(stack.limits).max(1)
        region = region.spanning(1, -halves[1], halves[1]).spanning(2, -halves[2], halves[2])
    return replace(plan, geometry=geometry, region=region)
