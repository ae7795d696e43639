"""Which axis of an array is which."""

import numpy as np

from lti.core.errors import InputError
from lti.io.recording import PROJECTIONS, SINOGRAMS, Axes, Recording

_CLEARLY = 3.0
_SAMPLED_FRAMES = 12


def parse_axes(text: str, dimensions: int) -> Axes:
    axes = tuple(part.strip().lower() for part in text.split(","))
    if sorted(axes) != sorted(SINOGRAMS[-dimensions:]):
        raise InputError(f"--axes must order {','.join(SINOGRAMS[-dimensions:])} for this array, not {text!r}")
    return axes


def find_axes(recording: Recording, angle_count: int | None) -> tuple[Axes, str | None]:
    """The order of the axes, and a note where it had to be worked out."""
    shape = recording.data.shape
    if recording.axes is not None:
        return recording.axes, None
    if angle_count is not None and angle_count not in shape:
        raise InputError(f"there are {angle_count} angles but the scan has shape {shape}: check --angles")
    if len(shape) == 2:
        return _sinogram_axes(np.asarray(recording.data[...], float), angle_count)
    if recording.is_tilt_series and angle_count in (None, shape[0]):
        return _tilt_axes(recording)
    orders = [recording.usual_axes, SINOGRAMS, PROJECTIONS, ("slice", "detector", "angle")]
    fitting = [axes for axes in orders if angle_count in (None, shape[axes.index("angle")])]
    is_clear = angle_count is not None and shape.count(angle_count) == 1 and fitting[0][-1] == "detector"
    return fitting[0], None if is_clear else _assumed(shape, fitting[0], "the angles do not settle the order")


def _sinogram_axes(values: np.ndarray, angle_count: int | None) -> tuple[Axes, str | None]:
    upright, transposed = SINOGRAMS[1:], SINOGRAMS[:0:-1]
    rows, columns = values.shape
    if angle_count is not None and rows != columns:
        if rows == angle_count:
            return upright, None
        return transposed, _assumed(values.shape, transposed, "the angles fit the columns")
    doubt = "the sinogram is square" if rows == columns else "a range of angles gives no count"
    # Every view sees the whole object, so view sums agree, and bin sums do not.
    by_row, by_column = _spread(values.sum(1)), _spread(values.sum(0))
    if by_column * _CLEARLY < by_row:
        return transposed, _assumed(values.shape, transposed, f"{doubt}, but its columns add up alike, as views do")
    if by_row * _CLEARLY < by_column and rows != columns:
        return upright, None
    return upright, _assumed(values.shape, upright, doubt)


def _tilt_axes(recording: Recording) -> tuple[Axes, str | None]:
    """Mass stays in its slice, so the profile along the tilt axis is the same in every image."""
    shape = recording.data.shape
    picked = np.unique(np.linspace(0, shape[0] - 1, _SAMPLED_FRAMES).astype(int))
    profiles = [(frame.mean(1), frame.mean(0)) for frame in (recording.data[k].astype(float) for k in picked)]
    down, across = (np.array(profile) for profile in zip(*profiles, strict=True))
    if _change(across) * _CLEARLY < _change(down):
        axes = ("angle", "detector", "slice")
        return axes, _assumed(shape, axes, "the tilt axis is horizontal")
    return PROJECTIONS, _assumed(shape, PROJECTIONS, "the tilt axis is taken as vertical")


def _change(profiles: np.ndarray) -> float:
    centred = profiles - profiles.mean(1, keepdims=True)
    return float(centred.std(0).mean() / (centred.std() + 1e-30))


def _spread(sums: np.ndarray) -> float:
    return float(sums.std()) * len(sums) / (abs(float(sums.sum())) + 1e-30)


def _assumed(shape: tuple[int, ...], axes: Axes, why: str) -> str:
    return f"read shape {shape} as {','.join(axes)}, since {why}: --axes sets the order"
