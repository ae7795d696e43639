"""Registers a user's reference, and keeps it only if it helps to predict withheld views."""

import math
from dataclasses import replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from lti.core.grid import Grid
from lti.core.progress import listening
from lti.core.scan import Scan
from lti.methods.registry import METHODS
from lti.networks.cascade import brightness
from lti.pipeline.plan import Plan
from lti.problem.holdout import HoldoutTest, has_ends
from lti.problem.result import image_alone
from lti.problem.source import InMemory, Source
from lti.reference.motion import fitted_warp
from lti.reference.register import Pose, register, registered_again
from lti.reference.views import Views, pyramid_of
from lti.reference.volume import Lattice, Reference, Registered, unhardened
from lti.region.region import Region

TRIAL_VOXELS = 3e5
USEFUL_RATIO = 0.88
"""Of the error on withheld views with the reference to that without it. An outdated one did harm at 0.93."""
_HARMLESS_RATIO, _UNEXPLAINED_SHARES = 1.03, (0.05, 0.2)
"""A lenient test allows up to the first ratio, as the share of the views that the reference leaves falls."""
_WORTH_A_WARP = 0.92
_USEFUL_WARPED_RATIO = 0.7
"""A warp fits the measured edges, and leaves the others displaced. Warped references did harm from 0.75 on."""
_WITHHELD_DEG = 10
"""At each end of an arc. With more, the image without a reference is so poor that a slightly bent one would win."""


def image_lattice(source: Source, grid: Grid) -> Lattice:
    return Lattice.of(Region.of(source.geometry, grid, source.row_count), _stretch(source, grid))


@torch.no_grad()
def with_reference(source: Source, plain: Plan, able: Plan, reference: Reference) -> Plan:
    """``able`` has a method that takes a reference, and ``plain`` is what runs without one."""
    stretch = _stretch(source, plain.grid)
    pyramid = pyramid_of(source, plain.views, plain.region, stretch)
    registered, pose = register(reference, pyramid, stretch)
    trial, is_warped = _Trial(pyramid, plain, able, reference.is_surface), False
    ratio, unexplained = trial.of(registered) if math.isfinite(pose.misfit) else (math.inf, 1)
    if math.isfinite(ratio) and not reference.is_surface:  # A part that is bent must not pass for its CAD model.
        warped_ratio, _ = trial.of(_warped(registered, trial.kept, stretch))
        if is_warped := warped_ratio < min(_WORTH_A_WARP * ratio, USEFUL_RATIO):
            registered, ratio = _warped(registered, pyramid, stretch), warped_ratio
    evidence = f"with it the error on withheld views is {ratio:.2f} times that without it"
    limits = (_HARMLESS_RATIO if trial.is_lenient else USEFUL_RATIO, USEFUL_RATIO)
    is_bent = is_warped and not trial.is_lenient
    if not ratio < (_USEFUL_WARPED_RATIO if is_bent else np.interp(unexplained, _UNEXPLAINED_SHARES, limits)):
        cause = evidence if math.isfinite(ratio) else "no pose of it resembles the views"
        warning = (
            f"{reference.name} was not used: {cause}. Check that it shows this object, in the scan's unit of length."
        )
        return replace(plain, warnings=(*plain.warnings, warning))
    registered = registered.for_voxels(Lattice.of(able.region, stretch))
    # A CAD model's density is known, though its walls may be too thin to reach it.
    density = registered.gain if reference.is_surface else density_of(_values(registered, pyramid[-1]))
    warp = ", and warped smoothly" if is_warped else ""
    return replace(able, reference=replace(registered, density=density)).noting(
        f"{reference.name} was {_described(pose, reference, plain.grid.pixel_size)}{warp}; {evidence}.",
        "what the scan did not measure comes from the reference, so a change whose edges were all missed is not shown.",
    )


def _values(registered: Registered, views: Views) -> Tensor:
    return registered.for_voxels(views.lattice).on(views.lattice)


def _warped(registered: Registered, pyramid: list[Views], stretch: float) -> Registered:
    matched = [
        replace(views, scan=replace(views.scan, sinogram=unhardened(views.scan.sinogram, registered.hardening)))
        for views in pyramid
    ]
    return registered_again(fitted_warp(matched, registered), pyramid[-1], stretch)


class _Trial:
    """Of references on withheld views, on coarse voxels."""

    def __init__(self, pyramid: list[Views], plain: Plan, able: Plan, is_surface: bool) -> None:
        self._pyramid, self._plain, self._able = pyramid, plain, able
        self.is_lenient = is_surface or plain.wedge.is_complete or not has_ends(pyramid[-1].scan)
        """A CAD model is not bent, and on a path without ends even a right reference gains little."""
        self._count = max(1, sum(math.prod(views.lattice.shape) <= TRIAL_VOXELS for views in pyramid))

    @cached_property
    def kept(self) -> list[Views]:
        """What a reference may be fitted to."""
        return [replace(views, scan=self._test_of(views.scan).kept) for views in self._pyramid[: self._count]]

    def of(self, registered: Registered) -> tuple[float, float]:
        """The error with it over that without it, and the share of the views that it leaves.

        Only what it leaves is binned, as the coarse voxels' own misfit would count against it.
        """
        views = self._pyramid[-1]
        rest = registered.matched(views.scan)
        rest = replace(rest, sinogram=rest.sinogram - views.radon(_values(registered, views)))
        for views in self._pyramid[self._count - 1 : -1][::-1]:
            rest = InMemory(rest).binned(*views.binning)
        reference = _values(registered, views)
        scan = replace(views.scan, sinogram=rest.sinogram + views.radon(reference))
        test = self._test_of(scan)
        helped, alone = test.errors([solved(self._able, test.kept, reference), solved(self._plain, test.kept)])
        return helped / max(alone, 1e-30), float(rest.sinogram.norm() / scan.sinogram.norm())

    def _test_of(self, scan: Scan) -> HoldoutTest:
        kept_deg = 0 if self.is_lenient else np.ptp(scan.geometry.path[1]) - 2 * _WITHHELD_DEG
        return HoldoutTest(scan, scan.default_grid(), kept_deg)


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
