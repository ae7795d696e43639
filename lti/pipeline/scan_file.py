"""A file and the user's flags, as scans of any of its slices."""

import math
from collections import Counter
from collections.abc import Callable
from copy import copy
from dataclasses import replace
from pathlib import Path

import numpy as np

from lti.calibration.correction import Calibration, Facts
from lti.calibration.pose.alignment.align import Aligned, Alignment, AxisLiesAcross
from lti.calibration.pose.alignment.files import along_the_axis, with_alignment_file
from lti.calibration.pose.curvature import Flattening
from lti.calibration.pose.resampling import recorded_geometry
from lti.calibration.rays.outliers import ray_findings
from lti.calibration.rays.rays import Rays
from lti.calibration.repeats import time_steps
from lti.calibration.steps import calibrated
from lti.calibration.wording import estimates
from lti.core.equivalence import level_rows
from lti.core.errors import InputError
from lti.core.geometry import Geometry
from lti.core.grid import Grid
from lti.core.limits import check_detector, check_views
from lti.core.memory import BYTES_A_RAY, require_memory
from lti.core.scan import Detail, Scan
from lti.core.thick_slices import squashed
from lti.core.vector_geometry import VectorGeometry
from lti.io.alignment_files import AlignmentFile
from lti.io.angles import Angles, angle_list, given_angles, number_pair
from lti.io.axes import find_axes, parse_axes
from lti.io.geometry3d import geometry_3d, given_vectors
from lti.io.inputs import inputs_collected, without_folders
from lti.io.load_options import GEOMETRY_KEYS, TILT_KEYS, LoadOptions
from lti.io.readers import read_recording
from lti.io.recording import SINOGRAMS, Axes, Frames, Recording
from lti.pipeline.axis_order import better_order
from lti.pipeline.messages import Messages
from lti.pipeline.placement import in_the_files_unit, placed
from lti.problem.binning import bin_detector
from lti.problem.hardening import correct_hardening
from lti.problem.levels import as_slice
from lti.problem.source import Source, in_parts, joined_rows, sampled_rows
from lti.region.region import Region
from lti.region.shadow import is_displaced, is_half_acquisition
from lti.region.thick import grid_of_a_sweep

_FLAT_CONE_DEG = 0.5
_NO_FULL_TURN = (
    "the detector is offset and cuts off one side of the object, which takes a full turn. In this scan the outer "
    "parts are seen from fewer directions than the middle, and some may be smeared or lost."
)
_LAYOUT_KEYS: tuple[str, ...] = (
    *GEOMETRY_KEYS,
    *TILT_KEYS,
    "angles",
    "angle_unit",
    "center",
    "vectors",
    "values",
    "flats",
    "darks",
)
_LAYOUT_KEYS += ("matrices", "curved")


class ScanFile(Source):
    """A file, or a scan in memory, as corrected scans of any of its rows. With ``--bin`` these are binned rows."""

    slices: range

    def __init__(
        self, path: str | Path | Scan, options: LoadOptions, when_opened: Callable[[], None] = lambda: None
    ) -> None:
        """``when_opened`` is called once the files beside the scan are known, and before the calibration."""
        self.path, self.options = Path("the scan" if isinstance(path, Scan) else path), options
        with inputs_collected() as inputs:
            if isinstance(path, Scan):
                self._open_array(path.stacked().with_rays(lambda rays: rays.detach().cpu()))
            else:
                self._open_path(when_opened)
        self.inputs = tuple(sorted({*(each.absolute() for each in inputs), *getattr(path, "inputs", ())}))
        for said in (self._messages.notes, self._messages.warnings):
            said[:] = [type(line)(without_folders(line, inputs)) for line in said]

    def _open_path(self, when_opened: Callable[[], None]) -> None:
        options = self.options
        recording, given, findings = with_alignment_file(self.path, read_recording(self.path, options.dataset), options)
        if not options.given("angles", "vectors", "matrices"):
            if recording.angles is None and recording.angles_error is not None:
                raise recording.angles_error
            recording = replace(recording, notes=[*recording.notes, *recording.angle_notes])
        recording = replace(recording, notes=Messages(recording.notes).including(findings).notes)
        when_opened()
        if options.axes is None:
            recording = self._in_its_order(recording)
        try:
            self._open_file(recording, given)
        except AxisLiesAcross as found:
            self._open_file(along_the_axis(replace(recording, tilt_axis_deg=found.angle_deg), options), None)

    def read(self, rows: range) -> Scan:
        """Any of the detector's rows, by the file's own numbers."""
        joined, recorded = self._joined_rows, self._calibration.geometry.shape[-2:]
        runs = [rows] if rows.step == 1 or joined == 1 else [range(row, row + 1) for row in rows]
        parts, faults = [], Counter[str]()
        for part in (part for run in runs for part in in_parts(run, joined * math.prod(recorded))):
            rays = self._calibration.rays(range(part.start * joined, part.stop * joined, part.step))
            faults += rays.faults
            parts.append(self._prepared(rays))
        self._met[rows] = faults
        own = ray_findings(faults, len(rows) * joined * math.prod(recorded), len(rows) if rows.step > 1 else 0)
        said, scan = self._messages.including(own), joined_rows(parts, self.geometry.rows(as_slice(rows)))
        notes, warnings = tuple(said.notes), tuple(said.warnings)
        return replace(scan, grid=self._grid, notes=notes, warnings=warnings, estimates=self._estimates)

    def scan(self, first: int, stop: int) -> Scan:
        """Slices ``first:stop`` of the chosen ones of a stack, ``[slice, angle, detector]``."""
        return self.read(self.slices[first:stop])

    def whole(self) -> Scan:
        """The chosen slices. Those of a volume need all rows, and the origin moves to their middle."""
        region = Region.of(self.geometry, self._grid, self.row_count).having(0, self.slices)
        rows = range(self.row_count) if self.is_3d else self.slices
        values = len(rows) * self._joined_rows * self.options.bin * math.prod(self.geometry.shape[-2:])
        require_memory(24 * values, f"loading {self.path}", "pass slices=, or use the command")
        geometry, grid = (
            region.seen_from_box(self.geometry),
            replace(region.grid, slice_spacing=self._grid.slice_spacing),
        )
        if grid.stretch != 1 and geometry is not self.geometry:
            geometry = squashed(region.seen_from_box(squashed(self.geometry, grid.stretch)), 1 / grid.stretch)
        scan = replace(self.read(rows), geometry=geometry, grid=grid, inputs=self.inputs)
        return scan if self.is_stack else scan.with_rays(lambda rays: rays[0])

    def time_steps(self) -> list["ScanFile"]:
        steps = []
        for views in time_steps(len(self._calibration.geometry.angles_deg), self.options.time_steps or 1):
            steps.append(step := copy(self))
            step.forget_estimates()
            step._distinct, step._met = views, {}
            step.geometry = self.geometry.views(views)
        return steps

    def recorded_geometry(self) -> VectorGeometry:
        """The rays of every pixel of the file as calibration placed them, whatever ``bin`` and ``arc`` keep."""
        return recorded_geometry(self._calibration)

    def further_findings(self) -> Messages:
        """Of the kinds of bad ray that were met in reading the blocks, and that the sample does not show."""
        sampled = self._met[sampled_rows(self.row_count, self.geometry)]
        blocks = {rows: met for rows, met in self._met.items() if rows.step == 1}
        faults: Counter[str] = Counter()
        for cause in {cause for met in blocks.values() for cause in met if not sampled[cause]}:
            faults[cause] = max(met[cause] for met in blocks.values())
        ray_count = math.prod(self.geometry.shape[-2:]) * max(map(len, blocks), default=1)
        return Messages().including(ray_findings(faults, ray_count))

    def _open_array(self, scan: Scan) -> None:
        weights = None if scan.weights is None else scan.weights.numpy()
        recording = Recording("array", scan.sinogram.numpy(), SINOGRAMS, weights=weights, grid=scan.grid, is_cone=True)
        self._messages, self._unit, geometry = Messages(list(scan.notes)), scan.unit, scan.geometry
        if self.options.angle_unit == "rad":
            geometry = geometry.at_angles(np.rad2deg(geometry.angles_deg))
        unknown_unit = None if self.options.angle_unit or geometry.axis[2] < 1 else geometry.angles_deg
        self._calibrate(recording, Frames(recording.data, SINOGRAMS), geometry, unknown_unit, None)

    def _in_its_order(self, recording: Recording) -> Recording:
        def opened(axes: Axes) -> Source:
            trial = copy(self)
            trial.options = LoadOptions(**self.options.given(*_LAYOUT_KEYS), axes=",".join(axes), mend=False)
            trial._open_file(recording, None)
            return trial

        angles = self._stated_angles(recording)
        if angles is None or (axes := better_order(recording, angles.count, opened)) is None:
            return recording
        note = f"an image fits these data as {','.join(axes)}, and not in the usual order: --axes sets the order"
        return replace(recording, usual_axes=axes, notes=[*recording.notes, note])

    def _stated_angles(self, recording: Recording) -> Angles | None:
        if (given := given_vectors(self.options, recording.geometry)) is not None:
            return angle_list(np.arange(len(given.vectors)), "the vectors", "deg")  # They only count the views.
        if self.options.angles is None:
            return recording.angles
        angles = given_angles(self.options.angles)
        is_of_images = recording.places is not None and angles.count not in (None, *recording.data.shape)
        return angles.at(recording.places) if is_of_images else angles  # type: ignore[arg-type]

    def _open_file(self, recording: Recording, given: AlignmentFile | None) -> None:
        options = self.options
        self.format, self.stored_shape, self.stored_dtype = recording.format, recording.data.shape, recording.data.dtype
        self._messages = Messages(list(recording.notes))
        if options.arc is not None and (arc := number_pair(options.arc, "--arc"))[0] > arc[1] >= 0:
            self._messages.note(f"--arc runs upwards from {arc[0]:g}° through 360° to {arc[1]:g}°.")
        frames, angles, is_unit_known = self._frames_and_angles(recording)
        geometry = self._given_geometry(recording, angles, frames)
        self._unit = recording.unit or ("mm" if options.detector_spacing is not None else None)
        if not {"detector_spacing", "vectors", "matrices"} & {*recording.geometry, *options.given(*_LAYOUT_KEYS)}:
            self._messages.note(
                Detail("no detector spacing is known, so lengths are in bins. Use --detector-spacing to set it.")
            )
        is_found_across = options.axes is None and recording.axes is None and frames.axes[1:] == ("detector", "slice")
        if is_found_across and geometry.couples_rows and recording.tilt_axis_deg is None:
            recording = replace(recording, tilt_axis_deg=-90.0)  # So that the views are turned, and not mirrored.
        self._calibrate(recording, frames, geometry, None if is_unit_known else angles, given)
        if not self.is_3d and math.isfinite(geometry.source_distance) and len(self.slices) > 1:
            self._messages.note(
                "each slice is reconstructed as a fan of its own. Use --geometry cone to model the rays' tilt."
            )

    def _calibrate(
        self,
        recording: Recording,
        frames: Frames,
        geometry: Geometry,
        unknown_unit: np.ndarray | None,
        given: AlignmentFile | None,
    ) -> None:
        options, self.is_3d = self.options, geometry.couples_rows
        self.axes, self.is_stack, self.slice_spacing = (
            frames.axes,
            "slice" in frames.axes or self.is_3d,
            geometry.axis_spacing,
        )
        rows = geometry.binning(options.bin, frames.shape[0])[0]
        self.row_count, self._joined_rows = len(rows), rows.step
        facts = Facts(self.path, recording, frames, options, unknown_unit, given)
        self._calibration, findings = calibrated(Calibration(facts, geometry))
        self._messages, self._estimates = self._messages.including(findings), estimates(findings)
        aligned, values = self._calibration.last(Aligned), self._calibration.sampled.values
        self.alignment = aligned.alignment if aligned else Alignment(self._calibration)
        self._distinct = self._distinct_views(values)
        self._met: dict[range, Counter[str]] = {}
        first_row = self._prepared(Rays(np.zeros((rows.step, *values.shape[1:]), np.float32))).geometry
        self.geometry = first_row.window(range(self.row_count), range(first_row.detector_count))
        self._grid = self._image_grid(recording, self._calibration.values, geometry)
        self.slice_spacing = self._grid.slice_spacing or self.slice_spacing
        self.slices = options.chosen_slices((self.row_count, *self._grid.shape)[-3])

    def _prepared(self, rays: Rays) -> Scan:
        """Where its rows lie on the detector is set by the caller."""
        options, geometry = self.options, self._calibration.geometry.rows(slice(len(rays.values)))
        scan = Scan(rays.values, geometry, unit=self._unit, weights=rays.weights)
        scan = scan if len(self._distinct) == len(geometry.angles_deg) else scan.views(self._distinct)
        scan = scan if options.arc is None else scan.within(*number_pair(options.arc, "--arc"))
        scan = correct_hardening(scan, options.hardening) if options.hardening else scan
        return bin_detector(scan, options.bin) if options.bin > 1 else scan

    def _image_grid(self, recording: Recording, sample: np.ndarray, stated: Geometry) -> Grid:
        options, geometry, default = self.options, self.geometry, self.geometry.default_grid()
        if options.curved:  # The pixel stays that of the detector's middle.
            narrowing = stated.detector_spacing / Flattening.of(stated).flat.detector_spacing
            default = Grid(
                (*(round(side / narrowing) for side in default.shape[:-2]), *default.shape[-2:]),
                default.pixel_size * narrowing,
            )
        said = options.given(*GEOMETRY_KEYS[:-1])
        is_as_filed = (
            options.bin == 1
            and not options.places_each_view
            and all(recording.geometry.get(k) == v for k, v in said.items())
        )
        ends = np.quantile(np.abs(sample[..., [0, -1]]), 0.95, (0, 1)) > 0.1 * sample.max()
        is_near_end_covered, is_far_end_covered = ends[:: 1 if geometry.detector_offset > 0 else -1]
        is_widened = is_displaced(geometry) and is_near_end_covered
        if is_widened and not is_half_acquisition(geometry):
            is_widened = not is_far_end_covered  # Or the object is simply wider than the detector.
            self._messages.warnings += [_NO_FULL_TURN] if is_widened else []
        if recording.grid and is_as_filed and len(recording.grid.shape) == len(default.shape):
            default = recording.grid
        elif is_widened:
            default = geometry.swept_grid()
            self._messages.note(
                f"this is a half acquisition, so its field is {default.shape[-1]} pixels wide. See --size."
            )
        elif options.size is None and (thick := grid_of_a_sweep(geometry)):
            default, note = (
                thick,
                f"a short sweep resolves little depth, so its slices are {thick.stretch:g} pixels thick.",
            )
            if options.slice_spacing is None:
                self._messages.note(f"{note} Use --slice-spacing to set that.")
        geometry.check_grid(grid := options.grid(default))
        return grid

    def _distinct_views(self, integrals: np.ndarray) -> np.ndarray:
        """A copy of a view is no new measurement, and would count its noise twice."""
        angles = np.round(self._calibration.geometry.angles_deg % 360, 6) % 360
        if self.options.time_steps:  # Each step needs its own.
            return np.arange(len(angles))
        firsts: dict[tuple[float, int], int] = {}
        for view, angle in enumerate(angles):
            firsts.setdefault((angle, hash(integrals[:, view].tobytes())), view)
        if copies := len(angles) - len(firsts):
            self._messages.note(f"{copies} views are exact copies of others, and were left out.")
        return np.array(list(firsts.values()))

    def _frames_and_angles(self, recording: Recording) -> tuple[Frames, np.ndarray, bool]:
        """And whether the angles' unit was stated."""
        options, angles = self.options, self._stated_angles(recording)
        if options.axes is None:
            axes, note = find_axes(recording, angles.count if angles else None)
            self._messages.notes += [note] if note else []
        else:
            axes = parse_axes(options.axes, len(recording.data.shape))
        angles = angles or recording.labels.get(axes.index("angle"))
        if angles is None:
            raise InputError(f"{self.path} holds no list of angles: give --angles FILE or FIRST:LAST, or --vectors")
        if angles.source.startswith("the first"):
            self._messages.note(f"the angles are {angles.source}. Use --angles to give others.")
        frames = Frames(recording.data, axes, recording.projections)
        rows, views, bins = frames.shape
        check_views(views)
        check_detector(rows, bins)
        if bins < 2:
            raise InputError("a scan has at least 2 bins, and this one has 1: check --axes")
        if recording.places is not None and len(recording.places) <= recording.places[-1]:
            angles = self._around_the_gaps(recording.places, angles, axes[0])
        require_memory(
            BYTES_A_RAY * views * bins, f"one sinogram of {views:,} x {bins:,}", "keep fewer views in the file"
        )
        self.angle_source = angles.source
        return frames, angles.degrees(views, options.angle_unit), bool(options.angle_unit or angles.unit)

    def _around_the_gaps(self, places: np.ndarray, angles: Angles, first_axis: str) -> Angles:
        count, before = places[-1] + 1 - len(places), np.flatnonzero(np.diff(places) > 1)[0] + 1
        missing = f"by the numbers in their names, {count} images are missing, the first after {before} others"
        if first_axis != "angle":
            self._messages.warn(f"{missing}. The slices on both sides of a gap were joined.")
        elif angles.is_range:
            self._messages.note(f"{missing}. Each has the angle of its number. Use --angles FILE to give others.")
            return angles.at(places)
        return angles

    def _given_geometry(self, recording: Recording, angles: np.ndarray, frames: Frames) -> Geometry:
        """Rows that ``--slices`` picks from the central plane of a cone-beam file are fans."""
        options, (rows, _, bins) = self.options, frames.shape
        solid = geometry_3d(options, angles, (rows, bins), recording.geometry)
        has_vectors = options.places_each_view or "vectors" in recording.geometry
        if isinstance(solid, VectorGeometry) and options.vectors is not None and recording.unit:
            solid = in_the_files_unit(solid, recording.geometry.get("detector_spacing"), self._messages)
        if isinstance(solid, VectorGeometry) and has_vectors and recording.grid is None:
            solid = placed(solid, options, self._messages)
        is_plain = recording.is_cone and not options.given("geometry", *TILT_KEYS) and len(options.size or ()) < 3
        if solid and is_plain and options.slices is not None and (level := level_rows(solid, rows)):
            chosen, middle = options.chosen_slices(rows), (level.rows[0] + level.rows[-1]) / 2
            off_plane = max(abs(chosen[0] - middle), abs(chosen[-1] - middle)) * solid.row_pitch
            if off_plane <= math.radians(_FLAT_CONE_DEG) * solid.source_distance:
                return level.geometry
        return solid or options.build_geometry(angles, bins, recording.geometry)
