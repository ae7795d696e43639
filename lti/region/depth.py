"""At which depths an object has structure, for any geometry and any number of dimensions.

The object is taken as white noise whose variance ρ depends on depth alone, so the data have the covariance
C = A·ρ·Aᵀ + σ². ρ and σ² are fitted by maximum likelihood, as in Tipping, "Sparse Bayesian learning and the
relevance vector machine": each layer's variance is multiplied by ‖AᵀC⁻¹y‖² in that layer, over the same for data
simulated from the present fit.
"""

import math
from typing import NamedTuple

import numpy as np
import torch
from scipy.ndimage import gaussian_filter1d, label
from skimage.filters import threshold_otsu
from torch import Tensor

from lti.operators.base import LinearOperator
from lti.solvers.base import Map

_ROUNDS = 6
"""Updates of the layers' variances."""
_SOLVER_STEPS = 14
"""Of conjugate gradients, in each round."""
_OVERRELAXATION = 1.2
"""The power of each update, which lets so few rounds do."""
_DETAIL_BINS = 3.5
"""The data lose what is smoother than a Gaussian this wide, which leaves real textures about white."""
_LEAST_NOISE_SHARE = 0.02
"""Of the data's variance: what a grid this coarse cannot explain."""
_FACE_SHARE = 0.6
"""A face lies this far up the step in log variance. Found on slabs of sandstone, nerve, bone and an electrode."""
_LEAST_CONTRAST = 1.8
"""The variance inside over that outside. A lower step is no face."""
_MOST_CONTRAST = 100
"""A higher step counts as this, or a face would move outwards as the noise falls."""
_KURTOSIS_OF_PARTICLES = (4.7, 5.5)
"""The outer layers of cut materials had less, unless their pores were few. Balls in a matrix gave over 15."""
_VARIANCE_AT_A_CUT = (0.45, 0.7)
"""Of the variance inside. The outer layers of cut materials kept more, and balls in a matrix about 0.5."""
_CONTRAST_IN_NOISE = (2.0, 4.5)
"""From structure that is faint to structure that is clear."""
_GRADUAL_SHARE = 0.1
"""Of the thickness found: what is allowed at each face for structure that fades out."""
_FAINT_SHARE = 0.18
"""The same for structure that is faint."""
_SKIN_SHARE = 0.4
"""The same for structure that lies in a matrix."""
_PROBE_PIXELS = 250_000
"""In all the random probes together. A small volume needs several to average out."""


class Faces(NamedTuple):
    low: float
    high: float
    margin: float
    """How much further the structure may reach on each side, as it fades out or noise hides it."""
    skin: float
    """How much further a plain matrix may reach, if the structure is that of particles or pores."""
    contrast: float
    """The variance inside over that outside."""


class DepthProfile(NamedTuple):
    depths: np.ndarray
    """Of the layers, in pixels."""
    variance: np.ndarray
    kurtosis: np.ndarray

    @property
    def middle(self) -> float:
        structure = np.maximum(self.variance - np.quantile(self.variance, 0.12), 0) + 1e-30
        return float(np.average(self.depths, weights=structure))

    def faces(self) -> Faces | None:
        """The lowest and the highest depth with structure, or None if it does not end inside the field."""
        # In logarithms, so that one dense layer, such as markers on a surface, does not hide the rest.
        logs = np.log(np.maximum(self.variance, 1e-3 * self.variance.max() + 1e-30))
        if len(logs) < 6 or not np.ptp(logs) > 0:
            return None
        is_inside = logs > threshold_otsu(logs)
        inside, outside = np.median(logs[is_inside]), np.median(logs[~is_inside])
        if inside - outside < np.log(_LEAST_CONTRAST):
            return None
        step = min(inside - outside, np.log(_MOST_CONTRAST))
        level = inside - (1 - _FACE_SHARE) * step
        # Runs of layers that barely pass the level are noise.
        runs, count = label(logs > level)
        strong = [run for run in range(1, count + 1) if (logs[runs == run] - level).sum() > 0.3 + 0.3 * step]
        kept = np.flatnonzero(np.isin(runs, strong))
        if len(kept) == 0 or kept[0] == 0 or kept[-1] == len(logs) - 1:
            return None
        low, high = (
            float(np.interp(np.exp(level), np.exp(logs[[end + out, end]]), self.depths[[end + out, end]]))
            for end, out in ((kept[0], -1), (kept[-1], 1))
        )
        outer, contrast = np.r_[kept[:3], kept[-3:]], float(np.exp(inside - outside))
        gradual = np.interp(self.variance[outer[1:-1]].mean() / np.exp(inside), _VARIANCE_AT_A_CUT, (1, 0))
        sparse = max(gradual, np.interp(self.kurtosis[outer].mean(), _KURTOSIS_OF_PARTICLES, (0, 1)))
        share = _GRADUAL_SHARE * gradual + _FAINT_SHARE * np.interp(contrast, _CONTRAST_IN_NOISE, (1, 0))
        margin, skin = (float((high - low) * part) for part in (share, _SKIN_SHARE * sparse))
        return Faces(low, high, margin, skin, contrast)


@torch.no_grad()
def depth_profiles(
    operator: LinearOperator, data: Tensor, depth: Tensor, mask: Tensor | None = None, zone: Tensor | None = None
) -> list[DepthProfile]:
    """One profile for each zone of the field. Use a coarse copy of the scan: this projects about a hundred times.

    ``data`` is a batch ``[batch, ..., view, bin]`` of float32, and ``mask`` is 0 for its rays that are left out. A
    constant in each view changes nothing. ``depth`` gives each pixel's distance in pixels along the slab's normal,
    and ``zone`` its zone, counted from 0. Both broadcast to the operator's domain.
    """
    mask = torch.ones_like(data) if mask is None else mask.expand_as(data).to(data)
    count, probes = (
        len(data),
        min(8, max(1, _PROBE_PIXELS // math.prod(operator.domain_shape))),
    )
    detail = _detail(data, mask)
    detail /= (detail.square().sum() / mask.sum().clamp_min(1)).sqrt().clamp_min(1e-30)
    mask = torch.cat([mask, mask[torch.linspace(0, count - 1, probes).long()]])
    layer = (depth - depth.min()).round().long()
    shape = (1 if zone is None else int(zone.max()) + 1, int(layer.max()) + 1)
    layer = (layer if zone is None else layer + zone.long() * shape[1]).expand(operator.domain_shape)
    generator = torch.Generator().manual_seed(0)
    white = torch.randn(probes, *operator.domain_shape, generator=generator)
    noise = _detail(torch.randn(probes, *data.shape[1:], generator=generator), mask[count:])

    def by_layer(squares: Tensor) -> np.ndarray:
        sums = np.bincount(layer.flatten().numpy(), squares.sum(0).flatten().numpy(), shape[0] * shape[1])
        return gaussian_filter1d(sums.reshape(shape), 0.6) + 1e-12 * sums.max() + 1e-30

    def by_view(squares: Tensor) -> np.ndarray:
        return gaussian_filter1d(squares.movedim(-2, 0).flatten(1).sum(1).numpy(), 2.0) + 1e-30

    variance = np.full(shape, 0.5 / float(operator(white).square().mean()))
    noise_variance = torch.full((data.shape[-2], 1), 0.5)
    rays = float(mask[count:].sum() / mask[:count].sum().clamp_min(1))
    for _ in range(_ROUNDS):
        prior = torch.from_numpy(variance).float().flatten()[layer]
        simulated = _detail(operator(prior.sqrt() * white), mask[count:]) + noise_variance.sqrt() * noise
        dual = _solve(_covariance(operator, prior, noise_variance, mask), torch.cat([detail, simulated]))
        squares = operator.adjoint(dual).square()
        variance *= (rays * by_layer(squares[:count]) / by_layer(squares[count:])) ** _OVERRELAXATION
        misfit = torch.from_numpy(rays * by_view(dual[:count].square()) / by_view(dual[count:].square()))
        noise_variance = (noise_variance * misfit[:, None].float()).clamp(_LEAST_NOISE_SHARE, 100)
    # Against that of the simulations, which are Gaussian, so that the field's unseen parts do not count.
    seen, expected = (len(part) * by_layer(part**2) / by_layer(part) ** 2 for part in squares.split([count, probes]))
    depths = np.arange(shape[1]) + float(depth.min())
    return [DepthProfile(depths, *zone) for zone in zip(variance, 3 * seen / expected, strict=True)]


def _detail(data: Tensor, mask: Tensor) -> Tensor:
    blurred, share = (gaussian_filter1d(v.numpy(), _DETAIL_BINS, mode="constant") for v in (data * mask, mask))
    return mask * (data - torch.from_numpy(blurred / np.maximum(share, 1e-6)))


def _covariance(operator: LinearOperator, prior: Tensor, noise_variance: Tensor, mask: Tensor) -> Map:
    return lambda dual: mask * operator(prior * operator.adjoint(dual)) + noise_variance * dual


def _solve(covariance: Map, data: Tensor) -> Tensor:
    """Conjugate gradients with one step length for the batch, so that data and simulations are filtered alike."""
    solution, residual, direction = torch.zeros_like(data), data, data
    size = residual.square().sum()
    for _ in range(_SOLVER_STEPS):
        mapped = covariance(direction)
        length = size / (direction * mapped).sum().clamp_min(1e-30)
        solution, residual = solution + length * direction, residual - length * mapped
        previous, size = size, residual.square().sum()
        direction = residual + size / previous.clamp_min(1e-30) * direction
    return solution
