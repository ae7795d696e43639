"""DeepInverse's projector, TV prior and FISTA iteration, on the objective of our ``tv``."""

import time
import warnings
from typing import Any

import deepinv
import torch
from torch import Tensor
from torch.nn.functional import pad

from lti.core.geometry import FanBeam, Geometry
from lti.core.scan import Scan
from scripts.benchmarks.peers import Attempt, Attempts

_BUDGETS = (30, 100, 300, 1000)
_INNER_ITERATIONS = 20
_SETTLED = 0.002
"""It stops when the image moves by less than this in ten iterations, or when its time is up."""
_MOST_SECONDS = 150


class NonNegativeTv(deepinv.optim.TVPrior):
    """Across a missing wedge f ≥ 0 is worth a great deal, so the peer has it too."""

    def __init__(self) -> None:
        super().__init__(n_it_max=_INNER_ITERATIONS)
        self.TVModel.tau = 0.35  # At the default of 0.01 the proximal step lags, and FISTA needs many times longer.

    def prox(self, x: Tensor, *args: Any, **keywords: Any) -> Tensor:
        return super().prox(x, *args, **keywords).clamp_min(0)


def physics(geometry: Geometry, side: int) -> Any:
    """Its own padding would move the axis by half a pixel, so the image is padded here.

    In a fan beam it sees only the circle inside the image, which helps it with a disc.
    """
    if isinstance(geometry, FanBeam):
        fan = {
            "pixel_spacing": 1 - 1 / side,
            "source_radius": geometry.source_origin,
            "detector_radius": geometry.source_detector - geometry.source_origin,
            "n_detector_pixels": geometry.detector_count,
            "detector_spacing": geometry.detector_spacing,
        }
        width, angles, beam = side, geometry.angles_deg + 90, {"fan_beam": True, "fan_parameters": fan}
    else:
        width, angles, beam = geometry.detector_count, geometry.angles_deg, {}
    radon = deepinv.physics.Tomography(torch.tensor(angles).float(), width, circle=True, normalize=False, **beam)
    margins = [(width - side) // 2] * 4
    return deepinv.physics.LinearPhysics(
        lambda x, **_: radon.A(pad(x, margins)).mT,
        lambda y, **_: pad(radon.A_adjoint(y.mT), [-margin for margin in margins]),
    )


@torch.no_grad()
def tv(scan: Scan, side: int, weight: float) -> Attempts:
    operator, data = physics(scan.geometry, side), scan.sinogram[None, None]
    flat = torch.ones(1, 1, side, side)
    with warnings.catch_warnings(action="ignore"):  # From a flat image, four power steps come within the 2% margin.
        norm_squared = 1.02 * float(operator.compute_sqnorm(flat, max_iter=4, verbose=False))
    iterate, prior = deepinv.optim.optim_iterators.FISTAIteration(), NonNegativeTv()
    settings = {"stepsize": 1 / norm_squared, "lambda": weight, "g_param": None, "a": 3}
    state: dict[str, Any] = {"est": (0 * flat, 0 * flat), "it": 0}
    earlier, deadline = flat, time.monotonic() + _MOST_SECONDS
    for count in range(1, _BUDGETS[-1] + 1):
        state = iterate(state, deepinv.optim.L2(), prior, settings, data, operator)
        image, has_settled = state["est"][0], False
        if count % 10 == 0:
            has_settled, earlier = bool((image - earlier).norm() < _SETTLED * image.norm()), image
        is_late = time.monotonic() > deadline
        if has_settled or is_late or count in _BUDGETS:
            yield Attempt(count, image[0, 0].numpy(), "settled" if has_settled else "out of time" if is_late else "")
        if has_settled or is_late:
            return
