"""Finds a reference's pose in the views, by Gauss-Newton from many starts, on ever finer voxels."""

from dataclasses import dataclass, replace
from itertools import product

import numpy as np
import torch
from scipy.spatial.transform import Rotation
from torch import Tensor

from lti.core.progress import steps
from lti.problem.problem import Problem
from lti.reference.views import Views
from lti.reference.volume import Reference, Registered, centroid_of, inner, unhardened

_TURNS = 18
_SIDES = Rotation.from_euler("xy", [(0, 0), (90, 0), (180, 0), (270, 0), (0, 90), (0, 270)], degrees=True)
"""That a CAD part may lie on."""
_CENTROID_STEPS = 20
_FIRST_STEPS, _STEPS = 3, 6
_LONGEST_STEP, _SETTLED = 2.5, 0.02
"""How far a step moves the object's rim, in voxels."""
_DAMPING = 1e-3
_RIVAL_RATIO, _RIVAL_VOXELS = 1.6, 6e6
"""A pose goes on while its misfit is within this ratio of the best, and all together have no more than these voxels."""
_SAME_POSE = 1.0
"""In voxels at the rim."""
_OUTLIER = 3.0
"""In deviations of the residual. A ray beyond that crosses a change, and its weight falls."""
_VARIANCES = (-0.5, 1.0)
"""That the views may have beyond the reference's projections, in bins squared."""
_MOST_HARDENING = 0.2
"""Of the largest line integral, which the parabola must still rise at."""


@dataclass(frozen=True)
class Pose:
    """The reference is scaled and turned about its centroid, which then lies at ``place``."""

    turn: Rotation
    place: np.ndarray
    scale: float = 1.0
    misfit: float = np.inf
    response: tuple[float, ...] = ()
    """The views' shares of the projections, of their squares, and of their curvature down and along the rows."""

    def of(self, reference: Reference, centroid: np.ndarray) -> Reference:
        matrix = self.scale * self.turn.as_matrix()
        return reference.moved(matrix, self.place - matrix @ centroid)


def register(reference: Reference, pyramid: list[Views], stretch: float) -> tuple[Registered, Pose]:
    centroid, poses = reference.centroid, _starts(reference, pyramid[0])
    for number in steps("registering", len(pyramid)):
        views, is_last = pyramid[number].for_pose(), number == len(pyramid) - 1
        if not number:
            rough = _Fit(reference, centroid, views, is_rough=True, order=1)
            poses = [rough.improved(pose, _FIRST_STEPS) for pose in poses]
        fit = _Fit(reference, centroid, views, is_rough=not (number or is_last), order=1)
        for _ in range(1 if is_last else _STEPS // _FIRST_STEPS):
            poses = [fit.improved(pose, _FIRST_STEPS) for pose in fit.rivals(poses)]
    fit.order = 3
    best = fit.improved(min(poses, key=lambda pose: pose.misfit), _STEPS)
    return _registered(best.of(reference, centroid), best.response, pyramid[-1], stretch), best


def registered_again(reference: Reference, views: Views, stretch: float) -> Registered:
    """From where it lies."""
    fit = _Fit(reference, reference.centroid, views.for_pose(), is_rough=False, order=3)
    pose = fit.improved(Pose(Rotation.identity(), reference.centroid), _FIRST_STEPS)
    return _registered(pose.of(reference, reference.centroid), pose.response, views, stretch)


def _registered(reference: Reference, response: tuple[float, ...], views: Views, stretch: float) -> Registered:
    """Whichever of the reference and the scan is sharper gets the other's blur."""
    (gain, bend, *curvatures), geometry = response, views.scan.geometry
    gain = max(gain, 1e-30)
    gain, hardening = _with_possible_hardening(gain, bend / gain**2, views.scan.sinogram)
    pitches = np.array([geometry.row_pitch or np.linalg.norm(views.lattice.steps[0]), geometry.axis_spacing])
    variances = (2 * np.array(curvatures) / max(response[0], 1e-30)).clip(*_VARIANCES) * pitches**2
    blur = max(0.0, float(variances.max()))
    rows, columns = ((blur - variances) / pitches**2).clip(0, -_VARIANCES[0]).tolist()
    return Registered(reference, gain, blur, (rows, columns), hardening, stretch)


def _with_possible_hardening(gain: float, hardening: float, data: Tensor) -> tuple[float, float]:
    """Where all paths are about as long, as through a sheet, each mimics the other. The typical ray keeps its value."""
    possible = float(np.clip(hardening, -_MOST_HARDENING / float(data.max()), 0))
    typical = data.square().sum() / data.abs().sum()
    return gain * float(unhardened(typical, possible) / unhardened(typical, hardening)), possible


def _starts(reference: Reference, views: Views) -> list[Pose]:
    """As it was given, and in every turn with its centroid on the object's."""
    problem = Problem.of(views.scan, views.scan.default_grid())
    place = centroid_of(problem.data_steps(problem.zeros(), _CENTROID_STEPS).numpy(), views.lattice)
    turns = Rotation.from_euler("z", np.arange(_TURNS)[:, None] * 360 / _TURNS, degrees=True)
    sides = list(_SIDES) if reference.is_surface else [Rotation.identity()]
    return [
        Pose(Rotation.identity(), reference.centroid),
        *(Pose(turn * side, place) for turn, side in product(turns, sides)),
    ]


class _Fit:
    """A rough one leaves out the scale, the hardening and the blur, which would mimic a pose that is far off."""

    def __init__(self, reference: Reference, centroid: np.ndarray, views: Views, is_rough: bool, order: int) -> None:
        self.centroid, self.views, self.is_rough, self.order = centroid, views, is_rough, order
        self.reference = reference.for_voxels(views.lattice)
        self.data = views.band_passed(views.scan.sinogram).flatten()
        shape, first, lattice_steps = views.lattice
        indices = torch.stack(torch.meshgrid(*(torch.arange(side) for side in shape), indexing="ij"), -1).float()
        self.points = indices @ _tensor(lattice_steps) + _tensor(first)
        self.radius = max(shape[1:]) * views.pixel_size / 2
        # A single slice goes on along the axis, and only turns about that.
        self.freedoms = [2, 3, 4] if len(reference.values) == 1 else [0, 1, 2, 3, 4, 5]
        self.freedoms += [] if is_rough else [6]

    def rivals(self, poses: list[Pose]) -> list[Pose]:
        """The best ones that differ."""
        kept: list[Pose] = []
        for pose in sorted(poses, key=lambda pose: pose.misfit):
            if kept and (
                pose.misfit > _RIVAL_RATIO * kept[0].misfit
                or (len(kept) + 1) * self.points[..., 0].numel() > _RIVAL_VOXELS
            ):
                break
            if all(self._distance(pose, other) > _SAME_POSE for other in kept):
                kept.append(pose)
        return kept

    def improved(self, pose: Pose, count: int) -> Pose:
        for _ in range(count):
            before, pose = pose, self._step(pose)
            if self._distance(before, pose) < _SETTLED:
                break
        return pose

    def _distance(self, one: Pose, other: Pose) -> float:
        turn = (one.turn * other.turn.inv()).magnitude() + abs(one.scale - other.scale)
        return float(turn * self.radius + np.linalg.norm(one.place - other.place)) / self.views.pixel_size

    def _step(self, pose: Pose) -> Pose:
        values = pose.of(self.reference, self.centroid).on(self.views.lattice.grown(), self.order)
        rays, *motions = self.views.radon(torch.stack([inner(values), *self._motions(values, pose)]))
        responses = [rays] if self.is_rough else [rays, rays**2, _curvature(rays, 0), _curvature(rays, 2)]
        columns = self.views.band_passed(torch.stack([*responses, *motions])).flatten(1)
        shares, misfit = _robust_fit(columns, self.data, len(columns) - len(self.freedoms))
        response, motion = np.split(shares, [len(shares) - len(self.freedoms)])
        if not response[0] > 0:
            return replace(pose, misfit=np.inf, response=tuple(response))
        step = np.zeros(7)
        step[self.freedoms] = motion / response[0]
        step /= max(1, np.linalg.norm(step) / _LONGEST_STEP / self.views.pixel_size)
        turn, scale = Rotation.from_rotvec(step[:3] / self.radius), np.exp(step[6] / self.radius)
        return Pose(turn * pose.turn, pose.place + step[3:6], pose.scale * scale, misfit, tuple(response))

    def _motions(self, values: Tensor, pose: Pose) -> list[Tensor]:
        """How the image changes as its rim moves by a unit of length: in three turns, three shifts and a growth."""
        falls = torch.stack([inner(values.roll(1, axis) - values.roll(-1, axis)) / 2 for axis in range(3)], -1)
        falls = falls @ _tensor(np.linalg.inv(self.views.lattice.steps).T)
        arms = (self.points - _tensor(pose.place)) / self.radius
        motions = [*torch.linalg.cross(arms, falls).unbind(-1), *falls.unbind(-1), (arms * falls).sum(-1)]
        return [motions[number] for number in self.freedoms]


def _curvature(rays: Tensor, axis: int) -> Tensor:
    return rays.diff(2, axis, rays.narrow(axis, 0, 1), rays.narrow(axis, -1, 1))


def _robust_fit(columns: Tensor, data: Tensor, undamped: int) -> tuple[np.ndarray, float]:
    """Each column's share of the data, and the misfit. The later ones are damped, so what the views miss stays."""
    weights, signal = torch.ones_like(data), columns[0].abs()
    for _ in range(3):
        weighted = columns * weights
        normal, target = (weighted @ columns.T).double().numpy(), (weighted @ data).double().numpy()
        diagonal = normal.diagonal() * 1e-6 + 1e-30
        diagonal[undamped:] += _DAMPING * normal.diagonal()[undamped:].mean()
        shares = np.linalg.solve(normal + np.diag(diagonal), target)
        residual = data - _tensor(shares) @ columns
        deviation = (residual.abs() * signal).sum() / signal.sum().clamp_min(1e-30) + 1e-30
        weights = 1 / (1 + (residual / (_OUTLIER * deviation)) ** 2)
    return shares, float(residual.square().mean().sqrt())


def _tensor(values: np.ndarray) -> Tensor:
    return torch.tensor(values, dtype=torch.float32)
