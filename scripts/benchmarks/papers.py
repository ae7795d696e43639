"""Every table of docs/benchmarks-papers.md, beside what each paper reports."""

from collections.abc import Iterator
from typing import Any, NamedTuple

from omegaconf import OmegaConf

from lti.core.configuration import compose_runs
from lti.evaluation.compare import compare
from lti.evaluation.tables import shown_rows
from scripts.benchmarks import curvelets, ellipsoids, real_boundaries


class Table(NamedTuple):
    scores: tuple[str, ...]
    published: str


_BOUNDARIES = Table(("f1", "f1_visible", "f1_invisible"), "Rautio et al. show pictures, and give no score.")
TABLES = {
    "thesis": Table(("l2", "ssim"), "Raffetto's best error is 0.1131, and her best SSIM 0.9681."),
    "boundaries": _BOUNDARIES,
    "boundaries-real": _BOUNDARIES,
    "adapted-curvelets": Table(("l2", "coefficients"), "Frikel keeps the quality with about half the coefficients."),
    "explicit-mesh": Table(("l2",), "Nguyen ranks TV before TSVD, and that before the naive solution."),
    "adapted-mesh": Table(("l2", "triangles"), "Nguyen assumes a mesh that tracks the object, and gives no score."),
    **dict.fromkeys(
        ("low-rank", "low-rank-angles", "low-rank-head", "low-rank-ranks"),
        Table(("rmse", "rank"), "Jantre and Di report that low rank beats LSQR, and give no table."),
    ),
    "low-rank-cone": Table(("l2", "rank"), "Jantre and Di name three factors as future work."),
}


def run() -> Iterator[dict[str, Any]]:
    for experiment, (scores, published) in TABLES.items():
        ((_, config),) = compose_runs("evaluate", [f"experiment={experiment}"])
        settings: Any = OmegaConf.to_container(config)
        for row in shown_rows(list(compare(settings)), scores):
            yield {"table": f"lti evaluate experiment={experiment}. {published}\n", **row}
    for row in curvelets.run():
        yield {"table": f"{curvelets.__doc__}Frikel reports 0.5 of the coefficients and 0.6 of the time.\n", **row}
    for module in (ellipsoids, real_boundaries):
        for row in module.run():
            yield {"table": module.__doc__, **row}
