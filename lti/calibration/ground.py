"""Dark objects on a bright ground, whose readings may be offset by an unknown dark level."""

import numpy as np

from lti.calibration.air import Air, find_air
from lti.problem.noise import noise_level

_CLEARLY_BETTER = 2.0
"""Times less spread in the views' masses. Beam hardening in real scans gains less from a false dark level."""


def bright_ground(profile: np.ndarray, angles_deg: np.ndarray) -> Air | None:
    """The level of empty space in each view of ``[view, bin]``, if it is in view and the object only darkens it."""
    air = find_air(-profile[None], angles_deg)
    if air is None:
        return None
    depth = -air.levels[:, None] - profile
    above, below = np.quantile(depth, [0.005, 0.995]) * (-1, 1)
    noise = noise_level(profile)
    if below < 6 * noise or above > 0.1 * below + 4 * noise:
        return None
    return air._replace(levels=-air.levels)


def dark_level(
    profile: np.ndarray, ground: np.ndarray, natural: list[float], may_fit: bool
) -> tuple[float | None, bool]:
    """The reading without beam, and whether it was fitted. None if the readings fall linearly with thickness.

    In a parallel beam every view has the same mass, which holds only for the right dark level under the logarithm.
    The first possible one of the ``natural`` levels stands, unless the masses clearly refute it.
    """
    depth, darkest = ground[:, None] - profile, np.quantile(profile, 0.002)
    deepest = float(np.median(ground) - darkest)

    def spread(dark: float | None) -> float:
        integrals = depth if dark is None else -np.log(np.maximum(1 - depth / (ground[:, None] - dark), 1e-3))
        masses = integrals.sum(1)
        return float(masses.std() / abs(masses.mean()))

    usual = next((level for level in natural if level < min(darkest + 0.02 * deepest, ground.min())), None)
    if not may_fit or len(profile) < 12 or not deepest > 0 or np.median(depth[:, [0, -1]], 0).max() > 0.03 * deepest:
        return usual, False
    transmissions = np.r_[np.geomspace(0.01, 0.2, 20), np.linspace(0.21, 0.9, 70)]
    levels = [level for level in darkest - deepest * transmissions / (1 - transmissions) if level < ground.min()]
    best = min(levels, key=spread, default=None)
    is_near = usual is not None and best is not None and abs(best - usual) < 0.15 * (np.median(ground) - usual)
    if is_near or spread(usual) < (_CLEARLY_BETTER if usual is not None else 1.1) * spread(best):
        return usual, False
    return (None, True) if spread(None) < 1.05 * spread(best) else (best, True)


def is_darker_inside(profile: np.ndarray) -> float:
    """From −1 to 1: how well the mean view follows a bowl. Objects are thickest inside, where transmission is least."""
    mean = profile.mean(0)
    return float(np.corrcoef(mean, np.linspace(-1, 1, len(mean)) ** 2)[0, 1]) if mean.std() > 0 else 0.0
