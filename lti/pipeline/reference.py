"""Registers a user's reference, and keeps it only if it helps to predict withheld views."""

import math
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from lti.core.grid import Grid
from lti.core.progress import listening
from lti.core.scan import Scan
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

TRIAL_VOXELS = 3e5
USEFUL_RATIO = 0.88
"""Of the error on withheld views with the reference to that without it. An outdated one did harm at 0.93."""
_HARMLESS_RATIO, _UNEXPLAINED_SHARES = 1.03, (0.05, 0.2)
"""The ratio that is allowed rises to the first as the share of the views that the reference leaves falls."""


def image_lattice(source: Source, grid: Grid) -> Lattice:
    return Lattice.of(Region.of(source.geometry, grid, source.row_count), _stretch(source, grid))


@torch.no_grad()
def with_reference(source: Source, plain: Plan, able: Plan, reference: Reference) -> Plan:
    """``able`` has a method that takes a reference, and ``plain`` is what runs without one."""
    stretch = _stretch(source, plain.grid)
    pyramid = pyramid_of(source, plain.views, plain.region, stretch)
    registered, pose = register(reference, pyramid, stretch)
    ratio, unexplained = _trial(pyramid, plain, able, registered) if math.isfinite(pose.misfit) else (math.inf, 1)
    evidence = f"with it the error on withheld views is {ratio:.2f} times that without it"
    if not ratio < np.interp(unexplained, _UNEXPLAINED_SHARES, (_HARMLESS_RATIO, USEFUL_RATIO)):
        cause = evidence if math.isfinite(ratio) else "no pose of it resembles the views"
        warning = (
            f"{reference.name} was not used: {cause}. Check that it shows this object, in the scan's unit of length."
        )
        return replace(plain, warnings=(*plain.warnings, warning))
    registered = registered.for_voxels(Lattice.of(able.region, stretch))
    registered = replace(registered, density=density_of(_values(registered, pyramid[-1])))
    return replace(able, reference=registered).noting(
        f"{reference.name} was {_described(pose, reference, plain.grid.pixel_size)}; {evidence}.",
        "what the scan did not measure comes from the reference, so a change whose edges were all missed is not shown.",
    )


def _values(registered: Registered, views: Views) -> Tensor:
    return registered.for_voxels(views.lattice).on(views.lattice)


def _trial(pyramid: list[Views], plain: Plan, able: Plan, registered: Registered) -> tuple[float, float]:
    """``withheld_ratio`` on coarse voxels, and the share of the views that the reference leaves.

    Only what it leaves is binned, as the coarse voxels' own misfit would count against it.
    """
    *coarser, views = pyramid
    rest = registered.matched(views.scan)
    rest = replace(rest, sinogram=rest.sinogram - views.radon(_values(registered, views)))
    while coarser and math.prod(views.lattice.shape) > TRIAL_VOXELS:
        views = coarser.pop()
        rest = InMemory(rest).binned(*views.binning)
    reference = _values(registered, views)
    scan = replace(views.scan, sinogram=rest.sinogram + views.radon(reference))
    return withheld_ratio(scan, plain, able, reference), float(rest.sinogram.norm() / scan.sinogram.norm())


def withheld_ratio(scan: Scan, plain: Plan, able: Plan, reference: Tensor) -> float:
    """Views just past a narrow arc are predicted by any image that fits it, so a full share is withheld."""
    test = HoldoutTest(scan, scan.default_grid(), least_kept_deg=0)
    helped, alone = test.errors([solved(able, test.kept, reference), solved(plain, test.kept)])
    return helped / max(alone, 1e-30)


def solved(plan: Plan, scan: Scan, reference: Tensor | None = None) -> Tensor:
    """A user's weight is left out, as it is for the scan's own pixels and views."""
    scan = replace(scan, constraints=replace(plan.constraints, reference=reference))
    with listening(None), image_alone():
        return METHODS[plan.method].run(scan, scan.default_grid(), replace(plan.options, weight=None)).image


def density_of(image: Tensor) -> float:
    peak = image.abs().max().clamp_min(1e-30)
    return float(peak * brightness(image.abs().flatten(1) / peak))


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
