"""Estimates of a scan's noise and of its object's attenuation."""

import torch
from torch import Tensor

from lti.core.geometry import Geometry
from lti.core.scan import Levels, Scan
from lti.core.wedge import along_the_path

_MEDIAN_OF_UNIT_NOISE = 0.6745
MOST_SAMPLED_SLICES = 16


def spread_over(slices: range, most: int = MOST_SAMPLED_SLICES) -> slice:
    """The slices that stand for a volume in every estimate."""
    step = -(-len(slices) // most)
    return slice(slices.start + (step - 1) // 2, slices.stop, step)


def estimate_levels(scan: Scan) -> Levels:
    """The scan's own levels, or else one estimate for all its slices."""
    if scan.levels is not None:
        return scan.levels
    slices = scan.sinogram.detach().reshape(-1, *scan.geometry.shape)
    slices = slices[spread_over(range(len(slices)))].cpu().double()
    noise, attenuation = noise_levels(slices, scan.geometry), attenuation_levels(slices, scan.geometry)
    # Slices count by their signal, so that empty ones above and below the object do not.
    signal = slices.square().sum((-2, -1))
    if not signal.sum() > 0:
        return Levels(0.0, 1.0)
    share = signal / signal.sum()
    return Levels(float(share @ noise), float(share @ attenuation))


def noise_levels(sinograms: Tensor, geometry: Geometry) -> Tensor:
    """For each of a batch of sinograms, the median size of its finest detail inside the object's shadow.

    Second differences along both axes cancel the signal. Air is left out, as it is often clipped or quieter.
    """
    values = sinograms[:, along_the_path(geometry.angles_deg)[0]]
    detail, centre = values, values
    for axis in (-2, -1):
        if values.shape[axis] >= 3:
            detail = detail.diff(n=2, dim=axis) / 6**0.5
            centre = centre.unfold(axis, 3, 1).mean(-1)
    if detail is values:
        return sinograms.new_zeros(len(sinograms))
    size = centre.abs().flatten(1)
    in_shadow = size >= 0.1 * size.amax(1, keepdim=True)
    return detail.abs().flatten(1).where(in_shadow, torch.nan).nanmedian(1).values / _MEDIAN_OF_UNIT_NOISE


def attenuation_levels(sinograms: Tensor, geometry: Geometry) -> Tensor:
    """For each of a batch, the attenuation of the uniform disc whose projections have the same two moments."""
    peak = sinograms.abs().amax((-2, -1)).clamp_min(torch.finfo(sinograms.dtype).tiny)
    size = sinograms.abs() / peak[:, None, None]
    mass = size.sum(-1).mean(-1) * geometry.axis_spacing
    energy = size.square().sum(-1).mean(-1) * geometry.axis_spacing
    radius = 16 * mass**2 / (3 * torch.pi**2 * energy)
    return (peak * mass / (torch.pi * radius**2)).nan_to_num(1.0)
