"""Estimates of a scan's noise, and of its object's attenuation and sign."""

import torch
from torch import Tensor

from lti.core.geometry import Geometry
from lti.core.scan import Levels, Scan
from lti.problem.gaps import filled
from lti.problem.noise import noise_level

_FAR_BELOW_ZERO, _LEAST_NEGATIVE_SHARE = 0.05, 0.01
"""Of the largest value's size, beyond three standard deviations of the noise; and of the rays."""
MOST_SAMPLED_SLICES = 16
NEGLIGIBLE_WEIGHT = 1e-3
"""A ray with less than this share of the typical weight is left out."""


def spread_over(slices: range, most: int = MOST_SAMPLED_SLICES) -> range:
    """The slices that stand for a volume in every estimate."""
    step = -(-len(slices) // most)
    return slices[(step - 1) // 2 :: step]


def as_slice(rows: range) -> slice:
    return slice(rows.start, rows.stop, rows.step)


def estimate_levels(scan: Scan) -> Levels:
    """The scan's own levels, or else one estimate for all its slices."""
    if scan.levels is not None:
        return scan.levels
    scan = scan.stacked()
    scan = scan.rows(as_slice(spread_over(range(len(scan.sinogram))))).with_rays(
        lambda rays: rays.detach().cpu().double()
    )
    typical = typical_weight(scan)
    slices, weights = weighted_rays(scan, typical)
    noise, attenuation = noise_levels(slices, scan.geometry, weights), attenuation_levels(slices, scan.geometry)
    # Slices count by their signal, so that empty ones above and below the object do not.
    signal = slices.square().sum((-2, -1))
    if not signal.sum() > 0:
        return Levels(0.0, 1.0, typical)
    share = signal / signal.sum()
    return Levels(float(share @ noise), float(share @ attenuation), typical)


def typical_weight(scan: Scan) -> float:
    """The median weight of the rays in use in the object's shadow."""
    if scan.weights is None or not scan.weights.any():
        return 1.0
    weights, size = (rays[scan.weights > 0] for rays in (scan.weights, scan.sinogram.detach().abs()))
    # The size of the shadow is read from the better half of the rays, as the others may hold anything.
    peak = size[weights >= weights.median()].max()
    return float(weights[size >= 0.1 * peak].median())


def weighted_rays(scan: Scan, typical: float) -> tuple[Tensor, Tensor | None]:
    """The sinogram with its unused rays interpolated, and the weights over ``typical``, or None if all are alike."""
    if scan.weights is None or bool((scan.weights == typical).all()):
        return scan.sinogram, None
    weights = (scan.weights / typical).hardshrink(NEGLIGIBLE_WEIGHT)
    return filled(scan.sinogram, weights > 0, scan.geometry), weights


def noise_levels(sinograms: Tensor, geometry: Geometry, weights: Tensor | None = None) -> Tensor:
    """For each of a batch of sinograms, the noise inside the object's shadow, from differences along both axes.

    Air is left out, as it is often clipped or quieter, and so is every difference that touches a ray of weight 0.
    """
    order, axes = geometry.path[0], tuple(axis for axis in (-2, -1) if sinograms.shape[axis] >= 3)
    level = values = sinograms[:, order].cpu()
    is_used = torch.ones_like(values, dtype=torch.bool) if weights is None else weights[:, order].cpu() > 0
    for axis in axes:
        level, is_used = level.unfold(axis, 3, 1).mean(-1), is_used.unfold(axis, 3, 1).all(-1)
    in_shadow = level.abs() >= 0.1 * level.abs().amax((1, 2), keepdim=True)
    # Where unused rays lie too densely, the interpolated sinogram still gives a lower bound.
    counted = (in_shadow & is_used).where((in_shadow & is_used).any((1, 2), keepdim=True), in_shadow).numpy()
    noises = [
        noise_level(part, axes, mask) if axes else 0.0 for part, mask in zip(values.numpy(), counted, strict=True)
    ]
    return sinograms.new_tensor(noises)


def is_signed(scan: Scan) -> bool:
    """Whether many rays lie further below zero than noise or a flat field's error can put them."""
    levels = estimate_levels(scan)
    values = weighted_rays(scan, levels.ray_weight)[0].detach()
    floor = -3 * levels.noise - _FAR_BELOW_ZERO * float(values.abs().max())
    return float((values < floor).float().mean()) > _LEAST_NEGATIVE_SHARE


def attenuation_levels(sinograms: Tensor, geometry: Geometry) -> Tensor:
    """For each of a batch, the attenuation of the uniform disc whose projections have the same two moments."""
    peak = sinograms.abs().amax((-2, -1)).clamp_min(torch.finfo(sinograms.dtype).tiny)
    size = sinograms.abs() / peak[:, None, None]
    mass = size.sum(-1).mean(-1) * geometry.axis_spacing
    energy = size.square().sum(-1).mean(-1) * geometry.axis_spacing
    radius = 16 * mass**2 / (3 * torch.pi**2 * energy)
    return (peak * mass / (torch.pi * radius**2)).nan_to_num(1.0)
