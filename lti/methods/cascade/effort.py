"""How much work a volumetric model spends on a scan. It follows the model's file, so a stored one keeps its images."""

import math
from typing import NamedTuple

from lti.methods.cascade.context import side_of
from lti.networks.cascade import CascadeModel
from lti.networks.mirrors import ALL_MIRRORS
from lti.problem.problem import Problem
from lti.problem.scales import NATIVE_UP_TO

_MOST_STAGES, _LONGEST_START = 6, 5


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

    @classmethod
    def of(cls, model: CascadeModel, fast: bool, problem: Problem) -> "Effort":
        is_costly = problem.geometry.couples_rows  # Its projections cost more than the network.
        rule = _with_detail_network if model.config.detail_network else _with_one_network
        return rule(model, fast, problem, is_costly)


def has_levels(problem: Problem, model: CascadeModel) -> bool:
    return side_of(problem) / model.config.resolution > NATIVE_UP_TO


def _with_detail_network(model: CascadeModel, fast: bool, problem: Problem, is_costly: bool) -> Effort:
    """Coarse levels blur an object that ends at a given support, and its edge takes more passes to restore."""
    config = model.config
    stages, last_stages = min(config.stages, _MOST_STAGES), config.detail_stages if problem.is_cut else 2
    passes = (min(stages, 4), 2, 1) if fast else (stages, 3, last_stages)
    effort = Effort(*passes, config.detail_data_steps or config.data_steps, False, len(ALL_MIRRORS))
    if is_costly:  # A refinement only adds error there.
        share = 0.5 if fast else 1.0
        return effort._replace(start_length=share, data_steps=math.ceil(share * config.data_steps), refines=False)
    # Under a narrow arc the network alone leaves a misfit above the noise.
    narrowness = max(config.narrow_arc_deg / max(problem.geometry.wedge.measured_deg, 1), 1)
    return effort._replace(
        averages_mirrors=config.averages_mirrors and not (fast or problem.linked),
        start_length=min(narrowness**2, _LONGEST_START),
        refines=narrowness > 1 or not has_levels(problem, model),  # The detail network leaves nothing to correct.
        refines_last=narrowness > 1,
    )


def _with_one_network(model: CascadeModel, fast: bool, problem: Problem, is_costly: bool) -> Effort:
    """Mirror images pay only where the coarsest level is also the last."""
    config = model.config
    if fast:
        return Effort(min(config.stages, _MOST_STAGES), 2, 1, 6, False)
    mirrors, data_steps = not (is_costly or has_levels(problem, model)), config.detail_data_steps or config.data_steps
    return Effort(config.stages, config.detail_stages, config.detail_stages, data_steps, mirrors)
