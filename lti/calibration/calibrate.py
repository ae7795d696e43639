"""What the data show of a scan's faults: its bad rays, its air level, its angles, its alignment and its axis.

Each is decided once, from the whole file and all its views, and then holds for any of its rows.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property

import numpy as np

from lti.calibration import counts
from lti.calibration.air import find_air
from lti.calibration.align import Alignment, found_alignment, given_alignment
from lti.calibration.angles import in_radians
from lti.calibration.axis import missing_offset, quick_offset
from lti.calibration.bad_rays import BadRays
from lti.calibration.collimator import inside_the_beam
from lti.calibration.conversion import Conversion
from lti.calibration.derivatives import pixel_units
from lti.calibration.findings import STARVED_SHARE, Findings
from lti.calibration.offset import Offset
from lti.calibration.parameters import WORDING, applied_note, contradiction, estimate_of
from lti.calibration.photons import is_short_of_photons, photon_weights
from lti.calibration.pose import STATED, Pose, view_times
from lti.calibration.rays import Rays
from lti.calibration.resampling import Resampler
from lti.calibration.response import exposure_errors, hardening_to_apply
from lti.calibration.rings import LEAST_TURN_DEG, PixelGains
from lti.calibration.scanner import FoundPose, find_pose
from lti.calibration.sheet_values import rough_part
from lti.calibration.stripes import remove_stripes
from lti.core.equivalence import as_vectors
from lti.core.errors import InputError
from lti.core.geometry import Geometry
from lti.core.scan import HARDENING, Estimate, Scan
from lti.core.transforms import Transforms
from lti.core.vector_geometry import VectorGeometry
from lti.io.alignment_files import AlignmentFile
from lti.io.angles import given_angles
from lti.io.load_options import LoadOptions
from lti.io.recording import Recording
from lti.problem.levels import as_slice
from lti.problem.noise import noise_level, thinned
from lti.problem.source import Source, rows_around, sampled_rows
from lti.region.growth import path_growth

_RAISED_AIR, _FAINTLY_RAISED_AIR = 0.01, 0.002
"""Of the object's contrast. Air between the two is corrected only if it lies far outside the noise."""
_CONTRADICTED_PIXELS = 0.75
_EXPLAINED = 0.6
_SURE_TILT_DEG = 1.0
_RING_ROWS = 16


class _Corrected(Source):
    """The rays as a calibration corrects them so far."""

    def __init__(self, read: Callable[[slice], Rays], geometry: Geometry, row_count: int) -> None:
        self._read, self.geometry, self.row_count = read, geometry, row_count

    def read(self, rows: range) -> Scan:
        rays = self._read(as_slice(rows))
        return Scan(rays.values, self.geometry.rows(as_slice(rows)), weights=rays.weights)


class Calibration:
    """``views`` are those that are not blank, in the order of their path."""

    def __init__(
        self,
        conversion: Conversion,
        views: np.ndarray,
        geometry: Geometry,
        recording: Recording,
        options: LoadOptions,
        findings: Findings,
    ) -> None:
        self.conversion, self.views, self.geometry = conversion, views, geometry
        self._recording, self._options, self._findings = recording, options, findings
        self._row_count, _, bins = conversion.frames.shape
        self._background: np.ndarray | float = 0.0
        self._gains: np.ndarray | float = 1.0
        self._aligner: Resampler | None = None
        self._unshifter: Resampler | None = None
        self._poser: Resampler | None = None
        self._pixel_gains: PixelGains | None = None
        self._hardening = 0.0
        self._held: tuple[range, Rays] | None = None

        rows = as_slice(sampled_rows(self._row_count, geometry))
        self._bad_rays = BadRays(conversion, conversion.integrals(rows).values[:, views])
        rays = self._sample = self._without_bad_rays(rows)
        self._report_blank_views()
        self._weighs_photons = options.mend and self._needs_photon_weights(rays)
        self._find_background(rays, recording.is_tilt_series)
        if recording.shifts is not None and recording.shifts.any():
            shifts = recording.shifts[:, ::-1] * (1, self._row_count > 1)
            self._unshifter = Resampler(Transforms.undoing(shifts), (self._row_count, bins))
            findings.note(f"the object's recorded movements, of up to {np.abs(shifts).max():.3g} pixels, were undone.")
        else:
            self._held = range(self._row_count)[rows], self._levelled(rays)

    def find_pose(self, unknown_unit: np.ndarray | None, given: AlignmentFile | None) -> None:
        """``unknown_unit`` holds the file's angles, if nothing says whether they are degrees."""
        options, recording, findings = self._options, self._recording, self._findings
        is_free = options.mend and options.vectors is None
        if is_free and unknown_unit is not None:
            radians = self._source(self.geometry.at_angles(np.rad2deg(unknown_unit)))
            if in_radians(self._source(), radians, float(np.ptp(unknown_unit)), findings):
                self._turn_to(radians.geometry)
                findings.note("the angles were read as radians, which fit the data better. Use --angle-unit to set it.")
        if options.mend and not options.remove_stripes and not recording.is_tilt_series:
            self._find_rings(self._sample)
        self._align(given)
        # Alignment has placed a tilt series, whose views are too noisy for more.
        is_placed = self.alignment.is_centred or bool(self.conversion.sheet and recording.is_tilt_series)
        is_asked = "auto" in (options.detector_offset, options.center, options.axis_tilt)
        found = find_pose(self._source()) if (options.mend and not is_placed) or is_asked else None
        pose = self._pose_to_apply(found) if found else STATED
        # Over a short sweep of a flat detector an offset only moves the volume.
        is_sweep = self.geometry.couples_rows and np.ptp(self.geometry.path[1]) < LEAST_TURN_DEG
        is_open = options.mend and not (is_placed or is_sweep or "offset" in self._fixed)
        if is_asked or is_open:
            pose = self._with_surest_offset(pose, found)
        self._apply(pose)
        if found is not None:
            self._find_response(found)

    def read(self, rows: slice) -> Rays:
        rays = self._aligned(rows) if self._poser is None else self._poser.read(self._aligned, rows)
        if not self._hardening:
            return rays
        return replace(rays, values=rays.values * (1 + self._hardening * rays.values))

    def recorded_geometry(self) -> VectorGeometry:
        geometry = as_vectors(self.geometry, self._row_count)
        for resampler in filter(None, (self._poser, self._aligner, self._unshifter)):
            geometry = resampler.recorded(geometry)
        return geometry

    def _aligned(self, rows: slice) -> Rays:
        return self._recorded(rows) if self._aligner is None else self._aligner.read(self._recorded, rows)

    @cached_property
    def _fixed(self) -> set[str]:
        """The parameters that the user has set. A tilt, a distance and a range of angles are only ever nominal."""
        options = self._options
        is_listed = options.angles is not None and not given_angles(options.angles).is_range
        is_set = {
            "offset": options.given("detector_offset", "center"),
            "roll": options.detector_roll is not None,
            "row offset": options.detector_row_offset is not None,
            "drift": options.align is False,
            "step": is_listed,
            # A fan's angles are the user's word, unless a scanner's file gave them without their sense.
            "sense": not (self.geometry.couples_rows or (self._recording.is_cone and options.angles is None)),
        }
        fixed = {name for name, value in is_set.items() if value}
        is_all_set = options.vectors is not None or not options.mend
        return {*WORDING, "sense"} - ({"tilt"} if options.axis_tilt == "auto" else set()) if is_all_set else fixed

    def _pose_to_apply(self, found: FoundPose) -> Pose:
        """What the user has set stays, and so does all else if the views are at odds whatever the pose."""
        findings, pose, stated = self._findings, found.pose, self.geometry
        estimates = {name: estimate_of(name, found, stated, False) for name in WORDING if name in found.estimates}
        units, contradicted = pixel_units(stated), [name for name in pose.changes if name in self._fixed]
        is_clear = pose.only(contradicted).distance(STATED, units) > _CONTRADICTED_PIXELS
        if found.is_gross and found.misfits[1] > _EXPLAINED * found.misfits[0]:
            pose = STATED
        elif (is_refused := pose.is_reversed and "sense" in self._fixed) or is_clear:
            findings.warn(contradiction([estimates[name] for name in contradicted], is_refused))
            pose = STATED if is_refused else pose
        pose = pose.only(name for name in pose.changes if name not in self._fixed)
        if self._options.axis_tilt == "auto" and (found.is_gross or not found.errors.get("tilt", 90) < _SURE_TILT_DEG):
            raise InputError("the data cannot determine the axis tilt: give --axis-tilt a number")
        if pose.is_reversed:
            findings.note("the opposite sense of rotation fits, so the angles were negated. --no-mend keeps them.")
        for name, estimate in estimates.items():
            findings.estimates[estimate.name] = estimate._replace(is_applied=name in pose.changes)
            findings.notes += [applied_note(name, estimate)] * (name in pose.changes and name != "offset")
        return pose

    def _with_surest_offset(self, pose: Pose, found: FoundPose | None) -> Pose:
        """The quick estimates use the file's own pixels, but only hold where nothing else is wrong."""
        stated, others = self.geometry, pose.only(name for name in pose.changes if name != "offset")
        fitted = Offset(None, "the scan is too small to fit")
        if found is not None and (not found.is_gross or "offset" in pose.changes):
            fitted = Offset(pose["offset"], "the scanner's fit", 2 * found.errors["offset"] / stated.detector_spacing)
        is_asked = "auto" in (self._options.detector_offset, self._options.center)
        source = self._source(others.applied(stated, view_times(stated)))
        best = missing_offset(
            source, fitted, is_asked, self._findings, bool(others.changes), not (found and found.is_gross)
        )
        name, error = WORDING["offset"].label, best.uncertainty / 2 * stated.detector_spacing
        if best.value is not None:
            value = stated.detector_offset + best.value
            self._findings.estimates[name] = Estimate(name, "", stated.detector_offset, value, error, True)
        elif name in self._findings.estimates:
            self._findings.estimates[name] = self._findings.estimates[name]._replace(is_applied=False)
        return others if best.value is None else others.plus("offset", best.value)

    def _apply(self, pose: Pose) -> None:
        stated, times = self.geometry, view_times(self.geometry)
        geometry, motion = pose.applied(stated, times), pose.motion(stated, times)
        if pose["step"]:  # The view nearest 0° keeps its angle, so that the image is not turned.
            turn = pose["step"] * times[np.abs(stated.angles_deg).argmin()] * (-1) ** pose.is_reversed
            geometry = geometry.at_angles(geometry.angles_deg - turn)
        self._turn_to(geometry)
        if motion.lean_deg or motion.shifts.any():
            shifts, bins = motion.shifts * (1, self._row_count > 1), stated.detector_count
            self._poser = Resampler(Transforms.undoing(shifts, motion.lean_deg), (self._row_count, bins))

    def _find_response(self, found: FoundPose) -> None:
        options, findings = self._options, self._findings
        if found.is_gross or not options.mend:
            return
        if found.has_unsteady_exposure and options.background is None:
            errors = exposure_errors(self._source())[:, None]
            self._background = self._background + self._gains * errors
            self._forget()
            findings.note(
                f"the views' levels jump by {errors.std():.2g}, as if the exposure changed, and were evened out. "
                "Use --background 0 to keep them."
            )
        fitted, error = float(found.estimates["hardening"][0]), found.errors["hardening"]
        if options.hardening is None and not self._recording.is_tilt_series and self.conversion.ground is None:
            share = hardening_to_apply(self._source(), fitted, error, found.peak)
            self._hardening = share / found.peak
            value, error = (share or fitted) / found.peak, error / found.peak
            findings.estimates[HARDENING] = Estimate(HARDENING, "", 0.0, value, error, bool(share))
            if share:
                findings.note(
                    f"beam hardening was found, and the longest path was lengthened by {share:.0%}, as by "
                    f"--hardening 0,1,{self._hardening:.3g}. Use --hardening none to keep the values."
                )

    def _find_rings(self, sample: Rays) -> None:
        geometry, views = self.geometry, self.views
        if np.ptp(geometry.views(views).path[1]) < LEAST_TURN_DEG or len(views) < 12 or geometry.detector_count < 32:
            return
        rows = as_slice(rows_around(range(self._row_count), self._row_count // 2, _RING_ROWS))
        band = sample if len(sample.values) == self._row_count else self._without_bad_rays(rows)
        offsets = geometry.detector_offset + np.array([0, quick_offset(self._source()).value or 0])
        axis = (geometry.detector_count - 1) / 2 - offsets / geometry.detector_spacing
        self._pixel_gains = PixelGains.found(sample, band, views, axis, self._bad_rays.span)
        if self._pixel_gains is not None:
            self._forget()
            self._findings.note(
                f"{self._pixel_gains.share:.0%} of the pixels read too much or too little in every view, which would "
                "give rings, and were evened out. Use --no-mend to keep them."
            )

    def _forget(self) -> None:
        """The rays that were kept are out of date."""
        self._held = None
        for resampler in filter(None, (self._unshifter, self._aligner, self._poser)):
            resampler.forget()

    def _source(self, geometry: Geometry | None = None) -> Source:
        return _Corrected(self.read, geometry or self.geometry, self._row_count)

    def _turn_to(self, geometry: Geometry) -> None:
        self.geometry, self.views = geometry, self.views[geometry.views(self.views).path[0]]

    def _recorded(self, rows: slice) -> Rays:
        """Line integrals before any alignment. The sample is kept, as many estimates read it."""
        if self._held is not None and self._held[0] == range(self._row_count)[rows]:
            return self._held[1]

        def seen(rows: slice) -> Rays:
            if self._pixel_gains is None:
                return self._levelled(self._without_bad_rays(rows))
            return self._levelled(self._pixel_gains.corrected(self._without_bad_rays, range(self._row_count)[rows]))

        return seen(rows) if self._unshifter is None else self._unshifter.read(seen, rows)

    def _without_bad_rays(self, rows: slice) -> Rays:
        rays = self.conversion.integrals(rows)
        if self._options.mend:
            self._bad_rays.leave_out(rays, range(self._row_count)[rows], self.views, self.geometry)
        return rays

    def _levelled(self, rays: Rays) -> Rays:
        values = ((rays.values - self._background) / self._gains).astype(rays.values.dtype, copy=False)
        if self._options.remove_stripes:
            views = np.sort(self.views)
            values[:, views] = remove_stripes(values[:, views])
        if not self._weighs_photons:
            return replace(rays, values=values)
        weights = np.ones(values.shape, np.float32) if rays.weights is None else rays.weights.copy()
        weights[:, self.views] *= photon_weights(rays.values[:, self.views])
        return replace(rays, values=values, weights=weights)

    def _report_blank_views(self) -> None:
        angles = self.geometry.angles_deg
        blank = np.setdiff1d(np.arange(len(angles)), self.views)
        if not len(blank):
            return
        runs = np.split(blank, np.flatnonzero(np.diff(blank) > 1) + 1)
        named = ", ".join(f"{angles[r[0]]:g}°" + f" to {angles[r[-1]]:g}°" * (len(r) > 1) for r in runs[:6])
        self._findings.note(
            f"{len(blank)} views are blocked or blank ({named}{', …' * (len(runs) > 6)}), and were left out. "
            "Use --no-mend to keep them."
        )
        lost = self.geometry.wedge.measured_deg - self.geometry.views(self.views).wedge.measured_deg
        if lost > 5:
            self._findings.warn(
                f"{len(blank)} blocked or blank views leave {lost:.0f}° more of the directions missing."
            )

    def _needs_photon_weights(self, rays: Rays) -> bool:
        is_starved = rays.faults["starved"] > STARVED_SHARE * rays.values.size
        is_logarithm = self.conversion.is_raw or (is_starved and rays.values.max() < 20)
        if not is_logarithm or not (is_starved or is_short_of_photons(rays.values[:, self.views])):
            return False
        self._findings.note(
            "the densest rays have few photons, and were weighted down. Use --no-mend to weigh all alike."
        )
        return True

    def _find_background(self, rays: Rays, is_tilt_series: bool) -> None:
        wish, order = self._options.background, self.views
        if isinstance(wish, float):
            self._background = wish
            return
        if wish is None and (not self._options.mend or self.conversion.sheet):
            return
        integrals = rays.values if rays.weights is None else inside_the_beam(rays.values, rays.weights == 0)
        air = find_air(integrals[:, order], self.geometry.sweep_deg[order])
        has_pedestal = (
            is_tilt_series and abs(np.quantile(thinned(integrals[:, order]), 0.01)) > 0.05 * self._bad_rays.span
        )
        if air is None and (wish or has_pedestal):
            self._background = counts.background_levels(integrals)
            level = np.median(self._background)
            self._findings.note(
                f"the level at the detector's ends, about {level:.5g}, was subtracted. Use --background 0 to keep it."
            )
        if air is None:
            return
        least = np.clip(4 * noise_level(integrals), _FAINTLY_RAISED_AIR * air.contrast, _RAISED_AIR * air.contrast)
        if wish or air.drifts or abs(air.levels[0]) > max(least, 5 * air.uncertainty):
            self._background = np.zeros((integrals.shape[1], 1))
            self._background[order, 0] = air.levels
            low, high = air.levels.min(), air.levels.max()
            reads = f"drifts between {low:.4g} and {high:.4g}" if air.drifts else f"reads {low:.4g}"
            self._findings.note(f"the air {reads}, which was subtracted. Use --background 0 to keep it.")

    def _align(self, given: AlignmentFile | None) -> None:
        frames, sheet, views = self.conversion.frames, self.conversion.sheet, self.views
        angles, recorded = self.geometry.sweep_deg, _Corrected(self._recorded, self.geometry, self._row_count)
        still = Alignment(frames, views, self.geometry.angles_deg, recorded)
        if given is not None:
            self.alignment = given_alignment(still, given, self._findings)
        else:
            flat = sheet or path_growth(recorded.sample.sinogram.numpy()[:, views], angles[views])
            tilt = None if flat is None else flat.tilt_deg
            self.alignment = found_alignment(still, self.geometry, self._recording, self._options, tilt, self._findings)
        if sheet and sheet.note and (errors := self.alignment.level_errors) is not None:
            # The levels came from a few rows of views that jump. All the aligned rows give better ones.
            sheet.offsets[views] += rough_part(errors, angles[views], sheet.tilt_deg)
            self._held = None
        if (gains := self.alignment.gains) is not None:
            self._gains, self._held = np.ones((frames.shape[1], 1), np.float32), None
            self._gains[views, 0] = gains
            self._findings.note(
                f"the views' masses differ by {gains.std():.1%}, and were evened out. Use --no-align to keep them."
            )
        if self.alignment.transforms is not None:
            self._aligner = Resampler(self.alignment.transforms, (frames.shape[0], frames.shape[2]))
