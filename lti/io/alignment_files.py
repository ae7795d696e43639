"""IMOD's .xf with its .tlt, and the global part of AreTomo's .aln."""

import re
from pathlib import Path
from typing import NamedTuple

import numpy as np

from lti.core.atomic import atomic_path
from lti.core.errors import InputError
from lti.core.transforms import Transforms, rotation
from lti.io.angles import Angles, read_angles
from lti.io.lazy import check_readable, reading
from lti.io.text import decoded, parse_table, read_table

SUFFIXES = (".xf", ".aln")
_MOST_BYTES = 20_000_000
_MOST_ZOOM = 1.5
"""Magnification changes within a series by a few per cent."""


class AlignmentFile(NamedTuple):
    paths: list[Path]
    transforms: Transforms
    """In the stack's own x (columns) and y (rows), one for each of its views."""
    angles: Angles | None = None
    dark: tuple[int, ...] = ()
    """Views that the file leaves out."""
    has_patches: bool = False


def file_beside(stack: Path) -> Path | None:
    """ts.xf, ts.aln or ts.mrc.aln, for ts.mrc."""
    return _sibling(stack, [stem + suffix for suffix in SUFFIXES for stem in (stack.stem, stack.name)])


def read_alignment(path: Path, shape: tuple[int, ...], own_angles: np.ndarray | None) -> AlignmentFile:
    """For a stack of ``shape`` (views, rows, columns), whose angles may be known."""
    if path.suffix.lower() not in (*SUFFIXES, ".prexg"):
        raise InputError(f"--alignment takes an IMOD .xf, an AreTomo .aln or a SerialEM .mdoc file, not {path}")
    found = _read_aln(path, shape, own_angles) if path.suffix.lower() == ".aln" else _read_xf(path, shape[0])
    matrices, shifts = found.transforms.matrices, found.transforms.shifts
    if not (np.isfinite(matrices).all() and np.isfinite(shifts).all()):
        raise InputError(f"{path} holds NaN or infinite values")
    if (is_odd := np.abs(np.log(np.linalg.svdvals(matrices) + 1e-30)).max(1) > np.log(_MOST_ZOOM)).any():
        raise InputError(
            f"the matrix of view {is_odd.argmax()} in {path} is far from a rotation: is it A11 A12 A21 A22?"
        )
    if np.median(np.abs(shifts).max(1)) > max(shape[1:]) / 2:
        raise InputError(f"{path} moves the views off the detector: it may belong to a stack that is binned less")
    return found


def alignment_paths(path: Path) -> tuple[Path, Path]:
    """The .xf and the .tlt that ``--save-alignment`` writes."""
    if path.suffix.lower() not in ("", ".xf", ".tlt"):
        raise InputError(f"--save-alignment writes an .xf file and a .tlt beside it, not {path}")
    return path if path.suffix.lower() == ".xf" else path.with_suffix(".xf"), path.with_suffix(".tlt")


def write_alignment(path: Path, transforms: Transforms, angles_deg: np.ndarray) -> None:
    """One line a view in the stack's order, in IMOD's own column widths."""
    rows = np.concatenate([transforms.matrices.reshape(-1, 4), transforms.shifts], 1) + 0.0
    xf, tlt = alignment_paths(path)
    with atomic_path(xf) as new_xf, atomic_path(tlt) as new_tlt:
        np.savetxt(new_xf, rows, "%12.7f" * 4 + "%12.3f" * 2)
        np.savetxt(new_tlt, angles_deg, "%9.3f")


def _read_xf(path: Path, views: int) -> AlignmentFile:
    rows = read_table(path).values
    if rows.shape[1] != 6:
        raise InputError(f"{path} has {rows.shape[1]} columns, and an .xf file has 6: A11 A12 A21 A22 DX DY")
    if len(rows) != views:
        raise InputError(f"{path} has {len(rows)} transforms but the stack has {views} views")
    tlt = _sibling(path, [path.stem + ".tlt"])
    angles = None if tlt is None else read_angles(tlt)._replace(unit="deg")
    return AlignmentFile([path, *filter(None, [tlt])], Transforms(rows[:, :4].reshape(-1, 2, 2), rows[:, 4:]), angles)


def _read_aln(path: Path, shape: tuple[int, ...], own_angles: np.ndarray | None) -> AlignmentFile:
    check_readable(path)
    with reading(path):
        if path.stat().st_size > _MOST_BYTES:
            raise InputError(f"{path} is too large for an .aln file")
        lines = decoded(path.read_bytes()).splitlines()
        text, *patches = re.split(r"(?im)^\W*Local Alignment", "\n".join(lines), maxsplit=1)
        try:
            rows = parse_table("\n".join(line for line in text.splitlines() if "#" not in line)).values
        except InputError as error:
            raise InputError(f"{path}: {error}") from None
    if rows.shape[1] != 10:
        raise InputError(f"{path} has {rows.shape[1]} columns, and AreTomo's .aln has 10, from SEC to TILT")
    darks = {int(n): float(a) for n, a in re.findall(r"DarkFrame\s*=\s*(\d+)\s+\d+\s+(-?\d+\.?\d*)", text)}
    views, darks = shape[0], {} if len(rows) == shape[0] else darks
    kept = np.setdiff1d(np.arange(views), list(darks))
    if len(rows) + len(darks) != views or len(kept) != len(rows):
        raise InputError(f"{path} has {len(rows)} views and {len(darks)} dark ones, but the stack has {views}")
    # Versions count SEC from 0 or from 1, with or without the dark views, so only its order is taken.
    rows, table = rows[np.argsort(rows[:, 0], kind="stable")], np.zeros((views, 10))
    table[:, 1], table[list(darks), 9], table[kept] = np.median(rows[:, 1]), list(darks.values()), rows
    places = np.arange(views)
    if own_angles is not None and len(own_angles) == views and (np.diff(rows[:, 9]) >= 0).all():
        places = np.argsort(np.argsort(own_angles, kind="stable"))  # AreTomo3 counts in the order of the angles.
    size = re.search(r"RawSize\s*=\s*([1-9]\d*)\s+([1-9]\d*)", text)
    zooms = np.divide(shape[:0:-1], [int(size[1]), int(size[2])]) if size else np.ones(2)
    if abs(zooms[0] / zooms[1] - 1) > 0.02:
        raise InputError(f"{path} is for views of another shape than the stack's {shape[2]}x{shape[1]} pixels")
    table = table[places]
    matrices = np.stack([rotation(-angle) for angle in np.nan_to_num(table[:, 1], posinf=0, neginf=0)])
    transforms = Transforms(matrices, -(matrices @ (zooms * table[:, 3:5])[..., None])[..., 0])
    dark = tuple(np.flatnonzero(np.isin(places, list(darks))).tolist())
    return AlignmentFile([path], transforms, Angles(table[:, 9], str(path), "deg"), dark, any(map(str.strip, patches)))


def _sibling(path: Path, names: list[str]) -> Path | None:
    with reading(path):
        files = {file.name.lower(): file for file in path.absolute().parent.iterdir()}
    return next((path.with_name(files[name.lower()].name) for name in names if name.lower() in files), None)
