"""What a SkyScan log stands for: a scan, a part of an oversize scan, all its parts, or slices made from it."""

import re
from dataclasses import dataclass
from pathlib import Path

from lti.core.errors import InputError
from lti.io.readers.image_series import TIFF, named_series
from lti.io.settings import Settings, read_settings
from lti.io.text import decoded

SCAN, RECONSTRUCTION, _SLICES = "Acquisition", "Reconstruction", "File name convention"
PART = re.compile(r"(.*)~(\d\d)")
"""The name of a part of an oversize scan."""

_RECONSTRUCTED = r".*_rec(tmp)?([_~ ].*)?"
SLICE_NAME = re.compile(rf"{_RECONSTRUCTED}\d+", re.IGNORECASE)


@dataclass
class SkyScanLog:
    settings: Settings

    @property
    def path(self) -> Path:
        return self.settings.path

    @property
    def prefix(self) -> str:
        return self.settings.text(SCAN, "Filename Prefix")

    @property
    def is_of_slices(self) -> bool:
        """NRecon and the analysis programs copy the scan's log, and add the name of their own images."""
        if self.prefix and self.settings.text(_SLICES, "Filename Prefix") not in ("", self.prefix):
            return True
        is_named_so = re.fullmatch(_RECONSTRUCTED, self.path.stem, re.IGNORECASE)
        return bool(is_named_so) and not self.prefix.lower().startswith(self.path.stem.lower())

    def are_sections(self, images: dict[int, Path]) -> bool:
        """Slices may have been given the projections' own name. Their numbers still tell them apart."""
        ends = [self.settings.number(RECONSTRUCTION, f"{end} Section", -1) for end in ("First", "Last")]
        return _SLICES.lower() in self.settings.sections and ends == [min(images), max(images)]

    @property
    def suffixes(self) -> tuple[str, ...]:
        stated = f".{self.settings.text(SCAN, 'Image Format').lower()}"
        return (*TIFF, stated) if stated in (".bmp", ".png") else TIFF

    def images(self, files: list[Path]) -> dict[int, Path]:
        """A scan that was renamed keeps its old prefix in the log, which another scan may now have."""
        prefixes = [self.prefix] if self.is_of_slices else [self.path.stem, self.prefix]
        return named_series(files, prefixes, TIFF) or named_series(files, prefixes, self.suffixes)

    def part_names(self, files: list[Path]) -> list[str]:
        """The prefixes of those parts of the same oversize scan that have images here."""
        names = [self.prefix] if self.is_of_slices else [self.path.stem, self.prefix]
        stems = [file.stem for file in files if file.suffix.lower() in self.suffixes]
        for name in filter(None, names):
            pattern = re.compile(rf"({re.escape(whole_name(name))}~\d\d)\d+", re.IGNORECASE)
            if parts := {match[1] for stem in stems if (match := pattern.fullmatch(stem))}:
                return sorted(parts)
            if named_series(files, [name], self.suffixes):
                break
        return []

    @property
    def height_mm(self) -> float | None:
        """Of the scanned part in the sample."""
        for key in ("Scanning position", "Vertical Object Position (mm)"):
            if self.settings.text(SCAN, key):
                return self.settings.number(SCAN, key, unit="mm")
        return None

    @property
    def pixel_ratio(self) -> float:
        """A pixel's height over its width: the scanner divides the stage's travel by both to count the lines."""
        key = "CameraXYRatio" if self.settings.text("System", "CameraXYRatio") else "Camera X/Y Ratio"
        if not 0.5 < (ratio := self.settings.number("System", key, 0) or 1.0) < 2:
            raise InputError(f"{self.path} has {key} = {ratio:g}, which is far from 1")
        return ratio


def read_log(path: Path) -> SkyScanLog:
    settings = read_settings(path)
    if SCAN.lower() not in settings.sections:
        raise InputError(f"{path} is no SkyScan log: it has no section [{SCAN}]")
    return SkyScanLog(settings)


def whole_name(name: str) -> str:
    """Without the number of a part."""
    return part[1] if (part := PART.fullmatch(name)) else name


def is_skyscan(log: Path) -> bool:
    with log.open("rb") as file:
        start = file.read(8192)
    try:
        text = decoded(start).lower()
    except InputError:
        return False
    return "[acquisition]" in text and "object to source" in text
