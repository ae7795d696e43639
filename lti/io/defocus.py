"""Each view's defocus, from IMOD's .defocus, CTFFIND's summary or AreTomo's _CTF.txt."""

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

    def stated(self, name: str) -> float | None:
        """A number in CTFFIND's heading, such as its "amplitude contrast"."""
        found = re.search(rf"{name}\s*:\s*(\d+(?:\.\d+)?)", self.heading, re.IGNORECASE)
        return float(found[1]) if found else None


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
    return found._replace(heading=heading)


def _imod(first: np.ndarray, rest: np.ndarray, angles_deg: np.ndarray) -> Defocus:
    """A line gives its first and last view, their angles, and nanometres. The angles say which views it is for."""
    has_flags = len(first) == 6 and first[5] >= 3 and not first[1:5].any()
    flags = int(first[0]) if has_flags and 0 <= first[0] < 64 else 0
    width = 5 + 2 * bool(flags & _ASTIGMATISM) + bool(flags & _PHASE) + bool(flags & _CUT_ON)
    if rest.shape[1] != width or (has_flags and not len(rest)):
        raise InputError(f"its first line calls for lines of {width} numbers")
    if flags & _CUT_ON:
        raise InputError("it has cut-on frequencies of a phase plate, which are not modelled")
    rows = rest if has_flags else np.vstack([first[:5], rest])
    ends = np.sort(rows[:, 2:4]) - angles_deg[:, None, None]
    outside = np.maximum(ends[..., 0], -ends[..., 1]).clip(0)
    if len(rows) > 1 and np.median(outside.min(0)) > _SAME_ANGLE_DEG:
        raise InputError("its tilt angles are not those of the stack")
    rows = rows[(outside + 1e-3 * np.abs(ends.mean(-1))).argmin(1)]
    pairs = _ANGSTROMS_PER_NM * rows[:, 4 : 6 if flags & _ASTIGMATISM else 5]
    shifts = rows[:, -1] * (1 if flags & _PHASE_IN_RADIANS else np.pi / 180) * bool(flags & _PHASE)
    return Defocus(pairs.mean(1), shifts, float(np.median(np.ptp(pairs, axis=1))), -1 if flags & _INVERTED else 1)


def _numbered(rows: np.ndarray, angles_deg: np.ndarray, is_ctffind: bool) -> Defocus:
    """A line gives its view's number, two values in ångström, their azimuth, and the phase shift."""
    if len(rows) != len(angles_deg) or not (len(rows) < 3 or is_counter(rows[:, 0])):
        raise InputError(f"it has {len(rows)} lines, and needs one for each of the {len(angles_deg)} views, in order")
    if not is_ctffind:  # AreTomo counts in the order of the angles.
        rows = rows[np.argsort(np.argsort(angles_deg, kind="stable"))]
    return Defocus(rows[:, 1:3].mean(1), rows[:, 4], float(np.median(np.abs(rows[:, 1] - rows[:, 2]))))
