"""Views that something outside the field shades, such as a rig's posts: those with rays that no image explains.

A coarse image is fitted to the horizontal rows again and again, each time with less weight on the rays that it misses.
"""

import numpy as np
import torch
from scipy.ndimage import binary_closing, binary_dilation, label

from lti.calibration.acceptance import CLEARLY, FAINT, LARGE, SIGMAS, accepted
from lti.calibration.correction import Calibration, Outcome
from lti.calibration.pose.axis import horizontal_profile
from lti.calibration.pose.fit import CoarseFit
from lti.calibration.rays.blank import without_views
from lti.calibration.rays.outliers import without_outliers
from lti.calibration.readings.slab import SlabValues
from lti.core.scan import Scan
from lti.problem.noise import MEDIAN_OF_UNIT_NOISE, fine_detail, noise_level, value_span

_ROUNDS = 12


def leave_out_shaded_views(scan: Calibration) -> Outcome:
    """What the steepest views of a slab show at their ends, no other view sees. So any shadow there has an image."""
    if not scan.options.mend or scan.has(SlabValues) or (profile := horizontal_profile(scan)) is None:
        return
    values = profile.sinogram.numpy()
    if np.ptp(values.mean(1)) < FAINT * value_span(values):  # A shadow adds to the mass of its views.
        return
    values = without_outliers(values, profile.geometry.sweep_deg)
    coarse = CoarseFit.of(Scan(values[None], profile.geometry), has_backgrounds=True, all_views=True)
    if coarse is not None and (is_shaded := _shaded(coarse)).any():
        yield from without_views(scan, scan.views[_with_penumbra(is_shaded, values)], "shaded views")


def _with_penumbra(is_shaded: np.ndarray, profile: np.ndarray) -> np.ndarray:
    """A shadow enters and leaves through the detector's ends, where an image explains it. Other misfits are none."""
    rim = max(1, profile.shape[1] // 8)
    ends = np.c_[profile[:, :rim], profile[:, -rim:]]
    ends = ends - np.median(ends[~is_shaded], 0)
    deviation = np.median(np.abs(ends[~is_shaded]), 0) / MEDIAN_OF_UNIT_NOISE
    is_covered = ends > np.maximum(SIGMAS * deviation, LARGE * value_span(profile[~is_shaded]))
    is_at_an_end, masses = is_covered[:, [0, -1]].any(1), profile.mean(1)
    # One that is never seen on the last bins has leapt over them. An object that only nears them gains no mass at once.
    if not is_at_an_end.any() and fine_detail(masses).max() < SIGMAS * noise_level(masses):
        return is_at_an_end
    return binary_dilation(is_shaded & is_covered.any(1), iterations=0, mask=is_shaded | is_at_an_end)


def _shaded(coarse: CoarseFit) -> np.ndarray:
    data, known = (each[0].numpy() for each in coarse.views.at(coarse.rest))
    trust, none = np.ones_like(data), np.zeros(len(data), bool)
    for number in range(_ROUNDS):
        fit = coarse.weighted(torch.from_numpy(known * trust)[None])
        projections = coarse.projections(fit)[0].numpy()
        excess = (data - projections) * (known > 0.5)
        errors = excess - (fit.backgrounds / coarse.views.unit)[:, None] * (known > 0.5)
        deviation = np.median(np.abs(errors)) / MEDIAN_OF_UNIT_NOISE
        least = max(SIGMAS * deviation, 2 * LARGE * np.ptp(projections))
        if not number:
            plain = fit
            if errors.max() < 2 * LARGE * np.ptp(projections):
                return none
        trust = 1 / (1 + (4 * errors / least) ** 2)
    # A shadow only darkens, and covers part of a view. A wrong pose moves the object, and so errs both ways.
    excess -= np.median(excess)
    is_shaded = (np.ptp(excess, axis=1) > least) & (excess.mean(1) > 0.6 * np.abs(excess).mean(1))
    is_shaded |= excess.min(1) > np.ptp(projections)
    if not 0 < is_shaded.mean() < 0.6 or is_shaded.sum() < 2.5 * label(is_shaded)[1]:  # It passes in runs of views.
        return none
    # The image explains a shadow where it crosses the middle, and predicts little in the views that it has given up.
    masses, reach = data.sum(1), len(data) // 12
    is_shaded = binary_closing(np.pad(is_shaded, reach), np.ones(reach + 1))[reach:][: len(data)]
    is_shaded &= masses > np.median(masses[~is_shaded]) + least
    without = coarse.weighted(torch.from_numpy(known * ~is_shaded[:, None])[None])
    return accepted([coarse.rival(none, plain), coarse.rival(is_shaded, without, CLEARLY)])
