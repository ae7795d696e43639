"""Mirror images, which a wedge centred on 0° cannot tell apart."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from lti.networks.cascade import Prediction

Mirrors = Sequence[tuple[int, ...]]
ALL_MIRRORS: Mirrors = ((), (-1,), (-2,), (-2, -1))
NO_MIRROR: Mirrors = ((),)


def mirrored(predict: Callable[..., Prediction], images: list[Tensor], mirrors: Mirrors) -> Prediction:
    """The mean answer over ``mirrors``."""
    if len(mirrors) == 1 and not mirrors[0]:
        return predict(*images)
    answers = []
    for axes in mirrors:
        answers.append([output.flip(axes) for output in predict(*(image.flip(axes) for image in images))])
    return mean_of(answers)


def mean_of(answers: list[list[Tensor]]) -> Prediction:
    if len(answers) == 1:
        return Prediction(*answers[0])
    return Prediction(*(torch.stack(outputs).mean(0) for outputs in zip(*answers, strict=True)))
