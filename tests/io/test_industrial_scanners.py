"""North Star, YXLON, Diondo and Zeiss, and folders of bitmaps."""

import numpy as np
import pytest
import tifffile
from PIL import Image

import lti
from lti.io.readers import read_recording
from tests.io.filming import (
    BLOBS,
    COLUMNS,
    DETECTOR,
    PICTURES,
    PITCH,
    ROWS,
    SOURCE,
    TILTS,
    VIEWS,
    centred,
    counts,
    filmed,
    misfit,
    notes,
    refused,
    rewritten,
    turn,
    xml,
)
from tests.io.ole import write_compound_file


def north_star(folder, rotate=0, flip_h=False, flip_v=False, clockwise=True, lean=(0, 0), aside=0.0, report=0.0):
    """Its y is up and its beam runs along z. Clockwise is as seen from above."""
    source, across, down = np.array([aside, 0, -SOURCE]), (-PITCH, 0, 0), (0, -PITCH, 0)
    pixels = centred((0.7, -0.4, DETECTOR - SOURCE), across, down)
    stage = turn((0, 0, 1), lean[0]) * turn((1, 0, 0), lean[1])
    blobs = BLOBS[:, [0, 2, 1]] * (-1, 1, 1)

    def store(name, image):
        image = np.rot90(image, rotate // 90)[:: -1 if flip_v else 1, :: -1 if flip_h else 1]
        (folder / name).parent.mkdir(exist_ok=True)
        tifffile.imwrite(folder / name, image)
        return image.shape

    gain = np.linspace(0, 0.3, ROWS * COLUMNS).reshape(ROWS, COLUMNS)
    for view in range(VIEWS):
        pose = stage * turn((0, 1, 0), 15 * view * (-1 if clockwise else 1))
        store(
            f"Radiographs-part 2/part 2-radio{view:04}.tif",
            counts(gain + filmed(source, pixels, pose.apply(blobs)), 90),
        )
    store("Corrections/gain0.tif", counts(gain, 90))
    height, width = store("Corrections/offset.tif", counts(gain + 99, 90))
    if report:
        x, y, _ = pixels[0, 0]
        (folder / "Geometry Report.rtf").write_text(
            rf"{{\rtf1 Image center\tab ({x:.3f}, {y:.3f}) [mm] / (1, 2) [in]}}"
        )
    result = {"source": source, "reference": pixels[0, 0] + (report, 0, 0), "axis": stage.apply((0, 1, 0))}
    result |= {"normal": (0, 0, 1), "horizontal": (-1, 0, 0)}
    sections = {
        "Object Radiograph": {"number": VIEWS, "pitch": f"{PITCH} {PITCH}", "angleStep": 15},
        "Detector": {"fixturing": "", "width pixels": width, "height pixels": height},
        "Correction": {"rotate": rotate, "flipH": flip_h, "flipV": flip_v},
        "Radiograph": {"crop": "1 0 1 1"},
        "Processed": {"clockwise": clockwise},
        "Result": {name: " ".join(map(str, vector)) for name, vector in result.items()},
    }
    lines = [
        line
        for name, keys in sections.items()
        for line in (f"  <{name}>", *(f"    <{key}>{value}" for key, value in keys.items()), f"  </{name}>")
    ]
    (folder / "part 2.nsipro").write_text("\n".join(["<NSI Reconstruction Project>", *lines]), newline="\r\n")
    return folder / "part 2.nsipro"


@pytest.mark.parametrize(
    ("options", "is_circular"),
    [
        ({}, True),
        ({"rotate": 90, "flip_h": True, "clockwise": False, "lean": (3, 0)}, True),
        ({"rotate": 180, "flip_v": True, "lean": (0, 5), "report": 0.4}, True),
        ({"rotate": 270, "aside": 1.0}, False),
    ],
)
def test_north_star(tmp_path, options, is_circular):
    north_star(tmp_path, **options)
    first_angle = np.rad2deg(np.arctan2(options.get("aside", 0), SOURCE))  # It becomes 0°.
    assert misfit(tmp_path, turn((0, 0, 1), first_angle).apply(BLOBS)) < 1e-3
    assert ("vectors" not in read_recording(tmp_path).geometry) == is_circular


def as_in_tigre(folder, pattern, first, angles, offset=(0, 0), shape=(ROWS, COLUMNS)):
    """The source starts on +x. TIGRE's rows run upwards, and its loaders turn the stored images over."""
    (folder / pattern).parent.mkdir()
    pixels = centred((SOURCE - DETECTOR, *offset), (0, PITCH, 0), (0, 0, PITCH), shape)
    for number, angle in enumerate(angles, first):
        blobs = turn((0, 0, 1), 90 - angle).apply(BLOBS)
        counts(filmed((SOURCE, 0, 0), pixels, blobs))[::-1].tofile(folder / pattern.format(number))


def yxlon(folder):
    as_in_tigre(folder, "Projektionen/p{:04}.raw", 0, -20 - 15 * np.arange(VIEWS), (-0.6, 0.4))
    orbit = {"PixelPitch": 0.2, "Fod": 5 * SOURCE, "Fdd": 5 * DETECTOR, "YoCenter": 0.5}
    scan = {
        "DetectorFlipDirections": "None",
        "PixelSize": {"Width": PITCH, "Height": PITCH},
        "ProjectionSize": {"Width": COLUMNS, "Height": ROWS},
        'ScanTrajectory xsi:type="CircleTrajectory"': orbit
        | {"NumberOfProjections": VIEWS, "StartAngle": 20, "Rotation": 120},
        "DejustmentParameter": {"HorizontalDetectorOffset": 3, "VerticalDetectorOffset": -2, "DetectorTiltB": 0.1},
    }
    (folder / "ScanParameter.xml").write_text(xml({'Scan xmlns:xsi="urn:types"': {"ConeBeamScanParameter": scan}}))
    return folder / "ScanParameter.xml"


def older_yxlon(folder):
    as_in_tigre(folder, "Projections/p{:04}.raw", 0, -45 * np.arange(VIEWS), shape=(ROWS, ROWS))
    fields = {"Number of Detector Elements ": ROWS, "2D-Pixel Size [mm]": "0,25", "Pixelbinning": 2}
    fields |= {"FOD [mm]": SOURCE, "FDD [mm]": DETECTOR, "CT: Number of Projections": VIEWS}
    (folder / "part.txt").write_text("".join(f"{value}\t\t{name}\n" for name, value in fields.items()))
    return folder / "part.txt"


def diondo(folder):
    as_in_tigre(folder, "Projection/_0120,00_{:04}.raw", 0, -15 * np.arange(VIEWS + 1))
    recon = {"ProjectionDimX": COLUMNS, "ProjectionDimY": ROWS, "ProjectionCenterOffsetX": 0.25}
    recon |= {"ProjectionPixelSizeX": PITCH, "ProjectionPixelSizeY": PITCH}
    scan = {
        "ScanParameter": {"HelixMode": "false", "Laminography": "false"},
        "Geometrie": {"SourceObjectDist": SOURCE, "SourceDetectorDist": DETECTOR},
        "Recon": recon | {"ProjectionCount": VIEWS, "ProjectionCountPer360deg": 24},
    }
    (folder / "part.xml").write_text('<?xml version="1.0" encoding="utf-16"?>\n' + xml({"Scan": scan}))
    return folder / "part.xml"


@pytest.mark.parametrize(
    ("write", "noted"),
    [(yxlon, ["YoCenter", "DetectorTiltB"]), (older_yxlon, ["whole turn"]), (diondo, ["ProjectionCenterOffsetX"])],
)
def test_scanners_that_tigre_reads(tmp_path, write, noted):
    path = write(tmp_path)
    next(tmp_path.glob("*/*0003.raw")).unlink()
    assert misfit(tmp_path) < 1e-3
    assert all(word in notes(path) for word in [*noted, "1 of the 8 planned"])
    next(tmp_path.glob("*/*0002.raw")).write_bytes(b"12")
    refused(path, "has 2 bytes")


@pytest.mark.parametrize(
    ("write", "old", "new", "cause"),
    [
        (north_star, "<angleStep>15", "<angleStep>fast", "not a number"),
        (north_star, "<number>8", "<number>5", "describes 5 views"),
        (north_star, "<fixturing>", "<Scan Type>VorteX", "circular"),
        (north_star, "<fixturing>", "<Comments>Helical scan completed 02-Feb-17 9:10:00 AM", "circular"),
        (north_star, "<fixturing>", "<VorteX>\n<Pitch>2.5\n<Revs>3\n</VorteX>", "circular"),
        (north_star, "<width pixels>28", "<width pixels>56", "20 x 56"),
        (north_star, "<clockwise>", "<sense>", "no <clockwise>"),
        (yxlon, "CircleTrajectory", "HelixTrajectory", "HelixTrajectory"),
        (yxlon, ">None<", ">Horizontal<", "DetectorFlipDirections"),
        (yxlon, "</Scan>", "", "not well-formed"),
        (older_yxlon, "FDD", "FFD", "FDD"),
        (diondo, "<HelixMode>false", "<HelixMode>True", "helical"),
        (diondo, "<Scan>", '<!DOCTYPE s [<!ENTITY a "b">]><Scan>', "entities"),
        (diondo, "SourceObjectDist", "Distance", "is not the XML of"),
    ],
)
def test_what_cannot_be_represented_is_refused(tmp_path, write, old, new, cause):
    refused(rewritten(write(tmp_path), old, new), cause)


def xrm(path, image, **reals):
    reals = {"StoRADistance": -SOURCE, "DtoRADistance": DETECTOR - SOURCE, "PixelSize": 200, "Angles": 0} | reals
    whole = {"ImageHeight": ROWS, "ImageWidth": COLUMNS, "NoOfImages": 1, "DataType": 5}
    streams = {f"ImageInfo/{name}": np.float32(value).tobytes() for name, value in reals.items()}
    streams |= {f"ImageInfo/{name}": np.uint32(value).tobytes() for name, value in whole.items()}
    write_compound_file(path, streams | {"ImageData1/Image1": image.tobytes()})


def test_a_folder_of_zeiss_images(tmp_path):
    """The stage turns anticlockwise, and rows are stored from the bottom up."""
    pixels = centred((0, DETECTOR - SOURCE, 0), (PITCH, 0, 0), (0, 0, PITCH))
    gain = np.linspace(0, 0.3, ROWS)[:, None] * np.ones(COLUMNS)
    for angle in TILTS:
        view = filmed((0, -SOURCE, 0), pixels, turn((0, 0, 1), angle).apply(BLOBS))
        xrm(tmp_path / f"white_sand_{angle:+07.2f}.xrm", counts(gain + view), Angles=angle, XPosition=9 * angle)
    xrm(tmp_path / "white_sand_ref_1.xrm", counts(gain))
    assert misfit(tmp_path) < 1e-3
    assert "stage" in notes(tmp_path)
    xrm(tmp_path / "white_sand_9.xrm", counts(gain), PixelSize=100)
    refused(tmp_path, "differ in their PixelSize")


def test_bitmaps_are_projections_unless_another_format_has_a_series(tmp_path):
    for view, image in enumerate(PICTURES.astype("u1")):
        Image.fromarray(image).convert(["L", "RGB"][view % 2]).save(tmp_path / f"view{view}.BMP")
    tifffile.imwrite(tmp_path / "flat.tif", PICTURES[0])
    recording = read_recording(tmp_path)
    assert (recording.data[...] == PICTURES).all() and recording.flats is not None
    assert (read_recording(tmp_path / "view1.BMP").data[...] == PICTURES[1]).all()
    for view in range(3):
        tifffile.imwrite(tmp_path / f"raw{view}.tif", PICTURES[view])
    assert read_recording(tmp_path).data.shape[0] == 3


def test_north_star_loads(tmp_path):
    scan = lti.load(north_star(tmp_path), mend=False)
    assert isinstance(scan.geometry, lti.ConeBeam) and scan.unit == "mm" and 0.9 < scan.sinogram.max() < 2.5
