"""A coarse volume, fitted to a scan under a pose. Every estimate that needs a volume uses it.

It minimises ½‖W(Ax − y)‖²_M + weight·Σ huber(|∇x|), where W holds the rays' weights and M is the ramp filter. Each
view's shifts and level are eliminated in every step by their Gauss–Newton solution, and x moves by FISTA. Taking turns
instead would stall on smooth drifts, which a volume nearly absorbs. For what all views share, see ``evidence``.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from functools import cache, cached_property
from itertools import count, islice
from typing import Any, NamedTuple

import numpy as np
import torch
from scipy.ndimage import uniform_filter1d
from torch import Tensor

from lti.calibration.acceptance import LARGE, LEAST_BINS, LEAST_ROWS, LEAST_VIEWS, Rival
from lti.calibration.pose.derivatives import ViewChanges, pixel_units, view_derivatives
from lti.calibration.pose.parameters import STATED, Pose, angle_terms, seen_share_of_an_offset
from lti.calibration.pose.projector import CoarseRadon
from lti.calibration.pose.views import SMOOTH, CoarseViews, Motion, Views
from lti.core.errors import InputError
from lti.core.grid import Grid
from lti.core.scan import Scan
from lti.operators.gradient import Gradient
from lti.operators.preconditioner import ramp_for, scaled_to_one
from lti.problem.levels import is_signed
from lti.problem.source import strong_row
from lti.region.bounds import generous_region, rays_inside
from lti.region.region import Region
from lti.solvers.fista import Fista

FIT_FLOOR = 0.004
"""The misfit that coarse pixels and few iterations leave."""
SEARCHED_SHARE = 0.45
"""The axis is sought this share of the detector's width to either side."""
_STEPS_A_ROUND = 8
"""Between two resamplings of the views."""
_ROUNDS = 7
"""Of a fit at one pose, and of its derivatives. With fewer, the missing wedge leaves a misfit that mimics faults."""
_WEIGHT = 0.03
"""Of the root mean square of the filtered backprojection."""
_NOISE_SHARE = 0.5
"""Of the noise in that. It adds to the weight, and the volume may fall so far below zero, or the noise of air would
leave a steady misfit."""
_STIFFNESS = 2.0
"""The penalty's greatest curvature over the data term's, which sets where huber turns from a square into a modulus."""
_DIFFERENCE = 0.3
"""Pixels, for a derivative by differences."""
_AVERAGED_VIEWS = 4
"""A wrong assumption leaves a residual that persists from view to view, and noise does not."""
_RIPPLE = 3e-4
"""The projector's error in a uniform slab, as a share of its path. It can outweigh a faint slab's structure."""
_SAME_COST = 0.008
"""Values whose objectives differ by less than this share are not told apart."""


class Fit(NamedTuple):
    motion: Motion
    pose: Pose
    volume: Tensor
    misfit: float
    """The root mean square of what the volume does not explain, noise included, over the spread of the values."""
    unexplained: float
    """The share of the filtered data's energy that is left, which tells finely between two motions."""
    cost: float
    """The logarithm of the objective."""
    residuals: np.ndarray
    """``[row, view, bin]``, over the spread of the values."""
    backgrounds: np.ndarray
    """What each view reads too much."""


class Minimum(NamedTuple):
    value: float
    uncertainty: float
    """How far from ``value`` the objective is as good: about two standard errors."""


class CoarseFit:
    """Fits ``views`` within ``region``. With ``has_backgrounds`` each view has an unknown level.

    ``near`` is close to the poses that will be tried.
    """

    def __init__(
        self,
        views: CoarseViews,
        region: Region,
        is_signed: bool = False,
        has_backgrounds: bool = False,
        near: Pose = STATED,
    ) -> None:
        self.views, self.geometry, self.rest = views, views.geometry, views.rest
        self._is_signed, self._has_backgrounds = is_signed, has_backgrounds
        region = region.with_pixels(self.geometry.axis_spacing)
        posed = near.applied(self.geometry, views.times)
        self._region = region = region.reached(posed, range(len(views.rows)))
        self._staying = torch.from_numpy(rays_inside(region, posed)) if region.loses_rays else 1
        self._support, self.ray_share = region.support(), float(torch.as_tensor(self._staying).float().mean())
        radon = self._radon(near)
        self._gradient = Gradient(radon.grid.shape, None if self._support is None else self._support.float())
        # A ray runs no further in a slab than about twice its thickness.
        chords = Grid(tuple(min(side, 2 * min(radon.grid.shape[-2:]) + 8) for side in radon.grid.shape))
        ramp, lowest = ramp_for(radon.geometry, chords), 1 / (len(self.rest.shifts) * chords.extent)
        # Raised where all views overlap, so that a short arc's lowest frequencies settle as soon as the others.
        self._ramp = scaled_to_one(ramp.with_response(ramp.response.clamp_min(lowest)), radon, torch.empty(0))
        data, known = views.at(self.rest)
        # One weight for all fits, so that their objectives compare.
        noise = views.noise * torch.randn(data.shape, generator=torch.Generator().manual_seed(0))
        structure, grain = self._start(radon, data, known)[1], radon.adjoint(self._ramp(noise))
        self._weight = _WEIGHT * _rms(structure) + _NOISE_SHARE * _rms(grain) + 1e-20
        self._floor = -math.inf if is_signed else -_NOISE_SHARE * _rms(grain)
        self._step, self._near = 1.0, near
        self._spread = float(data.std().clamp_min(1e-30))
        self.spread = self._spread * views.unit
        self.relative_noise = views.blurred_noise / self._spread / _AVERAGED_VIEWS**0.5
        self.expected_misfit = math.hypot(self.relative_noise, FIT_FLOOR, _RIPPLE * float(data.mean()) / self._spread)

    @classmethod
    def of(
        cls,
        scan: Scan,
        region: Region | None = None,
        bins: int = 44,
        has_backgrounds: bool = False,
        all_views: bool = False,
    ) -> "CoarseFit | None":
        """For the misfit of a scan whose views are in the order of their path. None if it is too small, or empty."""
        if not is_fittable(scan):
            return None
        views = np.arange(scan.sinogram.shape[1])
        scan, size = scan.views(views[:: 1 if all_views else len(views) // 32 | 1]), (LEAST_ROWS, bins)
        if scan.geometry.couples_rows:
            size = (round(0.7 * bins),) * 2
        coarse = CoarseViews(Views.of(scan), size, None, SMOOTH, strong_row(scan))
        try:
            return cls(coarse, region or generous_region(scan), is_signed(scan), has_backgrounds)
        except InputError:  # Its rays miss the region, or its source lies inside.
            return None

    def fit(self, motion: Motion | None = None, rounds: int = 6, axes: int = 0, pose: Pose = STATED) -> Fit:
        """The views may move across the axis (``axes`` is 1), along it too (2), or not at all (0)."""
        return next(islice(self._rounds(motion or self.rest, axes, pose, True), rounds - 1, None))

    @cached_property
    def misfit(self) -> float:
        return self.closest().misfit

    def closest(self, motion: Motion | None = None, pose: Pose = STATED, enough: float = FIT_FLOOR / 2) -> Fit:
        """Without the penalty, until it settles or the misfit is small ``enough``. Short arcs take more rounds."""
        before = math.inf
        for fit in islice(self._rounds(motion or self.rest, 0, pose, False), 1, 3 * _ROUNDS - 1, 2):
            if fit.misfit > 0.9 * before or fit.misfit < enough:
                break
            before = fit.misfit
        return fit

    def weighted(self, roots: Tensor) -> Fit:
        """A quick fit in which the rays have these roots of weights."""
        return next(islice(self._rounds(self.rest, 0, STATED, False, roots), 2, None))

    def projections(self, fit: Fit) -> Tensor:
        return self._radon(fit.pose)(fit.volume)

    def rival(self, explanation: Any, fit: Fit, *thresholds: float) -> Rival:
        return Rival(explanation, math.hypot(fit.misfit, self.expected_misfit), thresholds)

    def is_suspect(self, misfit: float) -> bool:
        return misfit > 2 * self.expected_misfit

    def is_large(self, misfit: float) -> bool:
        return misfit > math.hypot(LARGE, 2 * self.expected_misfit)

    def offset(self) -> Minimum | None:
        """What the detector offset lacks. On a limited arc some volume fits at any, so the whole objective decides."""
        pixel = self.geometry.detector_spacing
        reach = SEARCHED_SHARE * self.geometry.detector_count * pixel
        found = _least(lambda offset: self.fit(pose=STATED.plus("offset", offset)).cost, 1.5 * pixel, reach)
        share = seen_share_of_an_offset(self.geometry)
        return found and found._replace(uncertainty=max(found.uncertainty, pixel / 50 / share))

    def roll(self, motion: Motion, step_deg: float) -> Minimum | None:
        """What the roll of ``motion`` lacks. Only the rays count that were seen at the rolls on both sides, too."""
        rolls = (motion.rolled(motion.roll_deg + k * step_deg) for k in (-2, 0, 2))
        seen = torch.stack([self.views.at(each)[1] for each in rolls]).amin(0)
        return _least(lambda turn: self._log_misfit(motion.rolled(motion.roll_deg + turn), seen), step_deg, 20)

    def misfit_ratio(self, motion: Motion, other: Motion) -> float:
        """Of what persists from view to view, on the rays that both see."""
        seen = self._seen_by_both(motion, other)
        return math.exp(self._log_misfit(motion, seen) - self._log_misfit(other, seen))

    def unexplained_ratio(self, motion: Motion, other: Motion, floor: float = 0.0) -> float:
        """Of all that is left, which shows single views' jumps too. ``floor`` is added to both."""
        seen = self._seen_by_both(motion, other)
        first, second = (next(islice(self._rounds(each, 0, STATED, True, seen), 2, None)) for each in (motion, other))
        return (first.unexplained + floor) / max(second.unexplained + floor, 1e-30)

    def _seen_by_both(self, motion: Motion, other: Motion) -> Tensor:
        return self.views.at(motion)[1].minimum(self.views.at(other)[1])

    def _log_misfit(self, motion: Motion, seen: Tensor) -> float:
        fits = self._rounds(motion, 0, STATED, False, seen)
        return math.log(math.hypot(next(islice(fits, 4, None)).misfit, FIT_FLOOR / 2))

    def _radon(self, pose: Pose, turn_deg: float = 0.0) -> CoarseRadon:
        stated = self.geometry.at_angles(self.geometry.angles_deg + turn_deg) if turn_deg else self.geometry
        return CoarseRadon(pose.applied(stated, self.views.times), self._region, self._support)

    def _start(self, radon: CoarseRadon, data: Tensor, known: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """A slab's uniform mean, or steps would ring at the detector's edges; the structure; the backgrounds."""
        inside, backgrounds = torch.ones_like(radon.adjoint(data)), torch.zeros(data.shape[1], 1)
        inside = inside if self._support is None else inside * self._support
        if self._has_backgrounds and self._is_signed:
            backgrounds = ((data * known).sum((0, 2)) / known.sum((0, 2)).clamp_min(1e-9))[:, None]
        data, paths = known * (data - backgrounds), known * radon(inside)
        mean = float((data * paths).sum() / paths.square().sum().clamp_min(1e-30)) * bool(self._region.slab)
        return mean * inside, radon.adjoint(known * self._ramp(data - mean * paths)) * inside, backgrounds

    def _rounds(
        self, motion: Motion, axes: int, pose: Pose, is_penalised: bool, seen: Tensor | None = None
    ) -> Iterator[Fit]:
        radon, (data, known) = self._radon(pose), self._views_at(motion, pose, seen)
        uniform, structure, backgrounds = self._start(radon, data, known)
        knee, components = self._gradient.norm_squared * self._weight / _STIFFNESS, -1 - len(radon.grid.shape)

        def descent(x: Tensor) -> Tensor:
            pull = radon.adjoint(own.remainder(radon(x) + backgrounds - data)[0])
            if not is_penalised:
                return pull.mul_(self._step)
            slopes = self._gradient(x)
            slopes /= slopes.square().sum(components, keepdim=True).sqrt_().clamp_min_(knee)
            return pull.add_(self._gradient.adjoint(slopes), alpha=self._weight).div_(1 + _STIFFNESS)

        solver = Fista(descent, self._feasible)
        state = solver.start(uniform + structure)
        projections = radon(state.x)
        for number in count():
            own = ViewChanges(projections, known, self._ramp, axes if number else 0, self._has_backgrounds)
            for _ in range(_STEPS_A_ROUND):
                state = solver.step(state)
            projections, signal = radon(state.x), known * (data - backgrounds)
            residuals = projections + backgrounds - data
            filtered, changes = own.remainder(residuals)
            left, sizes = float((filtered * residuals).sum()), self._gradient(state.x).square().sum(components).sqrt()
            huber = torch.where(sizes < knee, sizes**2 / knee / 2, sizes - knee / 2).sum()
            cost = math.log(left / 2 + self._weight * float(huber) + 1e-30)
            unexplained = left / max(float((signal * self._ramp(signal)).sum()), 1e-30)
            relative = known * (residuals - changes[:, 2:]) / self._spread
            misfit = float(_steady(relative, known).norm())
            if axes and number:
                moves = changes[:, :2].clamp(-1, 1).numpy() * self.views.zoom[::-1]  # The slopes hold for a pixel.
                motion = motion._replace(shifts=motion.shifts + moves)
                data, known = self._views_at(motion, pose, seen)
            found_backgrounds = (backgrounds[:, 0] - changes[:, 2]).numpy() * self.views.unit
            yield Fit(motion, pose, state.x, misfit, unexplained, cost, relative.numpy(), found_backgrounds)

    def at(self, pose: Pose = STATED) -> Fit:
        """Without the penalty, which would favour any pose that shrinks the object, and in a fixed number of steps."""
        fits = list(islice(self._rounds(self.rest, 0, pose, False), _ROUNDS))
        if fits[-1].unexplained <= 1.3 * min(fit.unexplained for fit in fits) or self._step < 0.5:
            return fits[-1]
        self._step *= 0.7  # The projector's norm depends on where the rays cross the voxels.
        return self.at(pose)

    def absorbed(self, fit: Fit, names: Sequence[str]) -> dict[str, Tensor]:
        """What a change of each parameter adds to the residual of ``fit``, once the volume has absorbed what it can.

        Each is ``[number, row, view, bin]`` for a change of 1. The key "noise" holds the same for a draw of noise.
        """
        pose, radon, (data, known) = fit.pose, self._radon(fit.pose), self._views_at(self.rest, fit.pose)
        projections, units = radon(fit.volume), pixel_units(self.geometry)
        derivatives = view_derivatives(self.views, pose, projections) | {"noise": self.views.noise_like(data)[None]}
        if "angles" in names:
            turned = self._radon(pose, _DIFFERENCE * units["angles"])(fit.volume)
            terms = torch.from_numpy(angle_terms(self.views.times).T).float()[:, None, :, None]
            derivatives["angles"] = terms * (turned - projections) / _DIFFERENCE
        for name in (name for name in names if name not in derivatives):
            changed = self._radon(pose.plus(name, _DIFFERENCE * units[name]))(fit.volume)
            derivatives[name] = (changed - projections)[None] / _DIFFERENCE
        columns = torch.cat([derivatives[name] for name in names])
        own = ViewChanges(projections, known, self._ramp, 0, self._has_backgrounds)
        is_free = self._feasible(torch.ones_like(fit.volume)) * (fit.volume > self._floor)
        solver = Fista(
            lambda x: radon.adjoint(self._step * own.remainder(radon(x) - columns)[0]), lambda x: x.mul_(is_free)
        )
        state = solver.start(fit.volume.new_zeros(len(columns), *fit.volume.shape))
        for _ in range((_ROUNDS - 1) * _STEPS_A_ROUND):
            state = solver.step(state)
        left = columns - radon(state.x)
        left = known * (left - own.remainder(left)[1][:, None, :, 2:]) / self._spread
        parts = left.split([len(derivatives[name]) for name in names])
        return {name: part / units.get(name, 1) for name, part in zip(names, parts, strict=True)}

    @cached_property
    def stiffness(self) -> float:
        """The share of an inconsistency that the volume cannot absorb. It is small where few rays cross each voxel."""
        left = self.absorbed(self.fit(rounds=1, pose=self._near), ["noise"])["noise"][0] * self._spread
        noise = self._views_at(self.rest, self._near)[1] * self.views.noise_like(left)
        return float(left.norm() / noise.norm().clamp_min(1e-30)) or 1.0

    def products(self, first: Tensor, second: Tensor) -> np.ndarray:
        """The inner products of two lists of residuals, under the ramp filter.

        Neighbouring views are averaged: a wrong pose persists from one to the next, unlike noise and aliasing.
        """
        first, second = (_steady(each, torch.ones(1)) for each in (first, second))
        return (first.flatten(1).double() @ self._ramp(second).flatten(1).double().T).numpy()

    def _views_at(self, motion: Motion, pose: Pose, seen: Tensor | None = None) -> tuple[Tensor, Tensor]:
        (data, known), rest = self.views.at(motion), pose.motion(self.geometry, self.views.times)
        if rest.roll_deg or rest.shifts.any():
            shifts = rest.shifts * self.views.zoom[::-1] / (1, self.views.aspect)
            data, inside = self.views.at(Motion(motion.shifts + shifts, motion.roll_deg + rest.roll_deg))
            known = known * (inside > 0)  # Small weights would converge slowly, and pass for a misfit.
        return data, (known if seen is None else seen) * self._staying

    def _feasible(self, x: Tensor) -> Tensor:
        return x.clamp_min_(self._floor) if self._support is None else x.clamp_min_(self._floor).mul_(self._support)


def misfit_of(scan: Scan, has_backgrounds: bool) -> float:
    """Over what noise and coarse pixels leave."""
    coarse = CoarseFit.of(scan, has_backgrounds=has_backgrounds)
    return math.inf if coarse is None else math.hypot(1, coarse.misfit / coarse.expected_misfit)


def is_fittable(scan: Scan) -> bool:
    return (
        scan.sinogram.shape[1] >= LEAST_VIEWS
        and scan.geometry.detector_count >= LEAST_BINS
        and bool(scan.sinogram.std(2).any())
    )


def _steady(residuals: Tensor, known: Tensor) -> Tensor:
    """What persists from view to view, scaled so that its norm is a root mean square."""
    steady = torch.from_numpy(uniform_filter1d(residuals.numpy(), _AVERAGED_VIEWS, axis=-2, mode="constant"))
    return steady / known.norm().clamp_min(1e-15)


def _least(cost_at: Callable[[float], float], step: float, reach: float) -> Minimum | None:
    """Walks downhill from 0 and fits a parabola. None if the cost is flat, or falls beyond ``reach``."""
    cost, place = cache(lambda place: cost_at(place * step)), 0
    with suppress(InputError):  # No ray crosses the region.
        while abs(place * step) < reach:
            left, centre, right = (cost(place + k) for k in (-1, 0, 1))
            if min(left, right) >= centre:
                if (curvature := (left + right) / 2 - centre) < _SAME_COST / 2:
                    return None
                vertex = place + (left - right) / (4 * curvature)
                return Minimum(step * vertex, step * (_SAME_COST / curvature) ** 0.5)
            place += 1 if right < left else -1
    return None


def _rms(values: Tensor) -> float:
    return float(values.square().mean().sqrt())
