"""Which axis of an array is which."""

import numpy as np

from lti.core.errors import InputError
from lti.io.recording import PROJECTIONS, SINOGRAMS, Axes, Recording

_CLEARLY = 3.0
_SAMPLED_FRAMES = 12
_DARKEST = 1e-2
"""Of the open beam, so that a dead pixel does not outweigh the object."""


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
    orders = [recording.usual_axes, SINOGRAMS, PROJECTIONS, ("slice", "detector", "angle")]
    axes = next(axes for axes in orders if angle_count in (None, shape[axes.index("angle")]))
    if _slices_and_bins_are_swapped(recording, axes):
        axes = tuple({"slice": "detector", "detector": "slice"}.get(axis, axis) for axis in axes)
        return axes, _assumed(shape, axes, "mass stays in its slice only that way round")
    if angle_count is None or shape.count(angle_count) > 1 or axes[-1] != "detector":
        return axes, _assumed(shape, axes, "the angles do not settle the order")
    return axes, _assumed(shape, axes, "the tilt axis is taken as vertical") if recording.is_tilt_series else None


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


def keeps_mass_along(recording: Recording, axis: int) -> bool:
    """Whether a stack shows air at the detector's ends, and views along this one of its first two axes.

    From view to view the values change and their sum does not. From slice to slice both do.
    """
    steps = _steps(recording, axis)
    return steps is not None and _CLEARLY * _share_in_sum(steps[0]) < _share_in_sum(steps[1])


def changes_only_along(recording: Recording, axis: int) -> bool:
    """Whether this axis holds the views of an object that is alike in every slice, as a fibre or a pipe is."""
    if (steps := _steps(recording, axis)) is None:
        return False
    own, other = (float(np.abs(each).mean()) for each in steps)
    return _CLEARLY * other < own and _CLEARLY * _share_in_sum(steps[0]) < 1


def _steps(recording: Recording, axis: int) -> tuple[np.ndarray, np.ndarray] | None:
    """Of the line integrals, along this one of the first two axes and along the other. None if no air shows."""
    picks = [np.unique(np.linspace(0, side - 1, _SAMPLED_FRAMES).astype(int)) for side in recording.data.shape[:2]]
    lines = np.nan_to_num([[recording.data[int(a), int(b)] for b in picks[1]] for a in picks[0]]).astype(float)
    ends = lines[..., [0, -1]]
    if not np.ptp(ends) < 0.2 * np.ptp(lines):
        return None
    if ends.mean() > lines.mean() and lines.max() > 0:  # These are counts.
        lines = -np.log((lines / lines.max()).clip(_DARKEST))
    return np.diff(lines, axis=axis), np.diff(lines, axis=1 - axis)


def _share_in_sum(steps: np.ndarray) -> float:
    return float(np.abs(steps.mean(2)).mean() / (np.abs(steps).mean() + 1e-30))


def _slices_and_bins_are_swapped(recording: Recording, axes: Axes) -> bool:
    """Mass stays in its slice, so the profile along the rotation axis is the same in every view."""
    angle_axis = axes.index("angle")
    picked = np.unique(np.linspace(0, recording.data.shape[angle_axis] - 1, _SAMPLED_FRAMES).astype(int))
    frames = (recording.data[(slice(None),) * angle_axis + (int(view),)].astype(float) for view in picked)
    first, second = zip(*((frame.mean(1), frame.mean(0)) for frame in frames), strict=True)
    along_axis, across = (first, second) if axes.index("slice") < axes.index("detector") else (second, first)
    # Noise alone changes a profile more, the fewer values each of its points averages.
    margin = _CLEARLY * max(1.0, len(along_axis[0]) / len(across[0])) ** 0.5
    change = _change(np.array(along_axis))
    # Layers along the rows give a strong profile, which jumps and a growing path change much, but not for its size.
    if recording.is_tilt_series and _relative_change(np.array(along_axis)) <= _CLEARLY / 2 * _relative_change(
        np.array(across)
    ):
        return False
    return len(across[0]) > 1 and change > max(
        margin * _change(np.array(across)), 1e-3 * np.ptp(np.r_[first[0], second[0]])
    )


def _change(profiles: np.ndarray) -> float:
    return float((profiles - profiles.mean(1, keepdims=True)).std(0).mean())


def _relative_change(profiles: np.ndarray) -> float:
    return _change(profiles / (profiles.std(1, keepdims=True) + 1e-30))


def _spread(sums: np.ndarray) -> float:
    return float(sums.std()) * len(sums) / (abs(float(sums.sum())) + 1e-30)


def _assumed(shape: tuple[int, ...], axes: Axes, why: str) -> str:
    return f"read shape {shape} as {','.join(axes)}, since {why}: --axes sets the order"
