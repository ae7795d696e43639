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
    the run that still change abruptly are partly shadowed, and belong to it.
    """
    views, bins = profile.shape
    blank = np.zeros(views, bool)
    if views < _LEAST_VIEWS or bins < _BLOCKS:
        return blank
    parts = np.array_split(profile, min(_BLOCKS, bins // 3), 1)
    blocks = np.stack([np.median(part, 1) for part in parts], 1)
    # A short median ignores zingers but not a narrow object. Plain means are steadier on the logarithms of few counts.
    smoothed = np.array_split(median_filter(profile, (1, 3), mode="mirror"), len(parts), 1)
    contrast = np.min([np.std([part.mean(1) for part in each], 0) for each in (parts, smoothed)], 0)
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
    is_abrupt = steps > max(_ABRUPT * np.median(steps[between_good]), _LEAST_JUMP * good_contrast)
    for (run,) in find_objects(label(is_flat)[0]):
        first, last = run.start, run.stop - 1
        if is_abrupt[max(first - 1, 0) : last + 1].any():
            while first > 1 and is_abrupt[first - 2] and not is_flat[first - 2]:
                first -= 1
            while last < views - 2 and is_abrupt[last + 1] and not is_flat[last + 2]:
                last += 1
            blank[first : last + 1] = True
            # Noise can lift the contrast of a blocked view, which still looks far more like its run than any other.
            distances = np.abs(blocks - blocks[run].mean(0)).mean(1)
            blank |= (distances < _ALIKE * np.median(distances[~is_flat])) & (contrast < 3 * noise)
    return blank
