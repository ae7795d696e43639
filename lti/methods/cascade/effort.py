"""How much work a volumetric model spends on a scan. It follows the model's file, so a stored one keeps its images."""

import math
from typing import NamedTuple

from lti.methods.cascade.context import side_of
from lti.networks.cascade import CascadeModel
from lti.networks.mirrors import ALL_MIRRORS
from lti.problem.problem import Problem
from lti.problem.scales import NATIVE_UP_TO

MOST_STAGES, _LONGEST_START, _COARSE_DOUBT = 6, 5, 1.3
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
    coarse_doubt: float = 0.0
    """Times the coarsest level's expected error. It stays, as detail stages cannot see an invented shape."""
    has_subsets: bool = False
    """Whether the start and the data steps take the views in ordered subsets."""


def has_levels(problem: Problem, model: CascadeModel) -> bool:
    return side_of(problem) / model.config.resolution > NATIVE_UP_TO


def effort_of(model: CascadeModel, fast: bool, problem: Problem) -> Effort:
    """Coarse levels blur an object that ends at a given support, and its edge takes more passes to restore."""
    config = model.config
    stages, last_stages = min(config.stages, MOST_STAGES), config.detail_stages if problem.is_cut else 2
    passes = (min(stages, 4), 2, 1) if fast else (stages, 3, last_stages)
    effort = Effort(*passes, config.detail_data_steps or config.data_steps, False, len(ALL_MIRRORS))
    effort = effort._replace(coarse_doubt=_COARSE_DOUBT * config.block_network)  # Older intervals were set without it.
    if problem.geometry.couples_rows:  # Its projections cost more than the network, and a refinement only adds error.
        share = 0.5 if fast else 1.0
        steps = math.ceil(share * config.data_steps)
        return effort._replace(
            start_length=share * _START_IN_SUBSETS, data_steps=steps, refines=False, has_subsets=True
        )
    # Under a narrow arc the network alone leaves a misfit above the noise.
    narrowness = max(config.narrow_arc_deg / max(problem.geometry.wedge.measured_deg, 1), 1)
    return effort._replace(
        averages_mirrors=config.averages_mirrors and not (fast or problem.linked),
        start_length=min(narrowness**2, _LONGEST_START),
        refines=narrowness > 1 or not has_levels(problem, model),  # The detail network leaves nothing to correct.
        refines_last=narrowness > 1,
    )
