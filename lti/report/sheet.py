"""Labelled images in rows, as one picture."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
from PIL import Image, ImageDraw, ImageFont

from lti.io.authorship import Kind
from lti.io.pictures import display_range, grey, save_png

Row = Sequence[tuple[str, np.ndarray]]

_LABEL_HEIGHT = 22
_GAP = 4


def save_sheet(
    rows: Sequence[Row], path: Path, side: int = 256, greys: tuple[float, float] | None = None, force: bool = False
) -> None:
    """Each row is shown in the greys of its first image, unless ``greys`` gives black and white."""
    step_x, step_y = side + _GAP, side + _LABEL_HEIGHT + _GAP
    sheet = Image.new("L", (step_x * max(map(len, rows)) - _GAP, step_y * len(rows) - _GAP), 255)
    font = ImageFont.load_default(14)
    for down, row in enumerate(rows):
        low, high = greys or display_range(row[0][1])
        for across, (label, image) in enumerate(row):
            cell = Image.new("L", (side, side + _LABEL_HEIGHT), 255)
            ImageDraw.Draw(cell).text((2, 3), label, 0, font)
            zoom = side / max(image.shape)
            size = (max(1, round(image.shape[1] * zoom)), max(1, round(image.shape[0] * zoom)))
            method = Image.Resampling.NEAREST if zoom >= 1 and zoom.is_integer() else Image.Resampling.LANCZOS
            cell.paste(Image.fromarray(grey(image, low, high)).resize(size, method), (0, _LABEL_HEIGHT))
            sheet.paste(cell, (across * step_x, down * step_y))
    save_png(np.asarray(sheet), path, Kind.SHEET, force)
