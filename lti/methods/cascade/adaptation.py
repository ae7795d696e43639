"""Fine-tuning on the scan itself, with no truth.

Planes that face the central ray are well measured. Cut from a first reconstruction, turned within their plane and
scanned in simulation, they are training images of this very object.
"""

import copy
import random
import time
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from numpy.random import Generator
from torch import Tensor
from torch.nn.functional import interpolate

from lti.core.geometry import ParallelBeam
from lti.core.grid import Grid
from lti.core.progress import listening, report
from lti.core.scan import Constraints, Scan
from lti.methods.cascade.effort import has_levels
from lti.methods.cascade.method import CascadeOptions, settle, solve
from lti.methods.cascade.replay import ReplayBuffer, TrainingBatch, Unfinished, begun
from lti.networks.cascade import CascadeModel
from lti.networks.muon import Muon, parameter_groups
from lti.networks.selection import NamedModel
from lti.phantoms.simulate import OVERSAMPLING, measure
from lti.phantoms.space import lattice, sampled
from lti.problem.pedestal import without_pedestal
from lti.problem.problem import Problem
from lti.problem.scales import rescaled, upright_turn

LEAST_SLICES = 24
"""The planes are as tall as the volume, and must hold some structure."""

_PLANE_SIDE, _PLANES = 80, 8
_LEARNING_RATE, _WARM_UP_STEPS = 6e-4, 10
_POOL_SIZE, _SURVIVAL = 24, 0.9


class Candidate(NamedTuple):
    """Options with an adapted ``network``, for the plan to test."""

    options: CascadeOptions
    network: CascadeModel
    how: str


def adapt(scan: Scan, grid: Grid, options: CascadeOptions, minutes: float) -> list[Candidate] | str:
    """``scan`` is a block of a volume. Gives the model after all of its change and after half, or why there is none."""
    options = settle(scan, grid, options)
    setup, problem = options.model, Problem.of(options.model.corrected(scan).to(torch.float32), grid)
    if problem.shape[0] < LEAST_SLICES or not problem.linked:
        return f"that takes {LEAST_SLICES} neighbouring slices or more, and a model that links them, such as general"
    problem = without_pedestal(rescaled(problem, 1, upright_turn(problem)).problem)
    model, quick = copy.deepcopy(setup.model.network).float(), replace(options, fast=True, weight=None)

    model.borrows_intervals = bool(model.config.interval_factors)

    @torch.no_grad()
    def reconstruct() -> Tensor:
        with listening(None):
            return solve(problem, model, quick).image.cpu()

    step_count = _train(model, problem, reconstruct, 60 * minutes)
    half = copy.deepcopy(model)
    for weights, original in zip(half.parameters(), setup.model.network.parameters(), strict=True):
        weights.data.lerp_(original.to(weights), 0.5)
    networks = {f"after {step_count} steps": model, f"with half the change of {step_count} steps": half}
    return [
        Candidate(
            replace(options, model=replace(setup, model=NamedModel(each, f"{setup.model.name}, adapted"))), each, how
        )
        for how, each in networks.items()
    ]


@torch.inference_mode(False)
@torch.enable_grad()
def _train(model: CascadeModel, problem: Problem, reconstruct: Callable[[], Tensor], seconds: float) -> int:
    """Returns the number of steps. The learning rate falls to zero with the time."""
    optimiser = Muon(parameter_groups(model.requires_grad_(True)), _LEARNING_RATE, 0.0)
    replay, rng = ReplayBuffer(model, _POOL_SIZE, _SURVIVAL, random.Random(0)), np.random.default_rng(0)
    detail_share = 0.7 if has_levels(problem, model) else 0.0
    began, volume, done = time.monotonic(), reconstruct(), 0
    # The half-adapted model gives better planes, if there is time to ask it.
    renews, began = time.monotonic() - began < 0.15 * seconds, time.monotonic()

    def new_batch() -> Unfinished:
        return begun(model.config, _batch(rng, problem, volume, rng.random() < detail_share))

    while (progress := (time.monotonic() - began) / seconds) < 1:
        if renews and progress > 0.4:
            volume, renews = reconstruct(), False
        report("adapting", int(100 * progress), 100)
        done += 1
        for group in optimiser.param_groups:
            group["lr"] = _LEARNING_RATE * group.get("rate", 1) * min(done / _WARM_UP_STEPS, 1, 1.5 * (1 - progress))
        with listening(None):
            loss = replay.loss(new_batch)
        optimiser.zero_grad()
        loss.backward()
        if torch.nn.utils.clip_grad_norm_(model.parameters(), 1.0).isfinite():
            optimiser.step()
    report("adapting", 100, 100)
    model.requires_grad_(False).zero_grad()
    return done


def _batch(rng: Generator, problem: Problem, volume: Tensor, is_detail: bool) -> TrainingBatch:
    """Neighbouring planes, cut to a disc, and seen over the scan's arc with the scan's noise in each pixel."""
    fine = interpolate(_planes(rng, volume)[None], scale_factor=OVERSAMPLING, mode="bicubic")[0]
    points = lattice((1, *fine.shape[-2:]), 1 / OVERSAMPLING)
    radius = _PLANE_SIDE / 2 * rng.uniform(0.9, 1)
    fine = fine * (2 * (radius - points[..., :2].norm(dim=-1)) + 0.5).clamp(0, 1)
    arc, views = problem.geometry.wedge.measured_deg, len(problem.geometry.angles_deg)
    views = max(12, round(views * min(1, _PLANE_SIDE / problem.grid.extent))) if is_detail else min(views, 120)
    geometry, grid = ParallelBeam(np.linspace(-arc / 2, arc / 2, views), _PLANE_SIDE + 4), Grid((_PLANE_SIDE,) * 2)
    truth, clean = measure(fine.clamp_min(0) if problem.nonnegative else fine, geometry, grid, 0.0, rng)
    deviation = float(problem.noise.mean()) * (views / problem.ray_density) ** 0.5 * rng.uniform(0.7, 1.2)
    noisy = clean.sinogram + deviation * torch.from_numpy(rng.standard_normal(clean.sinogram.shape, np.float32))
    scan = Scan(noisy, geometry, constraints=Constraints(signed=not problem.nonnegative, linked=True))
    batch = Problem.of(scan.to(problem.data.device), grid)
    return TrainingBatch(truth.to(batch.data) / batch.attenuation, batch, 2.0 if is_detail else 1.0)


def _planes(rng: Generator, volume: Tensor) -> Tensor:
    """At a place that holds material. They lie further apart than voxels, as the volume is smeared along the rays."""
    x, z, depth = lattice((_PLANES, _PLANE_SIDE, _PLANE_SIDE), rng.uniform(0.95, 1.15), rng.uniform(1.2, 2)).unbind(-1)
    angle, shape = rng.uniform(0, 2 * np.pi), np.array(volume.shape)
    offsets = torch.stack([x * np.cos(angle) + z * np.sin(angle), depth, z * np.cos(angle) - x * np.sin(angle)], -1)
    places = (rng.uniform(0.25, 0.75, (3, 3)) * shape).astype(int)
    centre = places[int(volume[tuple(places.T)].abs().argmax())]
    return sampled(volume, offsets + torch.from_numpy(centre[::-1].copy()))
