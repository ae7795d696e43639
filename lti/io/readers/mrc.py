"""MRC tilt series, with their angles from the header or from a file beside them."""

import re
from pathlib import Path

import numpy as np

from lti.io.lazy import Array, Converted, MappedArray
from lti.io.mdoc import Mdoc
from lti.io.readers.mrc_header import MrcHeader, read_header
from lti.io.readers.mrc_views import mdoc_beside, set_angles_and_doses
from lti.io.recording import PROJECTIONS, Recording
from lti.io.stack_names import stack_name
from lti.io.tilt_axis import stated_tilt_axis

MM_PER_ANGSTROM = 1e-7

_SAMPLED_VIEWS, _SAMPLED_ROWS = 5, 256
# Counts from which 32768 was subtracted lie below this somewhere, unless all are above 24576.
_LEAST_SUBTRACTED = -8192


def read_mrc(path: Path) -> Recording:
    header = read_header(path)
    stored = MappedArray(path, header.shape, header.dtype, header.offset)
    recording = Recording("MRC tilt series", stored, usual_axes=PROJECTIONS, is_tilt_series=True)
    if header.dtype == np.int8:
        recording.data = Converted(stored, np.dtype("u1"), lambda values: values.astype(np.int16) + 128)
    elif header.dtype.kind == "i" and _was_lowered(stored, header.labels):
        recording.data = Converted(stored, np.dtype("u2"), lambda values: values.astype(np.int32) + 32768)
        recording.notes.append("added 32768 to the values, which microscopes subtract to store them as signed")
    if header.is_y_flipped:
        recording.flip(-2)

    recording.is_aligned = stack_name(path).stage == "aligned"
    mdoc_path, mdoc = mdoc_beside(recording, path)
    set_angles_and_doses(recording, path, header.angles_deg, mdoc_path, mdoc)
    recording.voltage_kv = (mdoc.voltage_kv if mdoc else None) or header.voltage_kv
    _set_geometry(recording, header, mdoc)
    return recording


def _was_lowered(data: Array, labels: str) -> bool:
    """SerialEM and FEI store unsigned counts less 32768. Views whose mean was removed, or that wrapped, are not so."""
    if re.search(r"32768\s+subtracted|subtract\w*\s+32768", labels, re.IGNORECASE):
        return True
    views, rows, _ = data.shape
    sample = data[:: -(-views // _SAMPLED_VIEWS), :: -(-rows // _SAMPLED_ROWS)].astype(np.float32)
    has_wrapped = np.mean(np.abs(np.diff(sample)) > 49152) > 1e-4
    is_centred = np.abs(sample.mean((1, 2))).max() < 0.1 * sample.std()
    return bool(np.quantile(sample, 0.01) < _LEAST_SUBTRACTED and not has_wrapped and not is_centred)


def _set_geometry(recording: Recording, header: MrcHeader, mdoc: Mdoc | None) -> None:
    angstroms = header.pixel_angstroms
    if mdoc and not angstroms:
        binning = mdoc.image_columns / header.shape[2] if mdoc.image_columns and not recording.is_aligned else 1
        angstroms = mdoc.pixel_angstroms * binning
    recording.set_spacing(angstroms * MM_PER_ANGSTROM)
    if abs(header.pixel_aspect - 1) > 1e-3:
        recording.note_unapplied("ratio of a pixel's height to its width", header.pixel_aspect)
    if recording.is_aligned:
        recording.tilt_axis_deg = 0.0
    else:
        recording.tilt_axis_deg, notes = stated_tilt_axis(header.labels, header.tilt_axis_deg, mdoc)
        recording.notes += notes
