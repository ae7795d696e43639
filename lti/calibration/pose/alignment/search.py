"""From a scan to the motion of its views: correlation, the roll, projection matching, and what of it is significant."""

import math
from typing import NamedTuple

import numpy as np
from scipy.ndimage import gaussian_filter1d

from lti.calibration.acceptance import FAINT, LEAST_BINS, LEAST_ROWS, STANDARD_ERRORS, Rival, accepted
from lti.calibration.pose.alignment.correlation import axis_direction, correlate_neighbours
from lti.calibration.pose.fit import CoarseFit
from lti.calibration.pose.moments import centres_of_mass, fit_orbit, orbit_in
from lti.calibration.pose.parameters import is_short_sweep
from lti.calibration.pose.views import SHARP, SMOOTH, CoarseViews, Motion, Views
from lti.core.scan import Scan
from lti.region.bounds import generous_region
from lti.region.growth import obliquity
from lti.region.slab import Slab

_SIZES = {"first": (32, 32), "fine": (32, 64), "roll": (64, 40), "last": (128, 64), "last of large views": (96, 128)}
"""Rows and bins of the copies that are matched. A wrong roll shows in detail along the axis."""
_SLAB_SHARE = 0.4
"""Of the detector's width: the thickness that a slab is allowed while it is aligned."""
_LEAST_ROLL_DEG = 0.75
_FAR_ROLL_DEG = 10.0
_THRESHOLDS = {"shifts": 0.087, "roll": 0.11, "far roll": 0.33}
"""Shifts that are fitted to a steady series gain less. Layers and fibres look steady about their own direction too."""
_FLOOR_OF_A_DRIFT = 0.1
"""Without air, smooth shifts can mimic what a coarse volume lacks. They must explain more than jumps."""
_LEAST_SHIFT = 0.15
"""Root mean square, in the file's pixels."""
_LEAST_UNASKED_SHIFT = 0.6
"""Noise alone gave apparent shifts of 0.4 in a single sinogram over 69°."""


class Found(NamedTuple):
    motion: Motion
    backgrounds: np.ndarray
    """What each view of a slab reads too much, up to a smooth function of the angle."""
    gains: np.ndarray | None
    """Of each view of an object in air, where its mass shows that they differ."""
    slab: Slab | None = None
    in_air: bool = False


def find_motion(scan: Scan, binning: int, roll_deg: float, slab_tilt_deg: float | None, is_asked: bool = True) -> Found:
    """Views are in the order of their path. ``roll_deg`` is a first guess, and ``slab_tilt_deg`` marks a slab.

    Shifts and a change of roll that are not significant are returned as exactly none.
    """
    search = _Search(scan, binning, slab_tilt_deg)
    rest = search.fine.rest._replace(roll_deg=roll_deg)
    start = search.start(rest)
    rolled = search.with_roll(start)
    is_open = not search.in_air and not search.is_rolled(rolled, rolled.rolled(start.roll_deg))
    fit = search.fine.fit(start if is_open else rolled, 5, search.axes)
    motion = search.significant(search.placed(fit.motion), rest)
    motion = rest if not is_asked and search.barely_jumps(motion, rest) else motion
    if not motion.shifts.any():
        fit = search.fine.fit(motion, 3) if slab_tilt_deg is not None else fit
        return Found(motion, fit.backgrounds, search.gains(motion, 3 * FAINT))
    axes = 2 if motion.shifts[:, 1].any() else 1
    if search.is_parallel:  # In a divergent beam, moving the object is only nearly a shift of each view.
        motion = Motion(fit.motion.rolled(motion.roll_deg).shifts * [1, axes > 1], motion.roll_deg)
    motion, width = search.narrowed(motion)
    size = _SIZES["last of large views" if width * binning > 3 * _SIZES["last"][1] else "last"]
    fit = search.coarse_fit(size, width).fit(motion, 6, axes)
    motion = search.placed(fit.motion) if search.is_parallel else fit.motion
    return Found(motion, fit.backgrounds, search.gains(motion, FAINT / 2), search.slab, search.in_air)


class _Search:
    def __init__(self, scan: Scan, binning: int, slab_tilt_deg: float | None) -> None:
        self.scan, self.views, self.geometry, self.binning = scan, Views.of(scan), scan.geometry, binning
        self.is_parallel = self.geometry.is_planar and math.isinf(self.geometry.source_distance)
        self.axes, self.is_slab = 2 if self.views.shape[0] >= 1.5 * LEAST_ROWS else 1, slab_tilt_deg is not None
        self.can_roll = self.axes > 1 and self.geometry.is_planar and not is_short_sweep(self.geometry)
        self.angles, self.cosines, self.slab = np.deg2rad(self.geometry.sweep_deg), None, None
        if slab_tilt_deg is not None:
            thickness = _SLAB_SHARE * self.geometry.detector_count * self.geometry.axis_spacing
            self.cosines = obliquity(self.geometry.sweep_deg, slab_tilt_deg)
            self.slab = Slab.facing(self.geometry, slab_tilt_deg, thickness)
        ends = self.views.frames[..., [0, -1]].mean(1).abs().median(0).values
        self.in_air = not self.is_slab and bool(ends.max() < 0.1 * self.views.frames.mean(1).amax(1).median())
        self.coarse, self.fine = self.coarse_fit(_SIZES["first"]), self.coarse_fit(_SIZES["fine"])

    def coarse_fit(self, size: tuple[int, int], width: float | None = None, blur: float = SHARP) -> CoarseFit:
        radius = (width or self.views.shape[1]) / 2 * self.geometry.axis_spacing if self.in_air else None
        region = generous_region(self.scan, self.slab, radius)
        return CoarseFit(CoarseViews(self.views, size, width, blur), region, not self.in_air, not self.in_air)

    def start(self, rest: Motion) -> Motion:
        """The best of several guesses, after a little matching."""
        guesses = [rest]
        if self.geometry.is_planar:
            guesses.append(correlate_neighbours(self.views, rest, self.cosines, self.axes > 1))
            roll = axis_direction(self.views, guesses[1]) if self.can_roll else None
            if roll is not None and abs(roll - rest.roll_deg) > _FAR_ROLL_DEG:
                guesses.append(correlate_neighbours(self.views, rest.rolled(roll), self.cosines, True))
        if not self.is_slab:  # A chain of correlations drifts, as it follows the object round its orbit.
            guesses[1:] = [self._without_drift(guess) for guess in guesses[1:]]
        fits = [self.coarse.fit(guess, 4, self.axes) for guess in guesses]
        thresholds = [[], [], [_THRESHOLDS["far roll"]]]
        return accepted(Rival(fit.motion, fit.unexplained**0.5, t) for fit, t in zip(fits, thresholds, strict=False))

    def with_roll(self, motion: Motion) -> Motion:
        """The roll needs good shifts and a close bound on the object, and they need the roll: so they take turns."""
        for step in (4.0, 2.0) if self.can_roll else ():
            motion, width = self.narrowed(motion)
            if (found := self.coarse_fit(_SIZES["roll"], width, SMOOTH).roll(motion, step)) is None:
                break
            if motion.roll_deg % 90 == 0 and abs(found.value) < found.uncertainty / 2:
                break
            motion = self.coarse.fit(motion.rolled(motion.roll_deg + found.value), 4, self.axes).motion
            if abs(found.value) < found.uncertainty:
                break
        return motion

    def narrowed(self, motion: Motion) -> tuple[Motion, float]:
        """For an object in air, the motion that puts it on the axis, and the width of its shadow then."""
        width = float(self.views.shape[1])
        is_free = (
            self.in_air and self.is_parallel and abs(self.geometry.detector_offset) < self.geometry.detector_spacing
        )
        if not is_free or (centres := self._centres(motion)) is None:
            return motion, width
        motion = self._moved(motion, orbit_in(self.angles, centres, with_axis=True))
        shadow = self.fine.views.at(motion)[0].mean(0).amax(0).numpy()
        places = np.abs(np.arange(len(shadow)) - (len(shadow) - 1) / 2)[shadow > 0.03 * shadow.max()]
        return motion, min(width, max(2 * (places.max(initial=0) + 3) * self.fine.views.zoom[1], LEAST_BINS))

    def significant(self, motion: Motion, rest: Motion) -> Motion:
        """``motion`` without the parts that explain too little."""
        # A shift by part of a pixel averages the noise of sharp views, which would pass for a gain.
        smooth = self.coarse_fit(_SIZES["fine"], None, SMOOTH)
        # In noise the views may wander off the detector, where nothing is left to miss.
        if smooth.views.at(motion)[1].mean() < smooth.views.at(motion._replace(shifts=rest.shifts))[1].mean() / 5:
            return rest

        def gains_over(simpler: Motion, floor: float = 0.0) -> bool:
            change = np.sqrt(np.mean((motion.shifts - simpler.shifts) ** 2, 0)).max() * self.binning
            if change <= _LEAST_SHIFT:
                return False
            ratio = smooth.unexplained_ratio(motion, simpler, floor) ** 0.5
            return accepted([Rival(False, 1.0), Rival(True, ratio, [_THRESHOLDS["shifts"]])])

        floor = 0.0 if self.in_air or gains_over(motion.smoothed()) else _FLOOR_OF_A_DRIFT
        if not gains_over(still := motion._replace(shifts=rest.shifts), floor):
            return still if self.is_rolled(still, rest) else rest
        across = motion._replace(shifts=motion.shifts * [1, 0])
        return motion if self.axes == 1 or gains_over(across) else across

    def is_rolled(self, motion: Motion, rest: Motion) -> bool:
        """The search for the roll meets rays that the detector never saw, which hold no noise. So it is checked."""
        turn = abs(motion.roll_deg - rest.roll_deg)
        if not _LEAST_ROLL_DEG < turn <= 45:
            return turn > 45
        ratio = self.coarse_fit(_SIZES["roll"], None, SMOOTH).misfit_ratio(motion, rest)
        return accepted([Rival(False, 1.0), Rival(True, ratio, [_THRESHOLDS["roll"]])])

    def barely_jumps(self, motion: Motion, rest: Motion) -> bool:
        """The axis of a steady compact object is left to the search for the centre."""
        across = motion.shifts[:, 0]
        if not self.is_slab:
            across = across - orbit_in(self.angles, across, with_axis=True) - fit_orbit(self.angles, across)[0]
        jumps = max(np.sqrt(np.mean(across**2)), motion.shifts[:, 1].std()) * self.binning
        return bool(jumps < _LEAST_UNASKED_SHIFT and abs(motion.roll_deg - rest.roll_deg) < _LEAST_ROLL_DEG)

    def placed(self, motion: Motion) -> Motion:
        """The views do not tell where the volume is. It goes where they move least, or has its mass in the middle."""
        if not self.geometry.is_planar:
            return motion
        across, motion = motion.shifts[:, 0], motion._replace(shifts=motion.shifts - [0, motion.shifts[:, 1].mean()])
        axis, uncertainty = fit_orbit(self.angles, across)
        jitter = float(np.std(across - orbit_in(self.angles, across, with_axis=True) - axis))
        # Over a short sweep a constant and a move of the volume look alike, and fitting both sends the views far off.
        has_axis = abs(axis) > STANDARD_ERRORS * uncertainty / 2 and not is_short_sweep(self.geometry)
        least = self._moved(motion, -orbit_in(self.angles, across, with_axis=has_axis))
        if not self.in_air or (centres := self._centres(least)) is None:
            return least
        orbit = orbit_in(self.angles, centres, with_axis=False)
        # Jumps blur where the object was. If the middle is within that blur, the object goes there.
        return self._moved(least, orbit) if np.sqrt(np.mean(orbit**2)) < STANDARD_ERRORS * jitter else least

    def gains(self, motion: Motion, least_spread: float) -> np.ndarray | None:
        """In a parallel beam, every view of the same rows holds the same mass."""
        if not (self.in_air and self.is_parallel) or self._centres(motion) is None:
            return None
        values, known = self.fine.views.at(motion)
        masses = values[(known.amax(2) > 0.9).all(1)].sum(2).double().numpy()
        if len(masses) < 4 or not (masses[::2].sum(0) > 0).all() or not (masses[1::2].sum(0) > 0).all():
            return None
        # Noise and a wrong alignment differ between two sets of rows, and a gain does not.
        even, odd = (part.sum(0) / part.sum(0).mean() for part in (masses[::2], masses[1::2]))
        gains = (even + odd) / 2
        return gains if gains.std() > max(least_spread, np.std(even - odd)) and gains.min() > 0.2 else None

    def _without_drift(self, motion: Motion) -> Motion:
        across, centres = motion.shifts[:, 0], self._centres(motion) if self.in_air else None
        if centres is None:
            return self._moved(motion, -gaussian_filter1d(across, len(across) / 12))
        return self._moved(motion, centres - orbit_in(self.angles, across + centres, with_axis=False))

    def _centres(self, motion: Motion) -> np.ndarray | None:
        """Of each aligned view's mass, in pixels from the axis."""
        centres = centres_of_mass(self.fine.views.at(motion)[0].double().mean(0).numpy())
        offset = self.geometry.detector_offset / self.geometry.detector_spacing
        return None if centres is None else centres * self.fine.views.zoom[1] + offset

    @staticmethod
    def _moved(motion: Motion, across: np.ndarray) -> Motion:
        return Motion(motion.shifts + across[:, None] * [1, 0], motion.roll_deg)
