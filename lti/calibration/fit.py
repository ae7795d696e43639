"""A coarse volume, fitted to a scan together with the pose of its views. Every estimate that needs a volume uses it.

It minimises ½‖W(Ax − y(pose))‖²_M + weight·Σ huber(|∇x|), where W holds the rays' weights and M is the ramp filter.
Each view's shifts and level are eliminated in every step by their Gauss–Newton solution, and x moves by FISTA. Taking
turns instead would stall on smooth drifts, which a volume nearly absorbs. A parameter that all views share is found
from whole fits at a few of its values.
"""

import math
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import cache, cached_property
from itertools import count, islice
from typing import NamedTuple

import numpy as np
import torch
from scipy.ndimage import uniform_filter1d
from torch import Tensor

from lti.calibration.views import CoarseViews, Pose, Views
from lti.core.errors import InputError
from lti.core.geometry import Geometry
from lti.core.grid import Grid
from lti.core.scan import Scan
from lti.operators.gradient import Gradient
from lti.operators.preconditioner import ramp_for, scaled_to_one
from lti.operators.radon import Radon
from lti.operators.ramp import RowFilter
from lti.problem.levels import is_signed
from lti.problem.source import strong_row
from lti.region.bounds import generous_region, rays_inside
from lti.region.region import Region
from lti.solvers.fista import Fista

BINS, _FEW_ROWS, _VIEWS = 44, 8, 32
_SHARE_IN_3D = 0.7
"""Of the bins, for a fit of a whole flat detector."""
_STEPS_A_ROUND = 8
"""Between two resamplings of the views."""
_MOST_ROUNDS, _SETTLED = 20, 0.9
SMOOTH = 1.0
"""A blur, in coarse pixels. With less, pixels cannot follow a thin shell, and leave a misfit."""
_WEIGHT, _WEIGHT_FOR_NOISE = 0.03, 0.5
"""Of the root mean square of the filtered backprojection, and of the noise in it."""
_STIFFNESS = 2.0
"""The penalty's greatest curvature over the data term's, which sets where huber turns from a square into a modulus."""
_LONGEST_STEP = 1.0
"""Pixels. The linearisation holds no further."""
_DAMPING = 1e-3
_AVERAGED_VIEWS = 4
"""A wrong assumption leaves a residual that persists from view to view, and noise does not."""
FIT_FLOOR = 0.004
"""The misfit that coarse pixels and few iterations leave."""
_SAME_COST = 0.008
"""Values whose objectives differ by less than this share are not told apart."""
_LEAST_SEEN_SHIFT = 0.02
"""In coarse pixels."""
_SEARCHED_SHARE, _MOST_TURN_DEG = 0.45, 20
"""The axis is sought this share of the detector's width to either side, and at up to this roll or lean."""


class Fit(NamedTuple):
    pose: Pose
    misfit: float
    """The root mean square of what the volume does not explain, noise included, over the spread of the values."""
    unexplained: float
    """The share of the filtered data's energy that is left, which tells finely between two poses."""
    cost: float
    """The logarithm of the objective."""
    residuals: np.ndarray
    """``[row, view, bin]``, over the spread of the values."""
    levels: np.ndarray
    """What each view reads too much."""


class Estimate(NamedTuple):
    value: float
    uncertainty: float
    """How far from ``value`` the objective is as good: about two standard errors."""


class CoarseFit:
    """Fits ``views`` within ``region``. With ``has_levels`` each view has an unknown level, and the volume any sign."""

    def __init__(self, views: CoarseViews, region: Region, is_signed: bool = False, has_levels: bool = False) -> None:
        self.views, self.geometry, self.rest = views, views.geometry, views.rest
        self._is_signed, self._has_levels = is_signed or has_levels, has_levels
        region = region.with_pixels(self.geometry.axis_spacing)
        self._region = region = region.reached(self.geometry, range(len(views.rows)))
        self._staying = torch.from_numpy(rays_inside(region, self.geometry)) if region.loses_rays else 1
        self._support, radon = region.support(), self._radon(self.geometry)
        # A ray runs no further in a slab than about twice its thickness.
        chords = Grid(tuple(min(side, 2 * min(radon.grid.shape[-2:]) + 8) for side in radon.grid.shape))
        ramp, lowest = ramp_for(radon.geometry, chords), 1 / (len(self.rest.shifts) * chords.extent)
        # Raised where all views overlap, so that a short arc's lowest frequencies settle as soon as the others.
        self._ramp = scaled_to_one(ramp.with_response(ramp.response.clamp_min(lowest)), radon, torch.empty(0))
        data, known = views.at(self.rest)
        # One weight for all fits, so that their objectives compare.
        noise = views.noise * torch.randn(data.shape, generator=torch.Generator().manual_seed(0))
        structure, grain = self._start(radon, data, known)[1], radon.adjoint(self._ramp(noise))
        self._weight = _WEIGHT * _rms(structure) + _WEIGHT_FOR_NOISE * _rms(grain) + 1e-20
        self.relative_noise = views.blurred_noise / float(data.std().clamp_min(1e-30)) / _AVERAGED_VIEWS**0.5
        self.expected_misfit = math.hypot(self.relative_noise, FIT_FLOOR)

    @classmethod
    def of(cls, scan: Scan, region: Region | None = None, bins: int = BINS, is_tall: bool = True) -> "CoarseFit | None":
        """For the misfit of a scan whose views are in the order of their path. None if it is too small, or empty."""
        views = np.arange(scan.sinogram.shape[1])
        if len(views) < 6 or scan.geometry.detector_count < 16 or not scan.sinogram.std(2).any():
            return None
        scan, size = scan.views(views[:: len(views) // _VIEWS | 1]), (_FEW_ROWS, bins)
        if scan.geometry.couples_rows and (is_tall or not scan.geometry.is_planar):
            size = (round(_SHARE_IN_3D * bins),) * 2
        coarse = CoarseViews(Views.of(scan), size, None, SMOOTH, strong_row(scan))
        try:
            return cls(coarse, region or generous_region(scan), is_signed(scan))
        except InputError:  # Its rays miss the region, or its source lies inside.
            return None

    def fit(self, pose: Pose | None = None, rounds: int = 6, axes: int = 0, geometry: Geometry | None = None) -> Fit:
        """The views may move across the axis (``axes`` is 1), along it too (2), or not at all (0)."""
        return next(islice(self._rounds(pose or self.rest, axes, geometry or self.geometry, True), rounds - 1, None))

    @cached_property
    def misfit(self) -> float:
        return self.closest().misfit

    def closest(self, pose: Pose | None = None) -> Fit:
        """Without the penalty, until it settles: short arcs and few views take more rounds."""
        before = math.inf
        for fit in islice(self._rounds(pose or self.rest, 0, self.geometry, False), 1, _MOST_ROUNDS, 2):
            if fit.misfit > _SETTLED * before or fit.misfit < FIT_FLOOR / 2:
                break
            before = fit.misfit
        return fit

    def offset(self) -> Estimate | None:
        """What the detector offset lacks. On a limited arc some volume fits at any, so the whole objective decides."""
        pixel = self.geometry.detector_spacing
        reach = _SEARCHED_SHARE * self.geometry.detector_count * pixel
        found = _least(lambda offset: self.fit(geometry=self.geometry.shifted(offset)).cost, 1.5 * pixel, reach)
        # Moving the object undoes all of an offset but this share, in the outermost views.
        share = 1 - math.cos(math.radians(np.clip(np.ptp(self.geometry.path[1]) / 2, 1, 90)))
        return found and found._replace(uncertainty=max(found.uncertainty, _LEAST_SEEN_SHIFT * pixel / share))

    def lean(self, pose: Pose, step_deg: float) -> Estimate | None:
        """What the lean of ``pose`` lacks. Only the rays count that were seen at the leans on both sides, too."""
        seen = torch.stack([self.views.at(pose.leaning(pose.lean_deg + k * step_deg))[1] for k in (-2, 0, 2)]).amin(0)

        def log_misfit(turn: float) -> float:
            fits = self._rounds(pose.leaning(pose.lean_deg + turn), 0, self.geometry, False, seen)
            return math.log(math.hypot(next(islice(fits, 4, None)).misfit, FIT_FLOOR / 2))

        return _least(log_misfit, step_deg, _MOST_TURN_DEG)

    def _radon(self, geometry: Geometry) -> Radon:
        region = self._region
        return Radon(region.seen_from_box(geometry).in_units_of(region.pixel_size), Grid(region.grid.shape))

    def _start(self, radon: Radon, data: Tensor, known: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """A slab's uniform mean, without which steps would ring at the detector's edges; the structure; the levels."""
        inside, levels = torch.ones_like(radon.adjoint(data)), torch.zeros(data.shape[1], 1)
        inside = inside if self._support is None else inside * self._support
        if self._has_levels:
            levels = ((data * known).sum((0, 2)) / known.sum((0, 2)).clamp_min(1e-9))[:, None]
        data, paths = known * (data - levels), known * radon(inside)
        mean = float((data * paths).sum() / paths.square().sum().clamp_min(1e-30)) * bool(self._region.slab)
        return mean * inside, radon.adjoint(known * self._ramp(data - mean * paths)) * inside, levels

    def _rounds(
        self, pose: Pose, axes: int, geometry: Geometry, is_penalised: bool, seen: Tensor | None = None
    ) -> Iterator[Fit]:
        radon, (data, known) = self._radon(geometry), self.views.at(pose)
        known, spread = (known if seen is None else seen) * self._staying, data.std().clamp_min(1e-30)
        uniform, structure, levels = self._start(radon, data, known)
        gradient = Gradient(radon.grid.shape, None if self._support is None else self._support.float())
        knee, components = gradient.norm_squared * self._weight / _STIFFNESS, -1 - len(radon.grid.shape)

        def descent(x: Tensor) -> Tensor:
            pull = radon.adjoint(linear.remainder(radon(x) + levels - data)[0])
            if not is_penalised:
                return pull
            slopes = gradient(x)
            slopes /= slopes.square().sum(components, keepdim=True).sqrt_().clamp_min_(knee)
            return pull.add_(gradient.adjoint(slopes), alpha=self._weight).div_(1 + _STIFFNESS)

        def feasible(x: Tensor) -> Tensor:
            x = x if self._is_signed else x.clamp_min_(0)
            return x if self._support is None else x.mul_(self._support)

        solver = Fista(descent, feasible)
        state = solver.start(uniform + structure)
        projections = radon(state.x)
        for number in count():
            linear = _Linearised(projections, known, self._ramp, axes if number else 0, self._has_levels)
            for _ in range(_STEPS_A_ROUND):
                state = solver.step(state)
            projections, signal = radon(state.x), known * (data - levels)
            residuals = projections + levels - data
            filtered, changes = linear.remainder(residuals)
            left, sizes = float((filtered * residuals).sum()), gradient(state.x).square().sum(components).sqrt()
            huber = torch.where(sizes < knee, sizes**2 / knee / 2, sizes - knee / 2).sum()
            cost = math.log(left / 2 + self._weight * float(huber) + 1e-30)
            unexplained = left / max(float((signal * self._ramp(signal)).sum()), 1e-30)
            relative = (known * (residuals - changes[:, 2:]) / spread).numpy()
            steady = uniform_filter1d(relative, _AVERAGED_VIEWS, axis=1, mode="constant")
            misfit = float(np.sqrt(np.sum(steady**2) / max(float(known.square().sum()), 1e-30)))
            if axes and number:
                moves = changes[:, :2].clamp(-_LONGEST_STEP, _LONGEST_STEP).numpy() * self.views.zoom[::-1]
                pose = pose._replace(shifts=pose.shifts + moves)
                data, known = self.views.at(pose)
                known = known * self._staying
            yield Fit(
                pose, misfit, unexplained, cost, relative, (levels[:, 0] - changes[:, 2]).numpy() * self.views.unit
            )


class _Linearised:
    """How each view changes with its two shifts and its level. The slopes are the projections', which hold no noise."""

    def __init__(self, projections: Tensor, known: Tensor, ramp: RowFilter, axes: int, has_levels: bool) -> None:
        self._known, self._ramp, self._is_free = known, ramp, axes or has_levels
        if not self._is_free:
            return
        zeros = torch.zeros_like(projections)
        across = torch.gradient(projections, dim=2)[0] if axes > 0 else zeros
        along = torch.gradient(projections, dim=0)[0] if axes > 1 and len(projections) > 2 else zeros
        changes = torch.stack([across, along, zeros + has_levels])
        self._filtered = (known * ramp(known * changes)).permute(2, 0, 1, 3).flatten(2)
        normal = (self._filtered @ changes.permute(2, 1, 3, 0).flatten(1, 2)).double()
        usual = normal.diagonal(dim1=1, dim2=2).mean(0)
        # Against the shift across the axis, so that views without features along it stay where they are.
        damping = _DAMPING * torch.stack([usual[0], usual[:2].sum(), _DAMPING * usual[2]]) + 1e-20
        self._inverse = torch.linalg.inv(normal + damping.diag())

    def remainder(self, residual: Tensor) -> tuple[Tensor, Tensor]:
        """W·M·W of what the best changes leave of ``residual``, and those changes ``[view, 3]``."""
        filtered = self._known * self._ramp(self._known * residual)
        if not self._is_free:
            return filtered, torch.zeros(residual.shape[1], 3)
        pulls = self._filtered @ residual.transpose(0, 1).flatten(1)[..., None]
        changes = (self._inverse @ pulls.double()).float().mT
        explained = (changes @ self._filtered).view(len(changes), len(residual), -1).transpose(0, 1)
        return filtered - explained, changes[:, 0]


def _least(cost_at: Callable[[float], float], step: float, reach: float) -> Estimate | None:
    """Walks downhill from 0 and fits a parabola. None if the cost is flat, or falls beyond ``reach``."""
    cost, place = cache(lambda place: cost_at(place * step)), 0
    with suppress(InputError):  # No ray crosses the region.
        while abs(place * step) < reach:
            left, centre, right = (cost(place + k) for k in (-1, 0, 1))
            if min(left, right) >= centre:
                if (curvature := (left + right) / 2 - centre) < _SAME_COST / 2:
                    return None
                vertex = place + (left - right) / (4 * curvature)
                return Estimate(step * vertex, step * (_SAME_COST / curvature) ** 0.5)
            place += 1 if right < left else -1
    return None


def _rms(values: Tensor) -> float:
    return float(values.square().mean().sqrt())
