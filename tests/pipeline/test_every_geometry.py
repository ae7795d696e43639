"""Each step of the pipeline, under every way to describe the rays."""

import itertools
import json
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from scipy.ndimage import shift

import lti
from lti.core.equivalence import simplest
from lti.core.vector_geometry import moved
from lti.evaluation.volumes import MATERIALS, scan_material
from lti.io.hdf5 import save_scan
from lti.io.load_options import LoadOptions
from lti.methods.cascade import adaptation
from lti.methods.tv import TvOptions, tv
from lti.networks.store import model_path
from lti.phantoms.ellipsoids import Ellipsoid, project_ellipsoids
from lti.pipeline.blocks import divide
from lti.pipeline.reconstruct import make_plan
from lti.pipeline.scan_file import ScanFile
from lti.region.region import Region
from scripts.benchmarks.real_scans import cut_scan
from scripts.benchmarks.simulators.tilt_series import Particles
from tests.objects import error

RNG = np.random.default_rng(1)
GRAINS = [Ellipsoid(0.05, RNG.uniform(-9, 9, 3), RNG.uniform(1.5, 3.5, 3)) for _ in range(12)]
LUMP, ROD = ([Ellipsoid(0.02, (1, 0, 0), (15, 13, height)), *GRAINS] for height in (14, 900))
NEAR = {"source_origin": 100, "source_detector": 200}
ARC, TURN = np.arange(-56.0, 57, 4), np.arange(0.0, 360, 10)
CONE = lti.ConeBeam(ARC, (36, 40), 2, **NEAR)
LAMINOGRAPHY = lti.VectorGeometry.laminography(TURN, (36, 40), tilt_deg=35)


def as_vectors(geometry):
    return lti.VectorGeometry(geometry.vectors, geometry.detector_shape, geometry.beam)


def measured(shapes, geometry, noise=0.003):
    data = project_ellipsoids(shapes, geometry)
    return data + noise * data.max() * np.random.default_rng(0).standard_normal(data.shape, np.float32)


def says(lines, *words):
    return any(all(word in line for word in words) for line in lines)


@settings(max_examples=5, phases=[Phase.generate])
@given(st.booleans(), st.booleans(), st.integers(-80, 40), st.sampled_from([0, 0, 3]), st.integers(0, 99))
def test_the_same_rays_give_the_same_result_however_they_are_described(is_fan, is_sheet, first, offset, seed):
    angles, rows = ARC if is_sheet else first + np.arange(0.0, 101, 4), 1 if is_fan else 5
    plane, solids = lti.ParallelBeam(angles, 40), [lti.VectorGeometry.laminography(angles, (rows, 40), tilt_deg=0)]
    if is_fan:
        cone = lti.ConeBeam(angles, (1, 40), 2, **NEAR)
        plane, solids = cone.fan, [cone, as_vectors(cone)]
    grid, rng = lti.Grid((rows, 40, 40)), np.random.default_rng(seed)
    made = scan_material(MATERIALS["grains"], solids[0], grid, 14 if is_sheet else None, 0.005, rng)
    data = made.scan.sinogram.roll(offset, -1)
    stack, *others = (lti.reconstruct(lti.Scan(data, geometry), fast=True) for geometry in (plane, *solids))
    for other in others:
        assert (other.method, other.warnings) == (stack.method, stack.warnings)
        assert other.notes == stack.notes  # These state the region.
        assert other.grid == grid
        assert error(other.image, stack.image) < 0.03


def test_a_cone_that_is_nearly_parallel_is_treated_as_the_stack_is():
    cone = lti.ConeBeam(ARC, (16, 40), 2, source_origin=1500, source_detector=3000)
    assert simplest(cone, cone.default_grid()).couples_rows
    made = scan_material(MATERIALS["grains"], cone, cone.default_grid(), 14, 0.005, np.random.default_rng(0))
    solid, stack = (lti.reconstruct(lti.Scan(made.scan.sinogram, geometry)) for geometry in (cone, cone.fan))
    assert (solid.method, solid.warnings) == (stack.method, stack.warnings) == ("cascade", ())
    assert error(solid.image, made.truth) < 1.2 * error(stack.image, made.truth)


@given(st.floats(-40, 40), st.floats(-5, 5), st.floats(-4, 4), st.floats(-3, 3))
def test_vectors_are_moved_and_simplified_as_a_cone_is(tilt, roll, offset, row_offset):
    cone = CONE.replace(axis_tilt_deg=tilt, detector_row_offset=row_offset)
    changed, vectors = (g.shifted(offset, roll).at_angles(-ARC) for g in (cone, as_vectors(cone)))
    np.testing.assert_allclose(vectors.vectors, changed.vectors, atol=1e-6)
    np.testing.assert_allclose(simplest(vectors, lti.Grid((9, 9, 9))).vectors, changed.vectors, atol=1e-6)
    assert simplest(moved(cone, origin=(0.5, 0, 0)), lti.Grid((9, 9, 9))).kind == "vectors"


@given(st.integers(1, 90), st.integers(0, 89), st.sampled_from([0, 4, 6]), st.booleans())
def test_blocks_hold_each_slice_once(rows, first, overlap, is_cone):
    cone = lti.ConeBeam(ARC[::7], (rows, 8), 2, **NEAR)
    geometry, wanted = cone if is_cone else cone.fan, range(first % rows, rows)
    blocks = divide(wanted, Region.of(geometry, geometry.default_grid(), rows), geometry, 30, overlap)
    assert [index for block in blocks for index in block.slices] == list(wanted)
    assert wanted.start or [row for block in blocks for row in block.residual_rows] == list(range(rows))


@pytest.mark.parametrize(
    ("geometry", "shapes"),
    [
        (lti.ConeBeam(ARC, (260, 40), 2, source_origin=600, source_detector=1200), ROD),
        (moved(CONE, origin=(1, 0, 0)), LUMP),
        (LAMINOGRAPHY, LUMP),
    ],
    ids=["tall cone", "vectors", "laminography"],
)
def test_an_axis_that_is_off_is_diagnosed_and_calibrated(geometry, shapes, tmp_path, lti_command):
    assert make_plan(lti.Scan(measured(shapes, geometry), geometry), "fbp", None, None, {}).warnings == ()
    true = geometry.shifted(3 * geometry.detector_spacing)
    scan = lti.Scan(measured(shapes, true), geometry)
    (warning,) = lti.reconstruct(scan, "fbp").warnings
    assert "axis" in warning
    if isinstance(geometry, lti.ConeBeam):  # A stored scan runs the same fit, so one geometry is enough.
        save_scan(scan, tmp_path / "scan.h5")
        assert json.loads(lti_command("info", tmp_path / "scan.h5", "--no-mend", "--json").out)["warnings"] == [warning]
    assert np.abs(lti.calibrate(scan).geometry.vectors - true.vectors).max() < 0.4 * geometry.detector_spacing


def test_stuck_columns_do_not_move_the_centre():
    cone = CONE.at_angles(np.arange(0.0, 150, 4))
    data = measured(LUMP, cone)
    data[..., [9, 10, 27]] = 0
    scan = lti.calibrate(lti.Scan(data, cone))
    assert says(scan.notes, "stuck bins")
    assert abs(scan.geometry.detector_offset) < 0.1 * cone.detector_spacing


def test_zingers_are_told_from_small_grains_under_a_tilted_axis():
    specks = [Ellipsoid(0.6, place, (0.7,) * 3) for place in ((11, 2, 3), (-4, 10, -5))]
    data, bad = measured([*LUMP, *specks], LAMINOGRAPHY), np.zeros(LAMINOGRAPHY.shape, bool)
    bad[[5, 17, 30], [3, 20, 11], [25, 18, 8]] = True
    scan = lti.calibrate(lti.Scan(data - 1.0 * bad, LAMINOGRAPHY))
    np.testing.assert_array_equal(scan.weights == 0, bad)


@pytest.mark.parametrize("geometry", [CONE, LAMINOGRAPHY], ids=["cone", "laminography"])
def test_radians_are_recognised(geometry):
    scan = lti.calibrate(lti.Scan(measured(LUMP, geometry), geometry.at_angles(np.deg2rad(geometry.angles_deg))))
    np.testing.assert_allclose(scan.geometry.vectors, geometry.vectors, atol=1e-4)


@pytest.mark.parametrize("geometry", [CONE, LAMINOGRAPHY], ids=["cone", "laminography"])
def test_views_that_jump_are_aligned(geometry):
    jumps = np.random.default_rng(0).normal(0, 1, (geometry.shape[1], 2))
    views = zip(measured(LUMP, geometry).swapaxes(0, 1), jumps - jumps.mean(0), strict=True)
    scan = lti.Scan(np.stack([shift(view, jump) for view, jump in views], 1), geometry)
    before, after = (
        tv(s, s.default_grid(), TvOptions(iterations=30)).residual for s in (scan, lti.calibrate(scan, align=True))
    )
    assert after < 0.35 * before


def test_bright_field_counts_of_a_dual_axis_series_become_line_integrals(monkeypatch):
    monkeypatch.setattr("lti.calibration.pose.decision.find_pose", lambda _: None)  # None fits two different objects.
    geometry = lti.VectorGeometry.dual_axis(ARC, ARC, (32, 32))
    integrals = np.concatenate([Particles.random(seed, 32, 12, 12).views(ARC, (32, 32)) for seed in (0, 1)]).swapaxes(
        0, 1
    )
    scan = lti.calibrate(lti.Scan(np.random.default_rng(0).poisson(5000 * np.exp(-integrals)), geometry))
    assert says(scan.notes, "bright field")
    differences = scan.sinogram.numpy() - integrals
    assert abs(differences.mean()) < 0.15  # The particles' own levels limit how well the secant tells the open beam.
    assert differences.std((0, 2)).max() < 0.03


def test_calibrate_does_what_load_does(tmp_path):
    counts, flats = 900 * np.exp(-measured(LUMP, CONE.shifted(3))).astype(float), np.full((36, 2, 40), 900.0)
    np.savez(tmp_path / "scan.npz", projections=counts, flats=flats, angles_deg=ARC)
    loaded = lti.load(tmp_path / "scan.npz", geometry="cone", detector_spacing=2, axes="slice,angle,detector", **NEAR)
    found = lti.calibrate(lti.Scan(counts, CONE), flats=flats)
    assert found.geometry == loaded.geometry != CONE
    assert torch.equal(found.sinogram, loaded.sinogram)
    with pytest.raises(lti.InputError, match="no keyword 'slices'"):
        lti.calibrate(found, slices="1:2")


def test_calibrate_keeps_a_sound_slice_and_its_shape():
    scan = lti.Scan(measured(LUMP, CONE)[18], CONE.fan, lti.Grid((30, 30), 1.2))
    found = lti.calibrate(scan)
    assert (found.geometry, found.grid, found.weights) == (scan.geometry, scan.grid, None)
    assert torch.equal(found.sinogram, scan.sinogram)


def test_a_model_is_adapted_to_a_cone_beam(monkeypatch):
    poor, clock = lti.load_model("general"), itertools.count()
    poor.block.head.bias[:4] += 0.3  # A fault that a few steps correct.
    monkeypatch.setattr(adaptation, "time", SimpleNamespace(monotonic=lambda: 4.0 * next(clock)))
    assert make_plan(lti.Scan(measured(LUMP, CONE), CONE), "cascade", None, poor, {"fast": True}, adapt=1).adapted


def test_the_choice_does_not_depend_on_the_slices(tmp_path, lti_command):
    flags = ["--geometry", "cone", "--source-origin", 3000, "--source-detector", 6000, "--size", "200x48x48"]
    lti_command("simulate", "grains", *flags, "--angles", "-50:50", "--views", 34, "-o", tmp_path / "scan.h5")
    files = [ScanFile(tmp_path / "scan.h5", LoadOptions(slices=slices, mend=False)) for slices in (None, "100:104")]
    whole, part = (make_plan(file, "auto", None, None, {}) for file in files)
    assert (whole.method, whole.notes, whole.levels) == ("cascade", part.notes, part.levels)


def plate_with_skin(thickness, skin):
    """A matrix of 1 with voids, which keep ``skin`` away from its faces."""
    rng, reach = np.random.default_rng(0), thickness / 2 - skin - 2.5
    places = itertools.product(range(-42, 43, 7), repeat=2)
    voids = [(x + rng.uniform(-1, 1), y + rng.uniform(-1, 1), rng.uniform(-reach, reach)) for x, y in places]
    return [Ellipsoid(1, (0, 0, 0), (4000, 4000, thickness / 2)), *(Ellipsoid(-1, void, (2.5,) * 3) for void in voids)]


@pytest.mark.parametrize(("thickness", "skin"), [(24, 4.5), (14, 1)])
def test_a_plates_region_holds_its_skin_and_its_values_are_called_relative(thickness, skin):
    plan = make_plan(
        lti.Scan(measured(plate_with_skin(thickness, skin), LAMINOGRAPHY), LAMINOGRAPHY), "tv", None, None, {}
    )
    assert thickness - 1 < 2 * plan.region.slab.reach < thickness + 8
    assert says(plan.notes, "only relative", "--thickness")


def test_a_model_is_the_same_by_its_name_and_by_its_path():
    geometry = lti.VectorGeometry.laminography(TURN[::2], (24, 24), tilt_deg=35)
    made = scan_material(MATERIALS["plate"], geometry, lti.Grid((12, 24, 24)), 8, 0.005, np.random.default_rng(0))
    plans = [make_plan(made.scan, "auto", None, model, {"fast": True}) for model in ("general", model_path("general"))]
    by_name, by_path = ([note.split(" as ")[-1] for note in plan.notes] for plan in plans)
    assert by_name == by_path
    assert says(by_name, "on withheld views")
    assert plans[0].method == plans[1].method


def test_a_real_cylinder_that_fills_the_detector_is_no_sheet(data):
    plan = make_plan(cut_scan("wire", 20, 100), "tv", None, None, {})
    assert plan.region.slab is None
    assert says(plan.notes, "wider than the image")


def test_a_model_that_gives_nan_is_refused():
    broken = lti.load_model("general")
    broken.unet.head.bias[:] = torch.nan
    result = lti.reconstruct(lti.Scan(measured(LUMP, CONE)[18], CONE.fan), model=broken)
    assert result.method == "tv"
    assert result.image.isfinite().all()
