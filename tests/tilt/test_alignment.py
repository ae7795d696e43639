"""Alignment from the data and from the field's files, against exact projections of balls."""

import mrcfile
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import lti
from lti.calibration.pose.alignment.files import with_alignment_file
from lti.calibration.pose.alignment.fine import refined_motion
from lti.calibration.pose.resampling import Resampler
from lti.calibration.pose.views import Motion
from lti.calibration.rays.rays import Rays
from lti.cli.main import main
from lti.core.transforms import Transforms, rotation
from lti.io.alignment_files import read_alignment
from lti.io.load_options import LoadOptions
from lti.io.readers import read_recording
from lti.pipeline.scan_file import ScanFile
from lti.problem.source import InMemory
from lti.region.slab import Slab
from scripts.benchmarks.simulators.tilt_series import Particles, shift_errors
from tests.objects import error

ANGLES = np.arange(-60, 61, 4.0)
JUMPS = np.random.default_rng(0).normal(0, 2.5, (31, 2))
SHEET = Particles.random(1, 56, 16, 25)
CLUSTER = Particles(
    np.array([[0, 0, 0, 13, 0.01], [6, 3, -6, 4, 0.04], [-7, -4, 2, 3, 0.05], [2, -6, 8, 3, 0.04]]), 0, 0
)


def written(folder, frames, angles=ANGLES):
    noisy = np.random.default_rng(1).normal(frames, 0.003 * np.ptp(frames))
    mrcfile.write(folder / "ts.mrc", noisy.astype("f4"))
    np.savetxt(folder / "ts.rawtlt", angles)
    return folder / "ts.mrc"


def assert_steady(scan, truth=CLUSTER):
    expected = truth.views(scan.geometry.angles_deg, (48, 56)).swapaxes(0, 1)
    is_seen = np.ones(expected.shape, bool) if scan.weights is None else scan.weights.numpy() > 0
    assert is_seen.mean() > 0.6
    assert error(scan.sinogram.numpy()[is_seen], expected[is_seen]) < 0.06


@pytest.mark.parametrize(("sample", "lean"), [(SHEET, 7), (CLUSTER, -12), (SHEET, -84)])
def test_jumps_and_a_lean_are_found(tmp_path, sample, lean):
    frames = sample.views(ANGLES, (56, 56), JUMPS, lean)
    file = ScanFile(written(tmp_path, 900 * np.exp(-frames) if sample is SHEET else frames), LoadOptions())
    found = file.alignment.in_file
    assert found.roll_deg == pytest.approx(lean, abs=1.5)
    assert np.linalg.det(found.matrices) == pytest.approx(1)
    assert np.abs(shift_errors(found, JUMPS, ANGLES)).max() < 0.5
    assert (file.sample.weights == 0).any()


@pytest.mark.parametrize("sample", [SHEET, CLUSTER])
def test_a_steady_series_is_left_alone(tmp_path, sample):
    path = written(tmp_path, sample.views(ANGLES, (40, 56)))
    assert ScanFile(path, LoadOptions()).alignment.transforms is None


@pytest.mark.parametrize("fan", [{}, {"source_origin": 400, "source_detector": 400}])
def test_an_x_ray_sinogram_is_aligned_on_request(tmp_path, fan):
    sinogram = CLUSTER.views(ANGLES, (1, 56), JUMPS * [1, 0])[:, 0]
    np.save(tmp_path / "s.npy", sinogram)
    scans = [lti.load(tmp_path / "s.npy", angles=ANGLES, align=align, **fan) for align in (True, False)]
    residuals = [lti.reconstruct(scan, "tv", iterations=50).residual for scan in scans]
    assert residuals[0] < 0.03 < 0.1 < residuals[1]


@pytest.mark.parametrize("lean", [5, 100, -100, 175])
def test_an_xf_beside_the_stack_is_applied_as_imod_defines_it(tmp_path, lean):
    path = written(tmp_path, CLUSTER.views(ANGLES, (48, 56)[:: 1 if lean in (5, 175) else -1], JUMPS, lean), ANGLES + 1)
    cos, sin = np.cos(np.deg2rad(lean)), np.sin(np.deg2rad(lean))
    np.savetxt(tmp_path / "ts.xf", [[cos, sin, -sin, cos, -cos * x - sin * y, sin * x - cos * y] for x, y in JUMPS])
    np.savetxt(tmp_path / "ts.tlt", ANGLES)
    scan = lti.load(path)
    np.testing.assert_allclose(scan.geometry.angles_deg, ANGLES)
    assert_steady(scan)
    assert error(lti.load(path, slices="20:22").sinogram, scan.sinogram[20:22]) < 1e-5


@pytest.mark.parametrize(("first", "newline"), [(0, "\r\n"), (1, "\r")])
def test_an_aln_fits_a_binned_stack_in_dose_symmetric_order(tmp_path, first, newline):
    order = np.argsort(np.abs(ANGLES - 0.1))
    path = written(tmp_path, CLUSTER.views(ANGLES, (48, 56), JUMPS, -12)[order], ANGLES[order])
    rows = [f"{k + first} -12 1 {2 * x} {2 * y} 1 1 1 0 {ANGLES[k]}" for k, (x, y) in enumerate(JUMPS)]
    head = ["# AreTomo Alignment", "# RawSize = 112 96 31", f"# DarkFrame = 0 {first} -60.00", "# SEC ROT GMAG TX TY"]
    (tmp_path / "other.aln").write_text(newline.join([*head, *rows[1:], "# Local Alignment", "0 0 1 2 3 4 1.0"]))
    scan = lti.load(path, alignment=tmp_path / "other.aln")
    np.testing.assert_allclose(scan.geometry.angles_deg, ANGLES[order])
    assert not scan.weights[:, order == 0].any()
    assert_steady(scan)


@pytest.mark.parametrize("first", [0, 1])
@pytest.mark.parametrize("stack", ["as acquired", "without angles", "sorted since", "without the dark views"])
def test_an_aln_that_numbers_the_sections_of_an_unsorted_stack(tmp_path, first, stack):
    order, dark = np.argsort(np.abs(ANGLES - 0.1)), (0, 17)
    sections = np.argsort(order) + first
    lines = [f"# DarkFrame = {k} {sections[k]} {ANGLES[k]}" for k in dark]
    lines += [f"{sections[k]} 0 1 {k / 9} 0 1 1 1 0 {ANGLES[k] + 9}" for k in range(31) if k not in dark]
    (tmp_path / "ts.aln").write_text("\n".join(lines))
    views = np.arange(31) if stack == "sorted since" else order[~np.isin(order, dark * ("dark" in stack))]
    own, is_dark = None if stack == "without angles" else ANGLES[views], np.isin(views, dark)
    given = read_alignment(tmp_path / "ts.aln", (len(views), 48, 56), own)
    assert given.dark == tuple(np.flatnonzero(is_dark))
    np.testing.assert_allclose(given.angles.values[~is_dark], ANGLES[views][~is_dark] + 9)
    np.testing.assert_allclose(given.transforms.shifts[~is_dark, 0], -views[~is_dark] / 9)


@pytest.mark.parametrize("lean", [-12, 95])
def test_an_aln_counts_in_the_stored_rows_of_a_stack_that_imod_reverses(tmp_path, lean):
    path = written(tmp_path, CLUSTER.views(ANGLES, (48, 56)[:: 1 if lean < 0 else -1], JUMPS, lean))
    with mrcfile.open(path, "r+") as file:
        file.header.exttyp, file.header.nversion = b"FEI1", 20140
    rows = [[k, lean, 1, *jump, 1, 1, 1, 0, ANGLES[k]] for k, jump in enumerate(JUMPS)]
    np.savetxt(tmp_path / "ts.aln", rows)
    assert_steady(lti.load(path, mend=False))


@pytest.mark.parametrize(
    ("stack", "files", "used"),
    [
        ("ts.mrc", "ts.prexg ts.tltxf ts_fid.xf", "ts_fid.xf"),
        ("ts_orig.mrc", "ts.xf ts_fid.xf", "ts.xf"),
        ("ts.st", "ts.prexg ts.prexf ts.tltxf", None),
        ("ts.preali", "ts.xf ts.tltxf", "ts.tltxf"),
        ("ts_preali.mrc", "ts.xf ts_preali.xf", "ts_preali.xf"),
        ("ts.preali", "ts.xf ts.prexg", None),
        ("ts.ali", "ts.xf ts.tltxf", None),
    ],
)
def test_each_of_etomos_stacks_gets_its_own_transforms(tmp_path, stack, files, used):
    path = written(tmp_path, np.ones((31, 4, 4))).rename(tmp_path / stack)
    for name in files.split():
        np.savetxt(tmp_path / name, [[*rotation(-100).ravel(), 0, 0]] * 31)
    recording, given, _ = with_alignment_file(path, read_recording(path), LoadOptions())
    assert (given and given.paths[0].name) == used
    assert recording.tilt_axis_deg == {"ts.st": None, "ts.ali": 0}.get(stack, pytest.approx(100))


@pytest.mark.parametrize(
    ("stack", "name"), [("ts.preali", "ts.xf"), ("ts_ali.mrc", "ts_fid.xf"), ("ts.mrc", "ts.tltxf")]
)
def test_transforms_for_another_stage_are_refused(tmp_path, stack, name):
    np.savetxt(tmp_path / name, [[1, 0, 0, 1, 0, 0]] * 31)
    with pytest.raises(lti.InputError, match="by its name"):
        lti.load(written(tmp_path, np.ones((31, 4, 4))).rename(tmp_path / stack), alignment=tmp_path / name)


def test_coarse_shifts_get_the_turn_of_the_stated_axis(tmp_path):
    path = written(tmp_path, CLUSTER.views(ANGLES, (56, 48), JUMPS, 85))
    with mrcfile.open(path, "r+") as file:
        file.add_label("Tilt axis angle = 85.0")
    np.savetxt(tmp_path / "ts.prexg", [[1, 0, 0, 1, *-jump] for jump in JUMPS])
    assert_steady(lti.load(path, alignment=tmp_path / "ts.prexg", mend=False))


def test_a_saved_alignment_gives_the_same_scan_and_the_report_shows_it(tmp_path):
    path = written(tmp_path, CLUSTER.views(ANGLES, (48, 40), JUMPS, -86))
    extras = ["--save-alignment", tmp_path / "out.xf", "--report", tmp_path / "r.html", "--slices", "19:21"]
    assert not main([*map(str, ["reconstruct", path, "-o", tmp_path / "a.npy", "--method", "fbp", *extras])])
    again = lti.reconstruct(lti.load(path, alignment=tmp_path / "out.xf"), "fbp")
    assert error(again.image[19:21], np.load(tmp_path / "a.npy")) < 1e-3
    assert (tmp_path / "r.html").read_text("utf-8").count("data:image/gif") == 2


@pytest.mark.parametrize(
    ("name", "text", "cause"),
    [
        ("a.xf", "1 0 0 1 0 0\n" * 30, "30 transforms"),
        ("a.xf", "1 0 0 1 0\n" * 31, "5 columns"),
        ("a.xf", "0 0 0 0 0 0\n" * 31, "far from a rotation"),
        ("a.xf", "1 0 0 1 900 0\n" * 31, "off the detector"),
        ("a.aln", "0 0 1 0 0 1 1 1 0 0\n" * 5, "5 views"),
        ("a.aln", "# AreTomo\n", "a.aln"),
        ("a.txt", "1", "takes an IMOD"),
    ],
)
def test_a_file_that_does_not_fit_is_refused(tmp_path, name, text, cause):
    (tmp_path / name).write_text(text)
    with pytest.raises(lti.InputError, match=cause):
        lti.load(written(tmp_path, np.ones((31, 20, 24))), alignment=tmp_path / name)


@settings(max_examples=20, deadline=None, derandomize=True)
@given(st.floats(-180, 180), st.floats(-9, 9), st.floats(-9, 9), st.integers(1, 7))
def test_resampling_moves_a_plane_and_weighs_only_what_was_seen(lean, across, along, step):
    y, x = np.mgrid[:21, :30] - np.array([10, 14.5])[:, None, None]
    plane = (2 * x + y)[:, None].astype("f4")
    resampler = Resampler(Transforms.undoing(np.array([[across, along]]), lean), (21, 1, 30))
    rays = resampler.apply(lambda rows: Rays(plane[rows]), range(0, 21, step))
    places = (np.stack([x + across, y + along], -1) @ rotation(lean).T)[::step]
    outside = (np.abs(places) - [14.5, 10]).max(-1)
    weights = np.ones_like(outside) if rays.weights is None else rays.weights[:, 0]
    assert weights[outside < 0].all()
    assert not weights[outside > 0.1].any()
    np.testing.assert_allclose(rays.values[:, 0][outside < 0], (places @ [2, 1])[outside < 0], atol=0.4)


def test_finer_pixels_bring_a_rough_alignment_closer(monkeypatch):
    monkeypatch.setattr("lti.calibration.pose.alignment.fine._RESOLUTIONS", (64,))
    monkeypatch.setattr("lti.calibration.pose.alignment.fine._ROLL_REACH_DEG", 2.0)  # The same pixel at the rim.
    angles, rng = np.arange(-60, 61, 4.0), np.random.default_rng(0)
    jumps = rng.normal(0, 2, (len(angles), 2))
    views = Particles.random(0, 64, 16, 40).views(angles, (56, 64), jumps)
    source = InMemory(lti.Scan(rng.normal(views, 0.005).swapaxes(0, 1).astype("f4"), lti.ParallelBeam(angles, 64)))
    rough, slab = Motion(jumps + rng.normal(0, 0.4, jumps.shape)), Slab.facing(source.geometry, 0, 24)
    fine, upright = (
        refined_motion(source, np.arange(len(angles)), start, slab, False) for start in (rough, Motion(jumps).rolled(2))
    )
    before, after = (shift_errors(Transforms.undoing(*motion), jumps, angles).std() for motion in (rough, fine))
    assert after < 0.5 * before
    assert abs(upright.roll_deg) < 1
