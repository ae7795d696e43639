"""A reference, from its file to the list of changes. Scans are exact projections of ellipsoids."""

import csv
import re
import shutil

import meshio
import nibabel
import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import ndimage
from scipy.spatial import ConvexHull
from scipy.spatial.transform import Rotation

import lti
from lti.core.changes import changes_of
from lti.evaluation.datasets import Setting, simulated_cases
from lti.io.stl import read_triangles
from lti.io.voxels import read_voxels
from lti.phantoms.ellipsoids import Ellipsoid, project_ellipsoids
from lti.pipeline.reconstruct import make_plan
from lti.reference.register import _with_possible_hardening
from lti.reference.surface import filled
from tests.io.test_images import write_dicom
from tests.objects import ELLIPSES, analytic, error, fan, parallel
from tests.report.test_report import dom_of

pytestmark = pytest.mark.usefixtures("undiagnosed")

GRID = lti.Grid((24, 40, 40))
PART = [
    Ellipsoid(0.02, (0, 0, 0), (15, 11, 9)),
    Ellipsoid(0.03, (7, 2, 2), (4, 3, 3)),
    Ellipsoid(-0.02, (-5, -4, -3), (3, 4, 2.5)),
    Ellipsoid(0.02, (-3, 6, 3), (3, 2, 2)),
]
VOID = Ellipsoid(-0.02, (4, -5, 1.5), (2.2, 2.2, 2.2))
VOID_PLACE = (11.5 - 1.5, 19.5 + 5, 19.5 + 4)
ARC = np.arange(10.0, 51, 2)
GEOMETRIES = {
    "cone": lti.ConeBeam(ARC, (28, 44), 2, source_origin=120, source_detector=240),
    "laminography": lti.VectorGeometry.laminography(range(0, 360, 20), (40, 44), tilt_deg=35),
}


def drawn(solids, turn=(0, 0), shift=(0, 0, 0), grid=GRID):
    points = np.stack(np.broadcast_arrays(*grid.refined(3).coordinates()), -1)
    points = (points - shift) @ Rotation.from_euler("zx", turn, degrees=True).as_matrix()
    fine = sum(
        density * (np.linalg.norm((points - centre) / axes, axis=-1) < 1) for density, centre, axes, *_ in solids
    )
    return np.float32(fine.reshape(np.c_[grid.shape, (3, 3, 3)].ravel()).mean((1, 3, 5)))


def scan_of(solids, geometry=GEOMETRIES["cone"]):
    exact = np.asarray(project_ellipsoids(solids, geometry))
    noise = 0.004 * exact.max() * np.random.default_rng(0).standard_normal(exact.shape)
    return lti.Scan(np.float32(exact + noise), geometry, GRID)


@pytest.fixture(scope="module")
def earlier():
    """Turned, tilted, shifted, and in other units of attenuation."""
    return 50 * drawn(PART, (115, 9), (1.4, -2.3, 0.6))


@pytest.mark.parametrize("name", GEOMETRIES)
def test_a_void_is_found_in_a_part_whose_reference_lies_in_another_pose(earlier, name):
    result = lti.reconstruct(scan_of([*PART, VOID], GEOMETRIES[name]), reference=earlier)
    assert error(result.reference, drawn(PART)) < 0.08
    assert error(result.image, drawn([*PART, VOID])) < 0.08
    (change,) = result.changes()
    assert np.linalg.norm(np.subtract(change[:3], VOID_PLACE)) < 0.7
    assert change.contrast * change.volume == pytest.approx(-0.02 * 4.19 * 2.2**3, rel=0.35)


def test_a_sound_part_has_no_changes_though_its_beam_hardens(earlier):
    scan = scan_of(PART)
    result = lti.reconstruct(scan.with_rays(lambda rays: rays - 0.2 * rays**2), "tv", reference=earlier)
    assert result.changes() == []
    assert error(result.image, drawn(PART)) < 0.08


@pytest.mark.parametrize("geometry", [parallel(ARC), fan(ARC)], ids=["parallel", "fan"])
@settings(max_examples=3)
@given(turn=st.floats(0, 360), shift=st.tuples(*[st.floats(-4, 4)] * 2))
def test_a_slice_finds_its_reference_at_any_turn(geometry, turn, shift):
    truth, scan = analytic(geometry, noise=0.004)
    sharp = np.pad(analytic(parallel([0], 192), 192)[0].numpy(), 24)
    moved = ndimage.shift(ndimage.rotate(sharp, turn, reshape=False, order=1), 3 * np.array(shift), order=1)
    result = lti.reconstruct(scan, "tv", reference=moved.reshape(80, 3, 80, 3).mean((1, 3)))
    assert error(result.image, truth) < 0.05


@pytest.mark.parametrize(
    "table", [ELLIPSES[1:] * (1, 2, 2, 1, 1, 1), ELLIPSES * (1, 1, 1, -1, 1, -1)], ids=["other", "mirrored"]
)
def test_a_wrong_reference_does_not_reach_the_image(table):
    scan = analytic(parallel(np.arange(0, 91, 2)), noise=0.004)[1]
    result = lti.reconstruct(scan, reference=analytic(parallel([0]), table=table)[0])
    assert result.image.equal(lti.reconstruct(scan).image)
    assert result.reference is None
    assert "was not used" in result.warnings[-1]
    with pytest.raises(lti.InputError, match="needs a --reference"):
        result.changes()


@pytest.mark.parametrize(("objects", "arc", "most"), [("ellipses", 40, 0.45), ("holes", 100, 1.05)])
def test_a_bent_reference_is_warped_or_else_left_out(objects, arc, most):
    case = simulated_cases(Setting(objects, 96, arc, 0.005), "validation", 2)[objects == "holes"]
    field = ndimage.gaussian_filter(np.random.default_rng(1).normal(size=(2, 96, 96)), (0, 12, 12), mode="wrap")
    bent = ndimage.map_coordinates(case.truth, np.indices((96, 96)) + (0.3 if most > 1 else 0.7) * field / field.std())
    plain, same, warped = (lti.reconstruct(case.scan, reference=each) for each in (None, case.truth, bent))
    assert same.reference is not None
    assert "warped" not in " ".join(same.notes)
    assert error(warped.image, case.truth) < most * error(plain.image, case.truth)


@settings(max_examples=20)
@given(hardening=st.floats(-0.3, 0.3), length=st.floats(0.5, 1))
def test_a_gain_makes_up_for_a_hardening_that_is_impossible(hardening, length):
    value = 1.3 * length + hardening * (1.3 * length) ** 2
    gain, possible = _with_possible_hardening(1.3, hardening, torch.full((9,), value))
    assert -0.2001 <= possible * value <= 0
    assert gain * length + possible * (gain * length) ** 2 == pytest.approx(value, rel=1e-3)


def test_blocks_tiles_and_a_region_give_the_image_of_one_piece(monkeypatch):
    grid = lti.Grid((40, 72, 72), 0.5)
    geometry = lti.ConeBeam(ARC, (44, 72), 1, source_origin=120, source_detector=240)
    scan = lti.Scan(scan_of([*PART, VOID], geometry).sinogram, geometry, grid)
    reference, truth = drawn(PART, (20, 0), grid=lti.Grid((48, 72, 72), 0.5)), drawn([*PART, VOID], grid=grid)
    monkeypatch.setattr("lti.pipeline.blocks._BLOCK_BYTES", 2e7)
    monkeypatch.setattr("lti.pipeline.blocks._MOST_WORK", 10)
    monkeypatch.setattr("lti.pipeline.tiles.layout._NATIVE_SIDE", 36)
    monkeypatch.setattr("lti.pipeline.tiles.layout._WORTH_TILES", 0.9)
    for region, part in ((None, np.s_[:]), ("8:26,36:56,34:54", np.s_[8:26, 36:56, 34:54])):
        plan = make_plan(scan, "tv", None, None, {"region": region}, reference=reference)
        assert plan.tiling if region else len(plan.blocks) > 1
        result = lti.reconstruct(scan, "tv", reference=reference, region=region)
        assert error(result.image, truth[part]) < 0.1
        assert error(result.reference, drawn(PART, grid=grid)[part]) < 0.06
        assert len(result.changes()) == 1


def hull(points):
    """Triangles that face outwards."""
    triangles = points[ConvexHull(points).simplices]
    faces_in = np.linalg.det(triangles - points.mean(0)) < 0
    return np.where(faces_in[:, None, None], triangles[:, ::-1], triangles)


@given(st.integers(0, 99), st.booleans())
def test_a_surface_encloses_its_volume_even_with_a_hole(seed, has_hole):
    directions = np.random.default_rng(seed).normal(size=(80, 3))
    points = 11.5 + (10, 8, 6) * directions / np.linalg.norm(directions, axis=1, keepdims=True)
    triangles = hull(points)
    smallest = np.linalg.norm(np.cross(*(triangles[:, 1:] - triangles[:, :1]).swapaxes(0, 1)), axis=1).argsort()
    solid = filled(triangles[smallest[10 * has_hole :]], (24, 24, 24))
    assert solid.sum() == pytest.approx(ConvexHull(points).volume, rel=0.01)
    assert filled(triangles[triangles[:, :, 0].mean(1) > 11.5], (24, 24, 24)) is None


@given(st.integers(0, 99))
def test_changes_are_the_connected_sets_of_one_sign(seed):
    signs = np.random.default_rng(seed).choice([0, 1, -1], (5, 6, 7), p=[0.86, 0.07, 0.07])
    voxels = np.c_[np.argwhere(signs), signs[signs != 0], np.full((signs != 0).sum(), 1e-3)]
    labels = [ndimage.label(signs == sign, np.ones((3, 3, 3)))[0] for sign in (1, -1)]
    sizes = np.concatenate([np.bincount(each.ravel())[1:] for each in labels])
    assert [change.volume for change in changes_of(voxels, lti.Grid((5, 6, 7), 2))] == sorted(8 * sizes)[::-1]


def result_of(volume, unit="mm"):
    image, grid = torch.from_numpy(volume), lti.Grid(volume.shape, 0.004, 0.006)
    return lti.Reconstruction(image, image, 0.0, grid, parallel([0]).wedge, "fbp", unit=unit)


@pytest.mark.parametrize("suffix", [".tif", ".h5", ".mrc", ".zarr", ".nii", ".nii.gz"])
def test_whatever_lti_writes_comes_back_with_its_voxel_size(tmp_path, suffix):
    volume = np.random.default_rng(0).random((5, 6, 7), np.float32)
    for _ in range(2):  # Its own file is replaced.
        result_of(volume).save(path := tmp_path / f"earlier{suffix}")
    values, spacings = read_voxels(path)
    assert np.array_equal(values, volume)
    assert spacings == pytest.approx((0.006, 0.004, 0.004), rel=1e-5)


def test_a_nifti_file_and_a_surface_lie_in_the_scanners_coordinates(tmp_path):
    grid = lti.Grid(GRID.shape, 0.004, 0.006)
    ball = drawn([Ellipsoid(1, (0.02, -0.03, 0.01), (0.03, 0.03, 0.03))], grid=grid)
    for name in ("ball.nii", "ball.stl", "ball.stl"):
        result_of(ball).save(tmp_path / name)
    image = nibabel.load(tmp_path / "ball.nii")
    centre = nibabel.affines.apply_affine(image.affine, ndimage.center_of_mass(image.get_fdata()))
    assert centre == pytest.approx((0.02, -0.03, 0.01), abs=2e-4)
    mesh = meshio.read(tmp_path / "ball.stl")
    assert np.linalg.norm(mesh.points - centre, axis=1) == pytest.approx(0.03, abs=0.0018)
    assert np.linalg.det(mesh.points[mesh.cells_dict["triangle"]]).sum() / 6 == pytest.approx(4.19 * 0.03**3, rel=0.05)


@pytest.fixture
def folder(tmp_path, monkeypatch):
    """With a scan of a wedge that has a void, and its CAD model, which lies on another side."""
    monkeypatch.chdir(tmp_path)
    corners = np.array([(x, y, z) for x, y in ((-13, -10), (12, -9), (9, 3), (-8, 11)) for z in (-7, 7 - x / 4)], float)
    faces = ConvexHull(corners).equations
    points = np.stack(np.broadcast_arrays(*GRID.refined(3).coordinates()), -1)
    solid = (points @ faces[:, :3].T + faces[:, 3] < 0).all(-1) & (np.linalg.norm(points - VOID[1], axis=-1) > 2)
    np.save("scan.npy", lti.Radon(GEOMETRIES["cone"], GRID.refined(3))(np.float32(0.02 * solid)).numpy())
    triangles = hull(Rotation.from_euler("xz", (90, 40), degrees=True).apply(corners) + 100)
    for name, unit in (("part.stl", 1), ("in metres.stl", 1e-3)):
        meshio.write_points_cells(
            name, unit * triangles.reshape(-1, 3), {"triangle": np.arange(triangles.size // 3).reshape(-1, 3)}
        )
    return tmp_path


CONE = "--angles 10:50 --axes slice,angle,detector --geometry cone --source-origin 120 --source-detector 240"
CONE = ["reconstruct", "scan.npy", *CONE.split(), "--detector-spacing", "2", "--no-mend", "-o", "image.h5"]


def test_the_command_lists_a_void_from_a_cad_model_and_the_report_goes_to_it(folder, lti_command):
    (folder / "found.csv").write_text(
        "slice,row,column,volume,contrast,significance" + 15 * " " + "\n"
    )  # An earlier run's.
    outcome = lti_command(*CONE, "--reference", "part.stl", "--changes", "found.csv", "--report", "r.html", "--strict")
    assert outcome.status == 0, outcome.err
    (row,) = csv.DictReader((folder / "found.csv").read_text().splitlines())
    result, place = lti.load_result("image.h5"), [float(row[axis]) for axis in ("slice", "row", "column")]
    assert place == pytest.approx((np.array(result.image.shape) - GRID.shape) / 2 + VOID_PLACE, abs=0.7)
    assert result.changes()[0][:3] == pytest.approx(place, abs=0.01)
    if shutil.which("chromium"):
        probe = """<script>addEventListener("load", () => {
          document.querySelector("#changes a").click();
          const ids = ["index0", "index1", "index2", "voxel"];
          document.body.dataset.seen = ids.map(id => document.getElementById(id).value);
        })</script>"""
        dom = dom_of((folder / "r.html").read_text("utf-8").replace("</body>", probe), folder)
        *indices, value = map(float, re.search(r'data-seen="(.*?)"', dom)[1].split(","))
        assert indices == pytest.approx(place, abs=0.51)
        assert value == pytest.approx(float(result.change[*map(int, indices)]), abs=5e-4)


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        (["--reference", "in metres.stl"], "unit of length"),
        (["--reference", "part.stl", "--method", "fbp"], "takes no --reference"),
        (["--changes", "found.csv"], "needs --reference"),
        (["--reference", "noise.npy", "--changes", "found.csv"], "no changes can be listed"),
        (["--reference", "zeros.npy"], "shows no object"),
        (["--reference", "cut.stl"], "cut.stl"),
    ],
)
def test_what_cannot_serve_is_refused_in_one_line(folder, refused, flags, cause):
    np.save("noise.npy", np.random.default_rng(0).random((12, 12, 12)))
    np.save("zeros.npy", np.zeros((12, 12, 12)))
    (folder / "cut.stl").write_bytes((folder / "part.stl").read_bytes()[:300])
    assert cause in refused(*CONE, *flags)
    assert not (folder / "found.csv").exists()


@pytest.mark.parametrize("shift", [(0, 0), (0, 1), (-2, 3)])
def test_a_support_that_is_off_is_moved_back(shift):
    truth, scan = analytic(parallel(np.arange(-30, 31, 2)), noise=0.004)
    right, result = (lti.reconstruct(scan, support=(truth > 0).roll(by, (0, 1))) for by in ((0, 0), shift))
    assert error(result.image, truth) < min(2 * error(right.image, truth), error(lti.reconstruct(scan).image, truth))
    assert any("was moved" in note for note in result.notes) == any(shift)


def test_still_time_steps_share_their_views_and_a_sudden_change_stays_in_its_step(lti_command, tmp_path):
    steps = np.arange(0.0, 720, 4).reshape(12, -1)
    tables = [ELLIPSES[: 2 if number == 7 else 3] for number in range(12)]
    truths, scans = zip(
        *(analytic(parallel(a, 32), 32, table=t) for a, t in zip(steps, tables, strict=True)), strict=True
    )
    views = np.concatenate([scan.sinogram for scan in scans])
    np.save(tmp_path / "scan.npy", views + np.random.default_rng(0).normal(0, 0.1, views.shape))
    errors = {}
    for method in ("cascade", "auto"):
        flags = [
            "--angles",
            "0:716",
            "--size",
            32,
            "--pixel-size",
            1,
            "--no-mend",
            "--time-steps",
            12,
            "--method",
            method,
        ]
        lti_command("reconstruct", tmp_path / "scan.npy", *flags, "-o", tmp_path / "steps.npy")
        errors[method] = np.array(
            [error(*pair) for pair in zip(np.load(tmp_path / "steps.npy")[:, 0], truths, strict=True)]
        )
    assert np.median(errors["auto"] / errors["cascade"]) < 0.7
    assert errors["auto"][7] < 1.2 * errors["cascade"][7]
    assert errors["auto"][7] < error(np.load(tmp_path / "steps.npy")[7, 0], truths[6])


def test_several_scans_each_get_their_files_and_one_that_fails_stops_no_other(lti_command, refused, tmp_path):
    scans = [tmp_path / f"{name}.npy" for name in ("first", "broken", "last")]
    for path, gain in zip(scans, (1, np.nan, 2), strict=True):
        np.save(path, gain * analytic(parallel(np.arange(0, 180, 6), 16), 16)[1].sinogram)
    flags = ["--angles", "0:174", "--method", "fbp", "--no-mend", "-o"]
    outcome = lti_command("reconstruct", *scans, *flags, tmp_path / "out" / "{name}.npy")
    assert (outcome.status, outcome.err.count("lti: broken.npy failed")) == (2, 1)
    assert error(np.load(tmp_path / "out/last.npy"), 2 * np.load(tmp_path / "out/first.npy")) < 1e-4
    assert "would all write" in refused("reconstruct", *scans, *flags, tmp_path / "one.npy")
    assert "two scans are called first" in refused(
        "reconstruct", scans[0], tmp_path / "out/first.npy", *flags, "{name}.tif"
    )


@pytest.mark.parametrize("water", ["1", "auto"])
def test_hounsfield_units_and_a_whole_segmentation(lti_command, tmp_path, monkeypatch, water):
    monkeypatch.chdir(tmp_path)
    truth, scan = analytic(parallel(np.arange(0, 180, 3), 48), 48)
    np.save("scan.npy", scan.sinogram.expand(20, -1, -1) * (torch.arange(20) > 1)[:, None, None])
    flags = [
        "--angles",
        "0:177",
        "--axes",
        "slice,angle,detector",
        "--size",
        "48",
        "--pixel-size",
        "1",
        "--method",
        "fbp",
        "--no-mend",
    ]
    outputs = ["-o", "body.nii.gz", "--segmentation", "mask.tif", "--hounsfield", water]
    assert lti_command("reconstruct", "scan.npy", *flags, *outputs).status == 0
    image, mask = nibabel.load("body.nii.gz").get_fdata().T, read_voxels(tmp_path / "mask.tif").values
    assert [np.median(image[9][truth == value]) for value in (0, 1)] == pytest.approx([-1000, 0], abs=20)
    assert not mask[:2].any()
    assert np.mean(mask[2:] == (truth > 0.55).numpy()) > 0.98


def test_a_dicom_series_is_read_in_the_order_of_its_places(tmp_path):
    volume = np.random.default_rng(0).integers(100, 2000, (4, 6, 5), np.uint16)
    for number, index in enumerate([2, 0, 3, 1]):
        place = {"ImagePositionPatient": [0, 0, 2.5 * index], "ImageOrientationPatient": [1, 0, 0, 0, 1, 0]}
        write_dicom(tmp_path / f"{number}.dcm", volume[index], PixelSpacing=[0.5, 0.7], **place)
    values, spacings = read_voxels(tmp_path)
    assert np.corrcoef(values.ravel(), volume.ravel())[0, 1] > 0.9
    assert spacings == pytest.approx((2.5, 0.5, 0.7))


@pytest.mark.parametrize("kind", ["stack", "thick slices"])
def test_a_reference_of_cubes_serves_slices_of_another_spacing(kind):
    grid = lti.Grid((12, 40, 40), 1.0, 2.0)
    truth, earlier = drawn(PART, grid=grid), torch.from_numpy(drawn(PART, (70, 5), (1, 1, -1)))
    if kind == "stack":
        views = lti.Radon(parallel(ARC, 40), lti.Grid((120, 120), 1 / 3))(
            drawn(PART, grid=lti.Grid((12, 120, 120), 1 / 3, 2.0))
        )
        scan = lti.Scan(views, parallel(ARC, 40), lti.Grid((40, 40), 1.0, 2.0))
    else:
        scan = lti.Scan(scan_of(PART).sinogram.double(), GEOMETRIES["cone"], grid)
    result = lti.reconstruct(
        scan, "tv", reference=lti.Reconstruction(earlier, earlier, 0, GRID, scan.geometry.wedge, "tv")
    )
    assert error(result.image, truth) < 0.1
    assert result.changes() == []


@pytest.mark.filterwarnings("ignore:overflow")  # In meshio.
@pytest.mark.parametrize("ending", ["\n", "\r\n\r\n", "\r"])
def test_a_cad_model_as_text_is_the_binary_one(folder, ending):
    meshio.read("part.stl").write("text.stl", binary=False)
    (folder / "text.stl").write_bytes((folder / "text.stl").read_text().upper().replace("\n", ending).encode())
    np.testing.assert_allclose(read_triangles(folder / "text.stl"), read_triangles(folder / "part.stl"), 1e-6)
