"""Which way the tilt axis lies, and how each view is moved onto it: from a file, or from the data."""

import math
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from lti.calibration.alignment.fine import refined_motion
from lti.calibration.alignment.search import LEAST_BINS, LEAST_VIEWS, find_motion
from lti.calibration.findings import Findings
from lti.calibration.views import Motion
from lti.core.errors import InputError
from lti.core.geometry import Geometry
from lti.core.scan import Scan
from lti.core.transforms import Transforms, rotation
from lti.io.alignment_files import (
    AlignmentFile,
    check_stage,
    file_beside,
    raw_stacks_file,
    read_alignment,
    read_transforms,
    with_axis_upright,
    write_alignment,
)
from lti.io.angles import UNREADABLE_ANGLES, given_angles, read_angles
from lti.io.load_options import TILT_KEYS, LoadOptions
from lti.io.mdoc import read_mdoc
from lti.io.recording import PROJECTIONS, Frames, Recording
from lti.io.stack_names import stack_name
from lti.io.tilt_axis import stated_tilt_axis
from lti.problem.source import Source

_MOST_BINS, _MOST_VALUES = 256, 16_000_000
_AXIS_ALONG_ROWS = ("angle", "detector", "slice")


class AxisLiesAcross(Exception):
    """The views must be read with rows and bins exchanged. ``angle_deg`` is the axis's in the file."""

    def __init__(self, angle_deg: float) -> None:
        self.angle_deg = angle_deg


@dataclass
class Alignment:
    """``transforms`` are None where the views stay as they are. They are for the views as ``frames`` reads them."""

    frames: Frames
    views: np.ndarray
    """Those in use, in the order of their angles."""
    all_angles_deg: np.ndarray
    recorded: Source
    transforms: Transforms | None = None
    level_errors: np.ndarray | None = None
    """What each view in use reads too much, up to a smooth function of the angle."""
    gains: np.ndarray | None = None
    """Of the views in use, where they differ."""
    is_centred: bool = False
    """Whether the axis was put in the detector's middle."""

    @property
    def binning(self) -> int:
        rows, _, bins = self.frames.shape
        return max(-(-bins // _MOST_BINS), math.ceil((rows * bins * len(self.views) / _MOST_VALUES) ** 0.5))

    def coarse(self) -> Scan:
        """All the rows of the views in use, as they were recorded, binned alike along both axes."""
        return self.recorded.binned(self.views, min(self.binning, self.frames.shape[0]), self.binning)

    @property
    def in_file(self) -> Transforms:
        """In the file's own x and y, for all its views."""
        still = Transforms.undoing(np.zeros((self.frames.shape[1], 2)))
        if not _is_transposed(self.frames):
            return self.transforms or still
        return (self.transforms or still.mirrored()).transposed()

    def save(self, path: Path) -> None:
        write_alignment(path, self.in_file, self.all_angles_deg)


def with_alignment_file(
    path: Path, recording: Recording, options: LoadOptions
) -> tuple[Recording, AlignmentFile | None]:
    """The recording with the angles and the axis that ``--alignment`` or a file beside it gives, and that file."""
    named, shape, given = options.alignment and Path(options.alignment), recording.data.shape, None
    if named and len(shape) != 3:
        raise InputError(f"--alignment is for a stack of views, and {path} holds an array of shape {shape}")
    if named and named.suffix.lower() == ".mdoc":
        recording = _with_mdoc(recording, named)
    elif named:
        if options.align is not None:
            raise InputError(
                "--alignment gives the alignment, and --align or --no-align contradicts it: give one of them"
            )
        check_stage(named, path)
        recording, given = _with_transforms(recording, named, options)
    elif recording.is_tilt_series and not recording.is_aligned and options.align is None and len(shape) == 3:
        recording, given = _with_file_beside(recording, path, options)
    unreadable = [note for note in recording.notes if note.startswith(UNREADABLE_ANGLES)]
    if unreadable and recording.angles is None and not options.given("angles", "vectors", "matrices"):
        raise InputError(unreadable[0].removeprefix(UNREADABLE_ANGLES))
    if recording.is_tilt_series and recording.tilt_axis_deg is None and not options.places_each_view:
        recording = _noted(recording, "no file gives the tilt axis's angle, so the volume may be a mirror image.")
    return along_the_axis(recording, options), given


def _with_mdoc(recording: Recording, path: Path) -> Recording:
    mdoc, angles = read_mdoc(path), read_angles(path)
    axis, notes = stated_tilt_axis("", None, mdoc)
    return replace(
        _noted(recording, *(note for note in (*notes, *mdoc.notes) if note not in recording.notes)),
        angles=angles,
        tilt_axis_deg=recording.tilt_axis_deg if axis is None or recording.is_aligned else axis,
        is_tilt_series=True,
        doses=mdoc.doses.received if mdoc.doses else recording.doses,
        voltage_kv=mdoc.voltage_kv or recording.voltage_kv,
    )


def _with_file_beside(recording: Recording, path: Path, options: LoadOptions) -> tuple[Recording, AlignmentFile | None]:
    try:
        if file := file_beside(path):
            return _with_transforms(recording, file, options)
        if stack_name(path).stage == "prealigned" and (file := raw_stacks_file(path)):
            # Its shifts are in the stack already, but its turn is not, and that gives the handedness.
            axis = read_transforms(file, recording.data.shape, None).transforms.lean_deg
            note = f"{file.name} aligns the raw stack, so only the tilt axis's angle was taken from it."
            return replace(_noted(recording, note), tilt_axis_deg=axis), None
    except InputError as error:
        return _noted(recording, f"{error}, so it was not used"), None
    return recording, None


def _with_transforms(recording: Recording, file: Path, options: LoadOptions) -> tuple[Recording, AlignmentFile]:
    own, shape = recording.angles if options.angles is None else given_angles(options.angles), recording.data.shape
    views = len(recording.projections) if recording.projections is not None else shape[0]
    own_angles = None if own is None or own.is_range else own.values
    given = read_alignment(file, (views, *shape[1:]), own_angles, recording.flips)
    if given.is_coarse and recording.tilt_axis_deg is None:
        recording = _noted(
            recording, f"{file.name} holds no turn, so the tilt axis was taken to lie along the columns."
        )
    elif given.is_coarse:
        given = with_axis_upright(given, recording.tilt_axis_deg or 0.0)
    recording = replace(
        recording,
        angles=given.angles or recording.angles,
        tilt_axis_deg=given.transforms.lean_deg,
    )
    return recording, given


def _noted(recording: Recording, *notes: str) -> Recording:
    return replace(recording, notes=[*recording.notes, *notes])


def along_the_axis(recording: Recording, options: LoadOptions) -> Recording:
    """Slices are the file's rows or its columns, whichever lie more nearly across the tilt axis."""
    angle = recording.tilt_axis_deg
    if angle is None or options.axes is not None or recording.axes is not None or len(recording.data.shape) != 3:
        return recording
    return replace(recording, axes=_AXIS_ALONG_ROWS if abs(angle % 180 - 90) < 45 else PROJECTIONS)


def given_alignment(still: Alignment, given: AlignmentFile, findings: Findings) -> Alignment:
    names = " and ".join(path.name for path in given.paths)
    findings.note(
        f"the views were aligned by {names}, with the axis at {given.transforms.lean_deg:z.1f}°"
        + (f", less {len(given.dark)} dark ones" if given.dark else "")
        + (", without its local motion" if given.has_patches else "")
        + ". Use --align to find the alignment anew, or --no-align to keep the views."
    )
    transforms = given.transforms.transposed() if _is_transposed(still.frames) else given.transforms
    return replace(still, transforms=transforms, is_centred=True)


def found_alignment(
    still: Alignment,
    geometry: Geometry,
    recording: Recording,
    options: LoadOptions,
    sheet_tilt_deg: float | None,
    findings: Findings,
) -> Alignment:
    """From all the file's rows."""
    is_automatic = recording.is_tilt_series and options.mend and not recording.is_aligned
    # Reading rows as bins mirrors the views. Reversing the aligned bins makes that a rotation, by −90°.
    is_transposed, stated = _is_transposed(still.frames), recording.tilt_axis_deg
    guess = 0.0 if stated is None else -(stated + 90) if is_transposed else stated
    is_symmetric = geometry.is_planar and not (
        geometry.detector_offset or options.given("vectors", "matrices", *TILT_KEYS)
    )
    is_mirrored = is_transposed and is_symmetric and (stated is not None or math.isinf(geometry.source_distance))
    if abs(guess % 360 - 180) < 45 or (stated is not None and is_mirrored):
        # Even views that are not aligned need the half turn, or the volume has the wrong hand.
        turned = Transforms.undoing(np.zeros((still.frames.shape[1], 2)), 180.0 * round(guess / 180))
        still = replace(still, transforms=turned.mirrored() if is_mirrored else turned)
    if not (is_automatic if options.align is None else options.align):
        return still
    frames, views = still.frames, still.views
    rows, count, bins = frames.shape
    if len(views) < LEAST_VIEWS or bins < LEAST_BINS:
        if options.align:
            raise InputError(f"--align needs {LEAST_VIEWS} views and {LEAST_BINS} bins")
        return still

    found = find_motion(still.coarse(), still.binning, guess, sheet_tilt_deg, bool(options.align))
    motion = Motion(np.zeros((count, 2)), found.motion.lean_deg)
    if found.motion.shifts.any():  # The binned views lack the last pixels, and so turn about another centre.
        centre = -np.array([bins % still.binning, rows % min(still.binning, rows)]) / 2
        motion.shifts[views] = found.motion.shifts * still.binning + rotation(-motion.lean_deg) @ centre - centre
    is_free = recording.is_tilt_series and options.mend and options.background is None
    still = replace(still, level_errors=found.levels, gains=found.gains if is_free else None)
    if motion.lean_deg % 180 == 0 and not motion.shifts.any():
        findings.notes += ["the views are steady, so --align moved none."] * bool(options.align)
        return still
    if motion.shifts.any() and is_symmetric and not geometry.couples_rows and abs(motion.lean_deg % 180 - 90) >= 45:
        used = Motion(motion.shifts[views], motion.lean_deg)
        used = refined_motion(still.recorded, views, used, found.slab, found.in_air)
        motion.shifts[views], motion = used.shifts, motion._replace(lean_deg=used.lean_deg)
    transforms = Transforms.undoing(*motion)
    transforms = transforms.mirrored() if is_mirrored else transforms
    alignment = replace(still, transforms=transforms, is_centred=True)
    angle = alignment.in_file.lean_deg
    if abs(motion.lean_deg % 180 - 90) < 45 and options.axes is None and recording.axes is None:
        raise AxisLiesAcross((angle + 135) % 180 - 135)

    jumps = np.sqrt(np.mean(motion.shifts[views] ** 2, 0))
    moves = f"the views jump by {jumps[0]:.1f} pixels across the axis and {jumps[1]:.1f} along it"
    lean = (angle + 45) % 90 - 45
    leans = f"the axis leans by {lean:z.1f}° from the {'rows' if abs(angle % 180 - 90) < 45 else 'columns'}"
    faults = [moves] * bool(jumps.any()) + [leans] * bool(motion.lean_deg % 180)
    findings.note(f"{', and '.join(faults)}, so each view was moved once. Use --no-align to keep them.")
    return alignment


def _is_transposed(frames: Frames) -> bool:
    return "slice" in frames.axes and frames.axes.index("detector") < frames.axes.index("slice")
