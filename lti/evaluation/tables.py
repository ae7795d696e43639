"""A comparison as text, as a CSV file and as a sheet of pictures."""

import csv
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from lti.evaluation.compare import Outcome
from lti.evaluation.datasets import REAL
from lti.io.authorship import Kind
from lti.io.outputs import replacing
from lti.report.sheet import save_sheet

_FIRST_COLUMNS = ("dataset", "size", "arc", "views", "noise", "method", "cases", "l2", "l2/tv", "l1", "rmse", "psnr")


def table(outcomes: Sequence[Outcome]) -> str:
    columns, rows = _records(outcomes)
    return markdown(rows, columns)


def markdown(rows: Sequence[dict[str, Any]], columns: list[str] | None = None) -> str:
    """Padded, so that it reads well as it is."""
    columns = columns or list(dict.fromkeys(key for row in rows for key in row))
    cells = [columns, *([_cell(row.get(column, "")) for column in columns] for row in rows)]
    widths = [max(len(line[k]) for line in cells) for k in range(len(columns))]
    cells.insert(1, ["-" * width for width in widths])
    return "\n".join("| " + " | ".join(map(str.ljust, line, widths)) + " |" for line in cells)


def outcome_files(folder: Path) -> list[tuple[Path, Kind]]:
    return [(folder / "scores.csv", Kind.SCORES), (folder / "pictures.png", Kind.SHEET)]


def save_outcomes(outcomes: Sequence[Outcome], folder: Path) -> None:
    columns, rows = _records(outcomes)
    (scores, _), (pictures, _) = outcome_files(folder)
    with replacing(scores, Kind.SCORES) as temporary, temporary.open("w", newline="", encoding="utf-8") as file:
        writer = csv.DictWriter(file, columns)
        writer.writeheader()
        writer.writerows({key: _not_a_formula(value) for key, value in row.items()} for row in rows)
    save_sheet([outcome.pictures for outcome in outcomes], pictures)


def _records(outcomes: Sequence[Outcome]) -> tuple[list[str], list[dict[str, Any]]]:
    rows = []
    for setting, dataset, scores, _ in outcomes:
        simulated = {} if setting.dataset in REAL else {"size": setting.size, "noise": setting.noise}
        simulated |= {"views": setting.views} if setting.views else {}
        rows += [{"dataset": dataset, "arc": setting.arc, **simulated, **row} for row in scores]
    found = dict.fromkeys(key for row in rows for key in row)
    return [
        *(key for key in _FIRST_COLUMNS if key in found),
        *(key for key in found if key not in _FIRST_COLUMNS),
    ], rows


def _cell(value: object) -> str:
    return f"{value:.4g}" if isinstance(value, float) else str(value).replace("|", "\\|")


def _not_a_formula(value: object) -> object:
    """A spreadsheet would run a label that begins like a formula."""
    return f"'{value}" if isinstance(value, str) and value[:1] in ("=", "+", "-", "@") else value
