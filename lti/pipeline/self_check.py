"""Whether a learned method suits a scan: it must predict withheld views about as well as TV does."""

from typing import NamedTuple

import torch

from lti.core.progress import listening
from lti.methods.tv import minimise_tv
from lti.problem.regularisation import automatic_weight
from lti.problem.rehearsal import Rehearsal, split_views, withheld_error

_TOLERATED_RATIO = 1.5
"""On validation pairs, right models stay under 1.35, and models with 1.25 times TV's error or more are over 1.6."""
_TOLERATED_RATIO_IF_RIGID = 2.0
"""The same bound for an image of one material in a round outline, which cannot absorb a real scan's scatter."""
_TV_ITERATIONS = 150


class Verdict(NamedTuple):
    passed: bool
    evidence: str

    def reason(self, model_name: str) -> str:
        return self.evidence if self.passed else f"the model {model_name} does not suit this scan: {self.evidence}"


def self_check(rehearsal: Rehearsal) -> Verdict:
    ratio = withheld_ratio(rehearsal)
    limit = _TOLERATED_RATIO_IF_RIGID if rehearsal.is_rigid else _TOLERATED_RATIO
    return Verdict(ratio <= limit, f"its error on withheld views is {ratio:.2f} times that of TV")


@torch.no_grad()
def withheld_ratio(rehearsal: Rehearsal) -> float:
    inner, outer = split_views(rehearsal.problem)
    with listening(None):
        images = rehearsal.solve(inner), minimise_tv(inner, automatic_weight(inner), _TV_ITERATIONS)[0]
    learned, classical = (withheld_error(outer, image) for image in images)
    return learned / max(classical, 1e-30)
