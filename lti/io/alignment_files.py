"""Which of IMOD's and AreTomo's alignment files fits a stack, and IMOD's .xf with its .tlt."""

import re
from pathlib import Path
from typing import NamedTuple

import numpy as np

from lti.core.errors import InputError
from lti.core.transforms import Transforms, rotation
from lti.io.aln import read_aln
from lti.io.angles import Angles, read_angles
from lti.io.authorship import Kind, write_table
from lti.io.outputs import replacing
from lti.io.stack_names import Stage, siblings, stack_name
from lti.io.text import read_table

# Etomo's .prexg makes the prealigned stack, its .tltxf aligns that one, and the other .xf files are their product.
_ENDINGS: dict[Stage, tuple[str, ...]] = {
    "raw": (".xf", "_fid.xf", "_nonfid.xf", ".aln", ".mrc.aln", ".st.aln"),
    "prealigned": (".tltxf",),
    "aligned": (),
}
_COARSE = ".prexg"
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

    @property
    def is_coarse(self) -> bool:
        """Whether it holds Etomo's first shifts, and no turn."""
        return self.paths[0].suffix.lower() == _COARSE and abs(self.transforms.roll_deg) < 1


def file_beside(stack: Path) -> Path | None:
    """The file that aligns this stack, by its name."""
    stem, data_set, stage = stack_name(stack)
    own = [base + end for end in (".xf", ".aln") for base in (stem, stack.name)] * (stage != "aligned")
    names = own + [data_set + end for end in _ENDINGS[stage]]
    return next((file for file in siblings(stack, names) if _stage_of(file, stack) in (stage, None)), None)


def raw_stacks_file(stack: Path) -> Path | None:
    """The file that aligns the raw stack of the same data set."""
    return next(iter(siblings(stack, [stack_name(stack).data_set + end for end in _ENDINGS["raw"]])), None)


def check_stage(path: Path, stack: Path) -> None:
    """Transforms that a stack has had already would move its views a second time."""
    stage, meant = stack_name(stack).stage, _stage_of(path, stack)
    if meant not in (stage, None):
        endings = _ENDINGS[stage]
        instead = f"give its {endings[0]} file, or leave out --alignment" if endings else "leave out --alignment"
        raise InputError(f"{path} is for the {meant} stack, but {stack.name} is {stage} by its name: {instead}")


def _stage_of(path: Path, stack: Path) -> Stage | None:
    """The stage of the stack that a file applies to, where its name says."""
    name, data_set = path.name.lower(), stack_name(stack).data_set
    if name.endswith(_ENDINGS["prealigned"]):
        return "prealigned"
    return "raw" if name.endswith(_COARSE) or name in [data_set + end for end in _ENDINGS["raw"]] else None


def read_alignment(
    path: Path, shape: tuple[int, ...], own_angles: np.ndarray | None, flips: tuple[int, ...] = ()
) -> AlignmentFile:
    """For a stack of ``shape`` (views, rows, columns), whose angles may be known. ``flips`` are ``Recording``'s."""
    found = read_transforms(path, shape, own_angles, flips)
    if np.median(np.abs(found.transforms.shifts).max(1)) > max(shape[1:]) / 2:
        raise InputError(f"{path} moves the views off the detector: it may belong to a stack that is binned less")
    return found


def read_transforms(
    path: Path, shape: tuple[int, ...], own_angles: np.ndarray | None, flips: tuple[int, ...] = ()
) -> AlignmentFile:
    """As ``read_alignment``, but the shifts may be those of a larger stack."""
    if path.suffix.lower() == ".prexf":
        raise InputError(f"{path} moves each view onto its neighbour, and aligns no stack: give the .xf or the .prexg")
    if path.suffix.lower() not in (".xf", ".aln", ".tltxf", _COARSE):
        raise InputError(f"--alignment takes an IMOD .xf, an AreTomo .aln or a SerialEM .mdoc file, not {path}")
    found = _read_aln(path, shape, own_angles, flips) if path.suffix.lower() == ".aln" else _read_xf(path, shape[0])
    matrices, shifts = found.transforms.matrices, found.transforms.shifts
    if not (np.isfinite(matrices).all() and np.isfinite(shifts).all()):
        raise InputError(f"{path} holds NaN or infinite values")
    if (is_odd := np.abs(np.log(np.linalg.svdvals(matrices) + 1e-30)).max(1) > np.log(_MOST_ZOOM)).any():
        raise InputError(
            f"the matrix of view {is_odd.argmax()} in {path} is far from a rotation: is it A11 A12 A21 A22?"
        )
    return found


def with_axis_upright(given: AlignmentFile, axis_deg: float) -> AlignmentFile:
    """Coarse transforms leave the axis where it was. Etomo turns it afterwards, if it has no finer ones."""
    turn = rotation(given.transforms.roll_deg - axis_deg)
    return given._replace(transforms=Transforms(turn @ given.transforms.matrices, given.transforms.shifts @ turn.T))


def alignment_paths(path: Path) -> tuple[Path, Path]:
    """The .xf and the .tlt that ``--save-alignment`` writes."""
    if path.suffix.lower() not in ("", ".xf", ".tlt"):
        raise InputError(f"--save-alignment writes an .xf file and a .tlt beside it, not {path}")
    return path if path.suffix.lower() == ".xf" else path.with_suffix(".xf"), path.with_suffix(".tlt")


def write_alignment(path: Path, transforms: Transforms, angles_deg: np.ndarray) -> None:
    """One line a view in the stack's order, in IMOD's own column widths."""
    rows = np.concatenate([transforms.matrices.reshape(-1, 4), transforms.shifts], 1) + 0.0
    xf, tlt = alignment_paths(path)
    with replacing(xf, Kind.ALIGNMENT) as new_xf, replacing(tlt, Kind.ALIGNMENT) as new_tlt:
        write_table(new_xf, rows, Kind.ALIGNMENT, fmt="%12.7f" * 4 + "%12.3f" * 2)
        write_table(new_tlt, angles_deg, Kind.ALIGNMENT, fmt="%9.3f")


def _read_xf(path: Path, views: int) -> AlignmentFile:
    rows = read_table(path).values
    if rows.shape[1] != 6:
        raise InputError(f"{path} has {rows.shape[1]} columns, and an .xf file has 6: A11 A12 A21 A22 DX DY")
    if len(rows) != views:
        raise InputError(f"{path} has {len(rows)} transforms but the stack has {views} views")
    stems = (path.stem, re.sub(r"(?i)_(non)?fid$", "", path.stem))
    tlt = next(iter(siblings(path, [stem + ".tlt" for stem in stems])), None)
    angles = None if tlt is None else read_angles(tlt)._replace(unit="deg")
    return AlignmentFile([path, *filter(None, [tlt])], Transforms(rows[:, :4].reshape(-1, 2, 2), rows[:, 4:]), angles)


def _read_aln(
    path: Path, shape: tuple[int, ...], own_angles: np.ndarray | None, flips: tuple[int, ...]
) -> AlignmentFile:
    aln = read_aln(path, shape, own_angles)
    # AreTomo takes the images as they are stored, so the reader's reversal is undone first.
    signs = [-1 if axis in flips else 1 for axis in (-1, -2)]
    transforms = Transforms(aln.transforms.matrices * signs, aln.transforms.shifts)
    return AlignmentFile([path], transforms, Angles(aln.angles_deg, str(path), "deg"), aln.dark, aln.has_patches)
