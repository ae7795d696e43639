"""Each format is written here by its own library, and must give the same scan."""

import h5py
import mrcfile
import numpy as np
import pytest
import scipy.io
import tifffile
from PIL import Image

import lti
from lti.io.objects import read_objects
from tests.io.scans import ANGLES, COUNTS, DARK, FLAT, FRAMES, SINOGRAM, VOLUME, assert_scan
from tests.objects import error, parallel


@pytest.mark.parametrize("angles", [ANGLES, "-60:60"], ids=["list", "range"])
@pytest.mark.parametrize("stored", [SINOGRAM, SINOGRAM.T, SINOGRAM.astype(">f8"), np.asfortranarray(SINOGRAM)])
def test_npy_in_any_layout(tmp_path, stored, angles):
    with (tmp_path / "Prüfung 扫描.NPY").open("wb") as file:
        np.save(file, stored)
    assert_scan(lti.load(tmp_path / "Prüfung 扫描.NPY", angles=angles), SINOGRAM)


@pytest.mark.parametrize("change", [lambda a: a[::-1], lambda a: np.roll(a, 9), lambda a: np.r_[a, a]])
def test_the_order_and_wrap_of_angles_leave_the_image_alone(tmp_path, change):
    views = change(np.arange(31))
    np.save(tmp_path / "s.npy", SINOGRAM[views])
    changed = lti.load(tmp_path / "s.npy", angles=ANGLES[views] + 360 * (views % 3))
    clean = lti.Scan(SINOGRAM, parallel(ANGLES, 32))
    for method in ("fbp", "tv", "cascade"):
        assert error(lti.reconstruct(changed, method).image, lti.reconstruct(clean, method).image) < 1e-3


def test_named_arrays(tmp_path):
    np.savez(tmp_path / "s.npz", sinogram=VOLUME, angles=ANGLES, truth=np.ones((4, 4)))
    assert_scan(lti.load(tmp_path / "s.npz"), VOLUME)
    for version in "45":
        scipy.io.savemat(tmp_path / "s.mat", {"sino": SINOGRAM.T, "theta": ANGLES}, format=version)
        assert_scan(lti.load(tmp_path / "s.mat"), SINOGRAM)
    with h5py.File(tmp_path / "s.h5", "w") as file:
        file["a/first"], file["a/second"], file["theta_rad"] = SINOGRAM * 2, SINOGRAM, np.deg2rad(ANGLES)
    with pytest.raises(lti.InputError, match=r"a/first, a/second.*--dataset"):
        lti.load(tmp_path / "s.h5")
    assert_scan(lti.load(tmp_path / "s.h5", dataset="/a/second"), SINOGRAM)


def test_csv_with_angles_or_an_index_beside_the_data(tmp_path):
    header = ",".join(["angle", *(f"bin {k}" for k in range(46))])
    np.savetxt(tmp_path / "s.csv", np.c_[ANGLES, SINOGRAM], delimiter=",", header=header, comments="")
    assert_scan(lti.load(tmp_path / "s.csv"), SINOGRAM)
    frame = "," + ",".join(map(str, range(46)))
    np.savetxt(tmp_path / "s.csv", np.c_[np.arange(31), SINOGRAM], delimiter=",", header=frame, comments="")
    assert_scan(lti.load(tmp_path / "s.csv", angles=ANGLES), SINOGRAM)


@pytest.mark.parametrize("options", [{}, {"byteorder": ">"}, {"compression": "zlib"}])
def test_tiff_stacks(tmp_path, options):
    tifffile.imwrite(tmp_path / "s.TIFF", FRAMES, photometric="minisblack", **options)
    assert_scan(lti.load(tmp_path / "s.TIFF", angles="-60:60"), VOLUME)
    assert_scan(lti.load(tmp_path / "s.TIFF", angles="-60:60", slices="1:3"), VOLUME[1:])


def test_a_folder_in_natural_order_with_flats_and_darks(tmp_path):
    for name, frames in {"tomo": COUNTS, "flat": FLAT, "dark": DARK}.items():
        for number, frame in enumerate(frames):
            tifffile.imwrite(tmp_path / f"{name}_{number}.tif", frame.astype(np.float32))
    assert_scan(lti.load(tmp_path, angles=ANGLES), VOLUME)


def test_raw_counts_in_a_16_bit_png_are_noticed(tmp_path):
    Image.fromarray(np.round(60000 * np.exp(-SINOGRAM)).astype(np.uint16)).save(tmp_path / "s.png")
    scan = lti.load(tmp_path / "s.png", angles=ANGLES)
    assert_scan(scan, SINOGRAM, 1e-4)
    assert any("--values" in note for note in scan.notes)


@pytest.mark.parametrize("is_sinogram_order", [False, True])
def test_data_exchange(tmp_path, is_sinogram_order):
    with h5py.File(tmp_path / "s.h5", "w") as file:
        for name, frames in {"data": COUNTS, "data_white": FLAT, "data_dark": DARK}.items():
            file[f"exchange/{name}"] = frames.swapaxes(0, 1) if is_sinogram_order else frames
            file[f"exchange/{name}"].attrs["axes"] = "y:theta:x" if is_sinogram_order else "theta:y:x"
        file["exchange/theta"] = np.deg2rad(ANGLES)
        file["exchange/theta"].attrs["units"] = "radians"
    assert_scan(lti.load(tmp_path / "s.h5"), VOLUME)


def write_nxtomo(folder, source_mm=None):
    with h5py.File(folder / "frames.h5", "w") as file:
        file["frames"] = np.concatenate([DARK, FLAT, COUNTS[:9], DARK * 7, COUNTS[9:]])
    with h5py.File(folder / "s.nxs", "w") as file:
        detector = file.create_group("entry0/instrument/detector")
        detector["data"] = h5py.ExternalLink("frames.h5", "/frames")
        detector["image_key"] = [2, 2, 1, 1, *[0] * 9, 3, 3, *[0] * 22]
        file["entry0/sample/rotation_angle"] = np.r_[0, 0, 0, 0, ANGLES[:9], 0, 0, ANGLES[9:]]
        lengths = {"detector/x_pixel_size": (500, "um"), "detector/distance": (0.02, "m")}
        for name, (value, unit) in (lengths | ({"source/distance": (-source_mm, "mm")} if source_mm else {})).items():
            file[f"entry0/instrument/{name}"] = value
            file[f"entry0/instrument/{name}"].attrs["units"] = unit
        file["entry0/data/data"] = h5py.SoftLink("/entry0/instrument/detector/data")
        file["entry0/data/image_key"] = h5py.SoftLink("/entry0/instrument/detector/image_key")
    return folder / "s.nxs"


def test_nxtomo_and_its_linked_file(tmp_path):
    scan = lti.load(write_nxtomo(tmp_path))
    assert_scan(scan, VOLUME)
    assert (scan.geometry.detector_spacing, scan.unit) == (0.5, "mm")
    (tmp_path / "frames.h5").unlink()
    with pytest.raises(lti.InputError, match=r"frames\.h5"):
        lti.load(tmp_path / "s.nxs")


def test_a_cone_beam_volume_is_3d_and_its_central_plane_a_fan(tmp_path):
    path = write_nxtomo(tmp_path, source_mm=30)
    assert isinstance(lti.load(path).geometry, lti.ConeBeam)
    central = lti.load(path, slices="1").geometry
    assert (type(central), central.source_detector) == (lti.FanBeam, 50)


@pytest.mark.parametrize("is_axis_horizontal", [False, True])
def test_a_tilt_series_with_its_pedestal_and_either_tilt_axis(tmp_path, is_axis_horizontal):
    frames = FRAMES.swapaxes(1, 2) if is_axis_horizontal else FRAMES
    mrcfile.write(tmp_path / "s.mrc", np.round(frames * 1e4 - 30000).astype(">i2"), voxel_size=20)
    np.savetxt(tmp_path / "s.rawtlt", ANGLES)
    scan = lti.load(tmp_path / "s.mrc")
    assert_scan(scan, VOLUME * 1e4, 1e-3)
    assert scan.geometry.detector_spacing == pytest.approx(2e-6)


def test_a_jittering_tilt_series_is_aligned(tmp_path):
    shifts = np.random.default_rng(0).integers(-5, 6, 31)
    mrcfile.write(tmp_path / "s.mrc", np.stack([np.roll(f, s, 1) for f, s in zip(FRAMES, shifts, strict=True)]))
    residuals = [
        lti.reconstruct(lti.load(tmp_path / "s.mrc", angles=ANGLES, align=align), "tv").residual
        for align in (None, False)
    ]
    assert residuals[0] < 0.03 < 0.1 < residuals[1]


def test_doubts_name_their_flag(tmp_path):
    np.save(tmp_path / "s.npy", SINOGRAM[:, 8:39].T)
    scan = lti.load(tmp_path / "s.npy", angles=ANGLES)
    assert_scan(scan, SINOGRAM[:, 8:39])
    assert "square" in scan.notes[0]
    assert "--axes" in scan.notes[0]
    with pytest.raises(lti.InputError, match="--angle-unit"):
        lti.load(tmp_path / "s.npy", angles=np.deg2rad(ANGLES))
    assert_scan(lti.load(tmp_path / "s.npy", angles=np.deg2rad(ANGLES), angle_unit="rad"), SINOGRAM[:, 8:39])


def test_the_challenge_files_of_both_versions(data):
    full = lti.load(data / "htc2022/htc2022_ta_full.mat", hardening="none")
    assert (full.geometry.source_origin, full.geometry.detector_spacing) == (410.66, 0.2)
    assert (full.grid.shape, round(full.grid.pixel_size, 5)) == ((512, 512), 0.14832)
    newer = lti.load(data / "htc2022/ta_subsample73.mat", hardening="none")
    assert error(newer.sinogram, full.sinogram[np.round(newer.geometry.angles_deg * 2).astype(int)]) < 1e-6


def test_the_tooth_has_one_offset_on_any_arc(data):
    offsets = [lti.load(data / "tooth/tooth.h5", arc=arc).geometry.detector_offset for arc in (None, "0:120", "55:175")]
    assert offsets[0] == pytest.approx(319.5 - 295.5, abs=1)  # TomoPy's own examples find the axis near bin 295.
    assert offsets[1:] == pytest.approx([offsets[0]] * 2, abs=1)


def test_the_walnut_matches_its_reference(data):
    fan = {"source_origin": 110, "source_detector": 300, "detector_spacing": 0.35, "detector_offset": 0.27}
    image = lti.reconstruct(lti.load(data / "walnut/walnut_sinogram.png", angles="0:357", **fan), "fbp").image
    assert np.corrcoef(image.flatten(), read_objects(data / "walnut/walnut.png").images[0, ::-1].ravel())[0, 1] > 0.95


def test_the_beamline_nexus_file_and_a_dicom_slice(data):
    assert lti.load(data / "nexus/k11-18014.nxs").sinogram.shape == (22, 3001, 26)
    chest = read_objects(data / "ct/chest.dcm").images
    assert np.median(chest[chest > 0.015]) == pytest.approx(0.02, rel=0.1)


@pytest.mark.parametrize("angles", [None, ANGLES, "-60:60"], ids=["own", "list", "range"])
@pytest.mark.parametrize("layout", ["row", "row and positions", "index and column"])
def test_labels_around_a_table_are_never_data(tmp_path, layout, angles):
    tables = {
        "row": np.vstack([ANGLES, SINOGRAM.T]),
        "row and positions": np.c_[np.r_[0, np.arange(46) * 0.2 - 4.5], np.vstack([ANGLES, SINOGRAM.T])],
        "index and column": np.c_[np.arange(31), ANGLES, SINOGRAM],
    }
    np.savetxt(tmp_path / "s.csv", tables[layout], delimiter=",")
    assert_scan(lti.load(tmp_path / "s.csv", angles=angles), SINOGRAM)


def test_a_stack_in_matlabs_order_with_its_flats_and_darks(tmp_path):
    arrays = {"sino": COUNTS, "flats": FLAT, "darks": DARK}
    scipy.io.savemat(tmp_path / "s.mat", {"theta": ANGLES, **{k: v.transpose(2, 0, 1) for k, v in arrays.items()}})
    assert_scan(lti.load(tmp_path / "s.mat"), VOLUME)


def test_frames_named_by_their_angle_after_a_sample_called_white(tmp_path):
    frames = {f"white_oak_{angle:g}": frame for angle, frame in zip(ANGLES, COUNTS, strict=True)}
    for name, frame in (frames | {"white_oak_flat_0": FLAT[0], "dark": DARK[0]}).items():
        Image.fromarray(frame.astype(np.float32)).save(tmp_path / f"{name}.tif", compression="tiff_lzw")
    assert_scan(lti.load(tmp_path, angles="-60:60"), VOLUME)


def test_counts_with_one_end_covered_and_flats_that_are_unusable(tmp_path):
    np.save(tmp_path / "s.npy", COUNTS[:, 0, 20:] - 100)
    assert_scan(lti.load(tmp_path / "s.npy", angles=ANGLES), SINOGRAM[:, 20:])
    np.save(tmp_path / "flat.npy", np.zeros(26))
    with pytest.raises(lti.InputError, match="no brighter"):
        lti.load(tmp_path / "s.npy", angles=ANGLES, flats=tmp_path / "flat.npy")


def test_a_linked_file_is_never_overwritten(tmp_path, refused):
    assert "input" in refused("reconstruct", write_nxtomo(tmp_path), "-o", tmp_path / "frames.h5")
