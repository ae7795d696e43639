"""Methods × data sets × arcs × noise levels."""

import itertools
import time
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from lti.core.errors import InputError, positive_count
from lti.core.progress import listening, steps
from lti.core.reconstruction import Reconstruction, segmented
from lti.evaluation.datasets import REAL, Case, Setting, cases
from lti.evaluation.metrics import image_scores, matthews, relative_error
from lti.evaluation.tuning import best_factor, converged_tv
from lti.methods.plan import check_options, reconstruct

REFERENCE = "tv-best"


@dataclass(frozen=True)
class Entry:
    """One row of the table: a method with its options, and whether its weight is tuned on validation cases."""

    label: str
    method: str
    tune: bool = False
    options: dict[str, Any] = field(default_factory=dict)

    @classmethod
    def of(cls, given: str | Mapping[str, Any]) -> "Entry":
        """From a name, ``method@model``, or a mapping with ``method`` and any of ``label``, ``tune`` and options."""
        options = {"method": given} if isinstance(given, str) else dict(given)
        name = str(options.pop("method", "auto"))
        label, tune = str(options.pop("label", name)), bool(options.pop("tune", False))
        method, _, model = name.partition("@")
        options |= {"model": model} if model else {}
        check_options(method, options.get("model"), {k: v for k, v in options.items() if k != "model"})
        return cls(label, method, tune, options)

    def run(self, case: Case, factor: float = 1.0) -> Reconstruction:
        options = dict(self.options)
        if factor != 1:
            automatic = reconstruct(case.scan, self.method, **{**options, "iterations": 1}).settings["weight"]
            options["weight"] = factor * (automatic or 0)
        return reconstruct(case.scan, self.method, **options)


class Outcome(NamedTuple):
    setting: Setting
    rows: list[dict[str, Any]]
    """For each method, its mean scores."""
    pictures: list[tuple[str, np.ndarray]]
    """The first case: the truth, then each method."""


def compare(config: Mapping[str, Any]) -> Iterator[Outcome]:
    """``config`` has the keys of configs/evaluate.yaml."""
    entries = [Entry.of(given) for given in _listed(config, "methods")]
    scanner = {key: config[key] for key in ("views", "bins", "centre", "fan")}
    grid = itertools.product(*(_listed(config, key) for key in ("datasets", "sizes", "arcs", "noises")))
    settings = [Setting(str(dataset), *rest, **scanner) for dataset, *rest in grid]
    counts = [positive_count(key, config[key]) for key in ("count", "validation_count")]
    for index in steps("settings", len(settings)):
        yield _outcome(settings[index], entries, *counts, reference=config["reference"])


def _outcome(setting: Setting, entries: Sequence[Entry], count: int, validation_count: int, reference: bool) -> Outcome:
    test = cases(setting, "test", count)
    needs_validation = reference or any(entry.tune for entry in entries)
    validation = cases(setting, "validation", validation_count) if needs_validation else []
    rows, images = [], []
    if reference and validation:
        factor = best_factor(lambda factor: converged_tv(validation, factor), validation)
        best = converged_tv(test, factor)
        rows.append(
            {"method": REFERENCE, **_mean([_scores(*pair) for pair in zip(best, test, strict=True)]), "factor": factor}
        )
        images.append(best[0])
    for entry in entries:
        row, image = _row(entry, test, validation)
        rows.append(row)
        images.append(image)
    if rows[0]["method"] == REFERENCE:
        rows = [{**row, "l2/tv": row["l2"] / rows[0]["l2"]} for row in rows]
    truth = test[0].truth
    shown = [image if test[0].has_values else image / image.quantile(0.99) for image in images]
    labels = [
        row["method"] + (f": error {relative_error(x, truth):.3f}" if test[0].has_values else "")
        for row, x in zip(rows, shown, strict=True)
    ]
    title = f"{setting.dataset}, {setting.arc:g}°" + ("" if setting.dataset in REAL else f", {setting.noise:.1%} noise")
    return Outcome(
        setting, rows, [(title, truth.numpy()), *((label, x.numpy()) for label, x in zip(labels, shown, strict=True))]
    )


def _row(entry: Entry, test: Sequence[Case], validation: Sequence[Case]) -> tuple[dict[str, Any], Tensor]:
    factor = 1.0
    if entry.tune and validation:
        factor = best_factor(lambda factor: [entry.run(case, factor).image for case in validation], validation)
    scores, images = [], []
    for index in steps(entry.label, len(test)):
        case, began = test[index], time.perf_counter()
        with listening(None):
            result = entry.run(case, factor)
        extra = {"residual": result.residual, "seconds": time.perf_counter() - began}
        extra |= {"took_tv": float(result.method == "tv")} if entry.method == "auto" else {}
        scores.append(_scores(result.image, case) | extra)
        images = images or [result.image]
    return {"method": entry.label, **_mean(scores), **({"factor": factor} if entry.tune else {})}, images[0]


def _scores(image: Tensor, case: Case) -> dict[str, float]:
    scores = image_scores(image, case.truth) if case.has_values else {}
    return scores if case.mask is None else scores | {"mcc": matthews(segmented(image), case.mask)}


def _mean(scores: Sequence[Mapping[str, float]]) -> dict[str, float]:
    return {"cases": len(scores), **{key: float(np.mean([score[key] for score in scores])) for key in scores[0]}}


def _listed(config: Mapping[str, Any], key: str) -> list[Any]:
    values = config[key] if isinstance(config[key], list) else [config[key]]
    if not values:
        raise InputError(f"{key} is empty: give at least one")
    return values
