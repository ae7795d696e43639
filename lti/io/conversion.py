"""From a file's values to line integrals, a few slices at a time."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from lti.core.errors import InputError
from lti.io.lazy import Array, reading
from lti.io.load_options import LoadOptions
from lti.io.readers import read_recording
from lti.io.recording import Frames, Recording, field_frames
from lti.preprocess import counts


@dataclass
class Conversion:
    """Decided once for a file, so that every slice is treated alike."""

    path: Path
    frames: Frames
    flats: Frames | None = None
    darks: Frames | None = None
    open_beam: float | None = None
    """Stands in for missing flats."""
    background: np.ndarray | float = 0.0

    def integrals(self, slices: slice) -> np.ndarray:
        values = self.stored(slices)
        if self.flats is not None or self.open_beam is not None:
            flat, dark = self.level(self.flats, slices, self.open_beam or 0.0), self.level(self.darks, slices, 0.0)
            values = counts.line_integrals(values, flat, dark)
        return (values - self.background).astype(values.dtype, copy=False)

    def stored(self, slices: slice) -> np.ndarray:
        with reading(self.path):
            values = self.frames.read(slices)
        is_double = values.dtype.kind == "f" and values.dtype.itemsize >= 8
        values = values.astype(np.float64 if is_double else np.float32)
        if not (finite := np.isfinite(values)).all():
            index, view, detector = np.argwhere(~finite)[0]
            where = f"slice {range(self.frames.shape[0])[slices][index]}, " * (self.frames.shape[0] > 1)
            raise InputError(
                f"{self.path} holds NaN or infinite values, the first at {where}view {view}, bin {detector}"
            )
        return values

    def level(self, frames: Frames | None, slices: slice, default: float) -> np.ndarray:
        if frames is None:
            return np.array(default)
        with reading(self.path):
            # A median, so that a stray hit in one frame leaves no ring.
            return np.nan_to_num(np.median(frames.read(slices), 1, keepdims=True), posinf=0, neginf=0)


def find_conversion(
    path: Path, recording: Recording, frames: Frames, options: LoadOptions, sample: slice
) -> tuple[Conversion, list[str]]:
    conversion, notes = Conversion(path, frames), []
    flats = _field(options.flats, recording.flats, frames)
    darks = _field(options.darks, recording.darks, frames)
    for name, field in (("flat", flats), ("dark", darks)):
        if field is not None and field.shape[::2] != frames.shape[::2]:
            raise InputError(f"the {name} fields have (slices, bins) {field.shape[::2]}, the scan {frames.shape[::2]}")
    values = conversion.stored(sample)
    kind = (
        options.values or recording.values or ("counts" if flats or darks or counts.looks_like_counts(values) else "")
    )
    if kind == "counts":
        conversion.flats, conversion.darks = flats, darks
        if flats is None:
            conversion.open_beam = counts.open_beam(values)
            if conversion.open_beam <= 0:
                raise InputError("the detector's ends read zero or less, so these are no counts: check --values")
            notes.append(
                f"read the values as raw counts with an open beam of {conversion.open_beam:.5g}, and took their "
                "logarithm: --flats gives flat fields, and --values integrals keeps the values"
            )
        else:
            if not np.median(conversion.level(flats, sample, 0.0) - conversion.level(darks, sample, 0.0)) > 0:
                raise InputError(
                    "the flat fields are no brighter than the dark ones: check --flats, --darks and --values"
                )
            dark_count = darks.shape[1] if darks else 0
            notes.append(f"raw counts: corrected with {flats.shape[1]} flat and {dark_count} dark fields, then logged")
    elif not kind and not recording.is_tilt_series and np.quantile(values, 0.01) > 0.03 * values.max() > 0:
        notes.append("no ray is near zero, yet the values were read as line integrals: --values counts logs them")

    background = "auto" if options.background is None and recording.is_tilt_series else options.background
    if background == "auto":
        conversion.background = counts.background_levels(conversion.integrals(sample))
        level = np.median(conversion.background)
        notes.append(f"subtracted the level at the detector's ends, about {level:.5g}: --background 0 keeps it")
    elif background is not None:
        conversion.background = float(background)
    return conversion, notes


def _field(given: str | Path | None, found: Frames | Array | None, frames: Frames) -> Frames | None:
    if given is not None:
        found = read_recording(Path(given), least_axes=1).data
    return found if found is None or isinstance(found, Frames) else field_frames(found, frames)
