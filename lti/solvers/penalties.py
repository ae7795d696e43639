"""Weighted ℓ1 penalties, in the form that dual methods need."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor

from lti.core.devices import sent
from lti.operators.base import LinearOperator
from lti.operators.frames.base import Frame, pair_modulus
from lti.operators.gradient import Gradient
from lti.solvers.base import Map, inner


@dataclass
class Penalty:
    """Σ weight·modulus(Kx), where ‖K‖² ≤ ``norm_squared``."""

    operator: LinearOperator
    weight: Tensor
    modulus: Map
    norm_squared: float

    def value(self, mapped: Tensor) -> Tensor:
        """For each slice, given Kx."""
        return inner(self.weight, self.modulus(mapped))

    def project(self, dual: Tensor, scale: float = 1.0) -> Tensor:
        """The nearest point with modulus ≤ scale·weight. What it cuts away is soft thresholding's result."""
        bound = self.weight if scale == 1 else scale * self.weight
        return dual * (bound / self.modulus(dual).maximum(bound).clamp_min_(1e-30))


def total_variation(
    shape: tuple[int, ...], weight: Tensor, isotropic: bool = True, inside: Tensor | None = None
) -> Penalty:
    """Of each slice, or with three sides in ``shape`` of one volume. ``weight`` is [slice, 1, 1], or one a pixel.

    Steps across the edge of the mask ``inside`` are free.
    """
    gradient = Gradient(shape, inside)
    modulus = partial(pair_modulus, axis=-3) if len(shape) == 2 else _triple_modulus
    return Penalty(
        gradient, weight.unsqueeze(-len(shape) - 1), modulus if isotropic else torch.abs, gradient.norm_squared
    )


def _triple_modulus(triples: Tensor) -> Tensor:
    first, second, third = triples.split(1, -4)
    return first.square().addcmul_(second, second).addcmul_(third, third).add_(1e-24).sqrt_()


def sparsity(frame: Frame, weight: Tensor, by_subband: Tensor | Sequence[float]) -> Penalty:
    """``weight`` [slice, 1, 1] times a factor for each subband."""
    weights = frame.spread(weight[:, 0] * sent(torch.as_tensor(by_subband).to(weight.dtype), weight.device))
    return Penalty(frame, weights, frame.modulus, frame.norm_squared)
