"""How each view is moved onto the axis: as a file says, or as the data show."""

import math
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from scipy.ndimage import gaussian_filter

from lti.calibration.acceptance import CLEARLY, LEAST_BINS, LEAST_ROWS, LEAST_VIEWS, VALUES_AT_ONCE, Rival, accepted
from lti.calibration.correction import Calibration, Outcome, Rescaled
from lti.calibration.findings import Finding
from lti.calibration.pose.alignment.fine import refined_motion
from lti.calibration.pose.alignment.search import find_motion
from lti.calibration.pose.axis import round_outline
from lti.calibration.pose.decision import seeks_a_pose
from lti.calibration.pose.fit import CoarseFit
from lti.calibration.pose.resampling import Resampler
from lti.calibration.pose.views import Motion
from lti.calibration.readings.slab import SlabValues, rough_part
from lti.calibration.repeats import steady
from lti.calibration.wording import refusal
from lti.core.scan import Scan
from lti.core.transforms import Transforms, rotation
from lti.io.alignment_files import write_alignment
from lti.io.load_options import TILT_KEYS
from lti.region.growth import path_growth
from lti.region.shadow import Shadow

_MOST_BINS = 256
_LEAST_JUMP = 0.3
"""In pixels of the overview."""


class AxisLiesAcross(Exception):
    """The views must be read with rows and bins exchanged. ``angle_deg`` is the axis's in the file."""

    def __init__(self, angle_deg: float) -> None:
        self.angle_deg = angle_deg


@dataclass(frozen=True)
class Alignment:
    """``transforms`` are None where the views stay as they are. They are for the views as ``recorded`` reads them."""

    recorded: Calibration
    transforms: Transforms | None = None

    @property
    def binning(self) -> int:
        rows, _, bins = self.recorded.facts.frames.shape
        return max(-(-bins // _MOST_BINS), math.ceil((rows * bins * len(self.recorded.views) / VALUES_AT_ONCE) ** 0.5))

    @property
    def is_transposed(self) -> bool:
        axes = self.recorded.facts.frames.axes
        return "slice" in axes and axes.index("detector") < axes.index("slice")

    def coarse(self) -> Scan:
        """All the rows of the views in use, as they were recorded, binned alike along both axes."""
        return self.recorded.binned(self.recorded.views, min(self.binning, self.recorded.row_count), self.binning)

    @property
    def in_file(self) -> Transforms:
        """In the file's own x and y, for all its views."""
        still = Transforms.undoing(np.zeros((len(self.recorded.geometry.angles_deg), 2)))
        return (self.transforms or still.mirrored()).transposed() if self.is_transposed else self.transforms or still

    def save(self, path: Path) -> None:
        write_alignment(path, self.in_file, self.recorded.geometry.angles_deg)


class Aligned(Resampler):
    def __init__(self, recorded: Calibration, transforms: Transforms, is_centred: bool) -> None:
        """``is_centred`` says that no pose is left to find."""
        super().__init__(transforms, recorded.facts.frames.shape)
        self.alignment, self.is_centred = Alignment(recorded, transforms), is_centred


def align_views(scan: Calibration) -> Outcome:
    given, options, recording = scan.facts.alignment, scan.options, scan.recording
    if given is not None:
        yield Aligned(scan, given.transforms.transposed() if Alignment(scan).is_transposed else given.transforms, True)
        names = [path.name for path in given.paths]
        yield Finding(
            "alignment file", given.transforms.roll_deg, names=names, dark=given.dark, local=given.has_patches
        )
        return
    is_large_enough = len(scan.views) >= LEAST_VIEWS and scan.geometry.detector_count >= LEAST_BINS
    if options.align and not is_large_enough:
        raise refusal("too small to align", LEAST_VIEWS, bins=LEAST_BINS)
    is_automatic = recording.is_tilt_series and options.mend and not recording.is_aligned and is_large_enough
    guess, is_mirrored = _stated_roll(scan)
    found = (
        list(_aligned(scan, bool(options.align))) if (is_automatic if options.align is None else options.align) else []
    )
    yield from found
    if any(isinstance(each, Aligned) for each in found):
        return
    if options.align:
        yield Finding("steady views")
    if abs(guess % 360 - 180) < 45 or (recording.tilt_axis_deg is not None and is_mirrored):
        # Even views that are not aligned need the half turn, or the volume has the wrong hand.
        turned = Transforms.undoing(np.zeros((len(scan.geometry.angles_deg), 2)), 180.0 * round(guess / 180))
        yield Aligned(scan, turned.mirrored() if is_mirrored else turned, False)


def align_views_that_jump(scan: Calibration) -> Outcome:
    """As when a C-arm wobbles. Their rival is a smooth drift, which also mimics a wrong offset, step or sense."""
    options = scan.options
    if not (options.mend and options.align is None and seeks_a_pose(scan)) or options.places_each_view:
        return
    overview = scan.once(steady).overview
    if _largest_jump(overview.sinogram.numpy()) < _LEAST_JUMP or scan.once(steady).once(round_outline):
        return
    coarse = CoarseFit.of(overview, has_backgrounds=Shadow.of(overview).leaves_field)
    if coarse is None or coarse.closest(enough=coarse.expected_misfit).misfit < coarse.expected_misfit:
        return
    axes = 2 if coarse.geometry.couples_rows and len(coarse.views.rows) >= LEAST_ROWS else 1
    motion = coarse.fit(rounds=6, axes=axes).motion
    ratio = coarse.unexplained_ratio(motion, motion.smoothed()) ** 0.5
    is_better = accepted([Rival(False, 1.0), Rival(True, ratio, [CLEARLY / 2])])
    if is_better and not coarse.is_large(coarse.closest(motion).misfit):
        yield from _aligned(scan, True, is_centred=False)
        yield Finding("jumps")


def _largest_jump(values: np.ndarray) -> float:
    """By how many pixels a view of ``[row, view, bin]`` lies off the middle of its neighbours, to first order."""
    smooth = gaussian_filter(values, (1, 0, 1))
    strays, jumps = np.diff(smooth, 2, 1) / 2, [0.0]
    for slopes in (np.gradient(smooth[:, 1:-1], axis=axis) for axis in (0, 2) if values.shape[axis] >= LEAST_ROWS):
        powers = np.sum(slopes**2, (0, 2))
        jumps.extend(np.abs(np.sum(strays * slopes, (0, 2))) / (powers + 1e-30))
    return max(jumps)


def _is_symmetric(scan: Calibration) -> bool:
    is_placed = scan.geometry.detector_offset or scan.options.given("vectors", "matrices", *TILT_KEYS)
    return scan.geometry.is_planar and not is_placed


def _stated_roll(scan: Calibration) -> tuple[float, bool]:
    """Reading rows as bins mirrors the views. If the aligned bins may be reversed, that becomes a rotation by −90°."""
    stated, is_transposed = scan.recording.tilt_axis_deg, Alignment(scan).is_transposed
    may_mirror = _is_symmetric(scan) and (stated is not None or math.isinf(scan.geometry.source_distance))
    return 0.0 if stated is None else -(stated + 90) if is_transposed else stated, is_transposed and may_mirror


def _aligned(scan: Calibration, is_asked: bool, is_centred: bool = True) -> Outcome:
    """From all the file's rows."""
    still, views, options, recording = Alignment(scan), scan.views, scan.options, scan.recording
    (rows, count, bins), (guess, is_mirrored) = scan.facts.frames.shape, _stated_roll(scan)
    read_slab, angles, binning = scan.last(SlabValues), scan.geometry.sweep_deg[views], still.binning
    slab = read_slab or path_growth(scan.values, angles)
    found = find_motion(still.coarse(), binning, guess, None if slab is None else slab.tilt_deg, is_asked)
    if found.gains is not None and recording.is_tilt_series and options.mend and options.background is None:
        yield from (Rescaled(0.0, 1 / scan.by_view(found.gains, 1.0)), Finding("masses", found.gains.std()))
    shifts, roll = found.motion
    if roll % 180 == 0 and not shifts.any():
        return
    is_across = abs(roll % 180 - 90) < 45
    if shifts.any():  # The binned views lack the last pixels, and so turn about another centre.
        centre = -np.array([bins % binning, rows % min(binning, rows)]) / 2
        shifts = shifts * binning + rotation(-roll) @ centre - centre
        if _is_symmetric(scan) and not scan.geometry.couples_rows and not is_across:
            shifts, roll = refined_motion(scan, views, Motion(shifts, roll), found.slab, found.in_air)
    all_shifts = np.zeros((count, 2))
    all_shifts[views] = shifts
    transforms = Transforms.undoing(all_shifts, roll)
    aligned = Aligned(scan, transforms.mirrored() if is_mirrored else transforms, is_centred)
    angle = aligned.alignment.in_file.roll_deg
    if is_across and options.axes is None and recording.axes is None:
        raise AxisLiesAcross((angle + 135) % 180 - 135)
    if read_slab and read_slab.findings:
        # Its backgrounds came from a few rows of views that jump. All the aligned rows give better ones.
        yield Rescaled(scan.by_view(rough_part(found.backgrounds, angles, read_slab.tilt_deg)))
    yield from (aligned, Finding("aligned", np.sqrt(np.mean(shifts**2, 0)), angle=angle if roll % 180 else None))
