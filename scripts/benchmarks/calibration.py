"""What mending and judging do to clean scans and to flawed ones, and their share of the time of `auto` at 512²."""

import tempfile
import time
from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from scipy.ndimage import center_of_mass, shift
from scipy.optimize import minimize

import lti
from lti.calibration.diagnosis import diagnose
from lti.phantoms.fixed import SHEPP_LOGAN, project_ellipses
from scripts.benchmarks.simulators.flaws import FLAWS, Acquisition, has_a_wrong_cause

_FIRST_SEED = 40_000
"""The thresholds were set on lower seeds."""
_LEVEL = {"raised air", "drift", "lost sign"}
_CAUSES = {
    "do not follow their angles": {"out of order"},
    "--angle-unit": {"radians"},
    "--angles.": {"radians", "reversed", "out of order"},
    "moves": {"jitter"},
    "axis": {"off centre"},
    "blocked or blank": {"blocked views", "blank views"},
    "views disagree": {"blocked views", "blank views"},
    "starved": {"metal", "blocked views"},
    "stripes": {"dead columns"},
    **dict.fromkeys(("--background", "--values", "--flats"), _LEVEL),
}
"""Words of a warning, and the flaws for which they are true."""


def run() -> Iterator[dict[str, Any]]:
    with tempfile.TemporaryDirectory() as name:
        for figures in (clean_scans(Path(name), 200), flawed_scans(Path(name), 56), time_taken(Path(name))):
            yield from ({"figure": figure, "value": value} for figure, value in figures.items())


def clean_scans(folder: Path, count: int) -> dict[str, Any]:
    warned, ratios = 0, []
    for seed in range(_FIRST_SEED, _FIRST_SEED + count):
        scan = Acquisition.drawn(seed)
        error, result = scan.outcome(folder)
        warned += bool(result.warnings)
        path, keywords, _ = scan.write(folder)
        corrected, plain = lti.load(path, **keywords), lti.load(path, **keywords, mend=False)
        if (
            corrected.weights is not None
            or corrected.geometry != plain.geometry
            or not corrected.sinogram.equal(plain.sinogram)
        ):
            ratios.append(error / scan.outcome(folder, mend=False)[0])
    return {
        "clean scans": count,
        "clean, with a warning": warned,
        "clean, changed by a correction": len(ratios),
        "their mean error over that without corrections": float(np.mean(ratios or [1.0])),
        "their worst": max(ratios, default=1.0),
    }


def flawed_scans(folder: Path, count: int) -> dict[str, int]:
    """Each flaw in turn: alone in one round, and with a second at random in the next."""
    outcomes, names = Counter({"flawed scans": count, "flawed, silently wrong": 0}), list(FLAWS)
    for index in range(count):
        scan, second = Acquisition.drawn(_FIRST_SEED + index), np.random.default_rng(index).choice(names)
        flaws = dict.fromkeys([names[index % len(names)], *[str(second)] * (index // len(names) % 2)])
        outcomes[f"flawed, {verdict(scan, list(flaws), folder)}"] += 1
    return outcomes


def verdict(scan: Acquisition, flaws: list[str], folder: Path) -> str:
    try:
        error, result = scan.flawed(*flaws).outcome(folder)
    except lti.InputError:
        return "refused"
    if has_a_wrong_cause(result.warnings, flaws, _CAUSES):
        return "wrong cause"
    if result.warnings:
        return "with a warning"
    allowed = 1.5 * scan.outcome(folder)[0]
    if error <= allowed:
        return "within 1.5 times the clean error"
    # Once every view has jumped, no data say where the object stood.
    if any("--no-align" in note for note in result.notes):
        image, truth = result.image.numpy().squeeze(), scan.write(folder)[2]
        if _error_in_place(image, truth) <= allowed:
            return "aligned, and within that but for a translation"
    return "silently wrong"


def _error_in_place(image: np.ndarray, truth: np.ndarray) -> float:
    def error(move: np.ndarray) -> float:
        return float(np.linalg.norm(shift(image, move) - truth) / np.linalg.norm(truth))

    start = np.subtract(center_of_mass(truth), center_of_mass(image))
    return float(minimize(error, start, method="Powell", tol=1e-2).fun)


def time_taken(folder: Path) -> dict[str, float]:
    """Shepp and Logan's head in 121 views over 120°, with 0.5% noise, in processor time."""
    geometry = lti.ParallelBeam(np.arange(-60, 61), 512)
    sinogram = project_ellipses(SHEPP_LOGAN, geometry, 256)
    sinogram += np.random.default_rng(0).normal(0, 0.005 * sinogram.max(), sinogram.shape)
    np.save(folder / "head.npy", sinogram.astype(np.float32))
    for _ in range(2):  # The first pass compiles and loads.
        began = time.process_time()
        scan = lti.load(folder / "head.npy", angles=geometry.angles_deg)
        loaded = time.process_time()
        diagnose(scan)
        judged = time.process_time()
        lti.reconstruct(scan)
        rest = time.process_time() - judged - (judged - loaded)
    return {"time of loading and judging over that of auto": (judged - began) / rest}
