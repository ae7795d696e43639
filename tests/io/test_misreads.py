"""Ordinary files that could be read as something else, and files past the limits."""

import subprocess
import sys

import h5py
import mrcfile
import numpy as np
import pytest
import tifffile
from hypothesis import given
from hypothesis import strategies as st

import lti
from lti.io.defocus import read_defocus
from lti.io.readers import read_recording
from lti.io.readers.image_series import frame_places
from tests.objects import analytic, parallel

pytestmark = pytest.mark.usefixtures("undiagnosed")

ANGLES = np.linspace(-50, 70, 25)
SINOGRAM = analytic(parallel(ANGLES, 16), 16, noise=0.01)[1].sinogram.numpy()
KEPT = np.setdiff1d(range(25), [3, 11, 12, 13])


@pytest.mark.parametrize("name", ["p_{:04}.tif", "scan2_{}_raw.tif", "{}0.tif"])
@pytest.mark.parametrize("angles", ["-50:70", ANGLES, ANGLES[KEPT]], ids=["range", "all planned", "those left"])
def test_frames_keep_their_angles_where_others_are_missing(name, angles, tmp_path):
    for view in KEPT:
        tifffile.imwrite(tmp_path / name.format(view + 7), np.stack([SINOGRAM[view]] * 2))
    scan = lti.load(tmp_path, angles=angles, mend=False)
    np.testing.assert_allclose(scan.geometry.angles_deg, ANGLES[KEPT])
    np.testing.assert_array_equal(scan.sinogram[0], SINOGRAM[KEPT])


def test_missing_sinograms_get_a_warning(tmp_path):
    for number in (0, 1, 2, 5, 6):
        tifffile.imwrite(tmp_path / f"sino_{number}.tif", SINOGRAM)
    assert "2 images are missing" in lti.load(tmp_path, angles=ANGLES, mend=False).warnings[0]


def test_numbers_that_flats_took_and_times_are_no_gaps(tmp_path):
    frames, flats = ([tmp_path / f"{name}_{k}.tif" for k in ks] for name, ks in (("p", (2, 3, 4, 7, 8)), ("f", (5, 6))))
    assert frame_places(frames, 5, flats) is None
    assert frame_places(frames, 10).tolist() == [0, 1, 2, 3, 4, 5, 10, 11, 12, 13]
    assert frame_places([tmp_path / f"p_{time}.tif" for time in (1000, 1013, 1029, 1041, 1058)], 5) is None


@given(
    st.integers(0, 23),
    st.sampled_from(["angle", "Theta (deg)", "rot"]),
    st.sampled_from(["bin_{}", "{}"]),
    st.booleans(),
)
def test_a_column_that_is_named_angle_is_no_bin_wherever_it_stands(tmp_path_factory, place, name, bins, has_time):
    uneven, path = ANGLES + np.sin(ANGLES), tmp_path_factory.mktemp("table") / "scan.csv"
    columns = [(bins.format(k), column) for k, column in enumerate(SINOGRAM.T)]
    columns.insert(place, (name, uneven))
    columns += [("exposure", 2 + np.cos(ANGLES))] * has_time
    names, values = zip(*columns, strict=True)
    np.savetxt(path, np.transpose(values), delimiter=",", header=",".join(names), comments="")
    scan = lti.load(path, mend=False)
    np.testing.assert_allclose(scan.geometry.angles_deg, uneven)
    np.testing.assert_allclose(scan.sinogram, SINOGRAM)


@pytest.mark.parametrize(("step", "is_known"), [(1, True), (12, True), (1.2, True), (1.2e-6, True), (0.7, False)])
def test_vectors_in_pixels_or_any_unit_keep_the_files_pixel_size(step, is_known, tmp_path):
    mrcfile.write(tmp_path / "ts.mrc", np.stack([SINOGRAM] * 4, 1), voxel_size=12)
    vectors = lti.VectorGeometry.laminography(ANGLES, (4, 23), step, tilt_deg=0).vectors
    keywords = {"vectors": vectors, "geometry": "parallel", "mend": False, "align": False}
    if is_known:
        scan = lti.load(tmp_path / "ts.mrc", **keywords)
        assert (scan.default_grid().pixel_size, scan.unit) == (pytest.approx(1.2e-6), "mm")
    else:
        with pytest.raises(lti.InputError, match="in mm, or in pixels"):
            lti.load(tmp_path / "ts.mrc", **keywords)


@pytest.mark.parametrize(("value", "shape"), [(0, (25, 23)), (7.5, (25, 23)), (4000, (40, 25, 23))])
def test_a_constant_scan_is_named_as_such(value, shape, tmp_path, refused):
    np.save(tmp_path / "s.npy", np.full(shape, value))
    assert f"every value is {value}" in refused("info", tmp_path / "s.npy", "--angles", "0:90")


@pytest.mark.parametrize("stated", ["{}/raw/p.raw", "raw\\p.raw", "D:\\gone\\p.raw", "/gone/p.raw"])
def test_the_data_file_of_a_metaimage_is_found(stated, tmp_path):
    (tmp_path / "raw").mkdir()
    SINOGRAM.tofile(tmp_path / ("p.raw" if "gone" in stated else "raw/p.raw"))
    header = f"NDims = 2\nDimSize = 23 25\nElementType = MET_FLOAT\nElementDataFile = {stated.format(tmp_path)}\n"
    (tmp_path / "p.mhd").write_text(header)
    np.testing.assert_array_equal(read_recording(tmp_path / "p.mhd").data[...].squeeze(), SINOGRAM)


TILTS, NANOMETRES = np.arange(-20.0, 41, 5), np.linspace(2000, 3200, 13)


def defocus_of(tmp_path, lines, angles=TILTS):
    (tmp_path / "ts.defocus").write_text("".join(" ".join(map(str, line)) + "\n" for line in lines))
    return read_defocus(tmp_path / "ts.defocus", angles)


@pytest.mark.parametrize("first", [0, 1])
@pytest.mark.parametrize(("sign", "offset"), [(1, 0), (-1, 0), (1, 10), (-1, -7)])
def test_imods_lines_belong_to_their_numbered_views(first, sign, offset, tmp_path):
    listed = sign * TILTS + offset
    found = defocus_of(tmp_path, [(k + first, k + first, listed[k], listed[k], NANOMETRES[k]) for k in range(13)])
    np.testing.assert_allclose(found.angstroms, 10 * NANOMETRES)
    assert (found.hand, bool(found.notes), found.warnings) == (sign, (sign, offset) != (1, 0), ())


def test_imods_lines_with_other_angles_get_a_warning_and_those_of_a_longer_stack_go_by_angle(tmp_path):
    lines = [(k + 1, k + 1, tilt, tilt, NANOMETRES[k]) for k, tilt in enumerate(TILTS)]
    assert "not those of its numbered views" in defocus_of(tmp_path, lines, 2 * TILTS).warnings[0]
    np.testing.assert_allclose(defocus_of(tmp_path, lines, TILTS[2:]).angstroms, 10 * NANOMETRES[2:])


def test_a_second_defocus_or_a_phase_shift_of_zero_was_not_fitted(tmp_path):
    fits = [(nm + 50, nm - 50, 20, 80 + k) if k % 3 == 0 else (nm, 0, 0, 0) for k, nm in enumerate(NANOMETRES)]
    lines = [(k + 1, k + 1, TILTS[k], TILTS[k], *fit) for k, fit in enumerate(fits)]
    found = defocus_of(tmp_path, [(5, 0, 0, 0, 0, 3), *lines])
    np.testing.assert_allclose(found.angstroms, 10 * NANOMETRES)
    np.testing.assert_allclose(np.rad2deg(found.phase_shifts), 80 + np.arange(13))
    assert found.astigmatism == 1000


@pytest.mark.parametrize("df_hand", [1, -1])
def test_aretomo3s_hand_is_against_imods(df_hand, tmp_path):
    """AreTomo3 gives a tile the defocus of the centre plus dfHand times -x·tan(tilt), and IMOD plus x·tan(tilt)."""
    assert defocus_of(tmp_path, [(k + 1, 3e4, 3e4, 0, 0, 0.1, 8, df_hand) for k in range(13)]).hand == -df_hand


def test_a_stated_aberration_of_zero_is_applied(tmp_path, monkeypatch):
    transfers = []
    monkeypatch.setattr(
        "lti.calibration.contrast.cryo.hand_evidence", lambda transfer, *_: transfers.append(transfer) or 0
    )
    mrcfile.write(tmp_path / "ts.mrc", np.stack([SINOGRAM] * 16, 1), voxel_size=5)
    heading = "# Output from CTFFind\n# spherical aberration: 0.00 mm ; amplitude contrast: 0.00\n"
    (tmp_path / "ctf.txt").write_text(heading + "".join(f"{k + 1} 2e4 2e4 0 1.5 0.1 8\n" for k in range(25)))
    lti.load(tmp_path / "ts.mrc", angles=ANGLES, defocus=tmp_path / "ctf.txt", mend=False, align=False)
    assert (transfers[0].aberration, transfers[0].phases[0]) == (0, 1.5)


@pytest.mark.parametrize("shape", [(41, 60_000, 60_000), (10**6, 2, 16), (41, 200_000, 16)])
def test_a_file_past_the_limits_is_refused_unread(shape, tmp_path, refused, monkeypatch):
    monkeypatch.delattr("lti.io.readers.hdf5_stacks.StoredArray.__getitem__")
    with h5py.File(tmp_path / "s.h5", "w") as file:
        file.create_dataset("projections", shape, "u2", chunks=(1, 2, 16))
    assert "past the limit" in refused("info", tmp_path / "s.h5", "--angles", "0:90")


def test_geometries_and_workers_past_the_limits_are_refused(refused, monkeypatch):
    with pytest.raises(lti.InputError, match="100,000 views"):
        lti.ParallelBeam(range(10**9), 16)
    with pytest.raises(lti.InputError, match="1,000,000,000 pixels"):
        lti.ConeBeam([0], (60_000, 60_000), source_origin=1e6, source_detector=1e6)
    monkeypatch.setattr("lti.core.limits.machine_memory", lambda: 8e9)
    for count, cause in ((10**4, "from 1 to 256"), (100, "at most 20")):
        assert cause in refused("reconstruct", "absent.h5", "-o", "r.npy", "--workers", count)


@pytest.mark.skipif(sys.platform != "linux", reason="it reads Linux's record of the peak")
def test_loading_and_calibration_keep_to_the_memory_limit(tmp_path):
    sinogram = analytic(parallel(np.linspace(-60, 60, 1500), 1024), 1024, noise=0.01)[1].sinogram.numpy()
    with h5py.File(tmp_path / "s.h5", "w") as file:
        counts = (9000 * np.exp(-sinogram / sinogram.max())).astype("u2")
        file["exchange/data"], file["exchange/theta"] = np.stack([counts] * 16, 1), np.linspace(-60, 60, 1500)
        file["exchange/data_white"] = np.full((1, 16, counts.shape[1]), 9000, "u2")
    code = "import lti.cli.main as m; assert m.main() == 0; print(open('/proc/self/status').read())"
    flags = ["--memory", "1.5", "--bin", "4", "--method", "fbp", "--slices", "0:1", "-o", tmp_path / "r.npy"]
    said = subprocess.check_output([sys.executable, "-c", code, "reconstruct", tmp_path / "s.h5", *flags], env={})
    assert 1024 * int(said.split(b"VmHWM:")[1].split()[0]) < 1.5e9


def test_bins_are_taken_in_the_order_of_their_names_above_a_line_of_units(tmp_path):
    order = np.random.default_rng(0).permutation(23)
    header = ",".join([*(f"bin_{k}" for k in order), "angle"]) + "\n" + "," * 23 + "rad"
    np.savetxt(
        tmp_path / "s.csv", np.c_[SINOGRAM[:, order], np.deg2rad(ANGLES)], "%.9g", ",", header=header, comments=""
    )
    scan = lti.load(tmp_path / "s.csv", mend=False)
    np.testing.assert_allclose(scan.geometry.angles_deg, ANGLES, atol=1e-5)
    np.testing.assert_allclose(scan.sinogram, SINOGRAM)
