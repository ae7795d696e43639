"""Views that hold no picture of the object: blocked by a rig, taken with the shutter closed, or never written."""

from dataclasses import dataclass

import numpy as np
from scipy.ndimage import binary_dilation, find_objects, label, median_filter

from lti.calibration.acceptance import LEAST_BINS, LEAST_VIEWS
from lti.calibration.correction import Calibration, Correction, Outcome
from lti.calibration.findings import Finding
from lti.calibration.rays.grid_bars import SHADED
from lti.calibration.rays.rays import Rays
from lti.problem.noise import fine_detail

_FLAT = 0.08
"""Of the contrast of a good view."""
_ABRUPT = 4.0
"""Times the usual change between neighbouring views."""


def leave_out_blank_views(scan: Calibration) -> Outcome:
    views = scan.geometry.path[0]
    is_blank = np.isin(views, scan.facts.alignment.dark if scan.facts.alignment else ())
    if scan.options.mend:
        values = scan.sampled.values[:, views]
        is_blank |= _blank_views(values.mean(0)) | (_dark_views(values) & scan.recording.is_tilt_series)
    yield from without_views(scan, views[is_blank], "blank views")


def without_views(scan: Calibration, views: np.ndarray, kind: str) -> Outcome:
    if len(views := np.sort(views)):
        runs = [scan.geometry.angles_deg[run] for run in np.split(views, np.flatnonzero(np.diff(views) > 1) + 1)]
        yield from (WithoutViews(views), Finding(kind, len(views), runs=runs))


def count_the_lost_directions(scan: Calibration) -> Outcome:
    if scan.has(WithoutViews):
        lost = scan.geometry.wedge.measured_deg - scan.geometry.views(scan.views).wedge.measured_deg
        if lost > 5:
            yield Finding("lost directions", lost, views=len(scan.geometry.angles_deg) - len(scan.views))


@dataclass(frozen=True)
class WithoutViews(Correction):
    views: np.ndarray

    def corrected(self, rays: Rays) -> Rays:
        """What was wrong with their single rays no longer counts."""
        is_kept = ~np.isin(np.arange(rays.values.shape[1]), self.views)
        left_out = tuple((kind, counts * is_kept) for kind, counts in rays.left_out)
        return Rays(rays.values, rays.all_weights * is_kept[:, None], left_out)


def _dark_views(values: np.ndarray) -> np.ndarray:
    means, spreads = values.mean((0, 2), dtype=float), values.std((0, 2), dtype=float)
    are_counts = values.min() >= -0.05 * values.max() and np.median(means) > 2 * np.median(spreads)
    return are_counts & (means < SHADED * median_filter(means, 9, mode="mirror"))


def _blank_views(profile: np.ndarray) -> np.ndarray:
    """Of ``[view, bin]`` in the order of their path, whether counts or line integrals.

    A uniform slab seen face on has no contrast either, so a run of such views must also begin abruptly.
    """
    views, bins = profile.shape
    blank = np.zeros(views, bool)
    if views < LEAST_VIEWS or bins < LEAST_BINS:
        return blank
    count = min(LEAST_BINS, bins // 3)
    # A short median ignores zingers but not a narrow object. Plain means are steadier on the logarithms of few counts.
    blocks, plain = (
        np.stack([part.mean(1) for part in np.array_split(values, count, 1)], 1)
        for values in (median_filter(profile, (1, 3), mode="nearest"), profile)
    )
    contrast, detail = np.minimum(blocks.std(1), plain.std(1)), fine_detail(profile)
    # The mean, as the logarithm of a few counts takes few distinct values and most of its differences can be 0.
    noise = np.maximum(np.median(detail, 1), 0.5 * detail.mean(1))
    is_noise = contrast <= 2.5 * noise * (count / bins) ** 0.5
    if is_noise.all():
        return blank
    good_contrast = np.quantile(contrast[~is_noise], 0.75)
    is_flat = is_noise | (contrast < _FLAT * good_contrast)
    steps, between_good = np.sqrt(np.mean(np.diff(blocks, axis=0) ** 2, 1)), ~is_flat[1:] & ~is_flat[:-1]
    if between_good.sum() < 2:
        return blank
    jumps = steps * (steps > _ABRUPT * np.median(steps[between_good]))
    for (run,) in find_objects(label(is_flat)[0]):
        blank[run] = jumps[max(run.start - 1, 0) : run.stop].sum() > 0.2 * good_contrast
    if blank.any():  # The noise of a few counts can pass for contrast, but not at the level of the views beside it.
        levels = profile.mean(1) - np.median(profile[blank].mean(1))
        blank = binary_dilation(blank, iterations=0, mask=np.abs(levels) < _FLAT * np.median(np.abs(levels[~blank])))
    return blank
