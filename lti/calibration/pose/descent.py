"""Coarse fits of one scan at any pose and resolution, and Gauss–Newton steps from one pose to the next."""

import math
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

from lti.calibration.acceptance import FAINT
from lti.calibration.pose.derivatives import pixel_units
from lti.calibration.pose.evidence import Evidence
from lti.calibration.pose.fit import CoarseFit, Fit
from lti.calibration.pose.parameters import STATED, Pose, view_times
from lti.calibration.pose.views import CoarseViews, Views
from lti.core.errors import InputError
from lti.problem.levels import is_signed
from lti.problem.source import Source, strong_row
from lti.region.bounds import generous_region
from lti.region.shadow import Shadow

FIRST_BINS = 24
VIEWS = 40
NEAR = 0.7
"""Coarse pixels, over which the derivatives hold."""
_SETTLED = 0.03
"""Coarse pixels. A shorter step ends the descent."""
_MOST_STEPS = 4
"""With one set of derivatives, and of such sets."""
SUSPICION = 0.35
"""The share of its threshold at which a parameter is freed, and tried on finer views."""
_LEAST_RAY_SHARE = 0.7
"""Rays that run too far in a slab are not fitted, and any volume fits the few that a low tilt leaves."""


class Solution(NamedTuple):
    fit: Fit
    evidence: Evidence
    accepted: list[str]


class Descent:
    def __init__(self, source: Source) -> None:
        scan, geometry = source.overview, source.overview.geometry
        aspect = source.row_count / len(scan.sinogram) * source.geometry.detector_spacing / geometry.detector_spacing
        self.views = Views.of(scan, aspect, view_times(source.geometry)[source.overview_views])
        # Air gives each view's background. Without it, an uneven beam or far matter would be blamed on the pose.
        self.has_backgrounds = Shadow.of(scan).leaves_field
        self.usual = ["offset", "roll"] if geometry.is_planar else ["offset", "roll", "tilt"]
        self._scan, self._is_signed, self._middle = scan, is_signed(scan), strong_row(scan)
        self._fits: dict[tuple, CoarseFit] = {}

    def coarse(self, pose: Pose, bins: int = FIRST_BINS, other_views: bool = False) -> CoarseFit:
        """One serves the poses whose rays cross about the same region."""
        geometry, stride = self._scan.geometry, max(1, round(len(self.views.times) / (VIEWS * max(1, bins / 48))))
        place = round(pose["offset"] / geometry.detector_spacing * 10 / geometry.detector_count)
        first = stride // 2 if other_views else 0
        key = bins, first, pose.is_reversed, round(pose["tilt"] / 3), place
        if key not in self._fits:
            size = bins if geometry.couples_rows else 6, bins
            views = CoarseViews(self.views.some(slice(first, None, stride)), size, None, 0.9, self._middle)
            region = generous_region(replace(self._scan, geometry=pose.applied(geometry, self.views.times)))
            self._fits[key] = CoarseFit(views, region, self._is_signed, self.has_backgrounds, pose)
        return self._fits[key]

    def at(self, pose: Pose, bins: int = FIRST_BINS, other_views: bool = False) -> Fit:
        return self.coarse(pose, bins, other_views).at(pose)

    def possible(self, poses: Iterable[Pose], bins: int = FIRST_BINS) -> Iterator[Fit]:
        for pose in poses:
            with suppress(InputError):  # Its rays miss the region, or its source lies inside.
                if self.keeps_rays(pose):
                    yield self.at(pose, bins)

    def keeps_rays(self, pose: Pose) -> bool:
        return self.coarse(pose).ray_share >= _LEAST_RAY_SHARE * self.coarse(STATED).ray_share

    def leaves(self, fit: Fit, limit: float, share: float = 1.0) -> bool:
        """Whether this share of the squared misfit exceeds the noise by more than ``limit``."""
        return fit.misfit * share**0.5 > math.hypot(limit, 2 * self.coarse(fit.pose).relative_noise)

    def fair_misfit(self, fit: Fit) -> float:
        return fit.misfit / self.stiffness(fit)

    def stiffness(self, fit: Fit) -> float:
        """A tilted slab absorbs far more at a low tilt or a far offset, so such poses fit any data better."""
        is_tilted_slab = self.has_backgrounds and not self._scan.geometry.is_planar
        return self.coarse(fit.pose).stiffness if is_tilted_slab else 1.0

    def solved(
        self, fit: Fit, names: list[str], bins: int = FIRST_BINS, freed: str | None = None, rounds: int = _MOST_STEPS
    ) -> Solution:
        """Once anything is wrong the usual faults are free too, so that each is judged near its minimum."""
        usual = [name for name in (*self.usual, freed) if name in names]
        for _ in range(rounds):
            coarse, start, last = self.coarse(fit.pose, bins), fit.pose, math.inf
            evidence, units = Evidence(coarse, fit, names, not self.has_backgrounds), pixel_units(coarse.geometry)
            # A first step finds only part of a drift, which so would never pass its threshold.
            may_drift = "drift" in names and self.leaves(fit, FAINT)
            if may_drift and evidence.share_left([*usual, "drift"]) < 0.8 * evidence.share_left(usual):
                usual, freed = [*dict.fromkeys([*usual, "drift"])], "drift"
            for _ in range(_MOST_STEPS):
                accepted = evidence.accepted()
                is_faulty = freed or fit.pose.is_reversed or set(evidence.accepted(SUSPICION)) & set(names)
                pose = evidence.best([*accepted, *usual] if is_faulty else accepted)
                if (distance := pose.distance(fit.pose, units)) < _SETTLED:
                    return Solution(fit, evidence, accepted)
                # The derivatives overrate what a volume cannot absorb, so steps that shrink slowly are lengthened.
                stretch = 1 / (1 - min(distance / last, 0.65)) if distance < last else 1
                pose, last = fit.pose.towards(pose, min(stretch, 3 * NEAR / distance)), distance * (stretch == 1)
                if pose.distance(start, units) > NEAR:
                    if (further := next(self.possible([pose], bins), None)) is None:
                        return Solution(fit, evidence, [])
                    fit = further
                    break
                evidence.move_to(fit := coarse.at(pose))
            else:
                break
        return Solution(fit, evidence, evidence.accepted())
