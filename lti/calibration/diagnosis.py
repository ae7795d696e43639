"""Whether any image at all fits a scan as it is reconstructed, and if not, which rival explains the misfit."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import numpy as np
from scipy.spatial.distance import cdist
from torch import Tensor

from lti.calibration.acceptance import CLEARLY, FAINT, LARGE, Rival, accepted
from lti.calibration.correction import Calibration, Facts
from lti.calibration.findings import Finding
from lti.calibration.pose.axis import quick_offset, shifted
from lti.calibration.pose.decision import CONTRADICTED_PIXELS
from lti.calibration.pose.fit import FIT_FLOOR, CoarseFit
from lti.calibration.pose.parameters import Pose, has_a_sense
from lti.calibration.repeats import changing_object
from lti.calibration.steps import calibrated
from lti.calibration.wording import CAUSES, sentences
from lti.core.errors import InputError
from lti.core.scan import Scan
from lti.io.load_options import LoadOptions
from lti.io.recording import SINOGRAMS, Frames, Recording
from lti.problem.source import InMemory, Source
from lti.region.bounds import generous_region
from lti.region.shadow import Shadow
from lti.region.slab import Slab

_SHUFFLED = 2.0
"""Views are this many times further from the next in angle than from the most alike, if they are out of order."""

Explanations = Iterator[tuple[Scan, Finding]]
"""The scan with a mistake undone, and that mistake."""


def diagnose(source: Source | Scan, slab: Slab | None = None) -> list[str]:
    """Warnings that are the scan's fault, whatever the method. ``slab`` is the one that was found in it, if any."""
    source = InMemory(source) if isinstance(source, Scan) else source
    found = changing_object(source) or _explained_misfit(source, slab)
    # Opposite views also differ where the pose or the angles are wrong, so those are ruled out first.
    if source.sample.estimates and all(each.kind == "unexplained" for each in found):
        found = changing_object(source, is_opposite=True) or found
    return sentences(found)[1]


def _explained_misfit(source: Source, slab: Slab | None) -> list[Finding]:
    scan, is_calibrated = source.overview, bool(source.sample.estimates)
    region = generous_region(scan, slab)
    if (coarse := CoarseFit.of(scan, region)) is None:
        return []
    distances = _distances(coarse.views.at(coarse.rest)[0])
    is_shuffled = np.diagonal(distances, 1).mean() > 2 * _SHUFFLED * distances.min(1).mean()
    # A slab's values vary little, so a share of their spread is less there.
    usual = max(2 * coarse.expected_misfit, LARGE if region.slab else 1.2 * FAINT)
    misfit = coarse.closest(enough=usual).misfit if is_calibrated and not is_shuffled else coarse.misfit
    if not (misfit > usual or is_shuffled or (not is_calibrated and _may_be_reversed(coarse))):
        return [] if is_calibrated else _misplaced_axis(source)
    # Matter far outside the field changes each view's background smoothly, which is no fault of the scan.
    left = misfit
    if is_calibrated and coarse.is_large(misfit) and Shadow.of(scan).leaves_field:
        left = min(misfit, 2 * CoarseFit(coarse.views, region, has_backgrounds=True).misfit)
    is_unexplained = coarse.is_large(left) and not source.sample.warnings
    explanations = [_other_orders(scan), _other_ranges(scan, misfit)]
    if not is_calibrated or is_unexplained:
        explanations.insert(1, _corrected(scan))
    rivals = [Rival(None, misfit)]
    for explanation in explanations:
        with suppress(InputError):  # An explanation may describe no possible scanner.
            for other, cause in explanation:
                fit = CoarseFit.of(other, region if other.geometry == scan.geometry else generous_region(other, slab))
                if fit and not coarse.is_large(fit.misfit):
                    threshold = CLEARLY / 3 if cause.kind in CAUSES else CLEARLY
                    rivals.append(Rival((cause, fit.misfit), fit.misfit, [threshold]))
        if best := accepted(rivals):
            return [Finding("explained", misfit, is_applied=False, cause=best[0], left=best[1])]
    if is_unexplained:
        return [Finding("unexplained", left, is_applied=False)]
    return [] if is_calibrated else _misplaced_axis(source)


def _may_be_reversed(coarse: CoarseFit) -> bool:
    """The wrong sense of rotation can leave as little misfit as a real scan's hardening."""
    if coarse.misfit < FIT_FLOOR or not has_a_sense(coarse.geometry):
        return False
    reverse = coarse.closest(pose=Pose(is_reversed=True))
    return accepted([Rival(False, coarse.misfit), Rival(True, reverse.misfit, [CLEARLY / 3])])


def _misplaced_axis(source: Source) -> list[Finding]:
    """An error of a few bins doubles every edge, and is too fine for a coarse image to show."""
    change, origin, uncertainty = quick_offset(source)
    bins = abs(change or 0) / source.geometry.detector_spacing
    is_far = bins >= max(CONTRADICTED_PIXELS, 3 * uncertainty)
    return [Finding("misplaced axis", bins, is_applied=False, origin=origin, bins=uncertainty)] if is_far else []


def _corrected(scan: Scan) -> Explanations:
    """As calibration would leave it if the user gave nothing. Its first correction that has a cause is named."""
    weights = None if scan.weights is None else scan.weights.numpy()
    recording = Recording("array", scan.sinogram.numpy(), SINOGRAMS, weights=weights, is_cone=True)
    angles = scan.geometry.angles_deg if scan.geometry.axis[2] == 1 else None
    facts = Facts(Path("the scan"), recording, Frames(recording.data, SINOGRAMS), LoadOptions(hardening="none"), angles)
    after, findings = calibrated(Calibration(facts, scan.geometry))
    if cause := next((each for each in findings if each.kind in CAUSES and each.is_applied), None):
        yield after.overview, cause


def _distances(values: Tensor) -> np.ndarray:
    views = values.transpose(0, 1).flatten(1).numpy()
    return cdist(views, views) + np.diag(np.full(len(views), np.inf))


def _other_orders(scan: Scan) -> Explanations:
    distances = _distances(scan.sinogram[:: -(-len(scan.sinogram) // 16)])
    to_next = np.diagonal(distances, 1)
    if to_next.mean() < _SHUFFLED * distances.min(1).mean() and to_next.max() < 5 * np.median(to_next):
        return
    chain = min((_nearest_first(distances, start) for start in range(len(distances))), key=lambda found: found[0])[1]
    for order in (chain, chain[::-1]):
        ordered = scan.with_rays(lambda rays, order=order: rays[:, order])  # type: ignore[misc]
        # The centre was sought with the views out of order too.
        for each in (ordered, shifted(ordered, quick_offset(InMemory(ordered)).value)):
            yield each, Finding("order")


def _nearest_first(distances: np.ndarray, start: int) -> tuple[float, list[int]]:
    """A path through all views that always takes the most alike next, and its length."""
    path, left = [start], distances.copy()
    for _ in range(len(distances) - 1):
        left[:, path[-1]] = np.inf
        path.append(int(left[path[-1]].argmin()))
    return float(distances[path[:-1], path[1:]].sum()), path


def _other_ranges(scan: Scan, misfit: float) -> Explanations:
    geometry, (order, along) = scan.geometry, scan.geometry.path
    # The path through a full turn may begin anywhere, and the stated angles then say where.
    arc, turns = np.ptp(along), geometry.angles_deg if np.ptp(along) > 340 else along[order.argsort()]
    for factor in (1 / 3, 0.5, 2.0) if geometry.axis[2] == 1 else ():
        # A narrower arc absorbs any small misfit, such as the hardening of a round object. So does twice a narrow one.
        if factor * arc < 400 and (misfit > 2.4 * FAINT or (factor > 1 and arc > 45)):
            yield replace(scan, geometry=geometry.at_angles(factor * turns)), Finding("range", factor * arc)
