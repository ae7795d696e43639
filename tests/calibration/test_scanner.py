"""The scanner's fit, against scans whose true geometry and response are known."""

import json
import re
from dataclasses import replace

import numpy as np
import pytest
import torch
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

import lti
from lti.calibration.diagnosis import diagnose
from lti.calibration.pose.parameters import STATED, view_times
from lti.io.hdf5 import save_scan
from lti.operators.radon3d.batched import BatchedRadon
from lti.phantoms.ellipsoids import Ellipsoid, draw_ellipsoids, project_ellipsoids, random_ellipsoids
from lti.pipeline.reconstruct import make_plan
from lti.problem.hardening import as_measured
from scripts.benchmarks.real_scans import cut_scan
from scripts.benchmarks.scanners import CAUSES, drawn_faults, outcome, sound_verdicts, verdict
from scripts.benchmarks.simulators.flaws import has_a_wrong_cause
from scripts.benchmarks.simulators.scanner_faults import Scanner
from tests.objects import analytic, error, fan, parallel, teaching_scan

ARC = np.arange(-60.0, 61, 3)
CONE = lti.ConeBeam(ARC, (24, 40), 2, source_origin=100, source_detector=200)
SPARSE_CONE = CONE.at_angles(np.arange(-60.0, 61, 5))
RNG = np.random.default_rng(1)
SHAPES = [Ellipsoid(0.6, (1, 0, 0), (12, 9, 10))]
SHAPES += [Ellipsoid(1.5, RNG.uniform(-7.5, 7.5, 3), RNG.uniform(1.8, 3, 3)) for _ in range(10)]


def applied(scan):
    return {each.name: each.found for each in scan.estimates if each.is_applied}


def cone_scan(true, stated=CONE):
    values = project_ellipsoids(SHAPES, true) / 12
    return lti.Scan(values + np.random.default_rng(0).normal(0, 0.004, values.shape).astype("f4"), stated)


@pytest.mark.parametrize("count", [1, 3, 17])
def test_the_batched_projector_gives_analytic_projections_and_has_their_transpose(count):
    geometry, grid = CONE.views([0, 9, 30]).replace(axis_tilt_deg=25, detector_roll_deg=7), lti.Grid((56,) * 3, 0.5)
    radon, volume = BatchedRadon(geometry, grid), torch.from_numpy(draw_ellipsoids(SHAPES, grid))
    projections = radon(torch.arange(1, count + 1.0)[:, None, None, None] * volume)
    assert error(projections[-1], count * project_ellipsoids(SHAPES, geometry)) < 0.04
    other = torch.rand_like(projections)
    assert float((radon.adjoint(other)[-1] * volume).sum()) == pytest.approx(
        float((other * projections)[-1].sum()) / count, 1e-4
    )


def test_a_pose_gives_the_geometry_with_those_parameters():
    pose = STATED.plus("offset", 3).plus("roll", 2).plus("tilt", 5).plus("row offset", -1).plus("distance", np.log(1.5))
    expected = {"detector_offset": 3, "detector_roll_deg": 2, "axis_tilt_deg": 5, "detector_row_offset": -1}
    expected = CONE.replace(**expected, source_origin=150, source_detector=300)
    np.testing.assert_allclose(pose.applied(CONE, view_times(CONE)).vectors, expected.vectors, atol=1e-6)


@settings(max_examples=8, phases=[Phase.generate])
@given(st.integers(0, 999), st.sampled_from(["parallel", "fan", "fan", "parallel", "cone"]))
def test_the_image_is_near_its_twins_or_no_worse_than_uncorrected_and_no_warning_names_a_wrong_cause(seed, kind):
    scanner = Scanner.drawn(seed, kind)
    image_error, warnings = outcome(scanner, *scanner.scanned(faults := drawn_faults(scanner)))
    assert not has_a_wrong_cause(warnings, faults, CAUSES)
    assert (
        image_error < 1.3 * outcome(scanner, *scanner.scanned(corrects=False))[0]
        or image_error < 1.05 * outcome(scanner, *scanner.scanned(faults, corrects=False))[0]
    )


@pytest.mark.parametrize(
    ("kind", "seed", "faults"),
    [
        ("parallel", 0, ["drift", "offset"]),
        ("fan", 25, ["offset", "sense"]),
        ("fan", 43, ["sense"]),
        ("fan", 13, ["spots"]),
        ("cone", 38, ["hardening"]),
        ("cone", 26, ["rings"]),
        ("cone", 80024, ["rings", "spots"]),
        ("fan", 1105, ["offset", "distance"]),
        ("parallel", 1248, ["hardening", "step"]),
        ("laminography", 1089, ["tilt"]),
        ("laminography", 3, ["tilt"]),
        ("tilt series", 11, ["bar"]),
    ],
)
def test_a_fault_is_corrected(kind, seed, faults):
    scanner = Scanner.drawn(seed, kind)
    assert verdict(scanner, faults) == "corrected"
    assert not scanner.scanned(faults, corrects=False)[0].estimates


@pytest.mark.parametrize("seed", [*range(0, 30, 6), *range(1, 30, 6), 113, 131, 1596, 70037, 90167, 90209])
def test_a_sound_scan_is_not_harmed(seed):
    assert set(sound_verdicts(Scanner.drawn(seed))) <= {"changed"}


def test_a_faint_plate_gets_no_hardening_and_no_warning():
    geometry = lti.VectorGeometry.laminography(np.arange(0, 360, 15), (20, 24), tilt_deg=35)
    grains = project_ellipsoids(
        [Ellipsoid(0.02, RNG.uniform(-3, 3, 3) * [3, 3, 1], (2, 2, 2)) for _ in range(9)], geometry
    )
    values = 2 + grains / 10 + np.random.default_rng(0).normal(0, 2e-4, grains.shape)
    scan = lti.calibrate(lti.Scan(values.astype("f4"), geometry), values="integrals")
    assert applied(scan) == {}
    assert diagnose(scan) == []


@pytest.mark.parametrize("seed", [40007, 40037, 40151], ids=["noisy", "large grains", "one large pore"])
def test_a_steady_sheet_is_read_as_bright_field_and_is_not_moved(seed):
    notes = " ".join(Scanner.drawn(seed).scanned()[0].notes)
    assert "read as bright field" in notes
    assert "was moved" not in notes


def test_a_drift_is_found_and_blamed_on_nothing_else():
    vectors = SPARSE_CONE.vectors.copy()
    vectors[:, 3:6] += np.linspace(-1, 1, len(vectors))[:, None] ** 2 * (2 * vectors[:, 6:9] + 1.5 * vectors[:, 9:])
    scan = lti.calibrate(cone_scan(lti.VectorGeometry(vectors, CONE.detector_shape), SPARSE_CONE))
    assert "drift" in applied(scan)
    assert not {"detector roll", "axis tilt", "range of angles"} & set(applied(scan))
    assert lti.reconstruct(scan, "tv", iterations=40).residual < 0.04


def test_a_plate_that_drifts_keeps_its_tilt():
    assert set(applied(Scanner.drawn(41013).scanned(["drift"])[0])) - {"detector offset"} == {"drift"}


def test_a_rough_range_of_angles_is_refined_from_the_first_view():
    true = np.arange(0, 300, 4.0)
    scan = lti.calibrate(replace(analytic(parallel(true, 64), 64, 0.003)[1], geometry=parallel(1.06 * true, 64)))
    np.testing.assert_allclose(scan.geometry.angles_deg, true, atol=0.6)


def test_a_flag_is_never_changed_but_is_warned_of(tmp_path):
    save_scan(cone_scan(CONE.replace(detector_roll_deg=5)), path := tmp_path / "s.h5")
    scan = lti.load(path, detector_roll=1.0)
    assert scan.geometry.detector_roll_deg == 1
    (warning,) = lti.reconstruct(scan, "fbp").warnings
    assert float(re.search(r"detector roll at ([\d.]+)°", warning)[1]) == pytest.approx(5, abs=0.5)


def test_the_table_is_shown_and_saved_vectors_read_back(tmp_path, lti_command):
    true = SPARSE_CONE.replace(detector_offset=4, detector_roll_deg=3)
    save_scan(cone_scan(true, SPARSE_CONE), path := tmp_path / "s.h5")
    table = {row["name"]: row for row in json.loads(lti_command("info", path, "--json").out)["parameters"]}
    assert table["detector roll"]["is_applied"]
    assert abs(table["detector roll"]["found"] - 3) < 3 * table["detector roll"]["standard_error"] < 1.5
    assert not table["source distance"]["is_applied"]
    first, second, vectors, page = (tmp_path / name for name in ("a.npy", "b.npy", "v.txt", "r.html"))
    lti_command("reconstruct", path, "--method", "fbp", "-o", first, "--save-geometry", vectors, "--report", page)
    assert "<td>detector roll</td>" in page.read_text()
    assert np.abs(np.loadtxt(vectors) - true.vectors).max() < 0.3
    np.save(bare := tmp_path / "bare.npy", cone_scan(true, SPARSE_CONE).sinogram.numpy())
    lti_command("reconstruct", bare, "--method", "fbp", "-o", second, "--vectors", vectors)
    assert error(np.load(second), np.load(first)) < 0.01


def test_saved_vectors_hold_what_was_undone_by_moving_the_views(tmp_path, lti_command):
    level = lti.VectorGeometry.laminography(np.arange(0, 180, 4.0), (24, 40), tilt_deg=0)
    np.save(path := tmp_path / "s.npy", project_ellipsoids(SHAPES, true := level.shifted(2, 4)))
    flags = "--method", "fbp", "--axes", "slice,angle,detector", "-o", tmp_path / "a.npy"
    lti_command("reconstruct", path, *flags, "--angles", "0:176", "--save-geometry", vectors := tmp_path / "v.txt")
    assert np.abs(np.loadtxt(vectors) - true.vectors)[:, 6:].max() < 0.01
    found = lti.load(path, vectors=vectors, axes="slice,angle,detector", mend=False).geometry
    assert found.beam == "parallel"
    assert np.abs(found.vectors - true.vectors)[:, :5].max() < 0.1  # No data can tell the detector's height.


def test_a_horizontal_axis_gives_a_turned_volume_and_no_mirror_image(tmp_path):
    frames = cone_scan(CONE).sinogram.numpy().swapaxes(0, 1)
    np.savez(tmp_path / "s.npz", projections=frames[..., ::-1].swapaxes(1, 2), angles_deg=ARC)
    scan = lti.load(tmp_path / "s.npz", geometry="cone", source_origin=100, source_detector=200, detector_spacing=2)
    np.testing.assert_allclose(scan.geometry.angles_deg, ARC)
    assert error(scan.sinogram, frames.swapaxes(0, 1)) < 0.01


def test_a_rolled_detector_leaves_no_ripples():
    truth = draw_ellipsoids(SHAPES, CONE.default_grid()) / 12
    upright, rolled = (lti.reconstruct(cone_scan(g, g), "cascade").image for g in (CONE, CONE.shifted(0, 3)))
    assert error(rolled, truth) < 1.2 * error(upright, truth)


@pytest.mark.parametrize("outline", [(0.75, 0.4), (0.6, 0.6)], ids=["oval", "round"])
def test_a_true_gradient_is_not_taken_for_hardening(outline):
    shells = [[-0.04, *np.multiply(outline, k / 11), 0.1, 0, 20] for k in range(3, 11)]
    holes = [[-0.6, 0.1, 0.12, 0.3, 0.1, 0], [-0.6, 0.14, 0.08, -0.15, -0.15, 0]]
    scan = analytic(fan(ARC, 64), 64, 0.003, table=np.array([[1, *outline, 0.1, 0, 20], *shells, *holes]))[1]
    assert applied(lti.calibrate(scan)) == {}


@pytest.mark.parametrize(("seed", "faults"), [(2, []), (50035, ["rings"])])
def test_an_uncertain_fit_on_a_full_turn_is_not_taken_for_hardening(seed, faults):
    assert applied(Scanner.drawn(seed).scanned(faults)[0]) == {}


def test_hardening_can_be_turned_off_and_taken_back():
    clean = analytic(fan(ARC, 64), 64, 0.001)[1]
    lengths = 2 * clean.sinogram / clean.sinogram.max()
    hard = replace(clean, sinogram=-torch.log((torch.exp(-1.6 * lengths) + torch.exp(-0.4 * lengths)) / 2))
    scan = lti.calibrate(hard)
    assert error(scan.sinogram / scan.sinogram.norm(), lengths / lengths.norm()) < 0.35 * error(
        hard.sinogram / hard.sinogram.norm(), lengths / lengths.norm()
    )
    assert error(as_measured(scan).sinogram, hard.sinogram) < 1e-5
    assert lti.calibrate(hard, hardening="none").sinogram.equal(hard.sinogram)


def test_the_edges_of_a_round_object_are_no_rings():
    values = project_ellipsoids(random_ellipsoids(10, seed=3), CONE) / 12
    scan = lti.Scan(values + np.random.default_rng(0).normal(0, 0.004, values.shape).astype("f4"), CONE)
    assert lti.calibrate(scan).sinogram.equal(scan.sinogram)


def test_real_hardening_is_found_and_keeps_the_network_on_and_the_model_for_discs_its_image(data):
    path = data / "htc2022/htc2022_ta_sparse_example.mat"
    found, plain = lti.load(path), lti.load(path, mend=False)
    assert "beam hardening" in applied(found)
    assert make_plan(found, "auto", None, None, {}).method == "cascade"
    assert (
        error(*(lti.reconstruct(scan, "cascade", lti.Grid((128, 128), 0.6), "discs").image for scan in (found, plain)))
        < 1e-3
    )


def test_an_uneven_beam_in_a_real_scan_is_not_blamed_on_the_pose(data):
    assert applied(cut_scan("cylinder", 10, 60)) == {}
    assert diagnose(cut_scan("cylinder", views=20)) == []


def test_the_offset_of_a_real_half_turn_is_not_taken_for_a_drift(data):
    scan = cut_scan("wire")
    assert set(applied(scan)) == {"detector offset"}
    assert 79.5 - scan.geometry.detector_offset == pytest.approx(85.8, abs=0.2)


@pytest.mark.parametrize(("name", "arc"), [("tb", (20, 60)), ("tb", (20, 70)), ("tb", (20, 80)), ("tc", (140, 180))])
def test_the_hardening_of_a_real_disc_is_not_taken_for_a_pose(data, name, arc):
    scan = teaching_scan(name)[0].within(*arc)
    assert lti.calibrate(scan, hardening="none").geometry == scan.geometry


@pytest.mark.parametrize(("kind", "seed"), [("fan", 1), ("fan", 7)])
def test_a_stage_that_turned_unevenly_gets_its_true_angles(kind, seed):
    scanner = replace(Scanner.drawn(seed, kind), photons=1e5)
    scanner = replace(scanner, geometry=scanner.geometry.at_angles(np.linspace(-120, 120, 60)))
    assert "largest error of uneven angles" in applied(scanner.scanned(["uneven"])[0])
    assert verdict(scanner, ["uneven"]) == "corrected"


def test_the_jumps_of_a_noisy_short_sweep_do_not_send_its_views_off_the_detector():
    scan = Scanner.drawn(7012).scanned(["exposure", "jumps"])[0]
    assert (scan.weights > 0).float().mean() > 0.7
