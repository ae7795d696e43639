"""The global part of AreTomo's .aln, in the order of a stack's views."""

import re
from pathlib import Path
from typing import NamedTuple

import numpy as np

from lti.core.errors import InputError
from lti.core.transforms import Transforms, rotation
from lti.io.lazy import check_readable, reading
from lti.io.text import decimal, decoded, parse_table, plain

_MOST_BYTES = 20_000_000
_SEC, _ROT, _SHIFT, _TILT = 0, 1, slice(3, 5), 9
_DARK_FRAME = re.compile(r"DarkFrame\s*=\s*(\d+)\s+(\d+)\s+([-+]?\d+(?:[.,]\d*)?)", re.IGNORECASE)
_RAW_SIZE = re.compile(r"RawSize\s*=\s*([1-9]\d*)\s+([1-9]\d*)", re.IGNORECASE)
_MOST_ANGLE_CHANGE_DEG = 0.5


class Aln(NamedTuple):
    transforms: Transforms
    angles_deg: np.ndarray
    dark: tuple[int, ...]
    """The views that AreTomo left out."""
    has_patches: bool


def read_aln(path: Path, shape: tuple[int, ...], own_angles: np.ndarray | None) -> Aln:
    """For a stack of ``shape`` (views, rows, columns), whose angles may be known."""
    text, rows, has_patches = _parts(path)
    views = shape[0]
    # Each is a place in the order of the angles, a section and an angle. A stack may have lost these views already.
    darks = np.array([[*map(decimal, dark)] for dark in _DARK_FRAME.findall(text)]).reshape(-1, 3)
    darks = darks[: 0 if len(rows) == views else None]
    if len(rows) + len(darks) != views:
        raise InputError(f"{path} has {len(rows)} views and {len(darks)} dark ones, but the stack has {views}")
    table = np.vstack([rows, np.zeros((len(darks), rows.shape[1]))])
    table[len(rows) :, [_SEC, _TILT]], table[len(rows) :, _ROT] = darks[:, 1:], np.median(rows[:, _ROT])
    own_angles = own_angles if own_angles is not None and len(own_angles) == views else None
    lines = _lines_of_views(table, darks[:, 0], own_angles)
    table = table[lines]

    size = _RAW_SIZE.search(text)
    zooms = np.divide(shape[:0:-1], [int(size[1]), int(size[2])]) if size else np.ones(2)
    if abs(zooms[0] / zooms[1] - 1) > 0.02:
        raise InputError(f"{path} is for views of another shape than the stack's {shape[2]}x{shape[1]} pixels")
    matrices = np.stack([rotation(-angle) for angle in table[:, _ROT]])
    transforms = Transforms(matrices, -(matrices @ (zooms * table[:, _SHIFT])[..., None])[..., 0])
    return Aln(transforms, table[:, _TILT], tuple(np.flatnonzero(lines >= len(rows)).tolist()), has_patches)


def _parts(path: Path) -> tuple[str, np.ndarray, bool]:
    check_readable(path)
    with reading(path):
        if path.stat().st_size > _MOST_BYTES:
            raise InputError(f"{path} is too large for an .aln file")
        content = path.read_bytes()
    try:
        lines = plain(decoded(content)).splitlines()
        text, *patches = re.split(r"(?im)^\W*Local\s+Alignment", "\n".join(lines), maxsplit=1)
        rows = parse_table("\n".join(line.partition("#")[0] for line in text.splitlines())).values
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    if rows.shape[1] != 10:
        raise InputError(f"{path} has {rows.shape[1]} columns, and AreTomo's .aln has 10, from SEC to TILT")
    if not np.isfinite(rows).all():
        raise InputError(f"{path} holds NaN or infinite values")
    return text, rows, any(map(str.strip, patches))


def _lines_of_views(table: np.ndarray, dark_places: np.ndarray, own_angles: np.ndarray | None) -> np.ndarray:
    """The line of the table for each view of the stack. The lines of the dark views come last in the table."""
    kept, tilts = len(table) - len(dark_places), table[:, _TILT]

    def fits(lines: np.ndarray, sign: int = 1) -> bool:
        """AreTomo may add one offset to the angles of the views that it keeps."""
        is_kept = lines < kept
        return own_angles is None or np.ptp((sign * own_angles - tilts[lines])[is_kept]) <= _MOST_ANGLE_CHANGE_DEG

    # AreTomo2 numbers the sections of the raw stack, from 0 or from 1. Other versions number the sorted views.
    by_section = np.argsort(table[:, _SEC], kind="stable")
    is_sorted = (np.diff(tilts[by_section[by_section < kept]]) >= 0).all()
    is_numbered = len(set(table[:, _SEC])) == len(table) and (kept == len(table) or np.ptp(table[:, _SEC]) < len(table))
    if is_numbered and (fits(by_section) or (not is_sorted and fits(by_section, -1))):
        return by_section

    by_angle, orders = np.argsort(tilts[:kept], kind="stable"), []
    for places in (dark_places, dark_places - 1):
        if len(set(places)) == len(places) and ((places >= 0) & (places < len(table))).all():
            lines = np.full(len(table), -1)
            lines[places.astype(int)] = np.arange(kept, len(table))
            lines[lines < 0] = by_angle
            orders.append(lines)
    orders.append(np.argsort(tilts, kind="stable"))
    if own_angles is not None:
        orders = [lines[np.argsort(np.argsort(own_angles, kind="stable"))] for lines in orders]
    return next(filter(fits, orders), by_section if is_numbered and not is_sorted else orders[0])
