"""Whether any image at all fits a scan, and if not, which mistake explains that when it is undone."""

import math
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np
import torch
from scipy.ndimage import median_filter
from scipy.spatial.distance import cdist
from torch import Tensor

from lti.calibration.axis import quick_offset, shifted
from lti.calibration.fit import FIT_FLOOR, CoarseFit, Fit
from lti.calibration.jumps import with_free_shifts
from lti.calibration.parameters import WORDING, contradiction, estimate_of, is_contradiction
from lti.calibration.pose import Pose, is_narrow
from lti.calibration.repeats import changing_object
from lti.calibration.scanner import find_pose, has_a_sense
from lti.core.errors import InputError
from lti.core.scan import Scan
from lti.problem.noise import noise_level
from lti.problem.source import InMemory, Source
from lti.region.bounds import generous_region
from lti.region.region import Region
from lti.region.shadow import Shadow
from lti.region.slab import Slab

_SUSPECT = 2.0
"""Times the misfit that noise and coarse pixels leave. Explanations are tried above this."""
_USUAL_MISFIT = 0.012
"""Hardening and scatter leave up to 0.01 in the real walnut and teaching discs."""
_EXPLAINED = 0.6
"""An explanation must bring the misfit under this share."""
_LEAST_BINS = 0.75
_GROSS_MISFIT = 0.04
"""Of the spread of the data, beyond the noise."""
_UNKNOWN = "the cause is unknown"
_MOVES = "the object moves from view to view. Try --align"
_NARROW_ARC_DEG = 45
_RAISED_ENDS = 0.02
_SHUFFLED = 2.0
"""Views are this many times further from the next in angle than from the most alike, if they are out of order."""

Explanations = Iterator[tuple[Scan | Fit, str]]
"""The scan with a mistake undone, or its fit; and the cause, with the flag to try."""


def diagnose(source: Source | Scan, slab: Slab | None = None) -> list[str]:
    """Warnings that are the scan's fault, whatever the method. ``slab`` is the one that was found in it, if any."""
    source = InMemory(source) if isinstance(source, Scan) else source
    if changes := changing_object(source):
        return changes
    faults = _explained_misfit(source, slab)
    # Opposite views also differ where the pose or the angles are wrong, so those are ruled out first.
    is_open = bool(source.sample.estimates) and all(_UNKNOWN in fault for fault in faults)
    return (changing_object(source, is_opposite=True) if is_open else []) or faults


def _explained_misfit(source: Source, slab: Slab | None) -> list[str]:
    scan = source.overview
    region = generous_region(scan, slab)
    if (coarse := CoarseFit.of(scan, region)) is None or any(map(is_contradiction, source.sample.warnings)):
        return []
    expected, distances = coarse.expected_misfit, _distances(coarse.views.at(coarse.rest)[0])
    is_shuffled = np.diagonal(distances, 1).mean() > 2 * _SHUFFLED * distances.min(1).mean()
    gross = math.hypot(_GROSS_MISFIT, _SUSPECT * expected)
    # A slab's values vary little, so a share of their spread is less there.
    limit = max(_SUSPECT * expected, _GROSS_MISFIT if region.slab else _USUAL_MISFIT)
    is_calibrated = source.sample.estimates and not is_shuffled
    misfit = coarse.closest(enough=limit).misfit if is_calibrated else coarse.misfit
    is_suspect = misfit > limit
    if not source.sample.estimates and not is_shuffled and (is_suspect or _may_be_reversed(coarse)):
        found = find_pose(source)
        if found is not None and found.pose.is_changed and not found.is_gross:
            estimates = [estimate_of(name, found, source.geometry, False) for name in found.pose.changes]
            return [contradiction(estimates, found.pose.is_reversed)]
    if not (is_suspect or is_shuffled):
        return _misplaced_axis(source)
    least, advice = misfit, ""
    # The likelier causes come first, and a later one must do clearly better.
    for explain in (_other_order, partial(_other_values, has_air=slab is None), _moved_views, _bad_rays, _other_unit):
        with suppress(InputError):  # An explanation may describe no possible scanner.
            for other, cause in explain(scan, coarse):
                tried = other if isinstance(other, Fit) else (again := CoarseFit.of(other, region)) and again.closest()
                if tried and math.hypot(tried.misfit, expected) < 0.8 * math.hypot(least, expected):
                    least, advice = tried.misfit, cause
        if least < min(max(_SUSPECT * expected, misfit / 4), _EXPLAINED * misfit):
            break
    if least < min(_EXPLAINED * misfit, gross):
        # Free shifts mimic other faults too, and views that have been aligned cannot be helped by aligning them.
        if advice != _MOVES or not any("each view was moved once" in note for note in source.sample.notes):
            return [f"{advice}. That takes a coarse image's misfit from {misfit:.1%} to {least:.1%}."]
    elif misfit < gross or (source.sample.estimates and _is_cut_off(scan, coarse, region, gross)):
        return _misplaced_axis(source)
    return [
        f"no image fits these data: a coarse one misses them by {misfit:.0%}, and {_UNKNOWN}. "
        "Compare what lti info shows with what you know of the scan."
    ]


def _is_cut_off(scan: Scan, coarse: CoarseFit, region: Region, gross: float) -> bool:
    """Matter far outside the field changes each view's level smoothly, which is no fault of the scan."""
    return Shadow.of(scan).leaves_field and CoarseFit(coarse.views, region, has_levels=True).misfit < gross / 2


def _may_be_reversed(coarse: CoarseFit) -> bool:
    """The wrong sense of rotation can leave as little misfit as a real scan's hardening."""
    if coarse.misfit < FIT_FLOOR or not has_a_sense(coarse.geometry):
        return False
    return coarse.closest(pose=Pose(is_reversed=True)).misfit < 0.8 * coarse.misfit


def _misplaced_axis(source: Source) -> list[str]:
    """An error of a few bins doubles every edge, and is too fine for a coarse image to show."""
    change, why, uncertainty = quick_offset(source)
    bins = 0.0 if change is None else change / source.geometry.detector_spacing
    if abs(bins) < max(_LEAST_BINS, 3 * uncertainty):
        return []
    geometry, fits = source.geometry, [each for each in source.sample.estimates if each.name == WORDING["offset"].label]
    for fit in () if is_narrow(geometry) else fits:  # As in calibration, a surer fit overrules them.
        if abs(fit.found - geometry.detector_offset) + 2 * fit.standard_error < abs(change or 0) / 2:
            return []
    off = f"{abs(bins):.1f} bins (±{uncertainty:.1f})"
    return [f"{why} put the rotation axis {off} from its given place. Try --center auto."]


def _distances(values: Tensor) -> np.ndarray:
    views = values.transpose(0, 1).flatten(1).numpy()
    return cdist(views, views) + np.diag(np.full(len(views), np.inf))


def _other_order(scan: Scan, _: CoarseFit) -> Explanations:
    distances = _distances(scan.sinogram[:: -(-len(scan.sinogram) // 16)])
    to_next = np.diagonal(distances, 1)
    if to_next.mean() < _SHUFFLED * distances.min(1).mean() and to_next.max() < 5 * np.median(to_next):
        return
    chain = min((_nearest_first(distances, start) for start in range(len(distances))), key=lambda found: found[0])[1]
    advice = "the views do not follow their angles. Give --angles in the order in which the views are stored"
    for order in (chain, chain[::-1]):
        ordered = scan.with_rays(lambda rays, order=order: rays[:, order])  # type: ignore[misc]
        # The centre was sought with the views out of order too.
        yield from ((each, advice) for each in (ordered, shifted(ordered, quick_offset(InMemory(ordered)).value)))


def _nearest_first(distances: np.ndarray, start: int) -> tuple[float, list[int]]:
    """A path through all views that always takes the most alike next, and its length."""
    path, left = [start], distances.copy()
    for _ in range(len(distances) - 1):
        left[:, path[-1]] = np.inf
        path.append(int(left[path[-1]].argmin()))
    return float(distances[path[:-1], path[1:]].sum()), path


def _other_values(scan: Scan, _: CoarseFit, has_air: bool) -> Explanations:
    values, rim = scan.sinogram, max(1, scan.sinogram.shape[2] // 24)
    left, right = (side.mean((0, 2), keepdim=True) for side in (values[..., :rim], values[..., -rim:]))
    above = values - values.transpose(0, 1).flatten(1).quantile(0.05, 1)[:, None]
    # Any level that lifts the noise of air above zero fits better, so the ends must show that they are off.
    ends = torch.cat([values[..., :rim], values[..., -rim:]], 2).median(2).values.mean(0)
    if ends.abs().mean() < _RAISED_ENDS * values.std() + noise_level(values.numpy()):
        return
    if has_air:
        yield replace(scan, sinogram=above), "empty space does not read zero. Try --background auto"
        sloped = left + (right - left) * torch.linspace(0, 1, values.shape[2])
        yield replace(scan, sinogram=values - sloped), "the background is uneven. Give --flats or --background"
    if ((masses := above.mean((0, 2), keepdim=True)) > 0).all():
        advice = "the exposure changes from view to view. Give --flats, or scale the views alike"
        yield replace(scan, sinogram=above / masses), advice
    others = {"as counts. Try --values counts": (values.max() / values).log()}
    others["without their logarithm. Try --values integrals"] = (-values).exp()
    for advice, changed in others.items():
        # A wide region fits nearly any values, so these count only if they bring the air to zero.
        if changed.abs().max() < 1e6 and not Shadow.of(other := replace(scan, sinogram=changed)).fills_field:
            yield other, f"the values fit better {advice}"


def _moved_views(_: Scan, coarse: CoarseFit) -> Explanations:
    yield with_free_shifts(coarse), _MOVES


def _bad_rays(scan: Scan, coarse: CoarseFit) -> Explanations:
    by_view = np.abs(coarse.closest().residuals).mean((0, 2))
    if len(odd := coarse.geometry.angles_deg[by_view > 3 * np.median(by_view)]):
        angles = ", ".join(f"{angle:g}°" for angle in odd[:5])
        weights = torch.from_numpy(~np.isin(scan.geometry.angles_deg, odd))[:, None] * (
            1.0 if scan.weights is None else scan.weights
        )
        yield (
            replace(scan, weights=weights),
            f"some views disagree with the rest, as at {angles}. Leave them out, with --arc if they adjoin",
        )
    values, window = scan.sinogram.numpy(), round(7 * coarse.views.zoom[1]) | 1
    steady = np.median(values, 1, keepdims=True)
    steady = steady - median_filter(steady, (1, 1, window), mode="nearest")
    yield replace(scan, sinogram=torch.from_numpy(values - steady)), "the sinogram has stripes. Try --remove-stripes"


def _other_unit(scan: Scan, coarse: CoarseFit) -> Explanations:
    geometry, (order, along) = scan.geometry, scan.geometry.path
    # The path through a full turn may begin anywhere, and the stated angles then say where.
    turns = geometry.angles_deg if np.ptp(along) > 340 else along[order.argsort()]
    angles = {"the angles fit better as radians. Try --angle-unit rad": np.rad2deg(geometry.angles_deg)}
    # A narrower arc absorbs any small misfit, such as the hardening of a round object. So does twice a narrow one.
    factors = (1 / 3, 0.5, 2.0) if coarse.misfit > 2 * _USUAL_MISFIT else (2.0,) * bool(np.ptp(along) > _NARROW_ARC_DEG)
    for factor in (factor for factor in factors if factor * np.ptp(along) < 400):
        angles[f"the views fit better over about {factor * np.ptp(along):.0f}°. Check --angles"] = factor * turns
    for advice, others in angles.items() if geometry.axis[2] == 1 else ():
        yield replace(scan, geometry=geometry.at_angles(others)), advice
