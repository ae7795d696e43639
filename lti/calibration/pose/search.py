"""The search for a scanner's pose: several starts, then Gauss–Newton steps from coarse views to finer ones."""

import math
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from lti.calibration.acceptance import FAINT, LEAST_ROWS, Rival, accepted
from lti.calibration.pose.axis import quick_offset
from lti.calibration.pose.derivatives import pixel_units
from lti.calibration.pose.evidence import RIVALS, Evidence
from lti.calibration.pose.fit import FIT_FLOOR, CoarseFit, Fit, is_fittable
from lti.calibration.pose.parameters import STATED, Pose, has_a_sense, view_times
from lti.calibration.pose.views import CoarseViews, Views
from lti.core.errors import InputError
from lti.core.geometry import Geometry
from lti.problem.levels import is_signed
from lti.problem.noise import noise_level
from lti.problem.source import Source, strong_row
from lti.region.bounds import generous_region
from lti.region.shadow import Shadow

_FIRST_BINS, _FINER_BINS, _FINER_BINS_OF_A_STACK = 24, (40, 64), (48, 96)
_VIEWS, _STACK_ROWS, _BLUR = 40, 6, 0.9
_FREE_SHARE, _FREE_SHARE_OF_A_STACK = 0.002, 0.004
"""A finer level runs, though nothing was found, if a projection costs under this share of the scan's own."""
_GROSS_MISFIT = 0.03
"""Beyond the noise. A pose that leaves more may be at a wrong minimum."""
_ORDINARY_MISFIT, _PROMISING = 0.01, 0.8
"""A pose that leaves more is tried with uneven angles, if a first step would leave under this share of the misfit."""
_SEARCHED_SHARE = 0.45
"""The axis is sought this share of the detector's width to either side."""
_TILTS_DEG, _STEP_SHARES = (18, 30, 42, 54, 68), (-0.15, -0.07, 0.07, 0.15)
_NEAR_OFFSETS, _PROMISING_OFFSET = (-0.14, -0.07, 0.07, 0.14), 0.7
"""Of a plate, in detector widths. One that leaves under this share of the misfit is followed before any tilt."""
_MOST_LINEARISATIONS, _MOST_STEPS = 4, 4
_NEAR, _SETTLED, _LONGEST_STEP = 0.7, 0.03, 2.0
"""Coarse pixels. Derivatives hold over the first, and a step under the second ends the search."""
_SUSPECT_FALL_DEG = 3.0
_PROMISING_GAIN = 0.95
_ASTRAY = 1.2
"""A finer level that ends at this many times the misfit of its start is not used."""
_SLOWEST = 0.65
_CLEARLY_LESS, _LEAST_RAY_SHARE = 0.9, 0.7
_LEAST_GAIN_OF_THE_SENSE = {True: 0.25, False: 1.5}
"""For an object in air, and for one that leaves the field. In air, the wrong sense gains 0.05 at most by chance."""
_SUSPICION = 0.35
"""The share of the least gain at which a parameter is followed up."""
_WORTH_A_START, _WORTH_A_FAR_START, _WORTH_THE_STATED_SENSE, _WORTH_THE_OTHER_SENSE = 1.25, 0.92, 4, 2
"""Times the misfit of the best pose so far."""
_PRECISE = 0.1
"""In the file's pixels. Standard errors under this need no finer level."""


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


def parameters_of(geometry: Geometry, row_count: int) -> list[str]:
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


def find_pose(source: Source) -> FoundPose | None:
    """None if the scan is too small to fit, or empty."""
    with suppress(InputError):  # Its rays miss the region, or its source lies inside.
        return _Search(source).run(quick_offset(source).value or 0.0) if is_fittable(source.overview) else None
    return None


class _Solution(NamedTuple):
    fit: Fit
    evidence: Evidence
    accepted: list[str]


class _Search:
    def __init__(self, source: Source) -> None:
        self.scan, self.geometry, self.work = (scan := source.overview), scan.geometry, _work(source)
        aspect = (
            source.row_count / len(scan.sinogram) * source.geometry.detector_spacing / scan.geometry.detector_spacing
        )
        self.views = Views.of(scan, aspect, view_times(source.geometry)[source.overview_views])
        self.names, self.is_signed = parameters_of(scan.geometry, len(scan.sinogram)), is_signed(scan)
        # Air gives each view's level. Without it, an uneven beam or far matter would be blamed on the pose.
        self.has_backgrounds = Shadow.of(scan).leaves_field
        self.usual = ["offset", "roll", *["tilt"] * (not self.geometry.is_planar)]
        self.file_units = pixel_units(source.geometry)
        self.middle, self.levels = strong_row(scan), dict[tuple, CoarseFit]()

    def run(self, offset_guess: float) -> FoundPose:
        is_far = abs(offset_guess) > _NEAR * self.geometry.detector_spacing * self.geometry.detector_count / _FIRST_BINS
        senses = [STATED, Pose(is_reversed=True)][: 1 + has_a_sense(self.geometry)]
        starts = [
            self.at(STATED),
            *self.possible([*senses[1:], *(p.plus("offset", offset_guess) for p in senses if is_far)]),
        ]
        start = min(starts, key=lambda fit: fit.misfit * (1 + fit.pose.is_reversed / 2))
        found = self.solved_from(start)
        if len(senses) > 1 and found.fit.pose.changes:
            other = replace(found.fit.pose.only(self.usual), is_reversed=not found.fit.pose.is_reversed)
            # The wrong sense moves the apparent axis, so the right one fits poorly until it has found its own.
            is_suspect = self.is_gross(found.fit, limit=_ORDINARY_MISFIT)
            worth = _WORTH_THE_OTHER_SENSE if is_suspect else _WORTH_A_START
            found = self.cheaper(found, list(self.possible([other])), worth)
        else:
            found = self.cheaper(found, [fit for fit in starts if fit is not start], _WORTH_A_FAR_START)
        if found.fit.pose.is_reversed:
            found = self.cheaper(found, [fit for fit in starts if not fit.pose.is_reversed], _WORTH_THE_STATED_SENSE)
        for _ in range(2):
            if not self.is_gross(found.fit, found.evidence.share_left(found.accepted)):
                break
            if found is (found := self.cheaper(found, list(self.far_starts(found.fit.pose)), _WORTH_A_FAR_START)):
                break
        found = self.with_uneven_angles(self.followed_up(found))
        result, bins = self.confirmed(found, _FIRST_BINS, None), _FIRST_BINS
        levels, axes, free_share = _FINER_BINS_OF_A_STACK, 2, _FREE_SHARE_OF_A_STACK
        if self.geometry.couples_rows:
            levels, axes, free_share = _FINER_BINS, 3, _FREE_SHARE
        for finer in levels:
            is_free = _VIEWS * finer**axes < free_share * self.work
            is_rough = any(result.errors[name] > _PRECISE * self.file_units[name] for name in result.pose.changes)
            is_wanted = is_rough and (bins == _FIRST_BINS or not self.geometry.couples_rows)
            if (is_free or is_wanted) and 1.2 * bins < self.geometry.detector_count:
                names = [
                    name
                    for name in found.evidence.names
                    if (is_free and bins == _FIRST_BINS) or name in (*self.usual, *result.pose.changes)
                ]
                closer = self.solved(start := self.at(result.pose, finer), finer, names)
                if closer.fit.misfit < _ASTRAY * start.misfit:
                    result, bins = self.confirmed(closer, finer, result), finer
        is_unsteady = self.has_backgrounds and _has_unsteady_exposure(
            found.fit, self.level(found.fit.pose, _FIRST_BINS)
        )
        is_gross = self.is_gross(found.fit, found.evidence.share_left(found.accepted))
        return result._replace(peak=self.views.unit, has_unsteady_exposure=is_unsteady, explains=not is_gross)

    def solved_from(self, start: Fit) -> _Solution:
        """Any misfit draws a plate's tilt down. So a lower one must also beat the best pose at the stated tilt."""
        found = self.solved(start, _FIRST_BINS, self.names)
        fall = (start.pose["tilt"] - found.fit.pose["tilt"]) * np.sign(self.geometry.central_rays[0, 2])
        if self.geometry.is_planar or fall < _SUSPECT_FALL_DEG or "tilt" in start.pose.changes:
            return found
        others = [name for name in self.names if name != "tilt"]
        return min(found, self.solved(start, _FIRST_BINS, others), key=self.price)

    def cheaper(self, found: _Solution, starts: list[Fit], worth: float = _WORTH_A_START) -> _Solution:
        start = min(starts, key=self.fair_misfit, default=None)
        if start is None or self.fair_misfit(start) > worth * self.fair_misfit(found.fit):
            return found
        return min(found, self.solved_from(start), key=self.price)

    def followed_up(self, found: _Solution) -> _Solution:
        """The derivatives overrate what a volume cannot absorb, so a parameter that gains a little may gain far more.

        The range of angles is left out, since a far narrower arc absorbs any misfit.
        """
        fit, evidence, names = found
        rivals = {
            name: evidence.rival([*names, name]).misfit for name in evidence.names if name not in (*names, "step")
        }
        for name in sorted(rivals, key=rivals.__getitem__)[:2]:
            if rivals[name] > _PROMISING_GAIN * evidence.rival(names).misfit:
                break
            best, target = fit, evidence.best([*names, name])
            for further in self.possible([fit.pose.towards(target, share) for share in (2, 4, 8, 16)]):
                if self.fair_misfit(further) > self.fair_misfit(best):
                    break
                best = further
            found = self.cheaper(found, [best], _WORTH_A_FAR_START)
        return found

    def with_uneven_angles(self, found: _Solution) -> _Solution:
        """They are many numbers, which only a wide arc determines. So they are the last cause to be tried."""
        fit, evidence, accepted = found
        is_suspect = self.is_gross(fit, evidence.share_left(accepted), _ORDINARY_MISFIT)
        if not is_suspect or "step" not in self.names or evidence.arc_caution > 1:
            return found
        names = [*(name for name in evidence.names if name not in ("step", "drift")), "angles"]
        other = found._replace(fit=self.at(fit.pose.only(names)))
        for number in range(2):
            other = self.solved(other.fit, _FIRST_BINS, names, "angles", 1 if number == 0 else _MOST_LINEARISATIONS)
            if other.fit.misfit > _PROMISING * fit.misfit:
                return found
        return min(found, other, key=self.price) if "angles" in other.accepted else found

    def price(self, solution: _Solution) -> float:
        gain = _LEAST_GAIN_OF_THE_SENSE[not self.has_backgrounds] * solution.evidence.arc_caution
        price = solution.evidence.rival(solution.accepted).score - 2 * math.log(self.stiffness(solution.fit))
        return price + math.log1p(gain * solution.fit.pose.is_reversed)

    def fair_misfit(self, fit: Fit) -> float:
        return fit.misfit / self.stiffness(fit)

    def stiffness(self, fit: Fit) -> float:
        """A plate absorbs far more at a low tilt or a far offset, so such poses fit any data better."""
        is_plate = self.has_backgrounds and not self.geometry.is_planar
        return self.level(fit.pose, _FIRST_BINS).stiffness if is_plate else 1.0

    def confirmed(self, found: _Solution, bins: int, before: FoundPose | None) -> FoundPose:
        """A parameter that is new at this level must also lower the misfit of views that it was not fitted to."""
        pose, evidence = found.evidence.best(found.accepted), found.evidence
        before = before or FoundPose(STATED, {}, {}, (found.fit.misfit,) * 2)
        misfits = before.misfits
        if set(pose.changes) - set(before.pose.changes) or pose.is_reversed != before.pose.is_reversed:
            without, posed = (self.at(each, bins, other_views=True) for each in (before.pose, pose))
            # A far offset widens the region, which alone lowers the misfit of an object that leaves the field.
            widened = self.level(pose, bins, other_views=True).at(before.pose) if pose["offset"] else without
            # Matter outside the region leaves a misfit as small as that of coarse pixels, which far poses absorb.
            floor, thresholds = (FIT_FLOOR, [0.25]) if self.has_backgrounds else (0.0, [])
            old, new = (math.hypot(misfit, floor) for misfit in (min(without.misfit, widened.misfit), posed.misfit))
            if not (accepted([Rival(False, old), Rival(True, new, thresholds)]) and self.keeps_rays(pose)):
                pose = before.pose
            elif not before.pose.changes:
                misfits = without.misfit, posed.misfit
        beside = [name for name in found.accepted if name in pose.changes or name in RIVALS]
        estimates = {name: evidence.value(name, beside) for name in (*evidence.names, *RIVALS)}
        errors = {name: evidence.standard_error(name, beside) for name in estimates}
        return FoundPose(pose, before.estimates | estimates | pose.changes, before.errors | errors, misfits)

    def far_starts(self, pose: Pose) -> Iterator[Fit]:
        """A plate's near offsets; else each tilt, sense and step, and then each offset at the best of those."""
        pose, tilt = pose.only(["offset", "tilt"]), math.degrees(math.asin(self.geometry.central_rays[0, 2]))
        width = self.geometry.detector_count * self.geometry.detector_spacing
        offsets = np.linspace(-1, 1, 2 * round(_SEARCHED_SHARE * _FIRST_BINS / 2.5) + 1) * _SEARCHED_SHARE * width
        poses = [replace(pose, is_reversed=bool(k)) for k in range(1 + has_a_sense(self.geometry))]
        if "tilt" in self.names and not self.geometry.is_planar:
            near = list(self.possible([STATED.plus("offset", share * width) for share in _NEAR_OFFSETS]))
            yield from near
            if near and min(map(self.fair_misfit, near)) < _PROMISING_OFFSET * self.fair_misfit(self.at(STATED)):
                return
            changes = [math.copysign(other, tilt) - tilt - pose["tilt"] for other in _TILTS_DEG]
            poses = [each.plus("tilt", change) for each in poses for change in (0, *changes)]
        if "step" in self.names:
            half = np.ptp(self.geometry.path[1]) / 2
            poses += [pose.plus("step", share * half) for share in _STEP_SHARES]
        yield from (fits := list(self.possible(poses)))
        if fits and self.is_gross(best := min(fits, key=self.fair_misfit)):
            yield from self.possible([best.pose.plus("offset", offset - best.pose["offset"]) for offset in offsets])

    def possible(self, poses: list[Pose], bins: int = _FIRST_BINS) -> Iterator[Fit]:
        for pose in poses:
            with suppress(InputError):
                if self.keeps_rays(pose):
                    yield self.at(pose, bins)

    def solved(
        self, fit: Fit, bins: int, names: list[str], freed: str | None = None, rounds: int = _MOST_LINEARISATIONS
    ) -> _Solution:
        """Once anything is wrong the usual faults are free too, so that each is judged near its minimum."""
        usual = [name for name in (*self.usual, freed) if name in names]
        for _ in range(rounds):
            coarse, start = self.level(fit.pose, bins), fit.pose
            units = pixel_units(coarse.geometry)
            evidence = Evidence(coarse, fit, names, not self.has_backgrounds)
            last, is_rough = math.inf, "drift" in names and self.is_gross(fit, limit=_ORDINARY_MISFIT)
            # A first step finds only part of a drift, which so would never pay its price.
            if is_rough and evidence.share_left([*usual, "drift"]) < _PROMISING * evidence.share_left(usual):
                usual, freed = [*dict.fromkeys([*usual, "drift"])], "drift"
            for _ in range(_MOST_STEPS):
                accepted = evidence.accepted()
                is_faulty = freed or fit.pose.is_reversed or set(evidence.accepted(_SUSPICION)) & set(names)
                pose = evidence.best([*accepted, *(usual if is_faulty else ())])
                if (distance := pose.distance(fit.pose, units)) < _SETTLED:
                    return _Solution(fit, evidence, accepted)
                # The derivatives overrate what a volume cannot absorb, so steps that shrink slowly are lengthened.
                stretch = 1 / (1 - min(distance / last, _SLOWEST)) if distance < last else 1
                pose, last = fit.pose.towards(pose, min(stretch, _LONGEST_STEP / distance)), distance * (stretch == 1)
                if pose.distance(start, units) > _NEAR:
                    if (further := next(self.possible([pose], bins), None)) is None:
                        return _Solution(fit, evidence, [])
                    fit = further
                    break
                evidence.move_to(fit := coarse.at(pose))
            else:
                break
        return _Solution(fit, evidence, evidence.accepted())

    def at(self, pose: Pose, bins: int = _FIRST_BINS, other_views: bool = False) -> Fit:
        return self.level(pose, bins, other_views).at(pose)

    def keeps_rays(self, pose: Pose) -> bool:
        """Rays that run too far in a slab are not fitted, and any volume fits the few that a low tilt leaves."""
        return self.level(pose, _FIRST_BINS).ray_share >= _LEAST_RAY_SHARE * self.level(STATED, _FIRST_BINS).ray_share

    def level(self, pose: Pose, bins: int, other_views: bool = False) -> CoarseFit:
        """One serves the poses whose rays cross about the same region."""
        stride = max(1, round(len(self.views.times) / (_VIEWS * max(1, bins / 48))))
        near = round(pose["offset"] / self.geometry.detector_spacing * 10 / self.geometry.detector_count)
        first = stride // 2 * other_views
        key = bins, first, pose.is_reversed, round(pose["tilt"] / 3), near
        if key not in self.levels:
            size = bins if self.geometry.couples_rows else _STACK_ROWS, bins
            views = CoarseViews(self.views.some(slice(first, None, stride)), size, None, _BLUR, self.middle)
            region = generous_region(replace(self.scan, geometry=pose.applied(self.geometry, self.views.times)))
            self.levels[key] = CoarseFit(views, region, self.is_signed, self.has_backgrounds, pose)
        return self.levels[key]

    def is_gross(self, fit: Fit, share_left: float = 1.0, limit: float = _GROSS_MISFIT) -> bool:
        return fit.misfit * share_left**0.5 > math.hypot(limit, 2 * self.level(fit.pose, _FIRST_BINS).relative_noise)


def _has_unsteady_exposure(fit: Fit, coarse: CoarseFit) -> bool:
    """Whether the views' backgrounds jump by more than all that the fit leaves unexplained."""
    chance = 4 * coarse.views.noise * coarse.views.unit / fit.residuals[:, 0].size ** 0.5
    return noise_level(fit.backgrounds) > max(max(fit.misfit, FAINT / 2) * coarse.spread, chance)


def _work(source: Source) -> float:
    """Of one projection of the whole scan."""
    return source.row_count * math.prod(source.geometry.shape[-2:]) * source.geometry.detector_count
