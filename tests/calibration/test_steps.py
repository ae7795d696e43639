"""The shape of calibration: findings, their wording, the one rule, and corrections taken alone."""

import ast
import re
from pathlib import Path

import numpy as np
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

import lti
from lti.calibration import wording
from lti.calibration.acceptance import Rival, accepted
from lti.calibration.correction import Calibration, Facts, Rescaled
from lti.calibration.findings import Finding
from lti.calibration.readings.air import subtract_the_background
from lti.calibration.steps import calibrated
from lti.io.load_options import LoadOptions
from lti.io.recording import SINOGRAMS, Frames, Recording
from lti.phantoms.ellipsoids import Ellipsoid, project_ellipsoids
from lti.phantoms.fixed import project_ellipses
from scripts.benchmarks.simulators.scanner_faults import Scanner
from tests.objects import ELLIPSES, error, parallel

ARC = np.arange(-60.0, 61, 2)
CLEAN = 0.03 * project_ellipses(ELLIPSES, parallel(ARC, 48), 24)
SOURCES = [path for path in Path(wording.__file__).parent.rglob("*.py") if path.name != "wording.py"]
few = settings(max_examples=5, phases=[Phase.generate])


def noisy(values, deviation=0.004):
    return np.random.default_rng(0).normal(values, deviation).astype(np.float32)


def uncorrected(values):
    recording = Recording("array", values, SINOGRAMS)
    return Calibration(Facts(Path("scan"), recording, Frames(values, SINOGRAMS), LoadOptions()), parallel(ARC, 48))


def test_only_the_wording_names_a_flag():
    assert [path.name for path in SOURCES if re.search(r"--[a-z]", path.read_text("utf-8"))] == []


def test_every_finding_and_refusal_has_its_words():
    tables = {"Finding": wording._NOTES | wording._WARNINGS | wording._PHRASES, "refusal": wording._REFUSALS}
    nodes = (node for path in SOURCES for node in ast.walk(ast.parse(path.read_text("utf-8"))))
    calls = [node for node in nodes if isinstance(node, ast.Call) and getattr(node.func, "id", "") in tables]
    kinds = [(call.func.id, call.args[0].value) for call in calls if isinstance(call.args[0], ast.Constant)]
    assert len(kinds) > 50
    assert [kind for table, kind in kinds if kind not in tables[table]] == []


def test_a_parameter_is_a_note_if_applied_and_a_warning_if_contradicted():
    found = [
        Finding("roll", 2.0, 0.1, given=0.0),
        Finding("tilt", 31.0, 0.5, is_applied=False, given=30.0),
        Finding("offset", 4.0, 0.1, is_applied=False, given=1.0, is_contradicted=True),
    ]
    (note,), (warning,) = wording.sentences(found)
    assert "--detector-roll" in note
    assert "--center" in warning
    assert [each.is_applied for each in wording.estimates(found)] == [True, False, False]


@given(st.floats(1e-3, 1), st.floats(0.05, 3))
def test_a_rival_must_remove_its_threshold_of_what_is_left(left, threshold):
    for share, is_accepted in ((0.99, False), (1.01, True)):
        before = left * (1 + share * threshold) ** 0.5
        assert accepted([Rival(False, before), Rival(True, left, [threshold])]) == is_accepted


def test_a_step_runs_alone_and_leaves_the_scan_before_it_as_it_was():
    values = noisy(np.repeat(CLEAN[None], 20, 0) + 0.2)
    before = uncorrected(values.copy())
    after, (finding,) = calibrated(before, [subtract_the_background])
    assert (finding.kind, finding.value) == ("air", pytest.approx(0.2, abs=0.002))
    assert error(after.rays(range(3, 5)).values, CLEAN[None].repeat(2, 0)) < 0.02
    np.testing.assert_array_equal(before.sampled.values, values[before.sampled_rows])
    np.testing.assert_array_equal(after.then(Rescaled(0.0, 2.0)).sampled.values, 2 * after.sampled.values)


@few
@given(st.floats(-40, 40), st.floats(0.1, 0.6), st.floats(0.5, 4), st.floats(4, 8))
def test_the_views_that_narrow_posts_shade_are_left_out(direction, radius, density, distance):
    geometry, turn = parallel(ARC, 48), np.deg2rad(direction)
    posts = [[1, radius, radius, side * np.sin(turn), -side * np.cos(turn), 0] for side in (-distance, distance)]
    shade = density / (2 * radius * 35) * project_ellipses(np.array(posts), geometry, 35)
    scan = lti.calibrate(lti.Scan(noisy(CLEAN + shade), geometry))
    is_kept = scan.weights.any(-1).numpy()
    assert np.abs(scan.sinogram.numpy() - CLEAN)[is_kept].max() < 0.1
    assert (~is_kept & (shade.max(1) == 0)).sum() <= 2


@few
@given(st.integers(0, 99))
def test_bright_spots_of_several_pixels_are_left_out(seed):
    rng, is_spot = np.random.default_rng(seed), np.zeros(CLEAN.shape, bool)
    for view in rng.choice(np.arange(2, 58, 3), 8, replace=False):
        is_spot[view, (first := rng.integers(6, 58)) : first + rng.integers(2, 5)] = True
    scan = lti.calibrate(lti.Scan(noisy(-np.log(np.exp(-CLEAN) + 2 * is_spot)), parallel(ARC, 48)))
    np.testing.assert_array_equal(scan.weights == 0, is_spot)


@few
@given(st.integers(0, 99))
def test_gains_that_differ_in_every_pixel_are_evened_out(seed):
    cone = lti.ConeBeam(ARC[::2], (20, 48), 2, source_origin=100, source_detector=200)
    clean = project_ellipsoids([Ellipsoid(0.03, (2, 1, 0), (17, 13, 20)), Ellipsoid(0.04, (7, 5, 2), (4, 3, 3))], cone)
    gains = np.random.default_rng(seed).normal(0, 0.02, (20, 1, 48))
    scan = lti.calibrate(lti.Scan(noisy(clean + gains), cone), hardening="none")
    assert np.std((scan.sinogram.numpy() - clean).mean(1)) < 0.7 * gains.std()


def test_the_distance_from_the_axis_given_for_that_from_the_source_is_corrected():
    true = lti.FanBeam(np.arange(0.0, 200, 4), 64, 2.5, source_origin=100, source_detector=250)
    stated = true.replace(source_detector=150)
    table = np.r_[ELLIPSES, [[1.5, 0.08, 0.08, -0.5, 0.3, 0], [1.5, 0.08, 0.08, 0.5, -0.3, 0]]]
    found = lti.calibrate(
        lti.Scan(noisy(0.03 * project_ellipses(table, true, 26), 0.002), stated, lti.Grid((56, 56)))
    ).geometry
    assert found.source_detector == pytest.approx(250, rel=0.15)
    assert found.detector_offset == 0


def test_the_plastic_beside_steel_pins_is_better_for_weighing_their_rays_down():
    geometry, grid = parallel(ARC, 48), lti.Grid((48, 48))
    pins = np.array([[1, 0.1, 0.1, -0.3, 0.1, 0], [1, 0.1, 0.1, 0.3, -0.2, 0]])
    steel = 1.5 * project_ellipses(pins, geometry, 24)
    passed = np.mean([np.exp(-soft * CLEAN - hard * steel) for soft, hard in ((0.8, 0.4), (1.2, 1.6))], 0)
    scan = lti.calibrate(lti.Scan(noisy(passed, 1e-5), geometry), flats=np.ones((1, 1, 69)))
    x, y = (each / 24 for each in grid.coordinates())
    is_plastic = np.all([np.hypot(x - pin[3], y - pin[4]) > 0.22 for pin in pins], 0)
    truth = lti.reconstruct(lti.Scan(CLEAN, geometry), "tv", grid, iterations=60).image.numpy()[is_plastic]
    weighted, plain = (
        np.corrcoef(lti.reconstruct(each, "tv", grid, iterations=60).image.numpy()[is_plastic], truth)[0, 1]
        for each in (scan, lti.Scan(scan.sinogram, geometry))
    )
    assert 1 - weighted**2 < 0.6 * (1 - plain**2)


def test_fractions_that_fit_alike_as_transmission_and_as_integrals_are_refused():
    rings = 0.5 + 0.05 * np.cos(np.linspace(-3, 3, 64) * np.pi + 0.5 * np.pi * np.sign(np.linspace(-3, 3, 64)))
    scan = lti.Scan(noisy(np.tile(rings, (60, 1)), 0.002), lti.ParallelBeam(np.arange(0, 180, 3), 64))
    with pytest.raises(lti.InputError, match="--values"):
        lti.calibrate(scan)
    assert error(lti.calibrate(scan, values="counts").sinogram, -scan.sinogram.log()) < 0.02


def moving_block(angles, offset, direction, container):
    """It crosses 0.6 of the field's radius during the scan."""
    geometry, turn = lti.ParallelBeam(angles, 64, 1, offset), np.deg2rad(direction)
    blocks = ([1, 0.2, 0.15, way * np.cos(turn), way * np.sin(turn), 20] for way in np.linspace(-0.3, 0.3, len(angles)))
    views = [project_ellipses(np.array([*container, b]), geometry.views([k]), 32)[0] for k, b in enumerate(blocks)]
    return noisy(0.06 * np.array(views))


TUBE, OVAL = [[0.3, 0.85, 0.85, 0, 0, 0], [-0.3, 0.77, 0.77, 0, 0, 0]], [[0.1, 0.85, 0.7, 0, 0, 0]]


@pytest.mark.parametrize("direction", [10, 75, 140])
@pytest.mark.parametrize(
    ("arc", "steps", "offset", "container"),
    [
        (120, 1, 0, TUBE),
        (180, 3, 3, TUBE),
        (360, 1, 0, TUBE),
        (720, 6, -2, TUBE),
        (360, 6, 0, OVAL),
        (720, 12, 0, OVAL),
    ],
)
def test_a_block_that_moves_is_not_blamed_on_the_scanner(tmp_path, direction, arc, steps, offset, container):
    angles = np.arange(0.0, arc, 3)
    np.save(tmp_path / "s.npy", values := moving_block(angles, offset, direction, container))
    scans = lti.load_time_steps(tmp_path / "s.npy", steps, angles=angles)
    assert scans[0].geometry.detector_offset == pytest.approx(offset, abs=0.5)
    assert error(np.concatenate([scan.sinogram for scan in scans]), values) < 0.01


@pytest.mark.parametrize("seed", [2, 8, 14])
def test_spots_that_are_so_many_that_they_hide_each_other_are_left_out(seed):
    scanner = Scanner.drawn(seed, "cone")
    spotted, clean = scanner.scanned(["spots"])[0], scanner.scanned(corrects=False)[0]
    is_spot = clean.sinogram - scanner.scanned(["spots"], corrects=False)[0].sinogram > 0.4
    assert (spotted.weights[is_spot] > 0).float().mean() < 0.02
    assert (spotted.weights[~is_spot] == 0).float().mean() < 0.01


def test_stripes_at_the_detectors_ends_do_not_become_the_level_of_the_air():
    scanner = Scanner.drawn(1219)
    striped, clean = scanner.scanned(["rings"])[0], scanner.scanned()[0]
    assert abs(float((striped.sinogram - clean.sinogram).median())) < 0.005
