"""Whether a learned method suits a scan: it must predict withheld views about as well as TV does."""

from typing import NamedTuple

import torch
from torch import Tensor

from lti.core.progress import listening
from lti.methods.tv import minimise_tv
from lti.problem.regularisation import automatic_weight
from lti.problem.rehearsal import Rehearsal, split_views, withheld_error

_TOLERATED_RATIO = 1.5
"""On validation pairs, right models stay under 1.45, and models with 1.25 times TV's error or more are over 1.6,
unless that error is fine noise."""
_TOLERATED_RATIO_IF_RIGID = 2.0
"""The same bound for an image of one material in a round outline, which cannot absorb a real scan's scatter."""
_MOST_NARROWNESS = 2.0
"""At 30° the withheld views are only 2° from the others, and TV's streaks predict them well. A model that was trained
there reaches 2.6 on real discs, and damaged copies 2.8 on validation objects, all with images better than TV's."""
_TOLERATED_ROUGHNESS = 2.0
"""Noise that an image took from its own views hardly shows in others. Right models stay under 1.2, and noisy ones with
1.25 times TV's error are near 3 or more."""
_TV_ITERATIONS = 150


class Verdict(NamedTuple):
    passed: bool
    evidence: str

    def reason(self, model_name: str) -> str:
        return self.evidence if self.passed else f"the model {model_name} does not suit this scan: {self.evidence}"


class Comparison(NamedTuple):
    """The model's figures over TV's."""

    withheld_error: float
    roughness: float


def self_check(rehearsal: Rehearsal) -> Verdict:
    return verdict_on(rehearsal, compare_with_tv(rehearsal))


def verdict_on(rehearsal: Rehearsal, comparison: Comparison) -> Verdict:
    ratio, roughness = comparison
    evidence = f"its error on withheld views is {ratio:.2f} times that of TV"
    if ratio > 1 and roughness > _TOLERATED_ROUGHNESS and not rehearsal.is_rigid:
        return Verdict(False, f"{evidence}, and its image is {roughness:.1f} times as rough")
    limit = _TOLERATED_RATIO * min(rehearsal.narrowness, _MOST_NARROWNESS)
    return Verdict(ratio <= (_TOLERATED_RATIO_IF_RIGID if rehearsal.is_rigid else limit), evidence)


def withheld_ratio(rehearsal: Rehearsal) -> float:
    return compare_with_tv(rehearsal).withheld_error


@torch.no_grad()
def compare_with_tv(rehearsal: Rehearsal) -> Comparison:
    inner, outer = split_views(rehearsal.problem)
    with listening(None):
        learned, classical = rehearsal.solve(inner), minimise_tv(inner, automatic_weight(inner), _TV_ITERATIONS)[0]
    return Comparison(
        withheld_error(outer, learned) / max(withheld_error(outer, classical), 1e-30),
        _roughness(learned) / max(_roughness(classical), 1e-30),
    )


def _roughness(images: Tensor) -> float:
    return float(images.diff(2, -1).norm().hypot(images.diff(2, -2).norm()))
