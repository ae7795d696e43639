"""The faults that calibration leaves in a real scan. Data are ``[row, view, column]``."""

import numpy as np
import torch
from numpy.random import Generator
from scipy.ndimage import gaussian_filter, gaussian_filter1d
from torch import Tensor

_CHANCE = 0.45
"""Of each fault."""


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
