"""Tables of numbers in text, as editors and spreadsheets of any locale save them."""

import codecs
import csv
import itertools
import json
import re
import unicodedata
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from lti.core.errors import InputError
from lti.io.lazy import check_readable, reading

MAX_TEXT_BYTES = 500_000_000

_PLAIN = str.maketrans({"\u2212": "-", "\u2013": "-", "\xa0": " ", "\u202f": " ", "°": "", "\ufeff": "", "\u200b": ""})
_AS_PYTHON_WRITES = str.maketrans(",dD", ".ee")
_NUMBER = re.compile(r"[+-]?((\d+[.,]?\d*|[.,]\d+)([eEdD][+-]?\d+)?|(?i:nan|inf|infinity))", re.ASCII)
_ERROR_CELL = r"#[A-Z/0]+[!?]|#N/A"
_SPOILT = re.compile(rf"\([\d.]+\)?|[\d.]+[-)%]|(?i:n/?a|null|none)|{_ERROR_CELL}")
_CORNER = re.compile(r"theta|angle|tilt|deg|winkel|index|view|proj|bin|det|pos|pixel|\\", re.IGNORECASE)
_COUNT = re.compile(r"index|idx|view|frame|image|nr?|no", re.IGNORECASE)
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}([.,' ])\d{3}(\1\d{3})*(?!\1)[.,]\d+", re.ASCII)
_WHOLE_OR_COMMA = re.compile(r"[+-]?\d+(,\d+([eE][+-]?\d+)?)?", re.ASCII)


class Table(NamedTuple):
    values: np.ndarray
    names: list[str]
    """Of the columns, where the line above the numbers has one for each."""
    heading: str
    """All the text above the numbers."""
    lost: tuple[str, ...] = ()
    """Names of the columns that hold no numbers, and were left out. An empty last one without a name is ""."""


def read_table(path: Path) -> Table:
    lines = read_lines(path)
    try:
        return parse_table("\n".join(lines))
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def read_lines(path: Path) -> list[str]:
    check_readable(path)
    with reading(path):
        if path.stat().st_size > MAX_TEXT_BYTES:
            raise InputError(f"{path} is past the limit of {MAX_TEXT_BYTES // 10**6} MB for text: save it as .npy")
        content = path.read_bytes()
    try:
        return re.split(r"\r*\n|\r", decoded(content))
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def plain(text: str) -> str:
    """With typographic signs, spaces and digits as ASCII has them."""
    return unicodedata.normalize("NFKC", text.translate(_PLAIN))


def _as_cp1252(error: Any) -> tuple[str, int]:
    """Digits are the same in every legacy code page."""
    return error.object[error.start : error.end].decode("cp1252", "replace"), error.end


codecs.register_error("lti.cp1252", _as_cp1252)


def decoded(content: bytes) -> str:
    """Unicode in any form. A statistical detector would take a list of angles with degree signs for Chinese."""
    text = content.decode(json.detect_encoding(content), "lti.cp1252")
    if "\0" in text.rstrip("\0"):
        raise InputError("this is not a text file")
    return text.rstrip("\0\x1a")


def decimal(text: str) -> float:
    """With a decimal point or comma, and Fortran's exponent too. It raises ``ValueError``, as ``float`` does."""
    return float(text.translate(_AS_PYTHON_WRITES))


def parse_table(text: str) -> Table:
    """Skips comments, empty lines and a heading. Any other word among the numbers is an error."""
    numbered = enumerate(re.split(r"\r*\n|\r", plain(text)), 1)
    lines = [(number, line.strip()) for number, line in numbered if line.strip(' \t,;|"[]')]
    first = next((k for k, (_, line) in enumerate(lines) if _starts_table(line)), len(lines))
    heading = [line.lstrip("#% ") for _, line in lines[:first]]
    body = [(number, _uncommented(line)) for number, line in lines[first:] if _uncommented(line)]
    if not body and lines and (table := without_labels([line for _, line in lines])):
        return table
    if not body:
        raise InputError("it holds no table of numbers")
    delimiter = _delimiter([line for _, line in body], heading[-1] if heading else "")
    fields = [_fields(line, delimiter) for _, line in body]
    _check_for_thousands([field for row in fields[:50] if len(row) > 1 for field in row], delimiter)
    rows = [_row(number, row) for (number, _), row in zip(body, fields, strict=True)]
    if len(rows) > 1 and len(rows[0]) == len(rows[1]) - 1 and rows[0] == list(range(len(rows[0]))) != [0]:
        rows[0].insert(0, 0)  # The empty corner above a data frame's index.
    for (number, _), row in zip(body, rows, strict=True):
        if len(row) != len(rows[0]):
            raise InputError(f"line {number} has {len(row)} numbers, but line {body[0][0]} has {len(rows[0])}")
    for number, line in lines[:first]:
        _check_heading(number, _fields(_uncommented(line), delimiter), len(rows[0]))
    names, lost = _column_names(heading[-1], body[0][1], delimiter, len(rows[0])) if heading else ([], ())
    if len(heading) > 1 and len(above := _fields(heading[-2], delimiter)) == len(rows[0]) > 1:
        below = heading[-1].split(delimiter.strip() or None)  # A line of units, in which some may be blank.
        names = (
            [f"{name} {unit}".strip() for name, unit in zip(above, below, strict=True)]
            if len(below) == len(above)
            else names
        )
    raw = re.split(r"\r*\n|\r", text)
    if not lost and not names and all(re.search(r"[,;|\t] *$", raw[number - 1]) for number, _ in body):
        lost = ("",)
    return Table(np.array(rows), names, " ".join(heading), lost)


def _check_heading(number: int, fields: list[str], width: int) -> None:
    """A row of the table with a slip in it is no heading. A corner word before even steps is one."""
    words = [field for field in fields if not _NUMBER.fullmatch(field)]
    if len(fields) != width or not words or _counts_columns(fields) or 2 * len(words) > width:
        return
    if words == fields[:1]:
        steps = np.diff(_row(number, fields[1:]))
        is_title = width == 2 and fields[1].isdigit()
        is_even = len(steps) > 1 and steps[0] != 0 and np.allclose(steps, steps[0], rtol=0.1, atol=0)
        if is_title or is_even or _CORNER.search(words[0]):
            return
    _row(number, fields)


def _column_names(header: str, first_row: str, delimiter: str, width: int) -> tuple[list[str], tuple[str, ...]]:
    """Of the columns with numbers, and of those that are empty all the way down."""
    names = _fields(header, delimiter)
    names = ["", *names] if len(names) == width - 1 and header[:1] == delimiter else names
    if len(names) == width:
        return names, ()
    for mark in ",;|\t":
        names = _fields(header, mark)
        if len(names) > width and all(len(name.split()) <= 3 for name in names):
            empty = len(first_row) - len(first_row.lstrip(mark))
            return names[empty : empty + width], (*names[:empty], *names[empty + width :])
    names = header.split()
    return (names[:1], (names[1],)) if width == 1 and len(names) == 2 and _COUNT.fullmatch(names[0]) else ([], ())


def is_counter(values: np.ndarray) -> bool:
    """0, 1, 2, … or 1, 2, 3, …"""
    return len(values) > 2 and values[0] in (0, 1) and bool((np.diff(values) == 1).all())


def _uncommented(line: str) -> str:
    return re.split(rf"^(?!{_ERROR_CELL})[#%]|^//|^```|\s#\s", line, maxsplit=1)[0].strip(" []")


def _starts_table(line: str) -> bool:
    """Numbers, or what was meant for them, so that a bad first row is reported and not taken for a title."""
    words = re.findall(r"[^\s,;|\"'\[\]]+", _uncommented(line))
    meant = [bool(_NUMBER.fullmatch(word) or _SPOILT.fullmatch(word)) for word in words]
    return bool(words) and meant[0] and sum(meant) > 0.75 * len(words) and not _counts_columns(words)


def _counts_columns(fields: list[str]) -> bool:
    """Whether these are a data frame's names: 0, 1, 2, … and the words of the columns that were added to those."""
    numbers = [decimal(field) for field in fields if _NUMBER.fullmatch(field)]
    return len(numbers) < len(fields) and is_counter(np.array(numbers))


def without_labels(lines: list[str]) -> Table | None:
    """The table less its columns of words, such as file names. The last line shows which those are."""
    for delimiter in ";\t, ":
        is_number = [bool(_NUMBER.fullmatch(field)) for field in _fields(lines[-1], delimiter)]
        rows = [row for row in (_fields(line, delimiter) for line in lines) if len(row) == len(is_number)]
        if any(is_number) and not all(is_number) and len(rows) > max(2, len(lines) - 3):
            kept = (";".join(itertools.compress(row, is_number)) + ";" for row in rows)
            table = parse_table("\n".join(kept))
            if not table.names and is_number[0] and sum(is_number) == 1 and is_counter(table.values[:, 0]):
                raise InputError(f"its lines are numbered, but hold words such as {rows[-1][1][:30]!r} and no values")
            lost = [name for name, is_kept in zip(rows[0], is_number, strict=True) if not is_kept]
            return table._replace(lost=tuple(lost) if table.names else ())
    return None


def _delimiter(lines: list[str], header: str) -> str:
    """One character, or a space for any run of white space."""
    sample = lines[:2000]
    for mark in ";|":
        if any(mark in line for line in sample):
            return mark
    unquoted = [re.sub(r'"[^"]*"', "0.0", line) for line in sample]
    if not any("," in line for line in unquoted):
        return "\t" if any("\t" in line for line in sample) and not any(" " in line for line in sample) else " "
    words = [line.split() for line in unquoted]
    if not all(_WHOLE_OR_COMMA.fullmatch(word) for line in words for word in line):
        return ","
    # Every comma stands alone between digits: they are decimal commas, or two columns of whole numbers.
    if any(len(line) > 1 or "," not in line[0] for line in words) or not all("e" not in line for line in unquoted):
        return " "
    left, right = zip(*(line[0].split(",") for line in words), strict=True)
    if len(header.split(",")) == 2 and ", " not in header:
        return ","
    if is_counter(np.array(left, float)) and len(set(right)) > 1:
        raise InputError(
            f"{unquoted[1]!r} may be one number with a decimal comma or two numbers: "
            "use decimal points, or name the columns in a first line"
        )
    return " "


def _fields(line: str, delimiter: str) -> list[str]:
    if delimiter == " ":
        return [word.strip('"') for word in line.split()]
    fields = (
        next(csv.reader([line], delimiter=delimiter, skipinitialspace=True)) if '"' in line else line.split(delimiter)
    )
    fields = [field.strip() for field in fields]
    while fields and not fields[-1]:
        fields.pop()
    while fields and not fields[0]:
        fields.pop(0)
    return fields


def _check_for_thousands(fields: list[str], delimiter: str) -> None:
    """Whole counts such as 1,234 beside 987 would pass for decimals."""
    for mark in ",.":
        marked, whole = ([field for field in fields if (mark in field) == wanted] for wanted in (True, False))
        is_grouped = marked and all(re.fullmatch(rf"-?[1-9]\d{{0,2}}([{mark}]\d{{3}})+", field) for field in marked)
        if is_grouped and (
            any(re.fullmatch(r"\d{3}", field) for field in whole) or (mark == delimiter and len(marked) > 30)
        ):
            raise InputError(f"{marked[0]!r} may have a decimal mark or a thousands mark: save it without grouping")


def _row(number: int, fields: list[str]) -> list[float]:
    row = []
    for field in fields:
        text = field.removeprefix("'")
        if not _NUMBER.fullmatch(text) and (grouped := _GROUPED.fullmatch(text)):
            text = text.replace(grouped[1], "")
        if not _NUMBER.fullmatch(text):
            problem = f"{field[:30]!r}, which is not a number" if field else "an empty cell"
            raise InputError(f"line {number} has {problem}")
        row.append(decimal(text))
    return row
