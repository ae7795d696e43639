"""Laboratory scanners. Each test films a few blobs in its vendor's own frame, as the reference readers set it up."""

import shutil

import numpy as np
import pytest
import scipy.io
import tifffile
from PIL import Image
from scipy.spatial.transform import Rotation

import lti
from lti.core.cone_beam import ConeBeam
from lti.io.readers import read_recording
from lti.io.recording import Frames
from tests.io.ole import write_compound_file
from tests.objects import error

ROWS, COLUMNS, PITCH, SOURCE, DETECTOR = 24, 32, 0.5, 40.0, 100.0
STEPS = 7.5 * np.arange(16)
BLOBS = np.array([[1.5, 0.3, 0.8], [-0.6, 1.2, -0.2], [0.2, -1.3, -0.9], [0, 0, 0.4]])
TALL = np.vstack(
    [BLOBS * [1, 1, 0.5] + [0, 0, 1.6], BLOBS * [-0.8, 1, 0.5] - [0, 0, 1.5], [[1, 1, 4.5], [-1, 0, -4.4]]]
)
BLANK = np.zeros((16, ROWS, COLUMNS))


def filmed(source, centre, across, down, blobs=BLOBS):
    """Exact line integrals of Gaussian blobs."""
    rows, columns = (np.arange(size) - (size - 1) / 2 for size in (ROWS, COLUMNS))
    rays = np.add(centre, rows[:, None, None] * down + columns[:, None] * across) - source
    rays /= np.linalg.norm(rays, axis=-1, keepdims=True)
    return sum(np.exp(-np.square(np.cross(blob - source, rays)).sum(-1) / 0.4) for blob in blobs)


def on_a_stage(turns_deg, across=(1, 0, 0), down=(0, 0, -1), centre=(0, 0), axis_x=0.0, lean=None):
    """The beam runs along y, z is up, and the stage turns the object anticlockwise as seen from above."""
    lean, middle = lean or Rotation.identity(), (centre[0], DETECTOR, centre[1])
    poses = (lean * Rotation.from_euler("z", turn, degrees=True) for turn in turns_deg)
    steps = PITCH * np.array([across, down])
    return np.array(
        [filmed(np.zeros(3), middle, *steps, pose.apply(BLOBS) + np.array([axis_x, SOURCE, 0])) for pose in poses]
    )


def write_images(folder, pattern, integrals, first, open_beam):
    for number, view in enumerate(integrals, first):
        tifffile.imwrite(folder / pattern.format(number), np.round(open_beam * np.exp(-view)).astype("u2"))


def write_settings(path, sections, **options):
    lines = (line for name, keys in sections.items() for line in (f"[{name}]", *(f"{k}={v}" for k, v in keys.items())))
    path.write_text("\n".join(lines), newline="\r\n", **options)
    return path


def nikon(folder, integrals, **keys):
    write_images(folder, "part 2_{:04}.tif", integrals, 1, 60000)
    usual = {
        "Name": "part 2",
        "InputSeparator": "_",
        "SrcToObject": SOURCE,
        "SrcToDetector": DETECTOR,
        "WhiteLevel": 60000,
    }
    usual |= {"DetectorPixelSizeX": PITCH, "DetectorPixelsX": COLUMNS, "DetectorPixelsY": ROWS, "Units": "mm"}
    usual |= {"Projections": 16, "InitialAngle": 0, "AngularStep": 7.5}
    return write_settings(folder / "part 2.xtekct", {"XTekCT": usual | keys}, encoding="utf-8-sig")


def skyscan(folder, integrals, **keys):
    write_images(folder, "part2~00{:08}.tif", integrals, 0, 58000)
    write_images(folder, "part2~00_arc.tif", integrals[:1, :5], 0, 58000)
    usual = {
        "Filename Prefix": "part2~00",
        "Number Of Files": " 17",
        "Rotation Step (deg)": 7.5,
        "Rotation Direction": "CC",
    }
    usual |= {"Object to Source (mm)": SOURCE, "Camera to Source (mm)": DETECTOR, "Reference Intensity": 58000}
    usual |= {"Image Pixel Size (um)": 1000 * PITCH * SOURCE / DETECTOR, "Optical Axis (line)": ROWS // 2}
    sections = {"System": {"Scanner": "SkyScan1272", "Camera Pixel Size (um)": 125}, "Acquisition": usual | keys}
    write_settings(folder / "part2_rec.log", sections)
    return write_settings(folder / "part2~00.log", sections)


def waygate(folder, integrals, **keys):
    write_images(folder, "Prüfling7{:05}.tif", integrals, 1, 9000)
    write_images(folder, "Prüfling7_Dark_200.tif", integrals[:1], 1, 10)
    geometry = {"FDD": "100,0", "FOD": SOURCE, "VoxelSizeX": PITCH * SOURCE / DETECTOR, "cx": 15.5, "cy": 11.5}
    sections = {
        "Geometry": geometry | keys,
        "CT": {"NumberImages": 15, "RotationSector": 112.5},
        "Image": {"FreeRay": 9000},
    }
    return write_settings(folder / "Prüfling7.pca", sections | {"CalibValue": {"NumberImages": 18}}, encoding="utf-16")


def misfit(path):
    """Between what is read and what the geometry that is read would see of the blobs."""
    recording = read_recording(path)
    named = {"detector_roll": "detector_roll_deg", "axis_tilt": "axis_tilt_deg"}
    numbers = {named.get(name, name): value for name, value in recording.geometry.items() if name != "geometry"}
    vectors = ConeBeam(recording.angles.values, (ROWS, COLUMNS), **numbers).vectors.reshape(-1, 4, 3).copy()
    if recording.shifts is not None:
        vectors[:, 1] -= recording.shifts[:, :1] * vectors[:, 3] + recording.shifts[:, 1:] * vectors[:, 2]
    values = Frames(recording.data, recording.axes).read(slice(None))
    if recording.values == "counts":
        values = -np.log(values / recording.flats.read(slice(None)))
    return error(values.swapaxes(0, 1), np.array([filmed(*view) for view in vectors]))


@pytest.mark.parametrize(
    ("keys", "stage"),
    [
        ({}, {}),
        ({"ObjectOffsetX": 0.3}, {"axis_x": -0.3}),
        ({"ObjectRoll": 4}, {"lean": Rotation.from_euler("y", 4, degrees=True)}),
        ({"ObjectTilt": 30}, {"lean": Rotation.from_euler("x", -30, degrees=True)}),
        ({"DetectorOffsetX": 1, "DetectorOffsetY": 0.7}, {"centre": (-1, 0.7)}),
        (
            {"CentreOfRotationTop": 1.1, "CentreOfRotationBottom": 0.5},
            {"axis_x": -0.8 * SOURCE / DETECTOR, "lean": Rotation.from_euler("y", -np.arctan2(0.6, ROWS * PITCH))},
        ),
    ],
)
def test_nikons_signs(tmp_path, keys, stage):
    nikon(tmp_path, on_a_stage(-STEPS - 20, across=(-1, 0, 0), **stage), InitialAngle=20, **keys)
    assert misfit(tmp_path) < 0.02


@pytest.mark.parametrize(
    ("name", "heading", "line"),
    [
        ("part 2.ang", "Proj\tAngle(deg)", "{}: {}"),
        (
            "part 2_ctdata.txt",
            "Projections\tFrames\tExposure(ms)\n16\t1\t354\nProjection\tAngle(deg)\tTime(s)",
            "{}\t{}\t2.5",
        ),
    ],
)
def test_nikons_measured_angles_with_a_closing_view_and_a_lost_one(tmp_path, name, heading, line):
    turns = np.r_[STEPS + np.random.default_rng(0).normal(0, 2, 16), 360]
    path = nikon(tmp_path, on_a_stage(-turns - 33, across=(-1, 0, 0)), InitialAngle=33)
    listed = turns + 33 * name.endswith(".ang")  # A list may count from 0, or from the initial angle.
    (tmp_path / name).write_text("\n".join([heading, *(line.format(*pair) for pair in enumerate(listed, 1))]))
    (tmp_path / "part 2_0005.tif").unlink()
    assert misfit(path) < 1e-3
    assert read_recording(path).notes[0] == "1 of the 16 planned projections are not in the folder"


@pytest.mark.parametrize(("direction", "sense"), [("CC", -1), ("CW", 1)])
def test_skyscan(tmp_path, direction, sense):
    keys = {"Rotation Direction": direction, "Optical Axis (line)": 14}
    skyscan(tmp_path, on_a_stage(sense * STEPS, centre=(0, -2.5 * PITCH)), **keys)
    assert misfit(tmp_path) < 1e-3


def test_waygate(tmp_path):
    views = on_a_stage(-STEPS, down=(0, 0, -1.25), centre=(1.2 * PITCH, 1.25 * PITCH))
    waygate(tmp_path, views, cx=13.5, cy=12.5, CalibValue=0.8, VoxelSizeY=0.25)
    assert misfit(tmp_path) < 1e-3


def test_waygates_table_of_positions(tmp_path):
    turns = 300 + STEPS + np.random.default_rng(0).normal(0, 2, 16)
    table = waygate(tmp_path, on_a_stage(-turns)).with_suffix(".pcp")
    rows = [f"{k}\t{turn % 360:.3f}\t1\t2023-05-30 16:49:37".replace(".", ",") for k, turn in enumerate(turns, 1)]
    table.write_text("\n".join(["datos|x 2 acquisition", "ImgNr\tRotPos\tUse\tTime", "3\t0\t0", *rows]))
    assert misfit(tmp_path) < 1e-3
    table.write_text("\n".join(["ImgNr\tRotPos", *rows[::2]]))
    assert "planned steps" in read_recording(tmp_path).notes[0]


def test_a_waygate_helix_is_refused_and_a_multiscan_noted(tmp_path):
    path = waygate(tmp_path, BLANK)
    text = path.read_text("utf-16")
    path.write_text(f"{text}\n[Multiscan]\nActive=1\n[Helixscan]\nActive=0", "utf-16")
    assert "multiscan" in read_recording(path).notes[0]
    path.write_text(f"{text}\n[Helixscan]\nActive=1", "utf-16")
    with pytest.raises(lti.InputError, match="helical"):
        read_recording(path)


@pytest.mark.parametrize("key", ["CameraXYRatio", "Camera X/Y Ratio"])
def test_skyscans_pixels_that_are_not_square(tmp_path, key):
    path = skyscan(tmp_path, on_a_stage(-STEPS, down=(0, 0, -1.1)))
    path.write_text(path.read_text().replace("[System]", f"[System]\n{key}=1.1"))
    assert misfit(path) < 1e-3


@pytest.mark.parametrize(("positions", "columns"), [(2, 18), (3, 12), (2, COLUMNS)])
def test_skyscans_offset_cameras_are_one_detector(tmp_path, positions, columns):
    keys = {"Number Of Horizontal Offset Positions": positions, "Horizontal Overlap (pixel)": 8 - 2 * positions}
    skyscan(tmp_path, on_a_stage(-STEPS), **keys, **{"Number Of Columns": columns, "Number Of Rows": ROWS})
    assert misfit(tmp_path) < 1e-3


def test_skyscans_bitmaps(tmp_path):
    skyscan(tmp_path, BLANK, **{"Image Format": "BMP"})
    for file in tmp_path.glob("*.tif"):
        Image.new("L", (COLUMNS, ROWS), 200).save(file.with_suffix(".bmp"))
        file.unlink()
    recording = read_recording(tmp_path)
    assert (recording.data.shape, recording.flats) == (BLANK.shape, None)


def oversize(folder, heights, shifts=(0, 0, 0), master=None, **keys):
    """The stage sinks by each height in turn, and the axis wanders by each shift, in pixels."""
    usual = {"Rotation Step (deg)": 15, "Object to Source (mm)": SOURCE, "Camera to Source (mm)": DETECTOR}
    usual |= {"Image Pixel Size (um)": 200, "Reference Intensity": 58000, "Number of connected scans": 3}
    for k, (height, shift) in enumerate(zip(heights, shifts, strict=True)):
        poses = (Rotation.from_euler("z", -turn, degrees=True) for turn in 2 * STEPS[:8])
        detector = (-shift * PITCH, DETECTOR, 0), PITCH * np.array([1, 0, 0]), PITCH * np.array([0, 0, -1])
        views = [filmed(np.zeros(3), *detector, pose.apply(TALL) + np.array([0, SOURCE, -height])) for pose in poses]
        write_images(folder, f"Eel~{k:02}{{:08}}.tif", views, 0, 58000)
        own = {"Filename Prefix": f"Eel~{k:02}"} | {key: values[k] for key, values in keys.items()}
        write_settings(folder / f"Eel~{k:02}.log", {"Acquisition": usual | own})
    for name in ("Eel.log", "Eel_rectmp.log") * (master is not None):
        write_settings(folder / name, {"Acquisition": usual | own, "Reconstruction": master})


POSITIONS = {"Scanning position": ["7.0 mm", "10.0 mm", "13.0 mm"]}


@pytest.mark.parametrize(
    ("heights", "shifts", "master", "keys"),
    [
        ((-3, 0, 3), (0, 0, 0), {}, POSITIONS),
        ((-3, 0, 3), (-1, 0, 1), None, POSITIONS),
        ((3, 0, -3), (0, 0, 0), {}, {"Vertical Object Position (mm)": [0, 3, 6]}),
        ((-3, 0, 3), (0, 0, 0), {}, {"Number of lines to be reconstructed": [15] * 3}),
        ((-3, 0, 3), (2.2, 0, -2.2), {f"Sub-scan post alignment [{k}]": 9 + 2.2 * k for k in range(3)}, POSITIONS),
    ],
)
def test_an_oversize_scan_is_one_volume(tmp_path, heights, shifts, master, keys):
    oversize(tmp_path, heights, shifts, master, **keys)
    recording = read_recording(tmp_path)
    expected = np.array([filmed(*view, TALL) for view in recording.geometry["vectors"].reshape(-1, 4, 3)])
    assert error(-np.log(recording.data[...] / 58000), expected) < 1e-3
    part = read_recording(tmp_path / "Eel~01.log")
    assert (part.data[...] == recording.data[8:16]).all()
    assert "one part of 3" in part.notes[0]


def test_parts_without_heights_are_not_joined(tmp_path):
    oversize(tmp_path, (-3, 0, 3), master={})
    assert "only Eel~00 was read of the 3" in read_recording(tmp_path).notes[0]


@pytest.mark.parametrize("write", [nikon, skyscan, waygate])
def test_a_second_description_and_slices_beside_the_projections(tmp_path, write):
    path = write(tmp_path, BLANK, **{"OutputName": "part 2_00"} if write is nikon else {})
    name, projections = {nikon: "part 2_00", skyscan: "part2_rec"}.get(write, "Copy"), list(tmp_path.glob("*.tif"))
    (tmp_path / f"{name}{path.suffix}").write_bytes(path.read_bytes())
    write_images(tmp_path, name + "_" * (write is nikon) + "{:04}.tif", BLANK + 1, 1, 1000)
    if write is not waygate:
        assert read_recording(tmp_path).data[0, 0, 0] > 5000
    for file in [path, *projections] if write is not waygate else tmp_path.glob("Copy0*"):
        file.unlink()
    if write is waygate:
        assert read_recording(tmp_path).data[0, 0, 0] > 5000
    else:
        with pytest.raises(lti.InputError, match="projections"):
            read_recording(tmp_path)


def test_slices_that_have_the_projections_name_are_refused(tmp_path):
    path = skyscan(tmp_path, BLANK)
    sections = "[Reconstruction]\nFirst Section=0\nLast Section=15\n[File name convention]\nFilename Prefix=part2~00"
    path.write_text(f"{path.read_text()}\n{sections}")
    with pytest.raises(lti.InputError, match="reconstructed slices"):
        read_recording(tmp_path)


def test_scans_whose_names_begin_alike(tmp_path):
    path = waygate(tmp_path, BLANK)
    for ending in ("0", "2"):
        shutil.copy(path, tmp_path / f"Prüfling7{ending}.pca")
        write_images(tmp_path, f"Prüfling7{ending}{{:05}}.tif", BLANK, 1, 100)
    assert (read_recording(path).data[...] == 9000).all()
    with pytest.raises(lti.InputError, match="several scans"):
        read_recording(tmp_path)
    shutil.copy(path, tmp_path / "Other.pca")
    with pytest.raises(lti.InputError, match="no projections"):
        read_recording(tmp_path / "Other.pca")


def test_zeiss(tmp_path):
    """Its shifts move the detector, whose rows run upwards."""
    shifts = np.random.default_rng(0).normal(size=(16, 2))
    views = (
        on_a_stage([turn], down=(0, 0, 1), centre=PITCH * (shift + np.array([1.5, 0])))[0]
        for turn, shift in zip(STEPS, shifts, strict=True)
    )
    streams = {f"ImageData1/Image{k}": (3e4 * np.exp(-view)).astype("<u2") for k, view in enumerate(views, 1)}
    counts = {"ImageHeight": ROWS, "ImageWidth": COLUMNS, "NoOfImages": 16, "DataType": 5, "XrayGeometry": 1}
    reals = {"Angles": STEPS, "StoRADistance": [-SOURCE] * 16, "DtoRADistance": [60] * 16, "PixelSize": 200}
    streams |= {f"ImageInfo/{name}": np.array(value, "<u4") for name, value in counts.items()}
    streams |= {f"ImageInfo/{name}": np.array(value, "<f4") for name, value in reals.items()}
    streams |= {"Alignment/X-Shifts": shifts[:, 0].astype("<f4"), "Alignment/Y-Shifts": shifts[:, 1].astype("<f4")}
    streams |= {"ReferenceData/Image": np.full((ROWS, COLUMNS), 3e4, "<f4"), "ReferenceData/DataType": np.uint32(10)}
    streams["ReconSettings/CenterShift"] = np.float32(1.5)
    path = write_compound_file(tmp_path / "s.txrm", {name: value.tobytes() for name, value in streams.items()})
    assert misfit(path) < 1e-3
    path.write_bytes(path.read_bytes()[:9000])
    with pytest.raises(lti.InputError, match=r"s\.txrm"):
        read_recording(path)


def test_a_helsinki_cone_beam(tmp_path):
    parameters = {
        "distanceSourceOrigin": SOURCE,
        "distanceSourceDetector": DETECTOR,
        "pixelSizePost": PITCH,
        "angles": STEPS,
    }
    project = {"type": "3D", "sinogram": on_a_stage(-STEPS).transpose(2, 0, 1), "parameters": parameters}
    scipy.io.savemat(tmp_path / "s.mat", {"CtData": project})
    assert misfit(tmp_path / "s.mat") < 1e-6


@pytest.mark.parametrize(
    ("write", "keys", "cause"),
    [
        (nikon, {"SrcToObject": ""}, "no SrcToObject"),
        (nikon, {"AngularStep": "fast"}, "not a number"),
        (nikon, {"Projections": 9}, "describes 9 views"),
        (nikon, {"DetectorPixelsX": 45}, "24 x 45"),
        (skyscan, {"Scanning Trajectory": "SPIRAL"}, "SPIRAL"),
        (waygate, {"FOD": 0}, "positive"),
    ],
)
def test_descriptions_that_do_not_fit_are_refused(tmp_path, write, keys, cause):
    write(tmp_path, np.zeros((16, ROWS, COLUMNS)), **keys)
    with pytest.raises(lti.InputError, match=cause):
        read_recording(tmp_path)


@pytest.mark.parametrize("write", [nikon, skyscan, waygate])
def test_a_vendors_folder_gives_the_volume_of_its_plain_array(tmp_path, write):
    views = on_a_stage(-STEPS)
    np.save(tmp_path / "plain.npy", views)
    distances = {"source_origin": SOURCE, "source_detector": DETECTOR, "detector_spacing": PITCH}
    plain = lti.load(tmp_path / "plain.npy", angles=STEPS, geometry="cone", **distances)
    (folder := tmp_path / "scan").mkdir()
    write(folder, views[..., ::-1] if write is nikon else views)
    expected, found = (lti.reconstruct(scan, "fbp") for scan in (plain, lti.load(folder)))
    assert (found.grid.shape, found.grid.pixel_size) == (expected.grid.shape, pytest.approx(0.2))
    assert error(found.image, expected.image) < 0.01


def test_real_files(data, tmp_path):
    chip = read_recording(data / "scanners/zeiss_chip.txrm")
    assert (chip.data.shape, chip.is_cone, chip.shifts.shape) == ((7, 256, 256), False, (7, 2))
    assert chip.geometry == {"detector_spacing": pytest.approx(0.156e-3, rel=0.01)}
    shutil.copy(data / "scanners/nikon.xtekct", tmp_path)
    write_images(tmp_path, "SNO20160626_R20_00_025Cu_{:04}.tif", np.zeros((3, 20, 15)), 1, 60000)
    geometry = read_recording(tmp_path).geometry  # Binned by 100, against the file's own VoxelSizeX.
    voxel = geometry["detector_spacing"] * geometry["source_origin"] / geometry["source_detector"]
    assert voxel == pytest.approx(100 * 0.013614837863123)
