"""Flat fields that were taken at different times: before and after the scan, between its views, or for each view."""

from typing import NamedTuple

import numpy as np

_LEAST_GAIN = 0.02
"""Of the change between views. Flats that differ only by their noise add to that change."""
_LAG = 0.8
"""Of the views between two groups of flats."""


class FlatTimes(NamedTuple):
    """When each flat was taken, counted in views."""

    times: np.ndarray
    view_count: int

    @property
    def group_count(self) -> int:
        return len(np.unique(self.times))

    def levels(self, flats: np.ndarray) -> np.ndarray:
        """From ``[row, flat, bin]`` to ``[row, view, bin]``: each group's median, and straight lines between those."""
        times = np.unique(self.times)
        if len(times) < len(self.times):
            flats = np.stack([np.median(flats[:, self.times == time], 1) for time in times], 1)
        flats = np.nan_to_num(flats.astype(np.float32), posinf=0, neginf=0)
        places = np.interp(np.arange(self.view_count), times, np.arange(len(times)))
        before = places.astype(int).clip(0, len(times) - 2)
        shares = (places - before).astype(np.float32)[:, None]
        return flats[:, before] * (1 - shares) + flats[:, before + 1] * shares


def flat_times(counts: np.ndarray, flats: np.ndarray, dark: np.ndarray, stated: np.ndarray | None) -> FlatTimes | None:
    """None unless the views are steadier under flats that follow the time than under their median.

    Where the file states no times, there may be a flat for each view, or half of them may be from after the scan.
    """
    views, count = counts.shape[1], flats.shape[1]
    halves = np.where(np.arange(count) < count // 2, -0.5, views - 0.5)
    candidates = [stated] if stated is not None else [np.arange(count), halves] if count == views else [halves]
    pooled = np.nan_to_num(np.median(flats, 1, keepdims=True)) - dark
    for candidate in (FlatTimes(times, views) for times in candidates):
        if candidate.group_count < 2 or views < 2:
            continue
        lag = max(1, int(_LAG * (views - 1) / (candidate.group_count - 1)))
        timed, plain = (_change(counts - dark, beam, lag) for beam in (candidate.levels(flats) - dark, pooled))
        if timed < (1 - _LEAST_GAIN) * plain:
            return candidate
    return None


def _change(counts: np.ndarray, beam: np.ndarray, lag: int) -> float:
    """Between views so far apart. The root lets the rays through air count, beside the large changes in the object."""
    transmission = (counts / np.where(beam > 0, beam, np.inf)).clip(0, 2)
    return float(np.nanmean(np.sqrt(np.abs(transmission[:, lag:] - transmission[:, :-lag])))) ** 2
