"""Flat and dark fields, from the user or the file."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from lti.calibration.correction import Calibration
from lti.calibration.wording import refusal
from lti.io.lazy import reading
from lti.io.readers import read_recording
from lti.io.recording import Frames, field_frames
from lti.problem.levels import as_slice


@dataclass(frozen=True)
class Field:
    path: Path
    frames: Frames
    times: np.ndarray | None = None
    """When each frame was taken, counted in views. Without them the frames are pooled."""
    unwrap: Callable[[np.ndarray], np.ndarray] | None = None

    def stored(self, rows: range) -> np.ndarray:
        """``[row, frame, bin]``."""
        with reading(self.path):
            values = self.frames.read(as_slice(rows))
        return self.unwrap(values) if self.unwrap and values.dtype.kind in "iu" else values

    def at(self, rows: range, view_count: int) -> np.ndarray:
        """``[row, 1 or view, bin]``: straight lines between each time's median, in which a stray hit leaves no ring."""
        frames = self.stored(rows)
        if self.times is None:
            return np.nan_to_num(np.median(frames, 1, keepdims=True), posinf=0, neginf=0)
        times = np.unique(self.times)
        if len(times) < len(self.times):
            frames = np.stack([np.median(frames[:, self.times == time], 1) for time in times], 1)
        frames = np.nan_to_num(frames.astype(np.float32), posinf=0, neginf=0)
        places = np.interp(np.arange(view_count), times, np.arange(len(times)))
        before = places.astype(int).clip(0, len(times) - 2)
        shares = (places - before).astype(np.float32)[:, None]
        return frames[:, before] * (1 - shares) + frames[:, before + 1] * shares


class Fields(NamedTuple):
    kind: str | None
    """Counts or integrals, where the user, the format or the presence of fields says so."""
    flats: Field | None = None
    darks: Field | None = None


def given_fields(scan: Calibration) -> Fields:
    options, recording = scan.options, scan.recording
    flats, darks = _field(scan, options.flats, recording.flats), _field(scan, options.darks, recording.darks)
    kind = options.values or recording.values or ("counts" if flats or darks else None)
    return Fields(kind, flats, darks) if kind == "counts" else Fields(kind)


def _field(scan: Calibration, given: Any, found: Any) -> Field | None:
    if isinstance(given, str | Path):
        found = scan.recording.oriented(read_recording(Path(given), least_axes=1))
    elif given is not None:
        found = np.asarray(given)
    if found is None:
        return None
    own = scan.facts.frames
    frames = found if isinstance(found, Frames) else field_frames(found, own)
    if frames.shape[::2] != own.shape[::2]:
        raise refusal("other fields", frames.shape[::2], own=own.shape[::2])
    return Field(scan.facts.path, frames)
