"""The angle and the dose of each view of an MRC stack, from its header and the files beside it.

Etomo's and AreTomo's names count too, so ts_ali.mrc and ts_EVN.mrc take ts.tlt. A list may add the order of acquisition
and each view's dose as columns. An mdoc's doses are PriorRecordDose plus ExposureDose, or else ExposureDose summed in
the order of DateTime.
"""

from pathlib import Path

import numpy as np

from lti.core.errors import InputError
from lti.io.angles import TILT_LIST_ENDINGS, Angles, listed_doses, read_angles
from lti.io.doses import Doses
from lti.io.mdoc import Mdoc, read_mdoc
from lti.io.recording import Recording
from lti.io.stack_names import siblings, stack_name

_MOST_ANGLE_CHANGE_DEG = 2.0
# The right order of views is this much smoother than a dose-symmetric one taken for sorted, or the reverse.
_CLEARLY_SMOOTHER = 0.8
_COARSE_SIDE = 16


def mdoc_beside(recording: Recording, path: Path) -> tuple[Path | None, Mdoc | None]:
    """The stack may be read without it, so a broken one is only noted."""
    names = [f"{base}{end}.mdoc" for base in stack_name(path)[:2] for end in (path.suffix, "", ".mrc", ".st")]
    for file in siblings(path, names)[:1]:
        try:
            return file, read_mdoc(file)
        except InputError as error:
            recording.notes.append(f"did not use the mdoc: {error}")
    return None, None


def set_angles_and_doses(
    recording: Recording, path: Path, in_header: np.ndarray | None, mdoc_path: Path | None, mdoc: Mdoc | None
) -> None:
    stated, doses = [], [mdoc.doses if mdoc else None]
    for file in siblings(path, [base + end for base in stack_name(path)[:2] for end in TILT_LIST_ENDINGS]):
        try:
            stated.append(read_angles(file)._replace(unit="deg"))
            doses.append(listed_doses(file))
        except InputError as error:  # --angles may stand in for it.
            recording.notes.append(f"did not use a list of angles: {error}")
            recording.angles_error = recording.angles_error or error
    if in_header is not None:
        stated.append(Angles(in_header, f"the header of {path}", "deg"))
    if mdoc:
        recording.notes += mdoc.notes
        stated.append(Angles(np.array(mdoc.angles_deg), str(mdoc_path), "deg"))
        if not any(len(angles.values) == recording.data.shape[0] for angles in stated[:-1]):
            # Stacks are often sorted later, and their mdoc is not.
            stated.append(Angles(np.sort(mdoc.angles_deg), f"{mdoc_path}, sorted", "deg"))
    recording.angles = _best_order(recording, stated)
    if known := next(filter(None, doses), None):
        _set_doses(recording, known, stated)


def _set_doses(recording: Recording, doses: Doses, stated: list[Angles]) -> None:
    assert recording.angles
    chosen = recording.angles.values
    if len(chosen) == recording.data.shape[0]:
        # Refined angles may have an offset. The later lists are the microscope's own, as those of the doses are.
        alike = [
            angles.values
            for angles in reversed(stated)
            if len(angles.values) == len(chosen) and np.ptp(angles.values - chosen) <= _MOST_ANGLE_CHANGE_DEG
        ]
        recording.doses = next((found for values in alike if (found := doses.at(values)) is not None), None)
    if recording.doses is None:
        recording.notes.append("the stated doses were not used, as their angles do not match those of the stack")


def _best_order(recording: Recording, stated: list[Angles]) -> Angles | None:
    """The first list that fits. Where another has the same angles in another order, the images decide."""
    fitting = [angles for angles in stated if len(angles.values) == recording.data.shape[0]]
    if not fitting:
        return stated[0] if stated else None
    first = fitting[0]
    if first is not stated[0]:
        recording.notes.append(f"took the angles from {first.source}, as {stated[0].source} has another number")
    for other in fitting[1:]:
        is_shuffled = np.abs(first.values - other.values).max() > _MOST_ANGLE_CHANGE_DEG
        if is_shuffled and np.abs(np.sort(first.values) - np.sort(other.values)).max() <= _MOST_ANGLE_CHANGE_DEG:
            coarse = np.array([_coarse(recording.data[view]) for view in range(len(first.values))])
            if _roughness(coarse, other.values) < _CLEARLY_SMOOTHER * _roughness(coarse, first.values):
                recording.notes.append(
                    f"the images follow the angles of {other.source}, and not the order of {first.source}: "
                    "--angles gives others"
                )
                return other
    return first


def _coarse(image: np.ndarray) -> np.ndarray:
    for axis, size in enumerate(image.shape):
        image = np.add.reduceat(image, np.arange(0, size, -(-size // _COARSE_SIDE)), axis, dtype=float)
    return np.nan_to_num(image).ravel()


def _roughness(coarse: np.ndarray, angles: np.ndarray) -> float:
    """How much each view differs from its neighbour in angle."""
    return float(np.linalg.norm(np.diff(coarse[np.argsort(angles, kind="stable")], axis=0), axis=1).sum())
