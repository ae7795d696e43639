"""The alignment file that the user names or that lies beside a stack, and the axis and angles that it gives."""

from dataclasses import replace
from pathlib import Path

from lti.calibration.findings import Finding
from lti.calibration.wording import refusal
from lti.core.errors import InputError
from lti.io import alignment_files as files
from lti.io.angles import given_angles, read_angles
from lti.io.load_options import LoadOptions
from lti.io.mdoc import read_mdoc
from lti.io.recording import PROJECTIONS, Recording
from lti.io.stack_names import stack_name
from lti.io.tilt_axis import stated_tilt_axis

Described = tuple[Recording, files.AlignmentFile | None, list[Finding]]


def with_alignment_file(path: Path, recording: Recording, options: LoadOptions) -> Described:
    named, shape = options.alignment and Path(options.alignment), recording.data.shape
    described: Described = recording, None, []
    if named and len(shape) != 3:
        raise refusal("no stack to align", shape, path=path)
    if named and named.suffix.lower() == ".mdoc":
        described = _with_mdoc(recording, named)
    elif named:
        if options.align is not None:
            raise refusal("two alignments")
        files.check_stage(named, path)
        described = _with_transforms(recording, named, options)
    elif recording.is_tilt_series and not recording.is_aligned and options.align is None and len(shape) == 3:
        described = _with_file_beside(recording, path, options)
    recording, given, findings = described
    if recording.is_tilt_series and recording.tilt_axis_deg is None and not options.places_each_view:
        findings.append(Finding("no tilt axis"))
    return along_the_axis(recording, options), given, findings


def along_the_axis(recording: Recording, options: LoadOptions) -> Recording:
    """Slices are the file's rows or its columns, whichever lie more nearly across the tilt axis."""
    angle = recording.tilt_axis_deg
    if angle is None or options.axes is not None or recording.axes is not None or len(recording.data.shape) != 3:
        return recording
    return replace(recording, axes=("angle", "detector", "slice") if abs(angle % 180 - 90) < 45 else PROJECTIONS)


def _with_mdoc(recording: Recording, path: Path) -> Described:
    mdoc = read_mdoc(path)
    axis, notes = stated_tilt_axis("", None, mdoc)
    described = replace(
        recording,
        angles=read_angles(path),
        tilt_axis_deg=recording.tilt_axis_deg if axis is None or recording.is_aligned else axis,
        is_tilt_series=True,
        doses=mdoc.doses.received if mdoc.doses else recording.doses,
        voltage_kv=mdoc.voltage_kv or recording.voltage_kv,
        notes=list(dict.fromkeys([*recording.notes, *notes, *mdoc.notes])),
    )
    return described, None, []


def _with_file_beside(recording: Recording, path: Path, options: LoadOptions) -> Described:
    try:
        if file := files.file_beside(path):
            return _with_transforms(recording, file, options)
        if stack_name(path).stage == "prealigned" and (file := files.raw_stacks_file(path)):
            # Its shifts are in the stack already, but its turn is not, and that gives the handedness.
            axis = files.read_transforms(file, recording.data.shape, None).transforms.roll_deg
            return replace(recording, tilt_axis_deg=axis), None, [Finding("file of the raw stack", file.name)]
    except InputError as error:
        return recording, None, [Finding("unfit file", error, is_applied=False)]
    return recording, None, []


def _with_transforms(recording: Recording, file: Path, options: LoadOptions) -> Described:
    own, shape = recording.angles if options.angles is None else given_angles(options.angles), recording.data.shape
    views, findings = len(recording.projections) if recording.projections is not None else shape[0], []
    own_angles = None if own is None or own.is_range else own.values
    given = files.read_alignment(file, (views, *shape[1:]), own_angles, recording.flips)
    if given.is_coarse and recording.tilt_axis_deg is None:
        findings.append(Finding("file without a turn", file.name))
    elif given.is_coarse:
        given = files.with_axis_upright(given, recording.tilt_axis_deg or 0.0)
    angles = given.angles or recording.angles
    return replace(recording, angles=angles, tilt_axis_deg=given.transforms.roll_deg), given, findings
