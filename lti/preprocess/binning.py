"""Fewer, wider measurements, for a coarser grid."""

from dataclasses import replace

import numpy as np
import torch

from lti.core.errors import InputError, positive_count
from lti.core.scan import Scan
from lti.core.wedge import along_the_path


def bin_detector(scan: Scan, factor: int) -> Scan:
    """Average each ``factor`` neighbouring bins. Bins left over are dropped from both ends."""
    geometry = scan.geometry
    count = geometry.detector_count // positive_count("the binning", factor)
    if count == 0:
        raise InputError(f"cannot bin {geometry.detector_count} detector bins by {factor}")
    first = (geometry.detector_count - count * factor) // 2
    kept = slice(first, first + count * factor)
    binned = geometry.replace(
        detector_count=count,
        detector_spacing=geometry.detector_spacing * factor,
        detector_offset=float(geometry.bin_positions[kept].mean()),
    )
    sinogram = scan.sinogram[..., kept].unflatten(-1, (count, factor)).mean(-1)
    return _averaged(scan, replace(scan, sinogram=sinogram, geometry=binned), factor)


def merge_views(scan: Scan, step_deg: float) -> Scan:
    """Average runs of close views, so that the step between views is at most about ``step_deg``."""
    order, ordered = along_the_path(scan.geometry.angles_deg)
    span = step_deg - float(np.median(np.diff(ordered, append=ordered[0] + 360))) + 1e-4
    runs, begin = np.zeros(len(order), np.int64), 0
    for index in range(1, len(order)):
        begin = index if ordered[index] - ordered[begin] > span else begin
        runs[index] = runs[index - 1] + (begin == index)
    sizes = np.bincount(runs)
    if len(sizes) == len(order):
        return scan
    values = scan.sinogram[..., order, :]
    sums = values.new_zeros(*values.shape[:-2], len(sizes), values.shape[-1])
    sums = sums.index_add(-2, torch.from_numpy(runs).to(values.device), values)
    geometry = scan.geometry.replace(angles_deg=np.bincount(runs, ordered) / sizes)
    merged = replace(scan, sinogram=sums / torch.from_numpy(sizes).to(values)[:, None], geometry=geometry)
    return _averaged(scan, merged, len(order) / len(sizes))


def _averaged(before: Scan, after: Scan, samples: float) -> Scan:
    if before.levels is None:
        return after
    return replace(after, levels=replace(before.levels, noise=before.levels.noise / samples**0.5))
