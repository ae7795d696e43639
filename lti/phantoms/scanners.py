"""Random limited-angle scanners, with the measured wedge centred on 0°."""

from dataclasses import dataclass

import numpy as np
import torch
from numpy.random import Generator
from torch import Tensor

from lti.core.errors import InputError
from lti.core.geometry import FanBeam, Geometry, ParallelBeam
from lti.core.grid import Grid
from lti.core.scan import Scan
from lti.phantoms.canvas import log_uniform
from lti.phantoms.simulate import OVERSAMPLING, Simulation, measure

Range = tuple[float, float]

_MOST_VIEWS = 170
_LEAST_VIEWS_A_TURN = 12
_NARROW_ARC = 60


@dataclass(frozen=True)
class Scanners:
    """Ranges to draw from. Lengths are in pixels, and a share is how often a thing happens."""

    arc: Range = (30, 160)
    """Degrees, most often near ``usual_arc``."""
    usual_arc: float = 100
    view_step: Range = (0.6, 1.7)
    sparse_share: float = 0.0
    """Views 2° to 6° apart."""
    uneven_share: float = 0.0
    fan_share: float = 0.0
    source_distance: Range = (1.5, 8)
    """In image widths."""
    ray_spacing: Range = (1, 1)
    truncated_share: float = 0.0
    """A detector narrower than the object."""
    noise: Range = (0.01, 0.01)
    """As a share of the largest line integral."""
    flawed_share: float = 0.0
    """Faint stripes, drift and uncorrected hardening, of up to ``flaws`` of the largest line integral."""
    flaws: float = 0.004
    scatter: float = 0.0
    """In flawed scans, an error on the longest paths that changes slowly with the view, of up to this share."""
    hardening: float = 0.0
    """In flawed scans, a beam hardening that nothing has corrected, which takes up to this share off the peak."""

    turn_deg: float = 0.0
    """How far the real wedge lies from upright. Pictures are turned back by this, as a scan's image will be."""
    common_share: float = 0.0
    """Arcs within 20° of ``usual_arc``, on top of the others. They leave the most for a model to learn."""
    reaches: tuple[float, ...] = (1.1, 1.43)
    """The widths, in image widths, of detectors that are not truncated."""
    narrow_share: float = 0.0
    """Arcs under 60°, on top of the others, and the narrowest most often."""
    complete_share: float = 0.0
    """Half and whole turns, from very few views to many."""

    def __post_init__(self) -> None:
        for name in ("arc", "view_step", "source_distance", "ray_spacing", "noise"):
            bounds = getattr(self, name)
            bounds = (bounds, bounds) if isinstance(bounds, int | float) else tuple(bounds)
            if len(bounds) != 2 or not (0 < bounds[0] <= bounds[1] or (name, bounds) == ("noise", (0, 0))):
                raise InputError(f"geometry.{name} must be a positive number or [low,high], not {list(bounds)}")
            object.__setattr__(self, name, bounds)

    def scan(self, fine: Tensor, rng: Generator) -> Simulation:
        """Measure a batch of objects with one scanner, each with noise of its own."""
        size = fine.shape[-1] // OVERSAMPLING
        geometry = self.geometry(rng, size)
        noise = torch.tensor([log_uniform(rng, *self.noise) for _ in fine])[:, None, None]
        truth, scan = measure(fine, geometry, Grid((size, size)), noise, rng, rays_per_bin=int(rng.integers(1, 3)))
        flawed = [self.flawed(s, rng) if rng.random() < self.flawed_share else s for s in scan.sinogram]
        return Simulation(truth, Scan(torch.stack(flawed), geometry, scan.grid))

    def geometry(self, rng: Generator, size: int) -> Geometry:
        angles = self._angles(rng)
        spacing = rng.uniform(*self.ray_spacing)
        if self.ray_spacing[0] <= 1 <= self.ray_spacing[1] and rng.random() < 0.5:
            spacing = 1.0
        reach = rng.uniform(0.6, 0.9) if rng.random() < self.truncated_share else rng.choice(self.reaches)
        count, offset = int(reach * size / spacing) + int(rng.integers(2)), rng.uniform(-1, 1) * (rng.random() < 0.4)
        if rng.random() >= self.fan_share:
            return ParallelBeam(angles, count, spacing, offset)
        distance = size * log_uniform(rng, *self.source_distance)
        angles = angles + 180 * rng.integers(2)
        return FanBeam(angles, count, spacing, offset, source_origin=distance, source_detector=distance)

    def _angles(self, rng: Generator) -> np.ndarray:
        if self.complete_share and rng.random() < self.complete_share:
            turn, views = rng.choice([180, 360]), round(log_uniform(rng, _LEAST_VIEWS_A_TURN, _MOST_VIEWS))
            return np.linspace(-turn / 2, turn / 2, views, endpoint=False)
        low, high = self.arc
        usual = low < high and rng.random() < 0.6
        arc = rng.triangular(low, np.clip(self.usual_arc, low, high), high) if usual else rng.uniform(low, high)
        if self.common_share and rng.random() < self.common_share:
            arc = float(np.clip(self.usual_arc + rng.uniform(-20, 20), low, high))
        if self.narrow_share and rng.random() < self.narrow_share:
            arc = min(low + max(_NARROW_ARC - low, 0) * rng.random() ** 2, high)
        step = log_uniform(rng, 2, 6) if rng.random() < self.sparse_share else log_uniform(rng, *self.view_step)
        angles = np.linspace(-arc / 2, arc / 2, int(np.clip(round(arc / step) + 1, 8, _MOST_VIEWS)))
        if rng.random() < self.uneven_share:
            angles[1:-1] += rng.uniform(-1, 1, len(angles) - 2) * (angles[1] - angles[0])
        return angles

    def flawed(self, sinogram: Tensor, rng: Generator) -> Tensor:
        peak = sinogram.max().clamp_min(1e-12)
        views, bins = sinogram.shape
        stripes = torch.from_numpy(rng.normal(0, 0.2, bins) + rng.normal(0, 0.2, (views, 1))).to(sinogram)
        level = sinogram / peak
        hardening = level * (1 - level) * (rng.uniform(-4, 4) + rng.uniform(-8, 8) * (level - 0.5))
        flawed = sinogram + peak * self.flaws * rng.random() * (stripes * rng.random() + hardening)
        if self.hardening:
            flawed -= peak * self.hardening * rng.random() * level**2
        if self.scatter:
            wave = torch.cos(torch.linspace(0, rng.uniform(0, 6), views) + rng.uniform(0, 7))[:, None]
            flawed += peak * self.scatter * level**3 * (rng.uniform(-1, 1) + rng.uniform(0, 0.5) * wave)
        return flawed
