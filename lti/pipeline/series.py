"""The reference of a time step: the image of the whole series, or that of its neighbours with their motion undone."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch

from lti.core.memory import working_memory
from lti.core.scan import Detail, Scan
from lti.pipeline.division import divided
from lti.pipeline.plan import Plan
from lti.pipeline.reconstruct import taking_a_reference
from lti.pipeline.reference import TRIAL_VOXELS, USEFUL_RATIO, density_of, image_lattice, solved
from lti.pipeline.run import joined, run_blocks
from lti.problem.holdout import HoldoutTest
from lti.problem.levels import as_slice
from lti.problem.source import SomeSlices, Source
from lti.reference.motion import Motion, fitted_motion
from lti.reference.reading import reference_on
from lti.reference.views import Views, pyramid_of
from lti.reference.volume import Lattice, Reference, Registered

_BYTES_A_VOXEL = 40
_BYTES_A_MOVING_VOXEL = 160
_LEAST_VIEWS = 8
_WINDOW_DEG = 300
"""Of travel around a step. With 180° motion and shape cannot be told apart, and with more a motion is less steady."""


class _Window(NamedTuple):
    """Views of the series around a step, and their times from its middle."""

    views: np.ndarray
    times: np.ndarray

    def times_of(self, views: np.ndarray) -> np.ndarray:
        return self.times[np.searchsorted(self.views, views)]


class Series:
    """``planned`` makes the plan for all the views. Their image is made when a step first needs it."""

    def __init__(self, whole: Source, planned: Callable[[], Plan]) -> None:
        self._whole, self._planned = whole, planned

    @torch.no_grad()
    def for_step(self, step: Source, own_views: np.ndarray, plan: Plan) -> Plan:
        """With the reference that best helps to predict the step's withheld views, if one does."""
        is_part = plan.window is not None or (plan.geometry.couples_rows and len(plan.slices) < plan.region.shape[0])
        room = working_memory() / (len(plan.slices) * math.prod(plan.grid.shape[-2:]))
        if is_part or room < _BYTES_A_VOXEL:
            return plan
        coarse, is_own = self._coarse, np.isin(self._order, own_views)
        if min(is_own.sum(), (~is_own).sum()) < _LEAST_VIEWS:
            return plan
        able, own = taking_a_reference(step, plan), coarse.scan.views(np.flatnonzero(is_own))
        test, window = HoldoutTest(own, own.default_grid(), least_kept_deg=0), self._window(own_views)
        others = solved(able, coarse.scan.views(np.flatnonzero(~is_own)))
        alone, still = test.errors([solved(plan, test.kept), solved(able, test.kept, others)])
        moving = math.inf
        if room >= _BYTES_A_MOVING_VOXEL:
            motion, moving = self._motion_trial(able, own, self._order[is_own], test, window)
        ratios = [error / max(alone, 1e-30) for error in (still, moving)]
        evidence = (
            f"the error on withheld views is {ratios[0]:.2f} times as large with the other steps as its reference"
            + (f", and {ratios[1]:.2f} times with their motion followed." if math.isfinite(moving) else ".")
        )
        if not min(ratios) < USEFUL_RATIO:
            return plan.noting(Detail(f"the step was solved alone: {evidence}"))
        is_moving = moving < still
        reference = self._moving(able, own_views, window, motion) if is_moving else self._reference
        return divided(replace(able, reference=reference), plan.slices).noting(Detail(evidence))

    def _window(self, own_views: np.ndarray) -> _Window:
        turns = np.abs((np.diff(self._whole.geometry.angles_deg) + 180) % 360 - 180)
        count = max(len(own_views), round(_WINDOW_DEG / max(np.median(turns), 1e-6)))
        views, middle = self._plan.views, own_views.mean()
        views = np.sort(views[np.argsort(np.abs(views - middle), kind="stable")[:count]])
        return _Window(views, 2 * (views - middle) / len(views))

    def _motion_trial(
        self, able: Plan, own: Scan, own_views: np.ndarray, test: HoldoutTest, window: _Window
    ) -> tuple[Motion, float]:
        """A motion that was fitted on coarse voxels without the withheld views, and the error on those."""
        is_seen = np.isin(self._order, window.views) & ~np.isin(self._order, np.delete(own_views, test.kept_views))
        pyramid = [replace(views, scan=views.scan.views(np.flatnonzero(is_seen))) for views in self._pyramid]
        motion, grid = fitted_motion(pyramid, window.times_of(self._order[is_seen])), own.default_grid()
        image = torch.from_numpy(motion.image.values)
        excess = motion.excess(image, motion.image.lattice, own.geometry, grid, window.times_of(own_views))
        test = HoldoutTest(replace(own, sinogram=own.sinogram - excess), grid, least_kept_deg=0)
        return motion, test.errors([solved(able, test.kept, image)])[0]

    def _moving(self, able: Plan, own_views: np.ndarray, window: _Window, start: Motion) -> Registered:
        """The trial's motion goes on with all the window's views, up to the image's own voxels."""
        pyramid = self._pyramid_of(window.views, math.inf)
        finer = [views for views in pyramid if views.pixel_size <= self._coarse.pixel_size] or pyramid[-1:]
        motion = fitted_motion(finer, window.times_of(pyramid[-1].binning[0]), start)
        registered = self._registered(motion.image)
        rows = self._rows
        region = able.region.for_rows(able.geometry, rows)
        geometry = region.seen_from_box(able.geometry.rows(as_slice(rows)).views(able.views))
        lattice, times = Lattice.of(region, registered.stretch), window.times_of(own_views[able.views])
        excess = motion.excess(registered.on(lattice), lattice, geometry, region.grid, times)
        return replace(registered, motion_rays=able.as_measured(excess, rows), first_row=rows.start)

    @cached_property
    def _plan(self) -> Plan:
        return replace(self._planned(), is_image_alone=True)

    @property
    def _rows(self) -> range:
        return range(self._whole.row_count) if self._plan.geometry.couples_rows else self._plan.slices

    @property
    def _order(self) -> np.ndarray:
        """The numbers of the views in ``_pyramid``."""
        return self._coarse.binning[0]

    @cached_property
    def _pyramid(self) -> list[Views]:
        return self._pyramid_of(self._plan.views, TRIAL_VOXELS)

    @property
    def _coarse(self) -> Views:
        return self._pyramid[-1]

    def _pyramid_of(self, views: np.ndarray, most_voxels: float) -> list[Views]:
        plan, source, region = self._plan, self._whole, self._plan.region
        if not plan.geometry.couples_rows:
            source, region = SomeSlices(source, self._rows), region.for_rows(plan.geometry, self._rows)
        return pyramid_of(source, views, region, self._lattice.stretch, most_voxels, math.inf)

    @cached_property
    def _lattice(self) -> Lattice:
        return image_lattice(self._whole, self._plan.grid)

    @cached_property
    def _reference(self) -> Registered:
        image = joined(*run_blocks(self._plan, self._whole)).image.cpu().float().numpy()
        lattice = self._lattice.part((self._plan.slices, *map(range, image.shape[1:])))
        return self._registered(reference_on(image, lattice, "the series"))

    def _registered(self, image: Reference) -> Registered:
        density = density_of(torch.from_numpy(image.values))
        return Registered(image, 1.0, 0.0, (0.0, 0.0), 0.0, self._lattice.stretch, density)
