"""How much work a volumetric model spends on a scan. It follows from the model's schedule."""

import math
from typing import NamedTuple

from lti.methods.cascade.context import side_of
from lti.networks.cascade import CascadeModel
from lti.problem.problem import Problem
from lti.problem.scales import NATIVE_UP_TO

_LONGEST_START = 5
_START_IN_SUBSETS = 1.6
"""Times the iterations. Each costs a third, and the start then comes as close as in training."""


class Effort(NamedTuple):
    """Passes through the network: at the coarsest level, at each one between, and on the scan's own pixels."""

    stages: int
    detail_stages: int
    last_stages: int
    detail_data_steps: int
    averages_mirrors: bool
    averaged_stages: int = 1
    start_length: float = 1.0
    data_steps: int | None = None
    refines: bool = True
    """Whether the refinement runs if the user gives no weight."""
    refines_last: bool = False
    """Whether it also ends the run, in full."""
    has_subsets: bool = False
    """Whether the start and the data steps take the views in ordered subsets."""


def has_levels(problem: Problem, model: CascadeModel) -> bool:
    return side_of(problem) / model.schedule.resolution > NATIVE_UP_TO


def effort_of(model: CascadeModel, fast: bool, problem: Problem) -> Effort:
    schedule = model.schedule
    last_stages = schedule.last_stages_in_support if problem.is_cut else schedule.last_stages
    passes = (min(schedule.stages, 4), 2, 1) if fast else (schedule.stages, schedule.detail_stages, last_stages)
    effort = Effort(*passes, schedule.detail_data_steps, False, schedule.averaged_stages)
    if problem.geometry.couples_rows:  # Its projections cost more than the network, and a refinement only adds error.
        share = 0.5 if fast else 1.0
        steps = math.ceil(share * schedule.data_steps)
        return effort._replace(
            start_length=share * _START_IN_SUBSETS, data_steps=steps, refines=False, has_subsets=True
        )
    # Under a narrow arc the network alone leaves a misfit above the noise.
    narrowness = max(schedule.narrow_arc_deg / max(problem.geometry.wedge.measured_deg, 1), 1)
    return effort._replace(
        averages_mirrors=schedule.averages_mirrors and not (fast or problem.linked),
        start_length=min(narrowness**2, _LONGEST_START),
        refines=narrowness > 1 or not has_levels(problem, model),  # The detail network leaves nothing to correct.
        refines_last=narrowness > 1,
    )
