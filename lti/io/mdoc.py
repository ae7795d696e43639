"""The ``.mdoc`` of SerialEM and Tomo5: values for the whole series, then a section for each image of the stack."""

import re
from pathlib import Path
from typing import NamedTuple

import numpy as np

from lti.core.errors import InputError
from lti.io.doses import Doses, summed_doses
from lti.io.settings import Settings, read_settings

_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_DATE_TIME = re.compile(rf"(\d+)-({'|'.join(_MONTHS)})-(\d+)\s+(\d+):(\d+):(\d+)", re.IGNORECASE)
_ISO_DATE_TIME = re.compile(r"(\d{4})-(\d+)-(\d+)[T\s]+(\d+):(\d+):(\d+)")


class Mdoc(NamedTuple):
    angles_deg: list[float]
    """In the order of the sections' ``ZValue``, which is that of acquisition unless the file was sorted."""
    pixel_angstroms: float
    """0 where it is not given."""
    image_columns: int
    titles: str
    rotation_deg: float | None
    """``RotationAngle``, whose meaning depends on the program that wrote it."""
    doses: Doses | None
    voltage_kv: float | None
    notes: tuple[str, ...]


def read_mdoc(path: Path) -> Mdoc:
    settings = read_settings(path)
    found = [(match, name) for name in settings.sections if (match := re.fullmatch(r"zvalue\s*=\s*(\d+)", name))]
    images = [name for _, name in sorted(found, key=lambda pair: int(pair[0][1]))]
    if not images:
        raise InputError(f"{path} has no [ZValue] section, so it describes no tilt series")
    angles, size = [settings.number(image, "TiltAngle") for image in images], settings.text("", "ImageSize").split()
    rotations = _numbers(settings, images[:1], "RotationAngle")
    voltages = _numbers(settings, [""], "Voltage") or _numbers(settings, images[:1], "Voltage")
    doses = _doses(settings, images, np.array(angles))
    is_lost = doses is None and any(_numbers(settings, images[:1], "ExposureDose"))
    return Mdoc(
        angles,
        settings.number("", "PixelSpacing", 0) or settings.number(images[0], "PixelSpacing", 0),
        int(size[0]) if size and size[0].isdecimal() else 0,
        "\n".join(name for name in settings.sections if re.match(r"t\s*=", name)),
        rotations[0] if rotations else None,
        doses,
        voltages[0] if voltages and voltages[0] > 0 else None,
        (f"the doses in {path.name} were not used, as some views lack a dose or a time",) * is_lost,
    )


def _numbers(settings: Settings, sections: list[str], key: str) -> list[float]:
    """Empty unless every section has one. The angles are of use without these."""
    try:
        return [settings.number(section, key) for section in sections]
    except InputError:
        return []


def _doses(settings: Settings, images: list[str], angles: np.ndarray) -> Doses | None:
    each, before = (np.array(_numbers(settings, images, key)) for key in ("ExposureDose", "PriorRecordDose"))
    if not len(each) or each.min() < 0 or np.median(each) == 0:
        return None
    # The earlier dose also counts images that were discarded. Some programs leave it at 0 throughout.
    if len(before) and before.min() >= 0 and before.any():
        return Doses(angles, before + each)
    times = _times(settings, images)
    return summed_doses(angles, each, times) if times else None


def _times(settings: Settings, images: list[str]) -> list[tuple[float, ...]]:
    """Keys that sort the images in time. The sections' order stands in for absent times, not for damaged ones."""
    texts = [settings.sections[image].get("datetime", [""])[0] for image in images]
    if len(dates := [match for text in texts if (match := _DATE_TIME.match(text))]) == len(images):
        return [(int(d[3]) % 100, _MONTHS.index(d[2].lower()), *map(int, d.group(1, 4, 5, 6))) for d in dates]
    if len(dates := [match for text in texts if (match := _ISO_DATE_TIME.match(text))]) == len(images):
        return [tuple(map(int, date.groups())) for date in dates]
    return [(time,) for time in _numbers(settings, images, "TimeStamp") or range(0 if any(texts) else len(images))]
