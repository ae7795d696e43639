"""Labelled images in rows, as one picture."""

import textwrap
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from PIL import Image, ImageDraw, ImageFont

from lti.io.authorship import Kind
from lti.io.pictures import display_range, grey, save_png

Row = Sequence[tuple[str, np.ndarray]]

_LINE_HEIGHT = 17
_MARGIN = 2
_GAP = 4


def save_sheet(
    rows: Sequence[Row], path: Path, side: int = 256, greys: tuple[float, float] | None = None, force: bool = False
) -> None:
    """Each row is shown in the greys of its first image, unless ``greys`` gives black and white."""
    font = ImageFont.load_default(14)
    labels = [[_lines(label, font, side - 2 * _MARGIN) for label, _ in row] for row in rows]
    heading = _LINE_HEIGHT * max(len(lines) for row in labels for lines in row) + 2 * _MARGIN + 1
    step_x, step_y = side + _GAP, side + heading + _GAP
    sheet = Image.new("L", (step_x * max(map(len, rows)) - _GAP, step_y * len(rows) - _GAP), 255)
    for down, row in enumerate(rows):
        low, high = greys or display_range(row[0][1])
        for across, (_, image) in enumerate(row):
            for number, line in enumerate(labels[down][across]):
                place = (across * step_x + _MARGIN, down * step_y + _MARGIN + 1 + number * _LINE_HEIGHT)
                ImageDraw.Draw(sheet).text(place, line, 0, font)
            zoom = side / max(image.shape)
            size = (max(1, round(image.shape[1] * zoom)), max(1, round(image.shape[0] * zoom)))
            method = Image.Resampling.NEAREST if zoom >= 1 and zoom.is_integer() else Image.Resampling.LANCZOS
            cell = Image.fromarray(grey(image, low, high)).resize(size, method)
            sheet.paste(cell, (across * step_x, down * step_y + heading))
    save_png(np.asarray(sheet), path, Kind.SHEET, force)


def _lines(label: str, font: ImageFont.ImageFont | ImageFont.FreeTypeFont, width: int) -> list[str]:
    """The longest that fit."""
    wrappings = (textwrap.wrap(label, letters) for letters in range(min(len(label), width), 0, -1))
    return next((lines for lines in wrappings if all(font.getlength(line) <= width for line in lines)), [""])
