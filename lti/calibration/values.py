"""What a file's values are: line integrals, or counts with this open beam and this dark level."""

import math
from pathlib import Path

import numpy as np

from lti.calibration import counts
from lti.calibration.air import find_air
from lti.calibration.bad_rays import without_outliers
from lti.calibration.bad_views import blank_views
from lti.calibration.collimator import inside_the_beam, is_collimated
from lti.calibration.conversion import Conversion
from lti.calibration.findings import Findings
from lti.calibration.flats import flat_times
from lti.calibration.grid_bars import GridBars
from lti.calibration.ground import bright_ground, dark_level, is_darker_inside
from lti.calibration.sheet_values import dark_views, sheet_values
from lti.calibration.wrapping import find_unwrapping
from lti.core.errors import InputError
from lti.core.geometry import Geometry
from lti.io.lazy import Array
from lti.io.load_options import LoadOptions
from lti.io.readers import read_recording
from lti.io.recording import Frames, Recording, field_frames
from lti.problem.noise import noise_level

_MOST_TRANSMISSION = 1.15
_CLEAR_BOWL = 0.5
"""Correlation of the mean view with a parabola, beyond which its sign tells transmission from line integrals."""


def find_conversion(
    path: Path,
    recording: Recording,
    frames: Frames,
    geometry: Geometry,
    options: LoadOptions,
    sample: slice,
    findings: Findings,
    dark: tuple[int, ...] = (),
) -> tuple[Conversion, np.ndarray]:
    """The conversion, and the views that are neither blank nor said to be ``dark``, in the order of their angles."""
    conversion = Conversion(path, frames, options.mend, weights=recording.weights)
    flats, darks = (
        _field(given, found, recording, frames)
        for given, found in ((options.flats, recording.flats), (options.darks, recording.darks))
    )
    kind = options.values or recording.values or ("counts" if flats or darks else None)
    if kind == "counts":
        conversion.flats, conversion.darks = flats, darks
    values = conversion.stored(sample).values
    if values.min() == values.max() and _is_constant(conversion, values.flat[0], len(values)):
        raise InputError(f"{path} holds no scan, as every value is {values.flat[0]:g}")
    if options.mend:
        bright = None if conversion.flats is None else conversion.fields(conversion.flats, sample)
        conversion.unwrapping = find_unwrapping(values, frames.array.dtype, bright)
    if conversion.unwrapping is not None:
        values = conversion.stored(sample).values
        findings.note(
            f"the {frames.array.dtype.name} values had wrapped around, and were restored to "
            f"{values.min():.0f}..{values.max():.0f}. Use --no-mend to keep them."
        )
    if options.mend and recording.is_tilt_series and kind != "integrals" and not (flats or darks):
        conversion.grid_bars = GridBars.found(values, geometry.sweep_deg)
        values = values if conversion.grid_bars is None else conversion.stored(sample).values
    if conversion.darks is not None:
        fields = np.nan_to_num(conversion.fields(conversion.darks, sample).astype(float))
        conversion.dark_noise = noise_level(fields, (1 if fields.shape[1] > 2 else 2,))
    if conversion.flats is not None:
        values = _transmission(conversion, values, sample, findings)

    views = geometry.path[0]
    if options.mend or dark:
        is_blank = np.isin(views, dark) | (blank_views(values.mean(0)[views]) & options.mend)
        conversion.blank, views = is_blank[views.argsort(), None], views[~is_blank]
    if options.mend and not (flats or darks) and options.background is None:
        views = _read_as_a_sheet(
            conversion, values, views, geometry.sweep_deg, kind, recording.is_tilt_series, findings
        )
    if conversion.flats is None and kind != "integrals" and conversion.sheet is None:
        is_parallel = geometry.is_planar and math.isinf(geometry.source_distance)
        _read_without_flats(conversion, values[:, views], geometry.sweep_deg[views], kind, is_parallel, findings)
    return conversion, views


def _is_constant(conversion: Conversion, value: float, rows_a_read: int) -> bool:
    firsts = range(0, conversion.frames.shape[0], rows_a_read)
    return all((conversion.stored(slice(first, first + rows_a_read)).values == value).all() for first in firsts)


def _read_as_a_sheet(
    conversion: Conversion,
    values: np.ndarray,
    views: np.ndarray,
    angles_deg: np.ndarray,
    kind: str | None,
    is_tilt_series: bool,
    findings: Findings,
) -> np.ndarray:
    """Sets the conversion if no view sees past the sample. Returns the views, less those that are then dark."""
    lit = views[~dark_views(values[:, views])]
    sheet = sheet_values(values[:, lit], angles_deg[lit], kind, is_tilt_series)
    if sheet is None:
        return views
    conversion.sheet = sheet.for_views(lit, len(angles_deg))
    conversion.blank = ~np.isin(np.arange(len(angles_deg)), lit)[:, None]
    findings.notes += [sheet.note] if sheet.note else []
    return lit


def _transmission(conversion: Conversion, values: np.ndarray, sample: slice, findings: Findings) -> np.ndarray:
    flats, darks = conversion.flats, conversion.darks
    dark = conversion.level(darks, sample, 0.0)
    if flats is None or not np.median(conversion.flat(sample) - dark) > 0:
        raise InputError("the flat fields are no brighter than the dark ones: check --flats, --darks and --values")
    dark_count = darks.shape[1] if darks else 0
    findings.note(
        f"the raw counts were corrected with {flats.shape[1]} flat and {dark_count} dark fields, then logged."
    )
    if conversion.mend:
        views = conversion.frames.chosen
        stated = None if views is None or flats.chosen is None else np.searchsorted(views, flats.chosen) - 0.5
        conversion.flat_times = flat_times(values, conversion.fields(flats, sample), dark, stated)
    if conversion.flat_times is not None:
        groups = conversion.flat_times.group_count
        how = "each view has its own" if groups == values.shape[1] else f"their {groups} groups were interpolated"
        findings.note(f"the flats change during the scan, so {how}. Use --no-mend to take their median.")
    gain = conversion.flat(sample) - dark
    return (values - dark.astype(values.dtype)) / np.where(counts.unlit_bins(gain), np.inf, gain).astype(values.dtype)


def _read_without_flats(
    conversion: Conversion,
    values: np.ndarray,
    angles_deg: np.ndarray,
    kind: str | None,
    is_parallel: bool,
    findings: Findings,
) -> None:
    """Counts are told from line integrals by which way the object departs from empty space."""
    if conversion.mend and is_collimated(values):
        values, kind = inside_the_beam(values, values == 0), "counts"
    is_counts = kind == "counts" or counts.looks_like_counts(values)
    profile, ground = values.mean(0, dtype=float), None
    if conversion.mend:
        profile = without_outliers(profile, angles_deg)
        ground = bright_ground(profile, angles_deg)
    if ground is not None:
        level = float(np.median(ground.levels))
        if kind is None and abs(level) < 0.02 * ground.contrast:
            findings.warn("the object is below zero throughout. If it should be above, give --values counts.")
            return
        dtype, dark, is_fitted = conversion.frames.array.dtype, None, False
        natural = [0.0, float(np.iinfo(dtype).min)] if dtype.kind == "i" else [0.0]
        if conversion.darks is None:
            dark, is_fitted = dark_level(profile, ground.levels, natural, may_fit=is_parallel)
        if conversion.darks is None and dark is None:
            conversion.ground = level
            findings.note(
                f"the object is dark on a ground of {level:.5g}, so the values were subtracted from that. "
                "Use --darks to give the level for a logarithm, or --values integrals to keep the values."
            )
            return
        if dark:
            conversion.dark_level = dark
            why = "at which all views have the same mass" if is_fitted else f"the least {dtype.name}"
            findings.note(f"the dark level was taken as {dark:.5g}, {why}. Use --darks to give dark fields.")
        # Where the plain estimate agrees, it stands, so that a clean scan is the same with and without corrections.
        plain = counts.open_beam(values)
        conversion.open_beam = plain if abs(plain - level) < 0.005 * ground.contrast else level
    elif conversion.mend and find_air(profile[None], angles_deg) is not None and kind is None:
        return
    elif conversion.mend and _may_be_transmission(conversion, profile):
        bowl = is_darker_inside(profile)
        conversion.open_beam = 1.0 if kind == "counts" or bowl > 0 else None
        if kind is None and abs(bowl) < _CLEAR_BOWL:
            taken = "transmission" if conversion.is_raw else "line integrals"
            findings.warn(f"no air is in view, and values from 0 to 1 were read as {taken} on a guess. Set --values.")
    elif is_counts and not (conversion.mend and kind is None and _is_no_open_beam(counts.open_beam(values))):
        conversion.open_beam = counts.open_beam(values)
        if conversion.open_beam <= 0:
            raise InputError("the detector's ends read zero or less, so these are no counts: check --values")
        if conversion.mend and np.quantile(profile[:, [0, -1]], 0.9) < 0.85 * np.quantile(profile, 0.995):
            findings.warn("no air is in view, so the open beam is unknown and the image's level with it. Give --flats.")
    if conversion.open_beam is not None:
        findings.note(
            f"the values were read as raw counts with an open beam of {conversion.open_beam:.5g}, and logged. "
            "Use --flats to give flat fields, or --values integrals to keep the values."
        )
    elif np.quantile(profile, 0.01) > 0.03 * profile.max() > 0:
        findings.note(
            "no ray is near zero, yet the values were read as line integrals. Use --values counts to log them."
        )


def _is_no_open_beam(level: float) -> bool:
    """More than a transmission and less than a count. A dense shell that is wider than the detector gives such ends."""
    return _MOST_TRANSMISSION < level < counts.MOST_INTEGRAL


def _may_be_transmission(conversion: Conversion, profile: np.ndarray) -> bool:
    """Fractions that nowhere near 0 at the detector's ends, as line integrals of anything but a huge object would."""
    ends = np.quantile(profile[:, [0, -1]], 0.05)
    is_fraction = conversion.frames.array.dtype.kind == "f" and np.quantile(profile, 0.01) > 0 and profile.max() <= 1.05
    return bool(is_fraction and conversion.darks is None and ends > 0.1 * profile.max())


def _field(
    given: str | Path | np.ndarray | None, found: Frames | Array | None, recording: Recording, frames: Frames
) -> Frames | None:
    if given is not None:
        is_file = isinstance(given, str | Path)
        found = recording.oriented(read_recording(Path(given), least_axes=1)) if is_file else np.asarray(given)  # type: ignore[arg-type]
    field = found if found is None or isinstance(found, Frames) else field_frames(found, frames)
    if field is not None and field.shape[::2] != frames.shape[::2]:
        raise InputError(f"flat or dark fields have (slices, bins) {field.shape[::2]}, the scan {frames.shape[::2]}")
    return field
