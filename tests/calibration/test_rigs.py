"""What real rigs do, against scans whose rays are traced analytically."""

import h5py
import numpy as np
import pytest
import torch
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

import lti
from lti.io.matrices import vectors_of
from lti.phantoms.ellipsoids import Ellipsoid, project_ellipsoids
from lti.phantoms.fixed import project_ellipses
from lti.pipeline.reconstruct import make_plan
from tests.objects import ELLIPSES, analytic, error, fan, parallel

ARC = np.arange(-60.0, 61, 4)
SOLIDS = [Ellipsoid(0.03, (1, 0, 0), (17, 14, 7)), Ellipsoid(0.05, (8, 5, 2), (4, 3, 3))]
SOLIDS += [Ellipsoid(0.05, (-9, -3, -3), (3, 4, 2))]
few = settings(max_examples=6, phases=[Phase.generate])


def says(lines, words):
    return any(words in line for line in lines)


@pytest.fixture
def saved(tmp_path):
    def save(values, name="scan.npy"):
        np.save(tmp_path / name, values)
        return tmp_path / name

    return save


def drifting_scan(drift):
    """Counts [view, row, bin] under stripes that creep, ten flats from each end of the scan, and the line integrals."""
    rng, integrals = np.random.default_rng(0), 0.01 * project_ellipses(ELLIPSES, parallel(ARC, 32), 16)[:, None]
    places = np.arange(4)[:, None] + 0.2 * np.arange(integrals.shape[2])
    times = np.r_[np.zeros(10), np.linspace(0, 1, len(ARC)), np.ones(10)][:, None, None]
    beam = 1e5 * (1 + 0.06 * np.sin(places + drift * times))
    frames = rng.poisson(beam * np.exp(-np.pad(integrals, ((10, 10), (0, 0), (0, 0))))).astype(np.float32)
    return frames[10:-10], np.concatenate([frames[:10], frames[-10:]]), integrals.swapaxes(0, 1).repeat(4, 0)


@pytest.mark.parametrize("drift", [0, 0.7])
@pytest.mark.parametrize("form", ["nxtomo", "arrays"])
def test_flats_from_before_and_after_are_interpolated_only_if_the_beam_drifts(tmp_path, drift, form):
    views, flats, integrals = drifting_scan(drift)
    if form == "arrays":
        np.savez(path := tmp_path / "scan.npz", projections=views, flats=flats, angles=ARC)
    else:
        with h5py.File(path := tmp_path / "scan.nxs", "w") as file:
            file["entry/instrument/detector/data"] = np.concatenate([flats[3:10], views, flats[10:]])
            file["entry/instrument/detector/image_key"] = np.r_[np.ones(7), 0 * ARC, np.ones(10)].astype(int)
            file["entry/sample/rotation_angle"] = np.r_[np.zeros(7), ARC, np.zeros(10)]
    scan = lti.load(path, background=0)
    assert says(scan.notes, "interpolated") == bool(drift)
    assert np.std(scan.sinogram.numpy() - integrals) < 0.005  # The noise is 0.0035, and pooled flats leave 0.01.


@pytest.mark.parametrize("unevenness", [0, 0.1])
def test_as_many_flats_as_views_are_one_for_each_only_if_they_differ(tmp_path, unevenness):
    rng, integrals = np.random.default_rng(0), 0.03 * project_ellipses(ELLIPSES, parallel(ARC, 32), 16)
    beam = 1e5 * (1 + unevenness * rng.uniform(-1, 1, integrals.shape))
    np.savez(tmp_path / "s.npz", sino=rng.poisson(beam * np.exp(-integrals)), flats=rng.poisson(beam), angles=ARC)
    scan = lti.load(tmp_path / "s.npz")
    assert says(scan.notes, "each view has its own") == bool(unevenness)
    assert np.std(scan.sinogram.numpy() - integrals) < 0.007


def matrices_by_fitting(geometry):
    """From points and the pixels that the geometry says they meet, as a calibration phantom would give them."""
    rng, (sources, centres, across, down), matrices = np.random.default_rng(0), geometry.frames, []
    for view in zip(sources, centres, across, down, strict=True):
        pixels = rng.uniform(0, 20, (20, 2))
        hits = view[1] + (pixels - (np.array(geometry.detector_shape[::-1]) - 1) / 2) @ np.array(view[2:])
        rays = view[0] - hits if geometry.beam == "cone" else 30 * view[0]
        points = np.c_[hits + rng.uniform(0.2, 0.8, (20, 1)) * rays, np.ones(20)]
        equations = [np.c_[(1 - k) * points, k * points, -pixels[:, k, None] * points] for k in (0, 1)]
        matrices.append(np.linalg.svd(np.concatenate(equations))[2][-1].reshape(3, 4))
    return np.array(matrices)


@few
@given(st.floats(-30, 30), st.floats(-5, 5), st.floats(-8, 8))
def test_matrices_of_any_scale_give_the_rays_that_they_were_fitted_to(tilt, roll, offset):
    placed = {"axis_tilt_deg": tilt, "detector_roll_deg": roll, "detector_offset": offset}
    cone = lti.ConeBeam(ARC[::6], (20, 40), 1.7, source_origin=90, source_detector=140, **placed)
    found = lti.VectorGeometry(vectors_of(matrices_by_fitting(cone), (20, 40)), (20, 40))
    assert error(project_ellipsoids(SOLIDS, found), project_ellipsoids(SOLIDS, cone)) < 1e-3


CONE = lti.ConeBeam(ARC, (20, 40), 2, source_origin=100, source_detector=200)


@pytest.mark.parametrize("form", ["lines of 12", "lines of 4", "array", "matlab", "parallel"])
def test_a_file_of_matrices_gives_the_geometrys_image(saved, tmp_path, form, undiagnosed):
    geometry = lti.VectorGeometry.laminography(ARC, (20, 40), tilt_deg=10) if form == "parallel" else CONE
    matrices, data = matrices_by_fitting(geometry), project_ellipsoids(SOLIDS, geometry)
    if form.startswith("lines"):
        np.savetxt(path := tmp_path / "matrices.txt", matrices.reshape(-1, int(form.split()[-1])))
    else:
        path = saved(np.moveaxis(matrices, 0, 2) if form == "matlab" else matrices, "matrices.npy")
    scan, grid = lti.load(saved(data), matrices=path, axes="slice,angle,detector"), lti.Grid((16, 40, 40))
    images = [lti.reconstruct(each, "sirt", grid, iterations=5).image for each in (scan, lti.Scan(data, geometry))]
    assert error(*images) < 1e-2


def test_matrices_and_vectors_are_never_taken_for_each_other(saved):
    path, matrices = saved(project_ellipsoids(SOLIDS, CONE)), matrices_by_fitting(CONE)
    centred = np.array([[1, 0, -19.5], [0, 1, -9.5], [0, 0, 1]]) @ matrices
    for keywords, advice in [
        ({"vectors": matrices.reshape(-1, 12)}, "give them as --matrices"),
        ({"matrices": CONE.vectors}, "give them as --vectors"),
        ({"matrices": centred}, "count columns and rows"),
        ({"matrices": matrices[:, :2]}, "3x4 numbers"),
        ({"matrices": matrices, "vectors": CONE.vectors}, "one of them"),
        ({"matrices": matrices, "angles": ARC}, "leave out --angles"),
    ]:
        with pytest.raises(lti.InputError, match=advice):
            lti.load(path, axes="slice,angle,detector", **keywords)


def on_a_cylinder(cone):
    """Each column is a detector of its own, which faces the source."""
    (sources, _, across, down), spacing, distance = cone.frames, cone.detector_spacing, cone.source_detector
    central, columns = cone.central_rays, []
    for angle in (
        (np.arange(cone.detector_count) - (cone.detector_count - 1) / 2) * spacing + cone.detector_offset
    ) / distance:
        centres = sources + distance * (np.cos(angle) * central + np.sin(angle) * across / spacing)
        steps = np.cos(angle) * across - np.sin(angle) * spacing * central
        column = lti.VectorGeometry(np.hstack([sources, centres, steps / 3, down]), (cone.detector_rows, 3))
        columns.append(project_ellipsoids(SOLIDS, column).mean(-1))
    return np.stack(columns, -1)


@pytest.mark.parametrize(("rows", "offset"), [(1, 0.0), (1, 6.0), (36, -4.0)])
def test_a_curved_detector_gives_the_line_integrals_of_its_geometry(saved, rows, offset):
    lengths = {"source_origin": 38, "source_detector": 76, "detector_offset": offset}
    path = saved(on_a_cylinder(lti.ConeBeam(ARC, (rows, 60), 1.5, **lengths)))
    keywords = {"angles": ARC, "axes": "slice,angle,detector", "detector_spacing": 1.5, "mend": False, **lengths}
    misfits = []
    for curved in (True, False):
        scan = lti.load(path, geometry="cone", curved=curved, **keywords)
        misfits.append(error(scan.sinogram, project_ellipsoids(SOLIDS, scan.geometry)))
        assert scan.default_grid().pixel_size == pytest.approx(0.75)
    assert misfits[0] < 0.025 < 0.06 < misfits[1]


def test_a_curved_detector_needs_a_source_and_a_possible_arc(saved):
    path = saved(project_ellipses(ELLIPSES, parallel(ARC, 32), 16))
    with pytest.raises(lti.InputError, match="--source-origin"):
        lti.load(path, angles=ARC, curved=True)
    with pytest.raises(lti.InputError, match="along the arc"):
        lti.load(path, angles=ARC, curved=True, source_origin=100, source_detector=200, detector_spacing=10)


@pytest.mark.parametrize(("arc", "warns"), [(120, True), (200, True), (356, False)])
def test_an_offset_detector_widens_the_field_and_needs_a_full_turn(saved, arc, warns):
    geometry = lti.ParallelBeam(np.arange(0.0, arc + 1, 4), 26, 1.0, 9.0)
    path = saved(analytic(geometry, 44, noise=0.003)[1].sinogram.numpy())
    plan = make_plan(lti.load(path, angles=geometry.angles_deg, detector_offset=9), "auto", None, None, {})
    assert plan.grid.shape == (44, 44)
    assert says(plan.warnings, "full turn") == warns != says(plan.notes, "no direction is missing")
    assert plan.wedge.is_complete != warns
    assert ("further out" in plan.wedge.describe()) == warns


def test_the_outer_field_of_an_offset_detector_misses_what_its_chord_says(saved):
    geometry = lti.ParallelBeam(np.arange(0.0, 201, 2), 60, 1.0, 20.0)
    for radius, expected in [(8, 0), (21, 2 * np.rad2deg(np.arccos(9.5 / 21)))]:
        sinogram = np.tile(np.sqrt((radius**2 - geometry.bin_positions**2).clip(0)), (101, 1))
        plan = make_plan(lti.Scan(sinogram, geometry), "fbp", None, None, {})
        assert plan.wedge.outer_missing_deg == pytest.approx(expected, abs=6)


@few
@given(st.floats(0.03, 0.06), st.floats(-30, 30))
def test_the_views_that_see_a_thin_plate_edge_on_are_kept(thickness, turn):
    table = np.array([[1, thickness, 0.8, 0, 0, turn]])
    scan = lti.calibrate(analytic(parallel(np.arange(-60.0, 61, 2)), noise=0.003, table=table)[1])
    assert not says(scan.notes, "blocked")


@pytest.mark.parametrize("density", [0.03, 0.1])
def test_a_shell_that_is_wider_than_the_detector_is_not_read_as_counts(saved, density):
    shell = np.array([[2, 1.25, 1.25, 0, 0, 0], [-1.8, 1.05, 1.05, 0, 0, 0], [0.2, 0.2, 0.2, 0.3, 0.1, 0]])
    integrals = density * project_ellipses(shell, lti.ParallelBeam(ARC, 64), 32)
    assert error(lti.load(saved(integrals), angles=ARC, hardening="none").sinogram, integrals) < 0.01


def test_a_sound_cone_with_its_central_ray_at_the_detectors_edge_keeps_its_axis():
    cone = lti.ConeBeam(ARC, (24, 48), 2, source_origin=60, source_detector=120, detector_row_offset=-22)
    raised = [Ellipsoid(0.03, (2, 1, 8), (16, 13, 9)), Ellipsoid(0.2, (9, 6, 2.5), (3, 3, 2))]
    raised += [Ellipsoid(0.2, (-8, 7, 3), (4, 3, 2.5)), Ellipsoid(0.1, (0, -6, 12), (3, 3, 3))]
    assert lti.calibrate(lti.Scan(project_ellipsoids(raised, cone), cone)).geometry == cone


def test_the_wrong_sense_of_a_fan_at_a_low_dose_is_never_blamed_on_the_axis():
    geometry, rng = fan(np.arange(0.0, 121, 2), 48), np.random.default_rng(0)
    for _ in range(4):
        table = np.r_[
            ELLIPSES[:1], np.c_[np.ones(4), rng.uniform(0.08, 0.2, (4, 2)), rng.uniform(-0.4, 0.4, (4, 2)), np.zeros(4)]
        ]
        clean = 0.03 * project_ellipses(table, geometry.at_angles(-geometry.angles_deg), 24)
        scan = lti.Scan(-np.log(rng.poisson(800 * np.exp(-clean)) / 800), geometry)
        assert lti.calibrate(scan).geometry.detector_offset == 0


@pytest.mark.parametrize(
    ("last", "keywords", "warns"), [(90, {}, True), (30, {}, False), (90, {"center": 31.5}, False)]
)
def test_an_axis_that_is_only_assumed_and_cannot_be_checked_gets_a_warning_if_it_matters(saved, last, keywords, warns):
    table = np.array([[1, 1.6, 1.3, 0, 0, 0], [0.5, 0.3, 0.25, 0.3, 0.2, 0], [-0.5, 0.3, 0.3, -0.4, -0.1, 0]])
    angles = np.arange(0.0, last + 1, 1.5)
    sinogram = analytic(lti.ParallelBeam(angles, 64), noise=0.01, table=table)[1].sinogram.numpy()
    assert (
        says(lti.load(saved(sinogram), angles=angles, values="integrals", **keywords).warnings, "cannot determine")
        == warns
    )


@few
@given(st.floats(1.15, 2.5), st.sampled_from([30, 60, 90]), st.integers(0, 99))
def test_the_axis_of_a_sound_scan_inside_a_wide_object_stays(size, arc, seed):
    rng = np.random.default_rng(seed)
    features = np.c_[rng.uniform(-0.5, 1, 8), rng.uniform(0.06, 0.25, (8, 2)), rng.uniform(-0.6, 0.6, (8, 3))]
    table, geometry = (
        np.r_[[[1, size, 0.8 * size, 0, 0, 0]], features],
        lti.ParallelBeam(np.arange(0, arc + 1, 1.5), 64),
    )
    scan = lti.calibrate(analytic(geometry, noise=0.01, table=table)[1], values="integrals")
    assert scan.geometry.detector_offset == 0


@few
@given(st.sampled_from([0.5, 1, 2]), st.floats(60, 120), st.floats(26, 40), st.floats(3, 8))
def test_the_views_that_a_rigs_wide_posts_shade_are_left_out(step, direction, radius, density):
    geometry, turn = lti.ParallelBeam(np.arange(0, 180, step), 40), np.deg2rad(direction)
    posts = np.array([[1, radius / 20, radius / 20, side * np.sin(turn), -side * np.cos(turn), 0] for side in (-7, 7)])
    shade = density / radius * project_ellipses(posts, geometry, 20)
    counts = np.random.default_rng(0).poisson(2e4 * np.exp(-0.04 * project_ellipses(ELLIPSES, geometry, 20) - shade))
    scan = lti.calibrate(lti.Scan(counts.astype(np.float32), geometry), flats=np.full((1, 1, 40), 2e4))
    is_kept, is_shaded = scan.weights.expand(shade.shape).any(-1).numpy(), shade.max(1) > 0.1
    assert not (is_kept & is_shaded).any()
    assert (~is_kept & ~is_shaded).sum() <= 4
    assert says(scan.warnings, "missing")


@few
@given(st.integers(0, 99))
def test_a_sound_view_between_blank_ones_is_kept(seed):
    scan, is_blank = (
        analytic(parallel(np.arange(0.0, 120, 2)), noise=0.003)[1],
        np.random.default_rng(seed).random(60) < 0.3,
    )
    found = lti.calibrate(scan.with_rays(lambda rays: rays * torch.from_numpy(~is_blank[:, None])))
    assert (~found.weights.expand(60, -1).any(-1)).tolist() == is_blank.tolist()
