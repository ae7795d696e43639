"""The search for a scanner's pose: rival starts on coarse views, and then the best one on finer views."""

import math
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from lti.calibration.acceptance import FAINT, LEAST_ROWS, Rival, accepted
from lti.calibration.correction import Calibration
from lti.calibration.pose.axis import quick_offset
from lti.calibration.pose.derivatives import pixel_units
from lti.calibration.pose.descent import FIRST_BINS, NEAR, SUSPICION, VIEWS, Descent, Solution
from lti.calibration.pose.evidence import RIVALS
from lti.calibration.pose.fit import FIT_FLOOR, SEARCHED_SHARE, Fit, is_fittable
from lti.calibration.pose.parameters import STATED, Pose, has_a_sense, is_narrow
from lti.core.errors import InputError
from lti.core.geometry import Geometry
from lti.problem.noise import noise_level
from lti.problem.source import Source

_LARGE_MISFIT = 0.03
"""Beyond the noise. A pose that leaves more may be at a wrong minimum."""
_WORTH_A_START = 0.92
"""Times the misfit of the best pose so far."""
_FAR_STARTS = {"tilt": (18, 30, 42, 54, 68), "step": (-0.15, -0.07, 0.07, 0.15), "offset": (-0.14, -0.07, 0.07, 0.14)}
"""In degrees, as shares of the arc, and as shares of the detector's width."""
_FINER = {True: ((40, 64), 0.002), False: ((48, 96), 0.004)}
"""In 3D and for a stack: the finer resolutions, and the share of the scan's own work under which they are free."""


class FoundPose(NamedTuple):
    pose: Pose
    """The parameters that were accepted."""
    estimates: dict[str, np.ndarray]
    """All that were tried, each beside the accepted ones."""
    errors: dict[str, float]
    """Their standard errors."""
    misfits: tuple[float, float]
    """As the geometry was stated, and with ``pose``."""
    peak: float = 0.0
    """The line integral that the hardening's estimate refers to."""
    has_unsteady_exposure: bool = False
    explains: bool = True
    """Whether the pose leaves no large misfit."""


def find_pose(source: Calibration) -> FoundPose | None:
    """None if the scan is too small to fit, or empty."""
    with suppress(InputError):  # Its rays miss the region, or its source lies inside.
        if is_fittable(source.overview):
            search = _Search(source)
            return search.refined(search.coarse_solution(source.once(quick_offset).value or 0.0))
    return None


def _parameters(geometry: Geometry, row_count: int) -> list[str]:
    """Those that such a scanner has, and that do more than move the volume."""
    turns, diverges = bool(geometry.axis[2] == 1), math.isfinite(geometry.source_distance)
    has = {
        "offset": True,
        "roll": row_count >= LEAST_ROWS,
        "tilt": turns and geometry.couples_rows,
        "row offset": diverges and geometry.couples_rows,
        "drift": True,
        "step": turns,
        "distance": diverges,
    }
    return [name for name, is_there in has.items() if is_there]


class _Search(Descent):
    def __init__(self, source: Source) -> None:
        super().__init__(source)
        self.geometry, self.file_units = source.overview.geometry, pixel_units(source.geometry)
        self.names = _parameters(self.geometry, len(source.overview.sinogram))
        self.senses = [False, True] if has_a_sense(self.geometry) else [False]
        self.width = self.geometry.detector_count * self.geometry.detector_spacing
        self.work = source.row_count * math.prod(source.geometry.shape[-2:]) * source.geometry.detector_count

    def coarse_solution(self, offset_guess: float) -> Solution:
        guesses = [STATED.plus("offset", offset_guess)] if abs(offset_guess) > NEAR * self.width / FIRST_BINS else []
        poses = [replace(pose, is_reversed=sense) for sense in self.senses for pose in (STATED, *guesses)]
        starts = [self.at(STATED), *self.possible(poses[1:])]
        first = accepted(Rival(fit, fit.misfit, [1.25] if fit.pose.is_reversed else []) for fit in starts)
        found = self.solved_from(first)
        found = self.best_of(found, [fit for fit in starts if fit.pose.is_reversed == first.pose.is_reversed])
        if len(self.senses) > 1:
            # The wrong sense moves the apparent axis, so the right one fits poorly until it has found its own.
            pose, others = found.fit.pose, [fit for fit in starts if fit.pose.is_reversed != first.pose.is_reversed]
            if pose.changes:
                others += self.possible([replace(pose.only(self.usual), is_reversed=not pose.is_reversed)])
            found = self.best_of(found, others, 4 if pose.changes or pose.is_reversed else _WORTH_A_START)
        for _ in range(2):
            if self.leaves_after(found, _LARGE_MISFIT):
                before, found = found, self.best_of(found, self.far_starts(found.fit.pose))
                if found is before:
                    break
        return found if is_narrow(self.geometry) else self.with_uneven_angles(self.followed_up(found))

    def refined(self, found: Solution) -> FoundPose:
        """A finer resolution runs if it is nearly free, or if an accepted parameter is still rough."""
        is_3d, result, bins = self.geometry.couples_rows, self.confirmed(found, FIRST_BINS, None), FIRST_BINS
        resolutions, free_share = _FINER[is_3d]
        for finer in resolutions:
            is_free = VIEWS * finer ** (3 if is_3d else 2) < free_share * self.work
            is_rough = any(result.errors[name] > self.file_units[name] / 10 for name in result.pose.changes)
            is_wanted = is_rough and (bins == FIRST_BINS or not is_3d)
            if (is_free or is_wanted) and 1.2 * bins < self.geometry.detector_count:
                tried = (*self.usual, *result.pose.changes, *found.evidence.accepted(SUSPICION))
                start = self.at(result.pose, finer)
                closer = self.solved(start, [name for name in found.evidence.names if name in tried], finer)
                if closer.fit.misfit < 1.2 * start.misfit:  # Or it has gone astray.
                    result, bins = self.confirmed(closer, finer, result), finer
        is_unsteady = self.has_backgrounds and self.has_unsteady_exposure(found.fit)
        explains = not self.leaves_after(found, _LARGE_MISFIT)
        return result._replace(peak=self.views.unit, has_unsteady_exposure=is_unsteady, explains=explains)

    def leaves_after(self, found: Solution, limit: float) -> bool:
        return self.leaves(found.fit, limit, found.evidence.share_left(found.accepted))

    def rival(self, solution: Solution) -> Rival:
        """In air the wrong sense gains 0.05 at most by chance, and far more where the object leaves the field."""
        _, misfit, thresholds = solution.evidence.rival(solution.accepted)
        if solution.fit.pose.is_reversed:
            thresholds = [*thresholds, (1.5 if self.has_backgrounds else 0.25) * solution.evidence.arc_caution]
        return Rival(solution, misfit / self.stiffness(solution.fit), thresholds)

    def best_of(self, found: Solution, starts: Iterable[Fit], worth: float = _WORTH_A_START) -> Solution:
        """Only the most promising start is solved."""
        start = min(starts, key=self.fair_misfit, default=None)
        if start is not None and self.fair_misfit(start) <= worth * self.fair_misfit(found.fit):
            with suppress(InputError):  # It may lead to a pose whose source lies inside.
                return accepted(map(self.rival, (found, self.solved_from(start))))
        return found

    def solved_from(self, start: Fit) -> Solution:
        """Any misfit draws a slab's tilt down. So one that falls by 3° must beat the best pose at the stated tilt."""
        found = self.solved(start, self.names)
        fall = (start.pose["tilt"] - found.fit.pose["tilt"]) * np.sign(self.geometry.central_rays[0, 2])
        if self.geometry.is_planar or fall < 3 or "tilt" in start.pose.changes:
            return found
        at_the_stated_tilt = self.solved(start, [name for name in self.names if name != "tilt"])
        return accepted(map(self.rival, (found, at_the_stated_tilt)))

    def far_starts(self, pose: Pose) -> Iterator[Fit]:
        """A slab's near offsets; else each tilt, sense and step, and then each offset at the best of those."""
        pose, tilt = pose.only(["offset", "tilt"]), math.degrees(math.asin(self.geometry.central_rays[0, 2]))
        poses = [replace(pose, is_reversed=sense) for sense in self.senses]
        if "tilt" in self.names and not self.geometry.is_planar:
            near = list(self.possible(STATED.plus("offset", share * self.width) for share in _FAR_STARTS["offset"]))
            yield from near
            if near and min(map(self.fair_misfit, near)) < 0.7 * self.fair_misfit(self.at(STATED)):
                return
            changes = [math.copysign(other, tilt) - tilt - pose["tilt"] for other in _FAR_STARTS["tilt"]]
            poses = [each.plus("tilt", change) for each in poses for change in (0, *changes)]
        if "step" in self.names:
            poses += [pose.plus("step", share * np.ptp(self.geometry.path[1]) / 2) for share in _FAR_STARTS["step"]]
        yield from (fits := list(self.possible(poses)))
        if fits and self.leaves(best := min(fits, key=self.fair_misfit), _LARGE_MISFIT):
            offsets = np.linspace(-1, 1, 9) * SEARCHED_SHARE * self.width
            yield from self.possible(best.pose.plus("offset", offset - best.pose["offset"]) for offset in offsets)

    def followed_up(self, found: Solution) -> Solution:
        """The derivatives overrate what a volume cannot absorb, so a parameter that gains a tenth may gain far more.

        The range of angles is left out, since a far narrower arc absorbs any misfit.
        """
        fit, evidence, names = found
        left = {name: evidence.rival([*names, name]).misfit for name in evidence.names if name not in (*names, "step")}
        for name in sorted(left, key=left.__getitem__)[:2]:
            if 1.1 * left[name] ** 2 < evidence.rival(names).misfit ** 2:
                best, target = fit, evidence.best([*names, name])
                for further in self.possible(fit.pose.towards(target, share) for share in (2, 4, 8, 16)):
                    if self.fair_misfit(further) > self.fair_misfit(best):
                        break
                    best = further
                found = self.best_of(found, [best])
        return found

    def with_uneven_angles(self, found: Solution) -> Solution:
        """They are many numbers, which only a wide arc determines. So they are the last cause to be tried."""
        if not self.leaves_after(found, FAINT) or "step" not in self.names:
            return found
        names = [*(name for name in found.evidence.names if name not in ("step", "drift")), "angles"]
        other = found._replace(fit=self.at(found.fit.pose.only(names)))
        for rounds in (1, 4):
            other = self.solved(other.fit, names, freed="angles", rounds=rounds)
            if other.fit.misfit > 0.8 * found.fit.misfit:
                return found
        return accepted(map(self.rival, (found, other))) if "angles" in other.accepted else found

    def confirmed(self, found: Solution, bins: int, before: FoundPose | None) -> FoundPose:
        """A parameter that is new at this resolution must also lower the misfit of views that it was not fitted to."""
        pose, evidence = found.evidence.best(found.accepted), found.evidence
        before = before or FoundPose(STATED, {}, {}, (found.fit.misfit,) * 2)
        misfits = before.misfits
        if set(pose.changes) - set(before.pose.changes) or pose.is_reversed != before.pose.is_reversed:
            without, posed = (self.at(each, bins, other_views=True) for each in (before.pose, pose))
            # A far offset widens the region, which alone lowers the misfit of an object that leaves the field.
            widened = self.coarse(pose, bins, other_views=True).at(before.pose) if pose["offset"] else without
            # It also absorbs the little that matter outside the region leaves.
            floor, thresholds = (FIT_FLOOR, [0.25]) if self.has_backgrounds else (0.0, [])
            old, new = (math.hypot(misfit, floor) for misfit in (min(without.misfit, widened.misfit), posed.misfit))
            # What the new pose does without has to prove itself again, as a drift mimics an offset on coarse views.
            dropped = [evidence.threshold(name) for name in before.pose.changes if name not in pose.changes]
            if not (accepted([Rival(False, old, dropped), Rival(True, new, thresholds)]) and self.keeps_rays(pose)):
                pose = before.pose
            elif not before.pose.changes:
                misfits = without.misfit, posed.misfit
        beside = [name for name in found.accepted if name in pose.changes or name in RIVALS]
        estimates = {name: evidence.value(name, beside) for name in (*evidence.names, *RIVALS)}
        errors = {name: evidence.standard_error(name, beside) for name in estimates}
        return FoundPose(pose, before.estimates | estimates | pose.changes, before.errors | errors, misfits)

    def has_unsteady_exposure(self, fit: Fit) -> bool:
        """Whether the views' backgrounds jump by more than all that the fit leaves unexplained."""
        coarse = self.coarse(fit.pose)
        chance = 4 * coarse.views.noise * coarse.views.unit / fit.residuals[:, 0].size ** 0.5
        return noise_level(fit.backgrounds) > max(max(fit.misfit, FAINT / 2) * coarse.spread, chance)
