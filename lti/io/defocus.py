"""Each view's defocus, from IMOD's .defocus, CTFFIND's summary or AreTomo's _CTF.txt."""

import itertools
import re
from pathlib import Path
from typing import NamedTuple

import numpy as np

from lti.core.errors import InputError
from lti.io.text import is_counter, parse_table, read_lines

# The sum of these heads an IMOD file of version 3, as in ctfphaseflip's manual.
_ASTIGMATISM, _PHASE, _PHASE_IN_RADIANS, _INVERTED, _CUT_ON = 1, 4, 8, 16, 32
_ANGSTROMS_PER_NM, _MOST_ANGSTROMS = 10.0, 1e6
_SAME_ANGLE_DEG = 1.5


class Defocus(NamedTuple):
    angstroms: np.ndarray
    """Of underfocus on the tilt axis, for each view. It is the mean of an astigmatic view's two."""
    phase_shifts: np.ndarray | float = 0.0
    """Radians, of a phase plate."""
    astigmatism: float = 0.0
    """The typical difference between a view's two values."""
    hand: int = 1
    """1 where the right side is further from focus at positive tilts, as IMOD has it."""
    heading: str = ""
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()

    def stated(self, name: str, otherwise: float) -> float:
        """A number in CTFFIND's heading, such as its "amplitude contrast"."""
        found = re.search(rf"{name}\s*:\s*(\d+(?:\.\d+)?)", self.heading, re.IGNORECASE)
        return float(found[1]) if found else otherwise


def read_defocus(path: Path, angles_deg: np.ndarray) -> Defocus:
    """For the views of a stack, which have these angles."""
    lines = [line.strip() for line in read_lines(path) if line.strip()]
    heading, body = " ".join(line for line in lines if line[0] == "#"), [line for line in lines if line[0] != "#"]
    try:
        # IMOD's first line is longer or shorter than the others.
        first = parse_table("\n".join(body[:1])).values[0]
        rest = parse_table("\n".join(body[1:])).values if body[1:] else np.empty((0, min(len(first), 5)))
        if len(first) in (5, 6):
            found = _imod(first, rest, angles_deg)
        elif len(first) == rest.shape[1] in (7, 8, 9, 10, 11):
            found = _numbered(np.vstack([first, rest]), angles_deg, "ctffind" in heading.lower())
        else:
            raise InputError("it is neither IMOD's .defocus, nor CTFFIND's summary, nor AreTomo's _CTF.txt")
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    is_sound = ((found.angstroms > 0) & (found.angstroms < _MOST_ANGSTROMS)).all()
    if not (is_sound and np.isfinite(found.phase_shifts).all()):
        raise InputError(f"{path} holds a defocus that is no underfocus of up to 100 µm")
    notes, warnings = (tuple(f"{path.name} {line}" for line in said) for said in (found.notes, found.warnings))
    return found._replace(heading=heading, notes=notes, warnings=warnings)


def _imod(first: np.ndarray, rest: np.ndarray, angles_deg: np.ndarray) -> Defocus:
    """A line gives its first and last view, their angles, and nanometres. As in ctfphaseflip, it is for the middle one.

    A second defocus or a phase shift of 0 was not fitted.
    """
    has_flags = len(first) == 6 and first[5] >= 3 and not first[1:5].any()
    flags = int(first[0]) if has_flags and 0 <= first[0] < 64 else 0
    width = 5 + 2 * bool(flags & _ASTIGMATISM) + bool(flags & _PHASE) + bool(flags & _CUT_ON)
    if rest.shape[1] != width or (has_flags and not len(rest)):
        raise InputError(f"its first line calls for lines of {width} numbers")
    if flags & _CUT_ON:
        raise InputError("it has cut-on frequencies of a phase plate, which are not modelled")
    rows = rest if has_flags else np.vstack([first[:5], rest])
    match = _matched(rows[:, :2], np.sort(rows[:, 2:4]), angles_deg)

    def of_each_view(values: np.ndarray, is_fitted: np.ndarray) -> np.ndarray:
        order = [line for line in np.argsort(match.lines, kind="stable") if is_fitted[line]]
        return np.interp(match.views, match.lines[order], values[order]) if order else np.zeros(len(angles_deg))

    pairs = _ANGSTROMS_PER_NM * rows[:, [4, 5 if flags & _ASTIGMATISM else 4]]
    is_astigmatic = pairs[:, 1] != 0
    means = np.where(is_astigmatic, pairs.mean(1), pairs[:, 0])
    shifts = np.abs(rows[:, -1]) * (1 if flags & _PHASE_IN_RADIANS else np.pi / 180) * bool(flags & _PHASE)
    return Defocus(
        of_each_view(means, np.ones(len(rows), bool)),
        of_each_view(shifts, shifts != 0),
        float(np.median(np.ptp(pairs[is_astigmatic], axis=1))) if is_astigmatic.any() else 0.0,
        -1 if flags & _INVERTED else match.hand,
        notes=match.notes,
        warnings=match.warnings,
    )


class _Match(NamedTuple):
    """Where the lines of a file and the views of a stack lie along one series."""

    lines: np.ndarray
    views: np.ndarray
    hand: int = 1
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()


def _matched(numbers: np.ndarray, ranges: np.ndarray, angles_deg: np.ndarray) -> _Match:
    """By the lines' first and last view ``numbers``. Their ``ranges`` of angles show what those count."""
    count = len(angles_deg)
    if len(numbers) == 1:
        return _Match(np.zeros(1), np.zeros(count))
    ends = (numbers - min(numbers.min(), 1)).astype(int)  # Old versions count from 0.
    if ends.max() >= count:
        if np.median(np.abs(angles_deg[:, None] - angles_deg[:, None].clip(*ranges.T)).min(0)) > _SAME_ANGLE_DEG:
            raise InputError("neither its view numbers nor its tilt angles are those of the stack")
        note = f"numbers {ends.max() + 1} views and the stack has {count}, so its lines were matched by their angles."
        return _Match(ranges.mean(1), angles_deg, notes=(note,))

    orders = {"": np.arange(count), "numbers the views in the order of their angles": angles_deg.argsort(kind="stable")}
    for has_offset, (how, order), sign in itertools.product((False, True), orders.items(), (1, -1)):
        own = sign * angles_deg[order][ends]
        offset = float(np.median(own.mean(1) - ranges.mean(1))) if has_offset else 0.0
        if np.abs(own - offset - (own - offset).clip(ranges[:, :1], ranges[:, 1:])).max() <= _SAME_ANGLE_DEG:
            said = [how] if how else []
            said += ["has the stack's angles negated, which reverses the slope of the defocus"] if sign < 0 else []
            said += [f"has angles {abs(offset):.3g}° from the stack's, so the view numbers decided"] if offset else []
            return _Match(ends.mean(1), order.argsort(), sign, (" and ".join(said) + ".",) if said else ())
    warning = "has angles that are not those of its numbered views. The numbers decided: check that it is this stack's."
    return _Match(ends.mean(1), np.arange(count), warnings=(warning,))


def _numbered(rows: np.ndarray, angles_deg: np.ndarray, is_ctffind: bool) -> Defocus:
    """A line gives its view's number, two values in ångström, their azimuth, and the phase shift.

    AreTomo3's eighth is its dfHand. At 1 the right side is nearer to focus at positive tilts, which is against IMOD.
    """
    if len(rows) != len(angles_deg) or not (len(rows) < 3 or is_counter(rows[:, 0])):
        raise InputError(f"it has {len(rows)} lines, and needs one for each of the {len(angles_deg)} views, in order")
    if not is_ctffind:  # AreTomo counts in the order of the angles.
        rows = rows[np.argsort(np.argsort(angles_deg, kind="stable"))]
    hand = -1 if not is_ctffind and rows.shape[1] == 8 and (rows[:, 7] == 1).all() else 1
    return Defocus(rows[:, 1:3].mean(1), rows[:, 4], float(np.median(np.abs(rows[:, 1] - rows[:, 2]))), hand)
