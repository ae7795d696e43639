"""Methods × data sets × arcs × noise levels."""

import itertools
import time
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from lti.core.errors import InputError, positive_count
from lti.core.progress import listening, steps
from lti.core.reconstruction import segmented
from lti.evaluation.boundaries import boundary_scores, outline, tuned_canny
from lti.evaluation.datasets import REAL, Case, Setting, cases
from lti.evaluation.entries import Entry
from lti.evaluation.metrics import direction_errors, image_scores, matthews, trust_scores
from lti.evaluation.summary import Row, best_median_worst, headline, summarised
from lti.evaluation.tuning import best_factor, converged_tv
from lti.io.inputs import short_names
from lti.networks.registry import import_network
from lti.pipeline.reconstruct import reconstruct

REFERENCE = "tv-best"


class Outcome(NamedTuple):
    setting: Setting
    dataset: str
    """Its name, without the user's folders."""
    rows: list[Row]
    """For each method, its mean scores."""
    cases: list[Row]
    """For each method and case."""
    pictures: list[list[tuple[str, np.ndarray]]]
    """The truth and then each method, for the best, the median and the worst case of the last method."""


class _Scored(NamedTuple):
    label: str
    cases: list[Row]
    cuts: list[np.ndarray]
    factor: float | None
    """That was tuned."""


def compare(config: Mapping[str, Any]) -> Iterator[Outcome]:
    """``config`` has the keys of configs/evaluate.yaml."""
    for target in _listed(config, "networks") if config.get("networks") else ():
        import_network(str(target))
    entries = [Entry.of(given) for given in _listed(config, "methods")]
    labels = short_names(entry.label for entry in entries if entry.label.startswith(f"{entry.method}@"))
    entries = [replace(entry, label=labels.get(entry.label, entry.label)) for entry in entries]
    titles = short_names(map(str, _listed(config, "datasets")))
    scanner = {key: config[key] for key in ("bins", "spacing", "centre", "fan")}
    scanner |= {"scanner": config.get("scanner", "slices"), "tilt": config.get("tilt", 40)}
    if config["boundaries"] and scanner["scanner"] != "slices":
        raise InputError("boundaries are scored on slices, not with a 3D geometry")
    grid = itertools.product(*(_listed(config, key) for key in ("datasets", "sizes", "arcs", "noises", "views")))
    settings = [Setting(str(dataset), *rest, **scanner) for dataset, *rest in grid]
    count, validation_count = (positive_count(key, config[key]) for key in ("count", "validation_count"))
    needs_validation = config["reference"] or any(entry.tune or entry.edges == "canny" for entry in entries)
    rows = [*([REFERENCE] if config["reference"] else []), *(entry.label for entry in entries)]
    if (baseline := config.get("baseline")) is not None and str(baseline) not in rows:
        raise InputError(f"baseline={baseline} is none of the rows: choose from {', '.join(rows)}")
    for index in steps("settings", len(settings)):
        test = cases(settings[index], "test", count)
        validation = cases(settings[index], "validation", validation_count) if needs_validation else []
        scored = [_reference(test, validation)] if config["reference"] and validation else []
        scored += [_scored(entry, test, validation, config["boundaries"]) for entry in entries]
        yield _outcome(settings[index], titles[settings[index].dataset], test, scored, baseline)


def _reference(test: Sequence[Case], validation: Sequence[Case]) -> _Scored:
    factor = best_factor(lambda factor: converged_tv(validation, factor), validation)
    images = converged_tv(test, factor)
    return _Scored(REFERENCE, list(map(_scores, images, test)), list(map(_shown, images, test)), factor)


def _scored(entry: Entry, test: Sequence[Case], validation: Sequence[Case], boundaries: bool) -> _Scored:
    factor, wedge = 1.0, test[0].scan.geometry.wedge
    if entry.tune and validation:
        factor = best_factor(lambda factor: [entry.run(case, factor).image for case in validation], validation)
    find_edges: Any = outline
    if boundaries and entry.edges == "canny" and validation:
        images = [entry.run(case, factor).image.numpy() for case in validation]
        find_edges = tuned_canny(images, [case.truth.numpy() for case in validation], wedge)
    scores: list[dict[str, float]] = []
    shown: list[np.ndarray] = []
    for index in steps(entry.label, len(test)):
        case, options = test[index], entry.options_for(test[index], factor)
        began = time.perf_counter()
        with listening(None):
            result = reconstruct(case.scan, entry.method, **options)
        score = {"seconds": time.perf_counter() - began, "residual": result.residual, **_scores(result.image, case)}
        score |= trust_scores(result, case.truth, case.noise) if case.noise and result.uncertainty is not None else {}
        score |= {"took_tv": float(result.method == "tv")} if entry.method == "auto" else {}
        score |= {key: result.settings[key] for key in ("rank", "triangles", "coefficients") if key in result.settings}
        picture = result.image
        if boundaries:
            edges = find_edges(picture.numpy()) if result.boundary is None else result.boundary.numpy()
            score |= boundary_scores(edges, case.truth.numpy(), case.scan.geometry.wedge)
            picture = 0.6 * picture + float(picture.max()) * picture.new_tensor(edges)
        scores.append(score)
        shown.append(_shown(picture, case))
    return _Scored(entry.label, scores, shown, factor if entry.tune else None)


def _outcome(setting: Setting, dataset: str, test: Sequence[Case], scored: Sequence[_Scored], baseline: Any) -> Outcome:
    """The baseline is the first row, unless one is named."""
    base, rows = next((each for each in scored if each.label == str(baseline)), scored[0]), []
    for each in scored:
        row = {"method": each.label, **summarised(each.cases, None if each is base else base.cases)}
        rows.append(row | ({} if each.factor is None else {"factor": each.factor}))
    if rows[0]["method"] == REFERENCE:
        rows = [{**row, "l2/tv": row["l2"] / rows[0]["l2"]} for row in rows]
    by_case = [{"method": each.label, "case": k, **case} for each in scored for k, case in enumerate(each.cases)]
    title = f"{dataset}, {setting.arc:g}°" + ("" if setting.dataset in REAL else f", {setting.noise:.1%} noise")
    pictures = []
    for number, rank in best_median_worst(scored[-1].cases).items():
        pictures.append([(title + (rank and f": the {rank} case"), _cut(test[number].truth))])
        for label, scores, cuts, _ in scored:
            key = headline(scores[number])
            pictures[-1].append((f"{label}: {'error' if key == 'l2' else key} {scores[number][key]:.3f}", cuts[number]))
    return Outcome(setting, dataset, rows, by_case, pictures)


def _shown(image: Tensor, case: Case) -> np.ndarray:
    return _cut(image if case.has_values else image / image.quantile(0.99))


def _cut(image: Tensor) -> np.ndarray:
    """An image, or a volume's middle slice above its middle upright cut."""
    return (image if image.ndim == 2 else torch.cat([image[len(image) // 2], image[:, image.shape[1] // 2]])).numpy()


def _scores(image: Tensor, case: Case) -> dict[str, float]:
    scores = image_scores(image[case.inside], case.truth[case.inside]) if case.has_values else {}
    if case.has_values and not case.scan.geometry.couples_rows:
        scores |= direction_errors(image, case.truth, case.scan.geometry.wedge)
    return scores if case.mask is None else scores | {"mcc": matthews(segmented(image), case.mask)}


def _listed(config: Mapping[str, Any], key: str) -> list[Any]:
    values = config[key] if isinstance(config[key], list) else [config[key]]
    if not values:
        raise InputError(f"{key} is empty: give at least one")
    return values
