"""Registers a user's reference, and keeps it only if it helps to predict withheld views."""

import math
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from lti.core.grid import Grid
from lti.core.progress import listening
from lti.methods.registry import METHODS
from lti.networks.cascade import brightness
from lti.pipeline.plan import Plan
from lti.problem.holdout import HoldoutTest
from lti.problem.result import image_alone
from lti.problem.source import InMemory, Source
from lti.reference.register import Pose, register
from lti.reference.views import Views, pyramid_of
from lti.reference.volume import Lattice, Reference, Registered
from lti.region.region import Region

_TRIAL_VOXELS = 3e5
_USEFUL_RATIO = 0.97
"""Of the error on withheld views with the reference to that without it."""


def image_lattice(source: Source, grid: Grid) -> Lattice:
    return Lattice.of(Region.of(source.geometry, grid, source.row_count), _stretch(source, grid))


@torch.no_grad()
def with_reference(source: Source, plain: Plan, able: Plan, reference: Reference) -> Plan:
    """``able`` has a method that takes a reference, and ``plain`` is what runs without one."""
    stretch = _stretch(source, plain.grid)
    pyramid = pyramid_of(source, plain.views, plain.region, stretch)
    registered, pose = register(reference, pyramid, stretch)
    ratio = _withheld_ratio(pyramid, plain, able, registered) if math.isfinite(pose.misfit) else math.inf
    evidence = f"with it the error on withheld views is {ratio:.2f} times that without it"
    if not ratio < _USEFUL_RATIO:
        cause = evidence if math.isfinite(ratio) else "no pose of it resembles the views"
        warning = (
            f"{reference.name} was not used: {cause}. Check that it shows this object, in the scan's unit of length."
        )
        return replace(plain, warnings=(*plain.warnings, warning))
    registered = registered.for_voxels(Lattice.of(able.region, stretch))
    registered = replace(registered, density=float(brightness(_values(registered, pyramid[-1]).flatten(1))))
    return replace(able, reference=registered).noting(
        f"{reference.name} was {_described(pose, reference, plain.grid.pixel_size)}; {evidence}.",
        "what the scan did not measure comes from the reference, so a change whose edges were all missed is not shown.",
    )


def _values(registered: Registered, views: Views) -> Tensor:
    return registered.for_voxels(views.lattice).on(views.lattice)


def _withheld_ratio(pyramid: list[Views], plain: Plan, able: Plan, registered: Registered) -> float:
    """On coarse voxels. Only what the reference leaves of the views is binned, as a coarse grid would misfit it."""
    *coarser, views = pyramid
    rest = registered.matched(views.scan)
    rest = replace(rest, sinogram=rest.sinogram - views.radon(_values(registered, views)))
    while coarser and math.prod(views.lattice.shape) > _TRIAL_VOXELS:
        views = coarser.pop()
        rest = InMemory(rest).binned(*views.binning)
    reference, grid = _values(registered, views), views.scan.default_grid()
    # Views just past a narrow arc are predicted by any image that fits it, so a full share is withheld.
    test, images = HoldoutTest(replace(views.scan, sinogram=rest.sinogram + views.radon(reference)), grid, 0), []
    for plan, known in ((able, reference), (plain, None)):
        kept = replace(test.kept, constraints=replace(plan.constraints, reference=known))
        with listening(None), image_alone():  # A user's weight is for the scan's own pixels and views.
            images.append(METHODS[plan.method].run(kept, grid, replace(plan.options, weight=None)).image)
    helped, alone = test.errors(images)
    return helped / max(alone, 1e-30)


def _described(pose: Pose, reference: Reference, pixel_size: float) -> str:
    axes = pose.turn.as_matrix()
    tilt = math.degrees(math.acos(np.clip(axes[2, 2], -1, 1)))
    turn = math.degrees(math.atan2(axes[1, 0] - axes[0, 1], axes[0, 0] + axes[1, 1]))
    shift = np.linalg.norm(pose.place - reference.centroid) / pixel_size
    return f"turned by {turn:.1f}°, tilted by {tilt:.1f}°, moved by {shift:.1f} pixels and scaled by {pose.scale:.3f}"


def _stretch(source: Source, grid: Grid) -> float:
    """A stack's slices are as far apart as its bins, unless the grid says."""
    if source.geometry.couples_rows:
        return grid.stretch
    return (grid.slice_spacing or source.geometry.axis_spacing) / grid.pixel_size
