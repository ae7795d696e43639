"""Whether the image of a sound scan explains its data. The plan has diagnosed the scan itself."""

import numpy as np

from lti.core.scan import Scan
from lti.methods.registry import METHODS
from lti.pipeline.plan import Plan
from lti.problem.noise import noise_level

_LARGE_RESIDUAL = 0.08
"""Of the data's norm, beyond twice the noise."""


def judge(plan: Plan, sample: Scan, residual: float) -> list[str]:
    """Warnings about the relative ``residual`` of a run of ``plan``."""
    values = sample.sinogram.cpu().numpy()
    noise = noise_level(values) / max(float(np.sqrt(np.mean(values**2))), 1e-30)
    if not plan.is_sound or METHODS[plan.method].is_direct or residual < np.hypot(_LARGE_RESIDUAL, 2 * noise):
        return []
    return [
        f"the image misses the data by {residual:.0%}, where their noise is {noise:.1%}. "
        "Check the grid, --support and the method's options, and look for outliers in the residual of --report."
    ]
