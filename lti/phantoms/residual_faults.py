"""What calibration leaves in a real scan: mild faults, gaps, and noisy counts. Data are ``[row, view, column]``."""

import numpy as np
import torch
from numpy.random import Generator
from scipy.ndimage import gaussian_filter, gaussian_filter1d
from torch import Tensor

_CHANCE = 0.45
"""Of each fault."""
_LEAST_PHOTONS = 20


def with_residual_faults(clean: Tensor, noise: Tensor, rng: Generator) -> Tensor:
    """``clean + noise``, as a scanner with some mild faults would read it. Offsets scale with the data's contrast."""
    values, grain = clean.numpy(), noise.numpy()
    (rows, views, columns), peak, contrast = values.shape, np.abs(values).max() + 1e-12, values.std(2).mean()

    def strength(most: float) -> float:
        return most * rng.random() ** 1.5 * (rng.random() < _CHANCE)

    level = values / peak
    values = values + strength(0.4) * contrast * level * (1 - level)  # Beam hardening.
    values = values + strength(0.05) * (gaussian_filter1d(values, columns / 6, mode="nearest") - values)  # Scatter.
    shifts = strength(0.3) * rng.normal(size=(views, 1)) + strength(0.4) * rng.uniform(-1, 1)
    values = values + shifts * np.gradient(values, axis=2)
    values = values + strength(0.02) * contrast * rng.normal(size=(views, 1))  # Each view's exposure.
    rings = rng.normal(size=(rows if rng.random() < 0.7 else 1, 1, columns))
    values = values + (strength(0.01) * contrast + strength(0.4) * grain.std()) * rings
    # A scintillator spreads each photon, so the noise of neighbouring pixels is alike.
    spread = gaussian_filter(grain, np.array([1, 0, 1]) * strength(0.8))
    return torch.from_numpy(values + spread * (grain.std() / max(spread.std(), 1e-30)) ** 0.5).float()


def with_gaps(data: Tensor, rng: Generator) -> Tensor:
    """Weights that leave out some dead columns, a gap between modules, some views, or a post's shadow."""
    weights, (_, views, columns) = np.ones(data.shape, np.float32), data.shape
    kind, first = rng.integers(4), rng.integers(columns)
    if kind == 0:
        weights[..., rng.random(columns) < rng.uniform(0.01, 0.08)] = 0
    elif kind == 1:
        weights[..., first : first + rng.integers(2, 3 + columns // 15)] = 0
    elif kind == 2:
        weights[:, 1:-1][:, rng.random(views - 2) < rng.uniform(0.03, 0.2)] = 0
    else:
        places = first + rng.normal(0, 3 * columns / views) * (np.arange(views)[:, None] - rng.integers(views))
        weights[:, np.abs(np.arange(columns) - places) < rng.uniform(0.03, 0.15) * columns] = 0
    return torch.from_numpy(weights)


def counted(clean: Tensor, deviations: Tensor, rng: Generator) -> tuple[Tensor, Tensor]:
    """Line integrals from Poisson counts, with about these ``deviations`` in the object, and each ray's weight."""
    depth = rng.uniform(0.7, 5)
    unit = clean.amax((-2, -1), keepdim=True).clamp_min(1e-6) if len(deviations) > 1 else clean.max().clamp_min(1e-6)
    unit = unit / depth
    photons = (np.exp(0.7 * depth) * (unit / deviations) ** 2).clamp(_LEAST_PHOTONS, 1e12)
    expected = photons * torch.exp(-clean / unit)
    counts = torch.from_numpy(rng.poisson(expected.double().numpy())).float().clamp_min(0.5)
    return -unit * (counts / photons).log(), (expected / photons).float()
