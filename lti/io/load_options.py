"""What a user may say about a file. Each field is a keyword of ``lti.load`` and a flag of the command."""

import math
import re
from contextlib import suppress
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any

from lti.core.errors import InputError, finite_number, positive_count
from lti.core.geometry import FanBeam, Geometry, ParallelBeam
from lti.core.grid import Grid

GEOMETRY_KEYS = ("geometry", "source_origin", "source_detector", "detector_spacing", "detector_offset")
TILT_KEYS = ("axis_tilt", "detector_roll", "detector_row_offset")

_CHOICES = {"angle_unit": ("deg", "rad"), "geometry": ("parallel", "fan", "cone"), "values": ("counts", "integrals")}
_RANGES = {
    "phase": (0, math.inf, "a length from 0 up, or auto"),
    "defocus": (0, 100, "micrometres of underfocus, from 0 to 100, or a file"),
    "voltage": (10, 3000, "kilovolts, such as 300"),
    "amplitude_contrast": (0.01, 1, "a share from 0.01 to 1"),
    "dose": (0, 100, "the electrons per square ångström of one view, up to 100, or auto"),
}


@dataclass(frozen=True)
class LoadOptions:
    angles: Any = None
    angle_unit: str | None = None
    arc: Any = None
    geometry: str | None = None
    source_origin: float | None = None
    source_detector: float | None = None
    detector_spacing: float | None = None
    detector_offset: float | str | None = None
    size: Any = None
    pixel_size: float | None = None
    slices: Any = None
    axes: str | None = None
    dataset: str | None = None
    values: str | None = None
    flats: str | Path | None = None
    darks: str | Path | None = None
    background: float | str | None = None
    align: bool | None = None
    remove_stripes: bool = False
    hardening: Any = None
    bin: int = 1
    center: float | str | None = None
    mend: bool = True
    alignment: str | Path | None = None
    vectors: Any = None
    axis_tilt: float | str | None = None
    detector_roll: float | None = None
    detector_row_offset: float | None = None
    slice_spacing: float | None = None
    phase: float | str | None = None
    defocus: float | str | Path | None = None
    voltage: float | None = None
    amplitude_contrast: float | None = None
    dose: float | str | None = None
    level: bool = False
    time_steps: int | None = None
    matrices: Any = None
    curved: bool = False

    def __post_init__(self) -> None:
        for name, choices in _CHOICES.items():
            if (value := getattr(self, name)) not in (None, *choices):
                raise InputError(f"--{name.replace('_', '-')} must be {' or '.join(choices)}, not {value!r}")
        positive_count("--bin", self.bin)
        for name in ("detector_offset", "center", "background", "axis_tilt", "phase", "dose"):
            object.__setattr__(self, name, _number_or_auto(getattr(self, name), f"--{name.replace('_', '-')}"))
        self._check_contrast()
        if self.time_steps is not None:
            positive_count("--time-steps", self.time_steps)
            if self.arc is not None:
                raise InputError("--time-steps divides all the views, and --arc keeps some: give one of them")
        if self.center is not None and self.detector_offset is not None:
            raise InputError("--center and --detector-offset say the same thing: give one of them")
        if self.matrices is not None and self.vectors is not None:
            raise InputError("--matrices and --vectors say the same thing: give one of them")
        object.__setattr__(self, "size", parse_size(self.size))
        object.__setattr__(self, "hardening", _coefficients(self.hardening))

    def _check_contrast(self) -> None:
        with suppress(TypeError, ValueError):  # Anything else names a file.
            object.__setattr__(self, "defocus", float(self.defocus))  # type: ignore[arg-type]
        for name, (low, high, unit) in _RANGES.items():
            value, flag = getattr(self, name), f"--{name.replace('_', '-')}"
            is_word = isinstance(value, str | Path) and name in ("phase", "defocus", "dose")
            if value is not None and not is_word and not low <= finite_number(flag, value) <= high:
                raise InputError(f"{flag} takes {unit}, not {value:g}")
        if self.given("voltage", "amplitude_contrast") and not (self.defocus or self.dose):
            raise InputError("--voltage and --amplitude-contrast describe a microscope: give --defocus or --dose too")
        if self.phase and (self.defocus or self.dose):
            raise InputError("--phase is for X-rays, and --defocus and --dose are for electrons: give one kind")

    @classmethod
    def of(cls, keywords: dict[str, Any]) -> "LoadOptions":
        names = [item.name for item in fields(cls)]
        if unknown := [name for name in keywords if name not in names]:
            raise InputError(f"load has no keyword {unknown[0]!r}: it takes {', '.join(names)}")
        return cls(**keywords)

    def given(self, *names: str) -> dict[str, Any]:
        values = {name: getattr(self, name) for name in names}
        return {name: v for name, v in values.items() if v is not None and not (isinstance(v, str) and v == "auto")}

    @property
    def places_each_view(self) -> bool:
        return self.vectors is not None or self.matrices is not None

    def build_geometry(self, angles_deg: Any, bins: int, from_file: dict[str, Any]) -> Geometry:
        """The user's word outranks the file's, and a source distance implies a fan. A cone gives its central one."""
        known = {**from_file, **self.given(*GEOMETRY_KEYS)}
        spacing = known.get("detector_spacing", 1.0)
        if isinstance(self.center, float):
            known["detector_offset"] = ((bins - 1) / 2 - self.center) * spacing
        detector = (angles_deg, bins, spacing, known.get("detector_offset", 0.0))
        has_source = bool(self.given("source_origin", "source_detector"))
        if self.geometry == "parallel" and has_source:
            raise InputError("a parallel beam has no source distances: use --geometry fan, or leave them out")
        if known.get("geometry") not in ("fan", "cone") and not has_source:
            return ParallelBeam(*detector)
        if missing := [name for name in ("source_origin", "source_detector") if name not in known]:
            flags = " and ".join("--" + name.replace("_", "-") for name in missing)
            raise InputError(f"a {self.geometry or 'fan'} beam needs {flags}")
        return FanBeam(*detector, source_origin=known["source_origin"], source_detector=known["source_detector"])

    def chosen_slices(self, count: int) -> range:
        """``A:B`` as in Python, B left out; or one number."""
        given = self.slices
        if given is None:
            return range(count)
        if isinstance(given, slice):
            given = (given.start, given.stop) if given.step in (None, 1) else given
        elif match := re.fullmatch(r"(-?\d+)?(:)?(-?\d+)?", str(given)):
            first, last = (int(text) if text else None for text in (match[1], match[3]))
            given = (first, last) if match[2] or first is None else (first, first + 1 or None)
        if not (isinstance(given, tuple | list) and len(given) == 2 and all(isinstance(n, int | None) for n in given)):
            raise InputError(f"--slices takes A:B, such as 10:20, not {self.slices!r}")
        chosen = range(count)[given[0] : given[1]]
        if not chosen or (given[1] or 0) > count:
            raise InputError(f"--slices {self.slices} is empty or outside the scan, whose slices are 0:{count}")
        return chosen

    def grid(self, default: Grid) -> Grid:
        """A size alone keeps the field of view, and so do a pixel size and a slice spacing."""
        size, pixel = self.size, self.pixel_size
        if pixel is None:
            pixel = default.pixel_size
            if size is not None:
                across = 2 if self.slice_spacing or default.slice_spacing else len(size)
                pixel = max(default.lengths[-across:]) / max(size[-across:])
        is_sized = size is not None and len(size) == 3 and default.ndim == 3
        spacing = default.slice_spacing if self.slice_spacing is None and not is_sized else self.slice_spacing
        steps = Grid(default.shape, pixel, spacing).spacings
        sides = [max(1, round(length / step)) for length, step in zip(default.lengths, steps, strict=True)]
        return Grid((*sides[: max(0, len(sides) - len(size))], *size) if size else tuple(sides), pixel, spacing)


def parse_size(size: Any) -> tuple[Any, ...] | None:
    """N, ROWSxCOLS, SLICESxROWSxCOLS, or a tuple."""
    if size is None:
        return None
    if isinstance(size, tuple | list):
        return Grid(tuple(size)).shape
    if not re.fullmatch(r"\d{1,30}([x×]\d{1,30}){0,2}", text := str(size).strip().lower()):
        raise InputError(f"--size takes N, ROWSxCOLS or SLICESxROWSxCOLS, such as 512 or 256x512, not {size!r}")
    sides = tuple(map(int, re.split("[x×]", text)))
    return Grid(sides * 2 if len(sides) == 1 else sides).shape


def _number_or_auto(value: Any, flag: str) -> float | str | None:
    if value is None or value == "auto":
        return value
    try:
        return finite_number(flag, float(value))
    except (TypeError, ValueError):
        raise InputError(f"{flag} takes a number or auto, not {value!r}") from None


def _coefficients(given: Any) -> tuple[float, ...] | None:
    """None leaves the curve to calibration, and no coefficients keep the values."""
    if given is None or (isinstance(given, str) and given in ("auto", "none")):
        return () if given == "none" else None
    try:
        numbers = tuple(finite_number("", float(c)) for c in (given.split(",") if isinstance(given, str) else given))
    except (TypeError, ValueError):
        numbers = ()
    if len(numbers) < 2 and not (isinstance(given, tuple) and not given):
        raise InputError(
            f"--hardening takes auto, none or the coefficients of 1, y, y², …, such as 0,1,0.1, not {given!r}"
        )
    return numbers
