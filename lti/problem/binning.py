"""Fewer, wider measurements, for a coarser grid."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from lti.core.errors import positive_count
from lti.core.geometry import Geometry
from lti.core.scan import Scan
from lti.problem.gaps import filled

Path = tuple[np.ndarray, np.ndarray]

_ALIKE_WEIGHTS = 4
"""Rays whose weights are within this factor of their mean are averaged evenly, so that the average stays centred."""


def bin_detector(scan: Scan, factor: int) -> Scan:
    """Average each ``factor`` neighbouring columns, and as many rows unless they are the slices of a stack."""
    return bin_window(scan, *scan.geometry.binning(positive_count("the binning", factor), len(scan.sinogram)))


def bin_window(scan: Scan, rows: range, columns: range) -> Scan:
    """These rows and columns of the detector. Each range's step joins that many pixels into one."""
    geometry, windows = scan.geometry.window(rows, columns), {-1: columns, 0: rows}
    sides = scan.sinogram.shape
    windows = {axis: kept for axis, kept in windows.items() if kept != range(sides[axis])}

    def mean(rays: Tensor) -> Tensor:
        for axis, kept in windows.items():
            rays = rays.narrow(axis, kept.start, len(kept) * kept.step).unfold(axis, kept.step, kept.step).mean(-1)
        return rays

    def spread(means: Tensor) -> Tensor:
        for axis, kept in windows.items():
            groups = (torch.arange(sides[axis], device=means.device) - kept.start) // kept.step
            means = means.index_select(axis, groups.clamp(0, len(kept) - 1))
        return means

    return _averaged(scan, geometry, rows.step * columns.step, mean, spread)


def merge_views(scan: Scan, step_deg: float, path: Path | None = None) -> Scan:
    """Average runs of close views, so that the step between views is at most about ``step_deg``.

    ``path`` is that of the whole scan, if this is some of its rows.
    """
    runs, geometry = merged_views(scan.geometry, step_deg, path)
    sizes, groups = np.bincount(runs), torch.from_numpy(runs).to(scan.sinogram.device)
    if len(sizes) == len(runs):
        return scan

    def mean(rays: Tensor) -> Tensor:
        sums = rays.new_zeros(*rays.shape[:-2], len(sizes), rays.shape[-1]).index_add(-2, groups, rays)
        return sums / torch.from_numpy(sizes).to(rays)[:, None]

    return _averaged(scan, geometry, len(runs) / len(sizes), mean, lambda means: means[..., groups, :])


def merged_views(geometry: Geometry, step_deg: float, path: Path | None = None) -> tuple[np.ndarray, Geometry]:
    """The run that each view belongs to, and the geometry of the runs."""
    order, ordered = path or geometry.path
    span = step_deg - float(np.median(np.diff(ordered, append=ordered[0] + 360))) + 1e-4
    runs, begin = np.zeros(len(order), np.int64), 0
    for index in range(1, len(order)):
        begin = index if ordered[index] - ordered[begin] > span else begin
        runs[index] = runs[index - 1] + (begin == index)
    runs, angles = runs[order.argsort()], ordered[order.argsort()]
    return runs, geometry if runs.max() + 1 == len(runs) else geometry.merged(runs, angles)


def _averaged(
    scan: Scan, geometry: Geometry, samples: float, mean: Callable[[Tensor], Tensor], spread: Callable[[Tensor], Tensor]
) -> Scan:
    """``mean`` averages groups of about ``samples`` rays, and ``spread`` gives each ray its group's value."""
    levels = scan.levels and replace(scan.levels, noise=scan.levels.noise / samples**0.5)
    if scan.weights is None or samples == 1:
        return scan.with_rays(mean, geometry=geometry, levels=levels)
    known, weights = scan.weights > 0, mean(scan.weights)
    shares = (_ALIKE_WEIGHTS * scan.weights / spread(weights).clamp_min(1e-30)).clamp_max(1).where(known, 1.0)
    sinogram = mean(filled(scan.sinogram, known, scan.geometry) * shares) / mean(shares)
    # A group that is mostly interpolated is no measurement.
    weights = weights * (mean(known.to(weights)) >= 0.5)
    return replace(scan, sinogram=sinogram, weights=weights, geometry=geometry, levels=levels)
