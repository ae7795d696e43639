"""What a model assumes of the object's material. All that a model of one material adds to the cascade is here."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d, interpolate

from lti.methods.cascade.outline import fit_circle
from lti.networks.cascade import CascadeConfig, brightness
from lti.problem.hardening import apply_cubic_hardening
from lti.problem.problem import Problem
from lti.solvers.base import inner, ratio

Completion = Callable[[Problem], Tensor]

_CUBIC_TRIALS = np.linspace(-0.2, 0.15, 8)
"""From data that needed no correction at all to data that need half as much again."""
_CEILING_MARGIN = 1.02
"""Over the material's attenuation, which is itself an estimate."""


class AnyMaterial:
    """Assumes nothing."""

    round_field = False
    """Whether the network sees only the circle inside the grid."""
    has_texture = True
    """Whether there is detail to recover besides edges."""

    def outline(self, problem: Problem) -> Tensor | None:
        """The share of each pixel that the object can fill, where the data show that."""
        return None

    def ceiling(self, images: Tensor, outline: Tensor | None) -> Tensor | None:
        """An upper bound for the data steps that start from ``images``."""
        return None

    def fit_cubic_hardening(self, problem: Problem, complete: Completion) -> float:
        """The beam hardening of this very scan, beyond the model's fixed curve."""
        return 0.0


class OneMaterial(AnyMaterial):
    """One material and air, often with a round outline."""

    round_field = True
    has_texture = False

    def __init__(self, cubic_offset: float) -> None:
        self.cubic_offset = cubic_offset

    def outline(self, problem: Problem) -> Tensor:
        """For each slice the disc that casts its shadow, or the whole grid where no disc does."""
        x, y = problem.grid.coordinates()
        outlines = problem.zeros() + 1
        for outline, sinogram in zip(outlines, problem.data.detach().cpu().numpy(), strict=True):
            if circle := fit_circle(sinogram, problem.geometry):
                depth = circle[2] - np.hypot(x - circle[0], y - circle[1])
                outline.copy_(torch.from_numpy(np.clip(0.5 + depth, 0, 1)))
        return outlines

    def ceiling(self, images: Tensor, outline: Tensor | None) -> Tensor:
        return _CEILING_MARGIN * material_attenuation(images) * (1 if outline is None else outline)

    @torch.no_grad()
    def fit_cubic_hardening(self, problem: Problem, complete: Completion) -> float:
        """The coefficient under which an image of material and air alone fits the strongest slice best."""
        trials = problem.of_slices([int(problem.data.flatten(1).norm(dim=1).argmax())] * len(_CUBIC_TRIALS))
        coefficients = torch.from_numpy(_CUBIC_TRIALS).to(trials.data)[:, None, None]
        data = apply_cubic_hardening(trials.data, coefficients, float(trials.data.max()))
        images = complete(replace(trials, data=data, linked=False))
        finer = interpolate(images[None], scale_factor=4, mode="bicubic")
        paths = trials.radon(avg_pool2d((finer > material_attenuation(images) / 2).to(data), 4)[0])
        residuals = trials.weighted(paths * ratio(inner(paths, data), inner(paths, paths)) - data)
        return _parabolic_minimum(_CUBIC_TRIALS, residuals.var((-2, -1)).cpu().numpy()) + self.cubic_offset


def material_of(config: CascadeConfig) -> AnyMaterial:
    return OneMaterial(config.cubic_hardening_offset) if config.single_material else AnyMaterial()


def material_attenuation(images: Tensor) -> Tensor:
    """Of an object of one material: the upper quartile of its bright pixels, [slice, 1, 1]."""
    bright = images.where(images >= 0.5 * brightness(images), torch.nan)[:, ::2, ::2]
    return bright.flatten(1).nanquantile(0.75, 1).nan_to_num()[:, None, None]


def _parabolic_minimum(places: np.ndarray, values: np.ndarray) -> float:
    around = np.clip(values.argmin(), 1, len(places) - 2) + np.array([-1, 0, 1])
    curvature, slope, _ = np.polyfit(places[around], values[around], 2)
    return float(np.clip(-slope / (2 * curvature), places[0], places[-1]) if curvature > 0 else places[values.argmin()])
