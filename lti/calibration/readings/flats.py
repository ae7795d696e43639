"""From counts to transmission, by flats that may follow the time."""

from dataclasses import dataclass, replace

import numpy as np

from lti.calibration.acceptance import Rival, accepted
from lti.calibration.correction import Calibration, Correction, Outcome
from lti.calibration.findings import Finding
from lti.calibration.rays.rays import Rays, RowReader
from lti.calibration.readings.fields import Field, given_fields
from lti.calibration.readings.wrapping import Unwrapping
from lti.calibration.wording import refusal
from lti.problem.gaps import interpolated
from lti.problem.noise import noise_level

_LEAST_GAIN = 0.02
"""A bin is dead below this share of the usual flat field."""
_THRESHOLD_OF_TIMES = 0.04
"""It can be low, since flats that differ only by their noise add to the change between views."""


def divide_by_flats(scan: Calibration) -> Outcome:
    """If the file states no times, there may be a flat for each view, or half of them may be from after the scan."""
    _, flats, darks = scan.once(given_fields)
    if flats is None:
        return
    flats = replace(flats, unwrap=scan.last(Unwrapping))
    pooled = Transmission(flats, darks or 0.0, scan.options.mend)
    views, count = len(scan.geometry.angles_deg), flats.frames.shape[1]
    if not np.median(pooled.beam(scan.sampled_rows, views)[0]) > 0:
        raise refusal("dark flats")
    yield Finding("flats", count, darks=darks.frames.shape[1] if darks else 0)
    schedules = [np.where(np.arange(count) < count // 2, -0.5, views - 0.5)]
    if scan.facts.frames.chosen is not None and flats.frames.chosen is not None:
        schedules = [np.searchsorted(scan.facts.frames.chosen, flats.frames.chosen) - 0.5]
    elif count == views:
        schedules.insert(0, np.arange(count))
    for times in schedules if scan.options.mend and views > 1 else ():
        if (groups := len(np.unique(times))) > 1:
            timed, lag = replace(pooled, flats=replace(flats, times=times)), int(0.8 * (views - 1) / (groups - 1)) or 1
            plain, changing = (_change(scan, each, lag) for each in (pooled, timed))
            if accepted([Rival(False, plain), Rival(True, changing, [_THRESHOLD_OF_TIMES])]):
                yield from (timed, Finding("a flat for each view" if groups == views else "changing flats", groups))
                return
    yield pooled


@dataclass(frozen=True)
class Transmission(Correction):
    """(counts − dark) / (flat − dark). A number stands in for missing fields."""

    flats: Field | float
    darks: Field | float
    leaves_out: bool
    """Dead bins are interpolated in any case."""

    def beam(self, rows: range, view_count: int) -> tuple[np.ndarray, np.ndarray]:
        """The open beam above the dark field, and that field."""
        flat, dark = (
            each.at(rows, view_count) if isinstance(each, Field) else np.full((1, 1, 1), each)
            for each in (self.flats, self.darks)
        )
        return flat - dark, dark

    def dark_noise(self, rows: range) -> float:
        """As a transmission."""
        if not isinstance(self.darks, Field):
            return 0.0
        frames = np.nan_to_num(self.darks.stored(rows).astype(float))
        return noise_level(frames, (1 if frames.shape[1] > 2 else 2,)) / float(np.median(self.beam(rows, 1)[0]))

    def apply(self, read: RowReader, rows: range) -> Rays:
        rays = read(rows)
        beam, dark = self.beam(rows, rays.values.shape[1])
        is_dead = ~(beam > _LEAST_GAIN * np.maximum(np.median(beam, -1, keepdims=True), 0))
        values = (rays.values - dark) / np.where(is_dead, 1, beam)
        if is_dead.any():
            is_dead = np.broadcast_to(is_dead, values.shape)
            values = np.where(is_dead.all(-1, keepdims=True), 1, interpolated(values, is_dead))
        return rays.with_values(values).without(is_dead & self.leaves_out, "unlit rays", fill=False)


def _change(scan: Calibration, transmission: Transmission, lag: int) -> float:
    """Between views so far apart. The root lets the rays through air count, beside the large changes in the object."""
    values = transmission.apply(scan.rays, scan.sampled_rows).values.clip(0, 2)
    return float(np.mean(np.sqrt(np.abs(values[:, lag:] - values[:, :-lag])))) ** 2
