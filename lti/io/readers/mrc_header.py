"""What an MRC header says, by the rules of IMOD's mrcfiles.c and its description of the format."""

import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import mrcfile
import numpy as np
from mrcfile.utils import data_dtype_from_header

from lti.core.errors import InputError

IMOD_STAMP = 1146047817
_MRC2014 = 20140
# Bytes of each item that SerialEM may store for a section. The first is 100 times the tilt angle.
_SERIALEM_ITEM_BYTES = (2, 6, 4, 2, 2, 4, 2, 4, 2, 4, 2)
# Where FEI1 and FEI2 keep each value, and the bit that says that it is set.
_FEI_VOLTS, _FEI_TILT, _FEI_AXIS, _FEI_PIXEL = (84, 1 << 5), (100, 1 << 7), (140, 1 << 12), (156, 1 << 14)
# This version of FEI's software converted its angles to degrees twice.
_FEI_VERSION_AT, _FEI_FAULTY_VERSION = 68, b"4.4.0.4981\0"
_OLD_FEI_FLOATS, _OLD_FEI_AXIS, _OLD_FEI_PIXEL, _OLD_FEI_VOLTS = 32, 10, 11, 13
_ANGSTROMS_PER_METRE = 1e10


@dataclass
class MrcHeader:
    shape: tuple[int, int, int]
    dtype: np.dtype
    """Signed bytes stand for their value plus 128."""
    offset: int
    labels: str
    is_y_flipped: bool
    pixel_angstroms: float = 0.0
    """0 where it is not known."""
    pixel_aspect: float = 1.0
    angles_deg: np.ndarray | None = None
    tilt_axis_deg: float | None = None
    """From the extended header, with IMOD's sign."""
    voltage_kv: float | None = None


def read_header(path: Path) -> MrcHeader:
    # Checked first, as mrcfile allocates whatever size of extended header the file claims.
    words = np.fromfile(path, "<u4", 24)
    if len(words) < 24 or min(words[23], words[23].byteswap()) > path.stat().st_size:
        raise InputError(f"{path} is not an MRC file, or is cut short: its header does not fit in it")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # Microscopes often leave out the map id and the machine stamp.
        with mrcfile.open(path, permissive=True, header_only=True) as file:
            raw, width, height = file.header, float(file.voxel_size.x), float(file.voxel_size.y)
    shape = (int(raw.nz), int(raw.ny), int(raw.nx))
    if min(shape) < 1 or raw.nsymbt < 0:
        raise InputError(f"{path} is not an MRC file: its header gives the shape {shape}")
    order = raw.mode.dtype.byteorder
    stamp, flags = np.frombuffer(raw.tobytes(), f"{order}i4", 2, 152)
    is_imod, is_fei = stamp == IMOD_STAMP, bytes(raw.exttyp).startswith(b"FEI")
    dtype = data_dtype_from_header(raw)
    if raw.mode == 0 and not (flags & 1 if is_imod else _has_signed_bytes(raw)):
        dtype = np.dtype("u1")
    header = MrcHeader(
        shape,
        dtype,
        raw.nbytes + int(raw.nsymbt),
        b" ".join(raw.label).decode("latin-1"),
        is_y_flipped=bool(not is_imod and (raw.mapr == -2 or (is_fei and raw.nversion == _MRC2014))),
    )
    extended = np.fromfile(path, "u1", int(raw.nsymbt), offset=raw.nbytes).tobytes()
    integers, reals = np.frombuffer(raw.tobytes(), f"{order}i2", 2, 128).tolist()
    if is_fei:
        _read_fei(header, extended)
    elif bytes(raw.exttyp).strip(b" \0") in (b"", b"SERI", b"AGAR", b"MRCO") or raw.nversion < _MRC2014:
        _read_per_section(header, extended, order, integers, reals)
    if 0 < width < float("inf") and width != 1:  # 1 is what writers leave when they do not know.
        header.pixel_angstroms, header.pixel_aspect = width, height / width or 1.0
    if (angles := header.angles_deg) is not None and not (np.abs(angles).max() <= 360 and np.ptp(angles) > 0):
        header.angles_deg = None
    return header


def _has_signed_bytes(raw: Any) -> bool:
    """Writers disagree on the sign, so the stated range decides. Where there is none, MRC2014 does."""
    if raw.dmax <= raw.dmin:
        return bool(raw.nversion >= _MRC2014)
    return bool(raw.dmin < 0 and -raw.dmin > raw.dmax - 128)


def _column(extended: bytes, sections: int, stride: int, offset: int, dtype: str) -> np.ndarray | None:
    if stride < offset + np.dtype(dtype).itemsize or len(extended) < sections * stride:
        return None
    return np.ndarray(sections, dtype, extended, offset, (stride,)).astype(float)


def _read_fei(header: MrcHeader, extended: bytes) -> None:
    if len(extended) < 12:
        return
    stride, _, mask = np.frombuffer(extended, "<u4", 3).tolist()
    volts, tilts, axes, pixels = (
        _column(extended, header.shape[0], stride, offset, "<f8") if mask & bit or not mask else None
        for offset, bit in (_FEI_VOLTS, _FEI_TILT, _FEI_AXIS, _FEI_PIXEL)
    )
    scale = np.pi / 180 if extended.startswith(_FEI_FAULTY_VERSION, _FEI_VERSION_AT) else 1.0
    header.angles_deg = None if tilts is None else scale * tilts
    header.pixel_angstroms = 0.0 if pixels is None else _angstroms(pixels[0])
    header.tilt_axis_deg = None if axes is None else _axis(-scale * axes[0])
    header.voltage_kv = None if volts is None else _kilovolts(volts[0])


def _read_per_section(header: MrcHeader, extended: bytes, order: str, integers: int, reals: int) -> None:
    """The two counts are SerialEM's bytes and flags if they agree as such, and else Agard's and FEI's old layout."""
    sections = header.shape[0]
    flagged = sum(size for bit, size in enumerate(_SERIALEM_ITEM_BYTES) if reals >> bit & 1)
    if 0 < reals < 1 << len(_SERIALEM_ITEM_BYTES) and flagged == integers:
        hundredths = _column(extended, sections, integers, 0, f"{order}i2") if reals & 1 else None
        header.angles_deg = None if hundredths is None else hundredths / 100
    elif reals > 0 and integers >= 0:
        if (integers, reals) == (4 * _OLD_FEI_FLOATS, _OLD_FEI_FLOATS):  # Some FEI software gave the bytes.
            integers = 0
        stride = 4 * (integers + reals)
        header.angles_deg = _column(extended, sections, stride, 4 * integers, f"{order}f4")
        if header.angles_deg is None or reals <= _OLD_FEI_PIXEL:
            return
        first = np.frombuffer(extended, f"{order}f4", reals, 4 * integers).tolist()
        is_fei = header.labels.lstrip().lower().startswith("fei ")
        header.tilt_axis_deg = _axis(-first[_OLD_FEI_AXIS] if is_fei else first[_OLD_FEI_AXIS])
        if (integers, reals) == (0, _OLD_FEI_FLOATS):
            header.pixel_angstroms = _angstroms(first[_OLD_FEI_PIXEL])
            header.voltage_kv = _kilovolts(first[_OLD_FEI_VOLTS])


def _axis(degrees: float) -> float | None:
    """Programs that do not know the axis leave 0, which a calibrated microscope never has."""
    return round(float(degrees), 4) if 0 < abs(degrees) <= 360 else None


def _kilovolts(volts: float) -> float | None:
    return float(volts) / 1000 if 1e3 <= volts <= 5e6 else None


def _angstroms(metres: float) -> float:
    return float(f"{metres * _ANGSTROMS_PER_METRE:.7g}") if 1e-13 < metres < 1e-3 else 0.0
