"""Views that hold no picture of the object: blocked by a rig, taken with the shutter closed, or never written."""

import numpy as np
from scipy.ndimage import find_objects, label, median_filter

from lti.problem.noise import fine_detail

_BLOCKS = 16
_LEAST_VIEWS = 5
_PURE_NOISE = 4.0
"""White noise gives block means whose variance is under this many times the expected one."""
_FAINT = 0.08
"""Of the contrast of a good view."""
_ALIKE = 0.15
_ABRUPT = 4.0
"""Times the usual change between neighbouring views."""
_LEAST_JUMP = 0.2
"""Of the contrast of a good view."""


def blank_views(profile: np.ndarray) -> np.ndarray:
    """Which views of ``[view, bin]``, in the order of their angles, are blank. Values may be counts or integrals.

    A uniform sheet seen face on has no contrast either, so a run of such views must also begin abruptly. Views beside
    the run that differ abruptly from the pictures on both sides are partly shadowed, and belong to it.
    """
    views, bins = profile.shape
    blank = np.zeros(views, bool)
    if views < _LEAST_VIEWS or bins < _BLOCKS:
        return blank
    parts = np.array_split(profile, min(_BLOCKS, bins // 3), 1)
    # A short median ignores zingers but not a narrow object. Plain means are steadier on the logarithms of few counts.
    smoothed = np.array_split(median_filter(profile, (1, 3), mode="nearest"), len(parts), 1)
    blocks = np.stack([part.mean(1) for part in smoothed], 1)
    contrast = np.minimum(blocks.std(1), np.std([part.mean(1) for part in parts], 0))
    # The mean, as the logarithm of a few counts takes few distinct values and most of its differences can be 0.
    detail = fine_detail(profile)
    noise = np.maximum(np.median(detail, 1), 0.5 * detail.mean(1))
    is_noise = contrast**2 <= _PURE_NOISE * np.pi / 2 * noise**2 * len(parts) / bins
    if is_noise.all():
        return blank
    good_contrast = np.quantile(contrast[~is_noise], 0.75)
    is_flat = is_noise | (contrast < _FAINT * good_contrast)
    steps = np.sqrt(np.mean(np.diff(blocks, axis=0) ** 2, 1))
    between_good = ~is_flat[1:] & ~is_flat[:-1]
    if between_good.sum() < 2:
        return blank
    limit, pictures = _ABRUPT * np.median(steps[between_good]), np.flatnonzero(~is_flat)
    # A view that is nearly hidden has little contrast, and changes as little.
    limits, is_suspect = limit * np.minimum(contrast[pictures] / good_contrast, 1), is_flat.copy()
    is_suspect[pictures] = _least_changes(blocks[pictures], np.diff(pictures)) > limits
    for (run,) in find_objects(label(is_suspect)[0]):
        around = slice(max(run.start - 1, 0), run.stop)
        if is_flat[run].any() and (steps * (steps > limit))[around].sum() > _LEAST_JUMP * good_contrast:
            blank[run] = True
            # Noise can lift the contrast of a blocked view, which still looks far more like its run than any other.
            distances = np.abs(blocks - blocks[run][is_flat[run]].mean(0)).mean(1)
            blank |= (distances < _ALIKE * np.median(distances[~is_flat])) & (contrast < 3 * noise)
    return blank


def _least_changes(pictures: np.ndarray, gaps: np.ndarray) -> np.ndarray:
    """Per view, from each picture to the more alike neighbour. One across a gap counts only if it has no other."""
    changes = np.sqrt(np.mean(np.diff(pictures, axis=0) ** 2, 1)) / gaps
    sides = np.pad([np.where(gaps == 1, changes, np.inf), changes], ((0, 0), (1, 1)), constant_values=np.inf)
    direct, across = np.minimum(sides[:, 1:], sides[:, :-1])
    return np.where(np.isfinite(direct), direct, across)
