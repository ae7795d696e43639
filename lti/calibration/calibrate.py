"""What the data show of a scan's faults: its bad rays, its air level, its angles, its pose and its response.

Each is decided once, from the whole file and all its views, and then holds for any of its rows.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from lti.calibration import counts
from lti.calibration.air import find_air
from lti.calibration.align import Alignment, found_alignment, given_alignment
from lti.calibration.angles import in_radians
from lti.calibration.axis import quick_offset
from lti.calibration.bad_rays import BadRays
from lti.calibration.collimator import inside_the_beam
from lti.calibration.conversion import Conversion
from lti.calibration.cryo import cryo_filter
from lti.calibration.curvature import Flattening
from lti.calibration.decision import decided_pose
from lti.calibration.filtered import FilteredViews, ViewFilter
from lti.calibration.findings import STARVED_SHARE, Findings
from lti.calibration.jumps import views_jump
from lti.calibration.phase import phase_filter, warn_of_fringes
from lti.calibration.photons import is_short_of_photons, photon_weights
from lti.calibration.pose import Pose, is_short_sweep, view_times
from lti.calibration.rays import Rays
from lti.calibration.repeats import steadiest_views
from lti.calibration.resampling import Resampler
from lti.calibration.response import exposure_errors, hardening_to_apply
from lti.calibration.rings import LEAST_TURN_DEG, PixelGains
from lti.calibration.scanner import FoundPose, find_pose
from lti.calibration.sheet_values import rough_part
from lti.calibration.stripes import remove_stripes
from lti.calibration.thon_rings import warn_of_thon_rings
from lti.core.equivalence import as_vectors
from lti.core.errors import InputError
from lti.core.geometry import Geometry
from lti.core.scan import HARDENING, Estimate, Scan
from lti.core.transforms import Transforms
from lti.core.vector_geometry import VectorGeometry
from lti.io.alignment_files import AlignmentFile
from lti.io.load_options import LoadOptions
from lti.io.recording import Recording
from lti.problem.levels import as_slice
from lti.problem.noise import noise_level, thinned
from lti.problem.source import Source, in_parts, rows_around, sampled_rows
from lti.region.faces import find_slab
from lti.region.growth import path_growth
from lti.region.shadow import Shadow
from lti.region.slab import facing_angle, upright_angle

_RAISED_AIR, _FAINTLY_RAISED_AIR = 0.01, 0.002
"""Of the object's contrast. Air between the two is corrected only if it lies far outside the noise."""
_PLAIN_PLATE = 0.3
"""Of the contrast. In laminography or a short sweep, a higher level at the detector's ends is the plate."""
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
        self.flattening = Flattening.of(geometry) if options.curved else None
        self._flattener = self.flattening and Resampler(self.flattening, (self._row_count, bins))
        self._filtered: FilteredViews | None = None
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
        elif self.flattening is None:
            self._held = range(self._row_count)[rows], self._levelled(rays)
        self.geometry = geometry if self.flattening is None else self.flattening.flat

    def find_pose(self, unknown_unit: np.ndarray | None, given: AlignmentFile | None) -> None:
        """``unknown_unit`` holds the file's angles, if nothing says whether they are degrees."""
        options, recording, findings = self._options, self._recording, self._findings
        is_free = options.mend and not options.places_each_view
        if is_free and unknown_unit is not None:
            radians = self._source(self.geometry.at_angles(np.rad2deg(unknown_unit)))
            if in_radians(self._source(), radians, float(np.ptp(unknown_unit)), findings):
                self._turn_to(radians.geometry)
                findings.note("the angles were read as radians, which fit the data better. Use --angle-unit to set it.")
        if options.mend and not options.remove_stripes and not recording.is_tilt_series:
            self._find_rings(self._sample)
        self._align(given, options)
        self._filter()
        # Alignment has placed a tilt series, whose views are too noisy for more.
        is_placed = self.alignment.is_centred or bool(self.conversion.sheet and recording.is_tilt_series)
        if (options.mend and not is_placed) or "auto" in (options.detector_offset, options.center, options.axis_tilt):
            found = find_pose(self._steady())
            if found and found.is_gross and is_free and options.align is None and views_jump(self._steady().overview):
                self._align(None, replace(options, align=True))
                self._forget()
                findings.warn(
                    "the object moves from view to view. The views were aligned, which leaves the volume's place open "
                    "and may leave some blur. Use --align to accept that, or --no-align to keep them."
                )
                found = find_pose(self._steady())
            self._apply(decided_pose(found, self._steady, options, recording, findings))
            if found is not None and options.mend and not found.is_gross:
                self._find_response(found)
        if options.level:
            self._level()

    def read(self, rows: slice) -> Rays:
        read = self._aligned if self._filtered is None else self._filtered.read
        rays = read(rows) if self._poser is None else self._poser.read(read, rows)
        if not self._hardening:
            return rays
        return replace(rays, values=rays.values * (1 + self._hardening * rays.values))

    def recorded_geometry(self) -> VectorGeometry:
        geometry = as_vectors(self.geometry, self._row_count)
        for resampler in filter(None, (self._poser, self._aligner, self._unshifter, self._flattener)):
            geometry = resampler.recorded(geometry)
        return geometry

    def _aligned(self, rows: slice) -> Rays:
        return self._recorded(rows) if self._aligner is None else self._aligner.read(self._recorded, rows)

    def _filter(self) -> None:
        """Undoes the contrast that the user names, or warns of one that the views plainly show."""
        options, recording, findings, views = self._options, self._recording, self._findings, self.views
        choose: Callable[..., ViewFilter] | None = None
        if options.phase:
            choose = partial(phase_filter, views=views, geometry=self.geometry, given=options.phase)
        elif options.defocus or options.dose:
            sheet_tilt = self.conversion.sheet.tilt_deg if self.conversion.sheet else None
            choose = partial(cryo_filter, views=views, geometry=self.geometry, tilt_deg=sheet_tilt, options=options)
        elif options.mend and options.phase is None and not recording.is_tilt_series:
            sample = self._levelled(self._sample).values[:, views]
            warn_of_fringes(sample, len(sample) == self._row_count, self.geometry, findings)
        if options.mend and options.defocus is None and recording.is_tilt_series:
            warn_of_thon_rings(self.conversion, views, self.geometry, findings)
        if choose is not None:
            choose = partial(choose, recording=recording, findings=findings)
            self._filtered = FilteredViews(self._aligned, self.conversion.frames.shape, choose)

    def _apply(self, pose: Pose) -> None:
        stated, times = self.geometry, view_times(self.geometry)
        geometry, motion = pose.applied(stated, times), pose.motion(stated, times)
        # The view nearest 0° keeps its angle, so that the image is not turned.
        if turn := pose.turns(times)[np.abs(stated.angles_deg).argmin()]:
            geometry = geometry.at_angles(geometry.angles_deg - turn * (-1) ** pose.is_reversed)
        self._turn_to(geometry)
        if motion.lean_deg or motion.shifts.any():
            shifts, bins = motion.shifts * (1, self._row_count > 1), stated.detector_count
            self._poser = Resampler(Transforms.undoing(shifts, motion.lean_deg), (self._row_count, bins))

    def _find_response(self, found: FoundPose) -> None:
        options, findings = self._options, self._findings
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
            share = hardening_to_apply(self._steady(), fitted, error, found.peak)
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
        parts = in_parts(rows_around(range(self._row_count), self._row_count // 2, _RING_ROWS), sample.values[0].size)
        is_whole = len(sample.values) == self._row_count
        band = [sample] if is_whole else (self._without_bad_rays(as_slice(part)) for part in parts)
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
        for stage in (self._flattener, self._unshifter, self._aligner, self._filtered, self._poser):
            if stage is not None:
                stage.forget()

    def _source(self, geometry: Geometry | None = None) -> Source:
        return _Corrected(self.read, geometry or self.geometry, self._row_count)

    def _steady(self, geometry: Geometry | None = None) -> Source:
        """The views that show one state of the object: all, or the middle of a time series."""
        if self._options.time_steps is None:
            return self._source(geometry)
        views = steadiest_views(self.geometry, self._options.time_steps)

        def read(rows: slice) -> Rays:
            rays = self.read(rows)
            return Rays(rays.values[:, views], None if rays.weights is None else rays.weights[:, views])

        return _Corrected(read, geometry or self.geometry.views(views), self._row_count)

    def _level(self) -> None:
        overview, geometry = self._steady().overview, self.geometry
        tilt = facing_angle(overview, Shadow.of(overview)) if geometry.is_planar and geometry.axis[2] == 1 else None
        if tilt is None:
            raise InputError("--level needs a flat sample that fills the views of a tilt series, and these show none")
        slab = find_slab(overview, tilt)
        turn = (tilt if slab is None else slab.tilt_deg) - upright_angle(geometry)
        self._turn_to(geometry.at_angles(geometry.angles_deg - turn))
        self._findings.note(f"{turn:z.1f}° was subtracted from the angles, so that the sample lies level.")

    def _turn_to(self, geometry: Geometry) -> None:
        self.geometry, self.views = geometry, self.views[geometry.views(self.views).path[0]]

    def _recorded(self, rows: slice) -> Rays:
        """Line integrals before any alignment. The sample is kept, as many estimates read it."""
        if self._held is not None and self._held[0] == range(self._row_count)[rows]:
            return self._held[1]

        def seen(rows: slice) -> Rays:
            if self._pixel_gains is None:
                return self._levelled(self._without_bad_rays(rows))
            wanted = range(self._row_count)[rows]
            return self._levelled(self._pixel_gains.corrected(self._without_bad_rays, wanted, self._row_count))

        flat = seen if self._flattener is None else partial(self._flattener.read, seen)
        return flat(rows) if self._unshifter is None else self._unshifter.read(flat, rows)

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
        is_logarithm = self.conversion.is_raw or (is_starved and rays.values.max() < counts.MOST_INTEGRAL)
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
        may_be_a_plate = not self.geometry.is_planar or is_short_sweep(self.geometry)
        if air and may_be_a_plate and not wish and air.levels.mean() > _PLAIN_PLATE * air.contrast:
            return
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

    def _align(self, given: AlignmentFile | None, options: LoadOptions) -> None:
        frames, sheet, views = self.conversion.frames, self.conversion.sheet, self.views
        angles, recorded = self.geometry.sweep_deg, _Corrected(self._recorded, self.geometry, self._row_count)
        still = Alignment(frames, views, self.geometry.angles_deg, recorded)
        if given is not None:
            self.alignment = given_alignment(still, given, self._findings)
        else:
            flat = sheet or path_growth(recorded.sample.sinogram.numpy()[:, views], angles[views])
            tilt = None if flat is None else flat.tilt_deg
            self.alignment = found_alignment(still, self.geometry, self._recording, options, tilt, self._findings)
        errors = None if self.alignment.transforms is None else self.alignment.level_errors
        if sheet and sheet.note and errors is not None:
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
