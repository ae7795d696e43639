"""From a file's values to line integrals, a few slices at a time."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from lti.core.errors import InputError
from lti.io.lazy import reading
from lti.io.load_options import LoadOptions
from lti.io.readers import read_recording
from lti.io.recording import PROJECTIONS, Frames, Recording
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
            flat, dark = self._field(self.flats, slices, self.open_beam or 0.0), self._field(self.darks, slices, 0.0)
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

    def _field(self, frames: Frames | None, slices: slice, default: float) -> np.ndarray:
        if frames is None:
            return np.array(default)
        with reading(self.path):
            # A median, so that a stray hit in one frame leaves no ring.
            return np.nan_to_num(np.median(frames.read(slices), 1, keepdims=True), posinf=0, neginf=0)


def find_conversion(
    path: Path, recording: Recording, frames: Frames, options: LoadOptions, sample: slice
) -> tuple[Conversion, list[str]]:
    conversion, notes = Conversion(path, frames), []
    flats = _given_field(options.flats, frames) or recording.flats
    darks = _given_field(options.darks, frames) or recording.darks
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
            dark_count = darks.shape[1] if darks else 0
            notes.append(f"raw counts: corrected with {flats.shape[1]} flat and {dark_count} dark fields, then logged")
    elif not kind and values.min() > 0.3 * values.max() > 0:
        notes.append("no ray is near zero, yet the values were read as line integrals: --values counts logs them")

    background = "auto" if options.background is None and recording.is_tilt_series else options.background
    if background == "auto":
        conversion.background = counts.background_levels(conversion.integrals(sample))
        level = np.median(conversion.background)
        notes.append(f"subtracted the level at the detector's ends, about {level:.5g}: --background 0 keeps it")
    elif background is not None:
        conversion.background = float(background)
    return conversion, notes


def _given_field(path: str | Path | None, frames: Frames) -> Frames | None:
    if path is None:
        return None
    data = read_recording(Path(path)).data
    if len(data.shape) == 3:
        return Frames(data, PROJECTIONS)
    is_one_frame = "slice" in frames.axes and data.shape[0] == frames.shape[0]
    return Frames(data[...][None], PROJECTIONS) if is_one_frame else Frames(data, ("angle", "detector"))
