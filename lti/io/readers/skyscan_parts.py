"""SkyScan's oversize scans: circles at several heights, joined as one geometry of vectors.

The parts of a cone beam cannot be stitched into taller images, as each has its source at its own height.
"""

from itertools import pairwise
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from lti.core.cone_beam import ConeBeam
from lti.io.readers.skyscan_log import RECONSTRUCTION, SCAN, SkyScanLog
from lti.io.recording import Recording

_COMPARED_VIEWS = 8
_CLEARLY_BETTER = 0.5
"""A placement that the logs do not state must leave less than this share of the mismatch between two parts."""
_MOST_SHIFT = 0.03
"""Of the detector's width."""


class Part(NamedTuple):
    log: SkyScanLog
    images: dict[int, Path]
    angles_deg: np.ndarray
    """For every number that an image may have."""


def part_heights(log: SkyScanLog, names: list[str], own_logs: list[SkyScanLog | None]) -> list[float]:
    """In mm, from the stage's positions, else from the lines between the parts. Empty where the logs give neither."""
    stated = [height for own in own_logs if own and (height := own.height_mm) is not None]
    if len(set(stated)) == len(names):
        return stated
    line = log.settings.positive(SCAN, "Image Pixel Size (um)") / 1000 * log.pixel_ratio
    usual, numbers = log.settings.number(SCAN, "Number of lines to be reconstructed", 0), _numbers(names)
    steps = [log.settings.number(RECONSTRUCTION, f"Sub-scan scan length [{k}]", usual) for k in range(numbers[-1])]
    return [line * sum(steps[:number]) for number in numbers] if min(steps, default=0) > 0 else []


def join_parts(
    recording: Recording,
    log: SkyScanLog,
    names: list[str],
    parts: list[Part],
    heights_mm: list[float],
    beams: list[dict[str, Any]],
) -> None:
    """``recording`` holds the parts' views one after the other. ``beams`` are keywords of ``ConeBeam`` for each."""
    is_cone = "source_origin" in beams[0]
    circles = [
        ConeBeam(
            part.angles_deg[list(part.images)],
            (recording.data.shape[1], recording.data.shape[2]),
            **{"source_origin": 1.0, "source_detector": 1.0, **beam},
        )
        for part, beam in zip(parts, beams, strict=True)
    ]
    heights = np.array(heights_mm) - (min(heights_mm) + max(heights_mm)) / 2
    rises = np.diff(heights) * circles[0].magnification / circles[0].detector_row_spacing
    # NRecon counts its sections upwards, through the parts in the order of their positions. The images can refute it.
    upwards, downwards = (_overlaps(recording, parts, sign * rises) for sign in (1, -1))
    is_reversed = sum(map(_mismatch, downwards)) < _CLEARLY_BETTER * sum(map(_mismatch, upwards))
    heights, overlaps = (-heights, downwards) if is_reversed else (heights, upwards)
    shifts = _axis_shifts(log, names, overlaps, circles[0].axis_spacing)

    vectors = []
    for circle, height, shift in zip(circles, heights, shifts, strict=True):
        placed = circle.shifted(-shift * circle.detector_spacing).vectors.copy()
        placed[:, [2, 5]] += height
        vectors.append(placed if is_cone else np.hstack([circle.central_rays, placed[:, 3:]]))
    recording.geometry = {"geometry": "cone" if is_cone else "parallel", "vectors": np.vstack(vectors)}
    recording.unit, recording.is_cone = "mm", is_cone
    recording.notes.append(
        f"the {len(parts)} connected scans {names[0]} to {names[-1]} were joined over {np.ptp(heights):.4g} mm"
        + ", with the higher positions lower down, as their images show" * is_reversed
        + f", and their axes, up to {np.ptp(shifts):.3g} pixels apart, were brought together" * bool(shifts.any())
        + ". Give a part's own log to read it alone."
    )


def _numbers(names: list[str]) -> list[int]:
    return [int(name[-2:]) for name in names]


def _overlaps(recording: Recording, parts: list[Part], rises: np.ndarray) -> list[np.ndarray]:
    """For each two neighbours ``[2, view, column]``: the means of the rows that both show, if they rise so far."""
    rows, starts = recording.data.shape[1], np.cumsum([0, *(len(part.images) for part in parts)])
    places = [
        dict(zip(p.images, range(start, stop), strict=True))
        for p, (start, stop) in zip(parts, pairwise(starts), strict=True)
    ]
    overlaps = []
    for (first, second), rise in zip(pairwise(places), rises, strict=True):
        shared, count = sorted(first.keys() & second.keys()), rows - round(abs(rise))
        numbers = shared[:: max(1, len(shared) // _COMPARED_VIEWS)] * (count > 0)
        bands = (slice(count), slice(rows - count, rows))[:: 1 if rise > 0 else -1]
        means = [
            [recording.data[views[number], band].mean(0) for number in numbers]
            for views, band in zip((first, second), bands, strict=True)
        ]
        overlaps.append(np.nan_to_num(np.reshape(means, (2, len(numbers), recording.data.shape[2]))))
    return overlaps


def _mismatch(overlap: np.ndarray, shift: float = 0.0) -> float:
    """If the second part's axis lies ``shift`` columns further on. Each view's own level does not count."""
    columns = np.arange(overlap.shape[2])
    misfits = [(np.interp(columns + shift, columns, second) - first).var() for first, second in overlap.swapaxes(0, 1)]
    return float(np.sum(misfits))


def _axis_shifts(log: SkyScanLog, names: list[str], overlaps: list[np.ndarray], pixel_mm: float) -> np.ndarray:
    """The column of each part's axis, from their mean. The stage wanders sideways as it lifts."""
    scale = log.settings.positive(SCAN, "Image Pixel Size (um)") / 1000 / pixel_mm
    keys = [f"Sub-scan post alignment [{number}]" for number in _numbers(names)]
    stated = [scale * log.settings.number(RECONSTRUCTION, key, 0) for key in keys]
    steps = [0.0]
    for overlap, step in zip(overlaps, np.diff(stated), strict=True):
        # The sign of NRecon's values is not published, so the images choose it. Without values, they must be clear.
        reach = int(_MOST_SHIFT * overlap.shape[2]) + 1
        tried, share = ([step, -step], 1.0) if step else (np.arange(-reach, reach + 0.5, 0.5), _CLEARLY_BETTER)
        misfits = [_mismatch(overlap, shift) for shift in tried]
        steps.append(tried[int(np.argmin(misfits))] if min(misfits) < share * _mismatch(overlap) else 0.0)
    return np.cumsum(steps) - np.cumsum(steps).mean()
