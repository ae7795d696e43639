"""A comparison as tables and as a sheet of pictures. Users' names stay text in each."""

import csv
import math
import re
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from lti.evaluation.compare import Outcome
from lti.evaluation.datasets import REAL
from lti.evaluation.summary import Row, headline
from lti.io.authorship import Kind
from lti.io.outputs import replacing
from lti.report.sheet import save_sheet

_SETTINGS = ("dataset", "size", "arc", "views", "noise")
_FIRST_COLUMNS = (*_SETTINGS, "method", "cases", "case", "l2", "l2/tv", "l1", "rmse", "psnr")
_SHOWN = ("f1", "l2", "l2/tv", "mcc", "difference", "psnr", "ssim", "seconds")
_TABLES = ("scores.csv", "cases.csv", "table.md", "table.tex")
_LATEX = {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}", "±": r"$\pm$"}
_LATEX |= {sign: f"\\{sign}" for sign in "&%$#_{}"} | {sign: f"${sign}$" for sign in "<>|"} | {"−": "$-$"}
_LATEX |= {sign: f"{{{sign}}}" for sign in "[]*"}  # A row that begins with these would continue the \\ before it.


def table(outcomes: Sequence[Outcome], scores: Sequence[str] | None = None) -> str:
    return markdown(shown_rows(outcomes, scores))


def shown_rows(outcomes: Sequence[Outcome], scores: Sequence[str] | None = None) -> list[dict[str, str]]:
    """The settings that differ, and these scores or the few that matter, each with its standard error."""
    rows = _records(outcomes, lambda outcome: outcome.rows)
    settings = [key for key in _SETTINGS if key == "dataset" or len({row.get(key) for row in rows}) > 1]
    shown = []
    for row in rows:
        cells = {key: str(row.get(key, "")) for key in (*settings, "method", "cases")}
        for key in (key for key in scores or _SHOWN if key in row):
            title = f"{headline(row)} − baseline" if key == "difference" else key
            cells[title] = with_its_error(row[key], None if key == "seconds" else row.get(f"{key}_se"))
        shown.append(cells)
    return shown


def with_its_error(mean: float, error: float | None) -> str:
    """To the error's second digit."""
    if not error or not math.isfinite(error):
        return f"{mean:.3g}"
    digits = min(max(1 - math.floor(math.log10(error)), 0), 6)
    return f"{mean:.{digits}f} ± {error:.{digits}f}"


def markdown(rows: Sequence[Row], escaped: str = "|") -> str:
    """Padded, so that it reads well as it is. A renderer needs more signs ``escaped`` than a terminal does."""
    cells = _cells(rows, lambda text: re.sub(f"[{re.escape(escaped)}]", r"\\\g<0>", text))
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    cells.insert(1, ["-" * width for width in widths])
    return "\n".join("| " + " | ".join(map(str.ljust, line, widths)) + " |" for line in cells)


def latex(rows: Sequence[Row]) -> str:
    """It needs no package."""
    heading, *lines = (
        " & ".join(line) + r" \\" for line in _cells(rows, lambda text: text.translate(str.maketrans(_LATEX)))
    )
    opening = rf"\begin{{tabular}}{{{'l' * len(_columns(rows))}}}"
    return "\n".join([opening, r"\hline", heading, r"\hline", *lines, r"\hline", r"\end{tabular}"])


def outcome_files(folder: Path) -> list[tuple[Path, Kind]]:
    return [*((folder / name, Kind.SCORES) for name in _TABLES), (folder / "pictures.png", Kind.SHEET)]


def save_outcomes(outcomes: Sequence[Outcome], folder: Path, scores: Sequence[str] | None = None) -> None:
    means, cases, as_markdown, as_latex, pictures = (path for path, _ in outcome_files(folder))
    for path, rows in ((means, _records(outcomes, lambda each: each.rows)), (cases, case_rows(outcomes))):
        columns = sorted(_columns(rows), key=lambda key: (*_FIRST_COLUMNS, key).index(key))
        with replacing(path, Kind.SCORES) as temporary, temporary.open("w", newline="", encoding="utf-8") as file:
            writer = csv.DictWriter(file, columns)
            writer.writeheader()
            writer.writerows({key: _not_a_formula(value) for key, value in row.items()} for row in rows)
    shown = shown_rows(outcomes, scores)
    for path, text in ((as_markdown, markdown(shown, "\\|*_`<>[]&~$")), (as_latex, latex(shown))):
        with replacing(path, Kind.SCORES) as temporary:
            temporary.write_text(text + "\n", "utf-8")
    save_sheet([row for outcome in outcomes for row in outcome.pictures], pictures)


def log_outcomes(logger: Any, outcomes: Sequence[Outcome], folder: Path) -> None:
    """A step for each setting. wandb also gets the tables and the pictures."""
    for step, outcome in enumerate(outcomes):
        means = {f"{row['method']}/{key}": row[key] for row in outcome.rows for key in _SHOWN if key in row}
        logger.log_metrics(means, step)
    if hasattr(logger, "log_table"):
        for name, rows in (("scores", _records(outcomes, lambda each: each.rows)), ("cases", case_rows(outcomes))):
            logger.log_table(name, _columns(rows), [[row.get(key) for key in _columns(rows)] for row in rows])
        logger.log_image("pictures", [str(outcome_files(folder)[-1][0])])


def case_rows(outcomes: Sequence[Outcome]) -> list[Row]:
    return _records(outcomes, lambda outcome: outcome.cases)


def _records(outcomes: Sequence[Outcome], rows_of: Callable[[Outcome], list[Row]]) -> list[Row]:
    rows = []
    for outcome in outcomes:
        setting = outcome.setting
        simulated = {} if setting.dataset in REAL else {"size": setting.size, "noise": setting.noise}
        simulated |= {"views": setting.views} if setting.views else {}
        rows += [{"dataset": outcome.dataset, "arc": setting.arc, **simulated, **row} for row in rows_of(outcome)]
    return rows


def _columns(rows: Sequence[Row]) -> list[str]:
    """In the order of the fullest row."""
    return list(dict.fromkeys(key for row in sorted(rows, key=len, reverse=True) for key in row))


def _cells(rows: Sequence[Row], escape: Callable[[str], str]) -> list[list[str]]:
    """With the heading, and each on one line."""
    columns = _columns(rows)
    lines = [columns, *([row.get(column, "") for column in columns] for row in rows)]
    return [
        [f"{each:.4g}" if isinstance(each, float) else escape(" ".join(str(each).split())) for each in line]
        for line in lines
    ]


def _not_a_formula(value: object) -> object:
    """A spreadsheet would run a label that begins like a formula."""
    return f"'{value}" if isinstance(value, str) and value.lstrip()[:1] in ("=", "+", "-", "@") else value
