"""The image of a whole time series, as the reference of each step that it helps."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property

import numpy as np
import torch

from lti.core.memory import working_memory
from lti.core.scan import Detail
from lti.pipeline.division import divided
from lti.pipeline.plan import Plan
from lti.pipeline.reconstruct import taking_a_reference
from lti.pipeline.reference import TRIAL_VOXELS, USEFUL_RATIO, density_of, image_lattice, solved, withheld_ratio
from lti.pipeline.run import joined, run_blocks
from lti.problem.source import Source
from lti.reference.reading import reference_on
from lti.reference.views import Views, pyramid_of
from lti.reference.volume import Registered

_BYTES_A_VOXEL = 40
_LEAST_VIEWS = 8


class Series:
    """``planned`` makes the plan for all the views. Their image is made when a step first needs it."""

    def __init__(self, whole: Source, planned: Callable[[], Plan]) -> None:
        self._whole, self._planned = whole, planned

    @torch.no_grad()
    def for_step(self, step: Source, own_views: np.ndarray, plan: Plan) -> Plan:
        """The test takes only the other steps' views as the reference, so it errs towards keeping a step alone."""
        is_part = plan.window is not None or (plan.geometry.couples_rows and len(plan.slices) < plan.region.shape[0])
        if is_part or _BYTES_A_VOXEL * len(plan.slices) * math.prod(plan.grid.shape[-2:]) > working_memory():
            return plan
        coarse = self._coarse
        is_own = np.isin(coarse.binning[0], own_views)
        if min(is_own.sum(), (~is_own).sum()) < _LEAST_VIEWS:
            return plan
        able, own = taking_a_reference(step, plan), replace(coarse, scan=coarse.scan.views(np.flatnonzero(is_own)))
        others = solved(able, coarse.scan.views(np.flatnonzero(~is_own)))
        ratio = withheld_ratio(own.scan, plan, able, others)
        evidence = f"with the other steps as its reference, the error on withheld views is {ratio:.2f} times as large."
        if not ratio < USEFUL_RATIO:
            return plan.noting(Detail(f"the step was solved alone: {evidence}"))
        return divided(replace(able, reference=self._reference), plan.slices).noting(Detail(evidence))

    @cached_property
    def _plan(self) -> Plan:
        return replace(self._planned(), is_image_alone=True)

    @cached_property
    def _coarse(self) -> Views:
        stretch = image_lattice(self._whole, self._plan.grid).stretch
        return pyramid_of(self._whole, self._plan.views, self._plan.region, stretch, TRIAL_VOXELS, math.inf)[-1]

    @cached_property
    def _reference(self) -> Registered:
        plan, lattice = self._plan, image_lattice(self._whole, self._plan.grid)
        image = joined(*run_blocks(plan, self._whole)).image.cpu().float()
        reference = reference_on(image.numpy(), lattice.part((plan.slices, *map(range, image.shape[1:]))), "the series")
        return Registered(reference, 1.0, 0.0, (0.0, 0.0), 0.0, lattice.stretch, density_of(image))
