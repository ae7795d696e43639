"""MRC tilt series, with their angles in a file beside them."""

import warnings
from pathlib import Path

import mrcfile
import numpy as np
from mrcfile.utils import data_dtype_from_header

from lti.core.errors import InputError
from lti.io.angles import read_angles
from lti.io.lazy import MappedArray
from lti.io.recording import PROJECTIONS, Recording

MM_PER_ANGSTROM = 1e-7
_IMOD_STAMP = 1146047817


def read_mrc(path: Path) -> Recording:
    # Checked first, as mrcfile allocates whatever size of extended header the file claims.
    words = np.fromfile(path, "<u4", 24)
    if len(words) < 24 or min(words[23], words[23].byteswap()) > path.stat().st_size:
        raise InputError(f"{path} is not an MRC file, or is cut short: its header does not fit in it")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # Microscopes often leave out the map id and the machine stamp.
        with mrcfile.open(path, permissive=True, header_only=True) as file:
            header, angstroms = file.header, float(file.voxel_size.x)
    shape = (int(header.nz), int(header.ny), int(header.nx))
    if min(shape) < 1 or header.nsymbt < 0:
        raise InputError(f"{path} is not an MRC file: its header gives the shape {shape}")
    dtype = data_dtype_from_header(header)
    if header.mode == 0:
        # Bytes are signed in MRC2014, but unsigned from IMOD unless its flag says otherwise.
        stamp, flags = (int.from_bytes(header.tobytes()[at : at + 4], "little") for at in (152, 156))
        dtype = np.dtype("u1") if stamp == _IMOD_STAMP and not flags & 1 else dtype
    data = MappedArray(path, shape, dtype, header.nbytes + int(header.nsymbt))
    recording = Recording("MRC tilt series", data, usual_axes=PROJECTIONS, is_tilt_series=True)
    if 0 < angstroms < float("inf") and angstroms != 1:  # 1 is what writers leave when they do not know.
        recording.geometry["detector_spacing"], recording.unit = angstroms * MM_PER_ANGSTROM, "mm"
    beside = {file.name.lower(): file for file in path.parent.iterdir()}
    for suffix in (".tlt", ".rawtlt"):
        if file := beside.get(path.stem.lower() + suffix):
            recording.angles = read_angles(file)._replace(unit="deg")
            break
    return recording
