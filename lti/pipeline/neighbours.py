"""Whether the slices of a stack are neighbours in one volume, or unrelated objects that were batched."""

import torch
from torch import Tensor
from torch.nn.functional import adaptive_avg_pool1d

from lti.core.scan import Scan
from lti.problem.levels import typical_weight, weighted_rays
from lti.problem.source import Source

_RUN_SLICES, _RUNS = 6, 3
_BINS, _BINS_IN_NOISE = 96, 24
_LEAST_STRUCTURE = 0.15
"""Of the slopes' energy. With less, as at 10 electrons a pixel, noise decides the comparison on fine bins."""
_ALIKE, _DISTINCT = 0.12, 0.55
"""Neighbours differ by under the first share of their structure, or by under the second if the difference grows."""
_LEAST_GROWTH = 1.5
"""From one slice apart to the furthest in a run. Between unrelated slices it does not grow."""


def is_volume(source: Source) -> bool:
    """From a few runs of consecutive slices, spread over the whole scan."""
    length = min(_RUN_SLICES, source.row_count)
    firsts = sorted({(source.row_count - length) * k // (_RUNS + 1) for k in range(1, _RUNS + 1)})
    runs = [source.read(range(first, first + length)) for first in firsts]
    for bins in (_BINS, _BINS_IN_NOISE):
        overlaps, energies = map(torch.stack, zip(*(_overlaps(run, bins) for run in runs), strict=True))
        if overlaps.sum(0).trace() >= _LEAST_STRUCTURE * energies.sum():
            break
    own = overlaps.sum(0).diagonal()

    def difference(lag: int) -> float:
        structure = (own[lag:] + own[:-lag]).mean() / 2
        return float(1 - overlaps.sum(0).diagonal(lag).mean() / structure.clamp_min(1e-300))

    near, far = difference(1), min(difference(lag) for lag in range(max(1, length // 2), length))
    are_alike = near < _ALIKE or (near < _DISTINCT and length > 2 and far > _LEAST_GROWTH * near)
    # Copies of one slice share their noise, which a network for volumes would take for structure.
    are_copies = all(torch.equal(run.sinogram[1:], run.sinogram[:-1]) for run in runs)
    return are_alike and not are_copies and source.is_one_stack


def _overlaps(scan: Scan, bins: int) -> tuple[Tensor, Tensor]:
    """[slice, slice]: inner products of the sinograms' slopes, each view with the next, so that noise drops out.

    Also the slopes' energy, with their noise.
    """
    values = weighted_rays(scan, typical_weight(scan))[0].detach().cpu().double()
    values = values[:, scan.geometry.path[0]]
    values = adaptive_avg_pool1d(values, min(bins, values.shape[-1]))
    slopes = values[..., 2:] - values[..., :-2]
    products = slopes[:, 1:].flatten(1) @ slopes[:, :-1].flatten(1).T
    return (products + products.T) / 2, slopes.square().sum()
