"""The tilt axis's angle from the titles and fields that state it, by the rules of IMOD's ``header`` program.

The first source that has it counts: an alignment file, SerialEM's title in the stack, an extended header, a title in
the mdoc, and last its RotationAngle.
"""

import re
from typing import NamedTuple

from lti.io.mdoc import Mdoc
from lti.io.text import decimal

_NUMBER = r"\s*=\s*([-+]?\d+(?:[.,]\d+)?)"
_SERIALEM_TITLE = re.compile(rf"Tilt\s+axis\s+angle{_NUMBER}", re.IGNORECASE)
_TOMO5_TITLE = re.compile(rf"TiltAxisAngle{_NUMBER}", re.IGNORECASE)
_ROUNDING_DEG = 0.11


class TiltAxis(NamedTuple):
    angle_deg: float | None
    """As ``Recording.tilt_axis_deg``."""
    notes: tuple[str, ...] = ()


def stated_tilt_axis(labels: str, extended_deg: float | None, mdoc: Mdoc | None) -> TiltAxis:
    """From an MRC file's labels and extended header, and its mdoc. The stack's own word outranks the mdoc's."""
    titles, rotation = (mdoc.titles, mdoc.rotation_deg) if mdoc else ("", None)
    for angle in (_titled(_SERIALEM_TITLE, labels), extended_deg, _titled(_SERIALEM_TITLE, titles)):
        if angle is not None:
            return TiltAxis(_wrapped(angle))
    if (titled := _titled(_TOMO5_TITLE, f"{titles}\n{labels}")) is not None:
        return _tomo5_axis(titled, rotation)
    if rotation is None:
        return TiltAxis(None)
    # SerialEM counts RotationAngle from the X axis, and Tomo5 from the Y axis.
    if "serialem" in f"{titles}\n{labels}".lower():
        return TiltAxis(_wrapped(rotation - 90))
    is_tomo5 = re.search(r"=\s*tomography", titles)
    return _assumed(rotation if is_tomo5 else rotation - 90, f"RotationAngle = {rotation:g}")


def _tomo5_axis(titled: float, rotation: float | None) -> TiltAxis:
    """Its versions count the title's angle in three ways, which its relation to RotationAngle tells apart."""
    if rotation is None:
        return _assumed(-90 - titled, f"TiltAxisAngle = {titled:g}")
    for expected, axis in ((-90 - rotation, rotation), (rotation - 90, titled), (90 - rotation, -titled)):
        if abs(_wrapped(expected - titled)) < _ROUNDING_DEG:
            return TiltAxis(_wrapped(axis))
    stated = f"TiltAxisAngle = {titled:g} and RotationAngle = {rotation:g}"
    return TiltAxis(None, (f"{stated} fit no known convention, so neither was taken for the tilt axis",))


def _assumed(angle: float, stated: str) -> TiltAxis:
    angle = _wrapped(angle)
    meaning = f"the tilt axis was taken to lie at {angle:g}°, which is the usual meaning of {stated}"
    return TiltAxis(angle, (f"{meaning}. Some programs count otherwise, so check the volume's handedness.",))


def _titled(title: re.Pattern[str], text: str) -> float | None:
    match = title.search(text)
    return decimal(match[1]) if match and len(match[1]) < 30 else None


def _wrapped(angle: float) -> float:
    return angle if abs(angle) <= 180 else round((angle + 180) % 360 - 180, 6)
