"""What values without flats are: line integrals, or counts with this open beam and this dark level."""

import math
from collections.abc import Generator
from dataclasses import dataclass

import numpy as np

from lti.calibration.acceptance import CLEARLY, SIGMAS, Rival, accepted
from lti.calibration.correction import Calibration, Outcome, Rescaled
from lti.calibration.findings import Finding
from lti.calibration.pose.fit import misfit_of
from lti.calibration.rays.outliers import without_outliers
from lti.calibration.readings.air import Air, find_air
from lti.calibration.readings.collimator import inside_the_beam, is_collimated
from lti.calibration.readings.counts import Logarithm
from lti.calibration.readings.fields import given_fields
from lti.calibration.readings.flats import Transmission
from lti.calibration.readings.slab import SlabValues
from lti.calibration.wording import refusal
from lti.problem.noise import noise_level
from lti.problem.source import in_parts

MOST_INTEGRAL = 20
"""No detector reads the transmission of a larger one, and no open beam has fewer counts."""
_MOST_TRANSMISSION = 1.15
_CLEAR_BOWL = 0.5
"""Correlation of the mean view with a parabola. Objects are thickest inside, where the transmission is least."""


def refuse_a_constant(scan: Calibration) -> Outcome:
    values = scan.sampled.values
    parts = (scan.rays(rows).values for rows in in_parts(range(scan.row_count), values[0].size))
    if values.min() == values.max() and all((part == values.flat[0]).all() for part in parts):
        raise refusal("constant", values.flat[0], path=scan.facts.path)
    yield from ()


@dataclass(frozen=True)
class Inverted(Rescaled):
    """Values that fall linearly with the thickness, as no beam's do that hardens."""


def divide_by_the_open_beam(scan: Calibration) -> Outcome:
    """Counts are told from line integrals by which way the object departs from the air."""
    (kind, flats, darks), corrects = scan.once(given_fields), scan.options.mend
    if flats or kind == "integrals" or scan.has(SlabValues):
        return
    values, angles = scan.values, scan.geometry.sweep_deg[scan.views]
    if corrects and is_collimated(values):
        values, kind = inside_the_beam(values, values == 0), "counts"
    rim = max(1, values.shape[-1] // 30)
    open_beam = float(max(np.median(values[..., :rim]), np.median(values[..., -rim:])))
    is_counts, profile = kind == "counts" or _looks_like_counts(values), values.mean(0, dtype=float)
    if corrects:
        profile = without_outliers(profile, angles)
        if ground := _bright_ground(profile, angles):
            yield from _on_a_bright_ground(scan, profile, ground, open_beam, kind)
            return
        if kind is None and find_air(profile[None], angles):
            return
        is_fraction = scan.facts.frames.array.dtype.kind == "f" and not darks and _are_fractions(profile)
        open_beam = 1.0 if is_fraction else open_beam
        if kind != "counts":
            is_counts = yield from _are_counts_without_air(scan, profile, open_beam, is_counts, is_fraction)
        if is_counts and not is_fraction and np.quantile(profile[:, [0, -1]], 0.9) < 0.85 * np.quantile(profile, 0.995):
            yield Finding("unknown open beam", is_applied=False)
    if is_counts and open_beam <= 0:
        raise refusal("no counts")
    if is_counts:
        yield from (Transmission(open_beam, darks or 0.0, corrects), Finding("counts", open_beam))
    elif np.quantile(profile, 0.01) > 0.03 * profile.max() > 0:
        yield Finding("integrals without air")


def _are_counts_without_air(
    scan: Calibration, profile: np.ndarray, open_beam: float, seem_counts: bool, is_fraction: bool
) -> Generator[Finding, None, bool]:
    """The two readings compete. The one that the mean view's shape speaks against has a threshold."""
    if not (is_fraction or seem_counts) or _MOST_TRANSMISSION < open_beam < MOST_INTEGRAL:
        return False
    if scan.facts.frames.array.dtype.kind != "f":  # Line integrals are rarely stored as whole numbers.
        return True
    mean = profile.mean(0)
    bowl = float(np.corrcoef(mean, np.linspace(-1, 1, len(mean)) ** 2)[0, 1]) if mean.std() > 0 else 0.0
    logged = scan.then(Transmission(open_beam, 0.0, True)).then(Logarithm(0.0, True))
    misfits = {False: misfit_of(scan.overview, True), True: misfit_of(logged.overview, True)}
    misfits = {reading: min(misfit, SIGMAS) for reading, misfit in misfits.items()}  # A poor fit proves nothing.
    verdicts = {
        accepted([Rival(usual, misfits[usual]), Rival(not usual, misfits[not usual], [CLEARLY])])
        for usual in (True, False)
        if abs(bowl) < _CLEAR_BOWL or usual == (bowl > 0)
    }
    if len(verdicts) > 1 and is_fraction:
        if min(misfits.values()) < SIGMAS:
            raise refusal("counts or integrals")
        yield Finding("guessed transmission" if bowl > 0 else "guessed integrals")
        return bowl > 0
    return any(verdicts)


def _on_a_bright_ground(
    scan: Calibration, profile: np.ndarray, ground: Air, open_beam: float, kind: str | None
) -> Outcome:
    level, darks, dtype = float(np.median(ground.levels)), scan.once(given_fields).darks, scan.facts.frames.array.dtype
    if kind is None and abs(level) < 0.02 * ground.contrast:
        yield Finding("negative object", is_applied=False)
        return
    natural = [0.0, float(np.iinfo(dtype).min)] if dtype.kind == "i" else [0.0]
    is_parallel = scan.geometry.is_planar and math.isinf(scan.geometry.source_distance)
    dark = 0.0 if darks else _dark_level(profile, ground.levels, natural, is_parallel)
    if dark is None:
        yield from (Inverted(-level, -1.0), Finding("inverted", level))
        return
    if dark:
        yield Finding("least integer" if dark in natural else "dark level", dark, dtype=dtype.name)
    # Where the plain estimate agrees, it stands, so that a clean scan is the same with and without corrections.
    open_beam = open_beam if abs(open_beam - level) < 0.005 * ground.contrast else level
    yield from (Transmission(open_beam, darks or dark, True), Finding("counts", open_beam))


def _bright_ground(profile: np.ndarray, angles_deg: np.ndarray) -> Air | None:
    """The reading of air in each view of ``[view, bin]``, if it is in view and the object only darkens it."""
    if (air := find_air(-profile[None], angles_deg)) is None:
        return None
    above, below = np.quantile(-air.levels[:, None] - profile, [0.005, 0.995]) * (-1, 1)
    noise = noise_level(profile)
    return None if below < SIGMAS * noise or above > 0.1 * below + 4 * noise else air._replace(levels=-air.levels)


def _dark_level(profile: np.ndarray, ground: np.ndarray, natural: list[float], is_parallel: bool) -> float | None:
    """The reading without beam. None if the readings fall linearly with thickness.

    In a parallel beam every view has the same mass, which holds only for the right dark level under the logarithm.
    The first possible one of the ``natural`` levels stands, unless the masses clearly refute it.
    """
    depth, darkest = ground[:, None] - profile, np.quantile(profile, 0.002)
    deepest = float(np.median(ground) - darkest)
    usual = next((level for level in natural if level < min(darkest + 0.02 * deepest, ground.min())), None)
    if not (is_parallel and len(profile) >= 12 and np.median(depth[:, [0, -1]], 0).max() < 0.03 * deepest):
        return usual

    def spread(dark: float | None) -> float:
        integrals = depth if dark is None else -np.log(np.maximum(1 - depth / (ground[:, None] - dark), 1e-3))
        return float(integrals.sum(1).std() / abs(integrals.sum(1).mean()))

    transmissions = np.r_[np.geomspace(0.01, 0.2, 20), np.linspace(0.21, 0.9, 70)]
    levels = [level for level in darkest - deepest * transmissions / (1 - transmissions) if level < ground.min()]
    best = min(levels, key=spread, default=None)
    fitted = accepted([Rival(None, spread(None)), Rival(best, spread(best), [0.2 if usual is None else 0.1])])
    if usual is None or (best is not None and abs(best - usual) < 0.15 * (np.median(ground) - usual)):
        return fitted if usual is None else usual
    # Beam hardening in real scans gains less than half from a false dark level.
    return accepted([Rival(usual, spread(usual)), Rival(fitted, spread(best), [3.0])])


def _looks_like_counts(values: np.ndarray) -> bool:
    """Air is bright in counts and near zero in line integrals, and it lies at one or both ends of the detector."""
    planes = values.reshape(-1, values.shape[-1])
    rim, bins = max(1, planes.shape[1] // 30), planes.shape[1]
    dimmer, brighter = sorted((planes[:, :rim].mean(1), planes[:, -rim:].mean(1)), key=np.median)
    high, middle = np.quantile(planes, 0.99), planes[:, bins // 4 : bins - bins // 4].mean()
    if np.mean(planes <= 0) >= 0.05 or np.median(brighter) < 0.7 * high:
        return False
    # Where one end is covered, the other must be as steady as only an open beam is.
    is_steady = np.quantile(brighter, 0.05) > 0.93 * high and np.median(dimmer) > 0.02 * high
    return bool(np.median(dimmer) > 1.02 * middle or (is_steady and np.median(brighter) > 1.1 * middle))


def _are_fractions(profile: np.ndarray) -> bool:
    """And nowhere near 0 at the detector's ends, as the line integrals of anything but a huge object would be."""
    ends = np.quantile(profile[:, [0, -1]], 0.05)
    return bool(np.quantile(profile, 0.01) > 0 and 10 * ends > profile.max() and profile.max() <= 1.05)
