"""The scanner's fit on simulated scans in six geometries: false alarms on sound ones, and misses on faulty ones.

A third have a low dose. The error is √(1 − r²) of 60 iterations of TV, after the best shift. A faulty scan has one
fault or two, and counts as corrected within 1.3 times the error of its sound twin.
"""

from collections import Counter
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from lti.core.scan import Scan
from lti.pipeline.reconstruct import make_plan, reconstruct
from scripts.benchmarks.simulators.flaws import has_a_wrong_cause
from scripts.benchmarks.simulators.scanner_faults import FAULTS, Scanner

_FIRST_SEED = 90_000
"""The thresholds were set on lower seeds."""
CAUSES = {
    "detector offset": {"offset"},
    "off centre": {"offset"},
    "rotation axis": {"offset"},
    "detector roll": {"roll"},
    "axis tilt": {"tilt"},
    "drift": {"drift"},
    "range of angles": {"step"},
    "opposite sense": {"sense"},
    "moves from view to view": {"jumps", "drift"},
    "changes or moves": {"jumps", "drift"},
    "exposure": {"exposure"},
    "--background": {"exposure"},
    "stripes": {"rings"},
    "views disagree": {"bar", "posts"},
    "blocked": {"bar", "posts"},
    "source distance": {"distance"},
}
"""Words of a warning, and the faults for which they are true."""


def run(sound_count: int = 300, faulty_count: int = 72) -> Iterator[dict[str, Any]]:
    outcomes: dict[str, Counter[str]] = {kind: Counter() for kind in FAULTS}
    for seed in range(_FIRST_SEED, _FIRST_SEED + sound_count):
        outcomes[(scanner := Scanner.drawn(seed)).kind].update(["sound", *sound_verdicts(scanner)])
    for seed in range(_FIRST_SEED, _FIRST_SEED + faulty_count):
        outcomes[(scanner := Scanner.drawn(seed)).kind].update(["faulty", verdict(scanner, drawn_faults(scanner))])
    columns = dict.fromkeys(name for counts in outcomes.values() for name in counts)
    for kind, counts in outcomes.items():
        yield {"geometry": kind} | {name: counts[name] for name in columns}


def drawn_faults(scanner: Scanner) -> list[str]:
    rng = np.random.default_rng([scanner.seed, 2])
    return rng.choice(FAULTS[scanner.kind], rng.integers(1, 3), replace=False).tolist()


def sound_verdicts(scanner: Scanner) -> list[str]:
    """Of a sound scan: whether it got a warning, whether it was changed, and whether that did harm."""
    (scan, truth), plain = scanner.scanned(), scanner.scanned(corrects=False)[0]
    verdicts = ["with a warning"] * bool(make_plan(scan, "fbp", None, None, {}).warnings)
    if scan.geometry == plain.geometry and scan.sinogram.equal(plain.sinogram):
        return verdicts
    is_worse = outcome(scanner, scan, truth)[0] > 1.03 * outcome(scanner, plain, truth)[0]
    return [*verdicts, "changed", *["worse by 3%"] * is_worse]


def verdict(scanner: Scanner, faults: Sequence[str]) -> str:
    error, warnings = outcome(scanner, *scanner.scanned(faults))
    if has_a_wrong_cause(warnings, faults, CAUSES):
        return "wrong cause"
    if error <= 1.3 * outcome(scanner, *scanner.scanned())[0]:
        return "corrected"
    return "warned of" if warnings else "missed"


def outcome(scanner: Scanner, scan: Scan, truth: np.ndarray) -> tuple[float, tuple[str, ...]]:
    result = reconstruct(scan, "tv", iterations=60, volume=True, thickness=scanner.thickness)
    return scanner.error(result.image.numpy(), truth), result.warnings
