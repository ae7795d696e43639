"""Where estimates and blocks get their rays: a file that is read in parts, or a scan in memory."""

import math
from abc import ABC, abstractmethod
from dataclasses import replace
from functools import cached_property

import numpy as np
import torch

from lti.core.equivalence import level_rows
from lti.core.geometry import Geometry
from lti.core.memory import rays_at_once
from lti.core.scan import Scan
from lti.problem.binning import bin_window
from lti.problem.levels import MOST_SAMPLED_SLICES, as_slice, spread_over

_OVERVIEW_BINS = 192
_OVERVIEW_VIEWS = 90
_MOST_OVERVIEW_RAYS = 60_000_000
"""That are read for it."""


class Source(ABC):
    """Its scans have one leading axis, of slices or detector rows. All estimates come from the whole of it."""

    geometry: Geometry
    row_count: int
    slices: range | None = None
    """Those of the image that the user wants, if not all."""
    is_one_stack = True

    @abstractmethod
    def read(self, rows: range) -> Scan: ...

    @cached_property
    def sample(self) -> Scan:
        """Rows spread over the scan."""
        return self.read(sampled_rows(self.row_count, self.geometry)).with_rays(torch.Tensor.detach)

    @cached_property
    def overview_views(self) -> np.ndarray:
        """Some of the views in use, in the order of their path."""
        views = views_in_use(self.sample)
        views = views[self.geometry.views(views).path[0]]
        # An odd stride, so that views which alternate between two series keep doing so.
        return views[:: len(views) // _OVERVIEW_VIEWS | 1]

    @cached_property
    def overview(self) -> Scan:
        return self.coarsened(self.overview_views)

    def forget_estimates(self) -> None:
        for name in ("sample", "overview_views", "overview"):
            vars(self).pop(name, None)

    def coarsened(self, views: np.ndarray) -> Scan:
        """A binned copy of these views, on the CPU."""
        factor = -(-self.geometry.detector_count // _OVERVIEW_BINS)
        if not self.geometry.couples_rows:
            return InMemory(self.sample).binned(views, 1, factor)
        # Of a very large scan, some of the rows in each bin stand for the others.
        stride = min(math.ceil(math.prod(self.geometry.shape) / _MOST_OVERVIEW_RAYS), factor, self.row_count)
        return self.binned(views, max(1, min(factor, self.row_count) // stride), factor, stride)

    def binned(self, views: np.ndarray, down: int, across: int, stride: int = 1) -> Scan:
        """These views of every ``stride``-th row, binned by ``down`` and ``across``. The far ends lose what is over."""
        rows, columns = range(0, self.row_count, stride), self.geometry.detector_count
        rows, kept = rows[: len(rows) - len(rows) % down], range(0, columns - columns % across, across)
        size = down * max(1, rays_at_once() // (down * math.prod(self.geometry.shape[-2:])))
        parts = []
        for first in range(0, len(rows), size):
            part = (
                self.read(rows[first : first + size]).views(views).with_rays(lambda rays: rays.detach().cpu().float())
            )
            parts.append(bin_window(replace(part, levels=None), range(0, len(part.sinogram), down), kept))
        geometry = self.geometry.views(views).rows(as_slice(rows)).window(range(0, len(rows), down), kept)
        joined = joined_rows(parts, geometry)
        is_even = joined.weights is None or bool((joined.weights == 1).all())
        return Scan(joined.sinogram, geometry, weights=None if is_even else joined.weights)


class InMemory(Source):
    def __init__(self, scan: Scan) -> None:
        self._scan, self.geometry = scan.stacked(), scan.geometry
        self.row_count = len(self._scan.sinogram)
        self.is_one_stack = sum(side > 1 for side in scan.sinogram.shape[:-2]) <= 1

    def read(self, rows: range) -> Scan:
        return self._scan.rows(as_slice(rows))


class Redescribed(Source):
    """The rays of another source, under a geometry that is equal or better."""

    def __init__(self, source: Source, geometry: Geometry) -> None:
        self._source, self.geometry = source, geometry
        self.row_count, self.slices, self.is_one_stack = source.row_count, source.slices, source.is_one_stack

    def read(self, rows: range) -> Scan:
        return replace(self._source.read(rows), geometry=self.geometry.rows(as_slice(rows)))


class SomeSlices(Source):
    """Of a stack."""

    def __init__(self, source: Source, rows: range) -> None:
        self._source, self._rows, self.geometry, self.row_count = source, rows, source.geometry, len(rows)

    def read(self, rows: range) -> Scan:
        return self._source.read(self._rows[as_slice(rows)])


def sampled_rows(row_count: int, geometry: Geometry) -> range:
    most = rays_at_once() // math.prod(geometry.shape[-2:])
    return spread_over(range(row_count), min(max(most, 1), MOST_SAMPLED_SLICES))


def in_parts(rows: range, rays_a_row: int) -> list[range]:
    """Runs of these rows that can each be read at once."""
    size = max(1, rays_at_once() // rays_a_row)
    return [rows[first : first + size] for first in range(0, len(rows), size)]


def joined_rows(parts: list[Scan], geometry: Geometry) -> Scan:
    """The rows of all the parts, which ``geometry`` describes."""
    if len(parts) == 1:
        return replace(parts[0], geometry=geometry)
    weights = None
    if any(part.weights is not None for part in parts):
        weights = torch.cat([torch.ones_like(p.sinogram) if p.weights is None else p.weights for p in parts])
    return replace(parts[0], sinogram=torch.cat([part.sinogram for part in parts]), geometry=geometry, weights=weights)


def rows_around(rows: range, middle: int, count: int) -> range:
    return rows[max(0, min(middle - rows.start - count // 2, len(rows) - count)) :][:count]


def strong_row(scan: Scan) -> int:
    """Of the rows with much signal, the one nearest the middle of those that lie level, or else of all."""
    signal = scan.sinogram.var(2).mean(1).nan_to_num().cpu().numpy()
    level, strong = level_rows(scan.geometry, len(signal)), np.flatnonzero(signal >= np.quantile(signal, 0.9) / 3)
    return int(strong[np.abs(strong - np.mean(level.rows if level else strong)).argmin()])


def views_in_use(sample: Scan) -> np.ndarray:
    """A view without any weight is a missing direction, and no measurement."""
    if sample.weights is None or not sample.weights.any():
        return np.arange(sample.sinogram.shape[1])
    return (sample.weights > 0).any(-1).any(0).nonzero()[:, 0].cpu().numpy()
