"""From each case's scores to means, standard errors and paired differences."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

Row = dict[str, Any]

_HEADLINES = ("f1", "l2", "mcc")
"""The first of these that a comparison has ranks its cases, and is compared with the baseline."""


def headline(scores: Mapping[str, float]) -> str:
    return next(key for key in _HEADLINES if key in scores)


def summarised(cases: Sequence[Row], baseline: Sequence[Row] | None) -> Row:
    """Each score's mean, and its standard error under the key with ``_se``. ``difference`` is that of the headline."""
    keys = dict.fromkeys(key for case in cases for key in case)
    values = {key: [case[key] for case in cases if key in case] for key in keys}
    if baseline is not None and (key := headline(cases[0])) in baseline[0]:
        values["difference"] = [own[key] - other[key] for own, other in zip(cases, baseline, strict=True)]
    means = {key: float(np.mean(each)) for key, each in values.items()}
    return {
        "cases": len(cases),
        **means,
        **{f"{key}_se": standard_error(each) for key, each in values.items() if len(each) > 1},
    }


def standard_error(values: Sequence[float]) -> float:
    return float(np.std(values, ddof=1)) / math.sqrt(len(values))


def best_median_worst(cases: Sequence[Row]) -> dict[int, str]:
    """The numbers of these cases, each once."""
    key = headline(cases[0])
    order = np.argsort([case[key] if key == "l2" else -case[key] for case in cases]).tolist()
    if len(order) == 1:
        return {0: ""}
    return {order[0]: "best", **({order[len(order) // 2]: "median"} if len(order) > 2 else {}), order[-1]: "worst"}
