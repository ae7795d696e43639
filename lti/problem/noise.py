"""The one estimate of noise, and the quick statistics that go with it."""

import math

import numpy as np

MEDIAN_OF_UNIT_NOISE = 0.6745
_MOST_VALUES = 200_000


def fine_detail(values: np.ndarray, axes: tuple[int, ...] = (-1,)) -> np.ndarray:
    """Sizes of second differences along ``axes``, scaled so that their median is the deviation of white noise."""
    for axis in axes:
        values = np.diff(values, 2, axis)
    return np.abs(values) / (6 ** (len(axes) / 2) * MEDIAN_OF_UNIT_NOISE)


def noise_level(values: np.ndarray, axes: tuple[int, ...] = (-1,), counted: np.ndarray | bool = True) -> float:
    """Standard deviation of one reading. Exactly flat stretches, such as clipped air, are skipped.

    Along the detector alone it holds whatever is wrong with the order of the views. ``counted`` picks differences.
    """
    detail = fine_detail(thinned(values) if axes == (-1,) and counted is True else values, axes)
    detail = detail[(detail > 0) & counted]
    return float(quantile(detail, 0.5)) if detail.size else 0.0


def quantile(values: np.ndarray, share: float, axis: int = 0) -> np.ndarray:
    """As ``np.quantile`` of finite values, and several times as fast: NumPy sorts with vector code."""
    ordered, place = np.sort(values, axis), share * (values.shape[axis] - 1)
    below, above = (ordered.take(index, axis) for index in (math.floor(place), math.ceil(place)))
    return below + (above - below) * (place % 1)


def value_span(values: np.ndarray) -> float:
    """From the least to the greatest value, but for outliers."""
    return float(np.ptp(np.quantile(thinned(values), [0.02, 0.98])))


def thinned(values: np.ndarray) -> np.ndarray:
    """Enough of the rows of ``[..., bin]`` for a statistic."""
    rows = values.reshape(-1, values.shape[-1])
    return rows[:: max(1, min(len(rows) // 8, rows.size // _MOST_VALUES)) | 1]
