"""Further instruments. Each test films a few blobs in the frame of the format's own reference, and then reads them."""

import json
import os
import struct
import zlib
from importlib.util import find_spec
from pathlib import Path

import h5py
import numpy as np
import pydicom
import pytest
import tifffile
from PIL import Image
from scipy.spatial.transform import Rotation

import lti
from lti.io.readers import read_recording
from lti.io.readers.rtk import rtk_vectors
from lti.io.recording import Frames
from tests.io.ole import write_compound_file
from tests.objects import error

ROWS, COLUMNS, VIEWS, PITCH, SOURCE, DETECTOR = 20, 28, 8, 0.5, 40.0, 100.0
BLOBS = np.array([[1.5, 0.3, 0.8], [-0.6, 1.2, -0.2], [0.2, -1.3, -0.9], [0, 0, 0.4]])
TILTS = np.array([-30.0, -12, 0, 15, 33])
PICTURES = np.random.default_rng(0).integers(1, 250, (5, 4, 6)).astype("u2")


def filmed(source, pixels, blobs, is_parallel=False):
    """Exact line integrals of Gaussian blobs, along the rays to the points ``pixels``."""
    rays = np.broadcast_to(source, pixels.shape) if is_parallel else pixels - source
    rays = rays / np.linalg.norm(rays, axis=-1, keepdims=True)
    return sum(np.exp(-np.square(np.cross(blob - pixels, rays)).sum(-1) / 0.4) for blob in blobs)


def lattice(first, across, down, shape=(ROWS, COLUMNS)):
    return first + np.arange(shape[0])[:, None, None] * np.array(down) + np.arange(shape[1])[:, None] * np.array(across)


def centred(centre, across, down, shape=(ROWS, COLUMNS)):
    pixels = lattice(np.zeros(3), across, down, shape)
    return pixels - pixels.mean((0, 1)) + centre


def turn(axis, degrees):
    return Rotation.from_rotvec(np.multiply(axis, degrees), degrees=True)


def counts(integrals, dark=0):
    return np.round(dark + 50000 * np.exp(-integrals)).astype("<u2")


def misfit(path, blobs=BLOBS):
    """Between what is read, and what the geometry that is read would see of blobs at these places."""
    recording = read_recording(path)
    values, numbers = Frames(recording.data, recording.axes).read(slice(None)).astype(float), dict(recording.geometry)
    beam, vectors, shape = numbers.pop("geometry"), numbers.get("vectors"), values.shape[::2]
    if vectors is None:
        numbers = {name + "_deg" * name.endswith(("roll", "tilt")): value for name, value in numbers.items()}
        vectors = lti.ConeBeam(recording.angles.values, shape, **numbers).vectors
    if recording.values == "counts":
        dark = recording.darks.read(slice(None)) if recording.darks else 0.0
        values = -np.log((values - dark) / (recording.flats.read(slice(None)) - dark if recording.flats else 50000))
    seen = [filmed(view[0], centred(*view[1:], shape), blobs, beam == "parallel") for view in vectors.reshape(-1, 4, 3)]
    return error(values.swapaxes(0, 1), np.array(seen))


def notes(path):
    return " ".join(read_recording(path).notes)


def xml(fields):
    if not isinstance(fields, dict):
        return str(fields)
    return "".join(f"<{name}>{xml(value)}</{name.split()[0]}>\n" for name, value in fields.items())


def refused(path, cause, **options):
    with pytest.raises(lti.InputError, match=cause) as caught:
        read_recording(path, **options)
    assert "\n" not in str(caught.value)


def rewritten(path, old, new):
    assert old in path.read_text()
    path.write_text(path.read_text().replace(old, new))
    return path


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


def metaimage(path, values, compressed=False, **keys):
    header = {"NDims": 3, "DimSize": " ".join(map(str, values.shape[::-1])), "ElementType": "MET_FLOAT"} | keys
    header |= {"CompressedData": compressed, "ElementDataFile": "LOCAL" if path.suffix == ".mha" else "values.raw"}
    content = values.astype(">f4" if keys.get("BinaryDataByteOrderMSB") else "<f4").tobytes()
    path.write_text("".join(f"{key} = {value}\n" for key, value in header.items()))
    with (path if path.suffix == ".mha" else path.with_name("values.raw")).open("ab") as file:
        file.write(zlib.compress(content) if compressed else content)
    return path


RTK_BLOBS = BLOBS[:, [0, 2, 1]] * (1, 1, -1)


def rtk(folder, name="views.mha", distance=DETECTOR, skew=0.0, **keys):
    """By the matrices of RTK's page on its geometry."""
    first, text, views = np.array([-6.0, -5.5]), "", []
    for angle in (340 + 15 * np.arange(VIEWS)) % 360:
        source, offset = np.array([skew, -skew / 2, SOURCE]), np.array([-0.5 + skew * np.sin(angle), 0.7])
        to_view = turn((0, 0, 1), -4) * turn((1, 0, 0), -6) * turn((0, 1, 0), -angle)
        pixels = lattice(np.r_[first + offset, SOURCE - distance], (PITCH, 0, 0), (0, 0.6, 0))
        views.append(
            filmed(source if distance else np.array([0, 0, -1]), pixels, to_view.apply(RTK_BLOBS), not distance)
        )
        text += xml({"Projection": {"GantryAngle": angle, "ProjectionOffsetX": offset[0]}})
    shared = {"SourceToIsocenterDistance": SOURCE, "SourceToDetectorDistance": distance, "ProjectionOffsetY": 0.7}
    shared |= {"InPlaneAngle": 4, "OutOfPlaneAngle": 6, "SourceOffsetX": skew, "SourceOffsetY": -skew / 2}
    text = xml({'RTKThreeDCircularGeometry version="3"': xml(shared) + text})
    (folder / "geometry.xml").write_text(f'<?xml version="1.0"?>\n<!DOCTYPE RTKGEOMETRY>\n{text}')
    if keys.get("TransformMatrix"):
        views, first = np.array(views)[:, ::-1, ::-1], first + np.array([(COLUMNS - 1) * PITCH, (ROWS - 1) * 0.6])
    metaimage(
        folder / name, np.array(views), ElementSpacing=f"{PITCH} 0.6 1", Offset=f"{first[0]} {first[1]} 0", **keys
    )
    return folder / "geometry.xml"


@pytest.mark.parametrize(
    ("options", "is_circular"),
    [
        ({"compressed": True}, True),
        ({"name": "views.mhd", "BinaryDataByteOrderMSB": True, "TransformMatrix": "-1 0 0 0 -1 0 0 0 1"}, True),
        ({"skew": 0.8}, False),
        ({"distance": 0}, False),
    ],
)
def test_rtk(tmp_path, options, is_circular):
    for path in (rtk(tmp_path, **options), tmp_path, next(tmp_path.glob("views.*"))):
        assert misfit(path) < 1e-5
    assert ("vectors" not in read_recording(tmp_path).geometry) == is_circular


def test_rtk_vectors_are_for_images_in_their_stored_order(tmp_path):
    vectors = rtk_vectors(rtk(tmp_path, skew=0.8), (ROWS, COLUMNS), (PITCH, 0.6), (-6, -5.5)).reshape(-1, 4, 3)
    (tmp_path / "geometry.xml").unlink()
    seen = np.array([filmed(view[0], centred(*view[1:]), BLOBS) for view in vectors])
    assert error(read_recording(tmp_path / "views.mha").data[...], seen) < 1e-5


@pytest.mark.skipif(
    not (os.environ.get("LTI_TEST_RTK") and find_spec("itk")),
    reason="this needs itk-rtk, and LTI_TEST_RTK=1, as ITK is slow to load",
)
@pytest.mark.parametrize(("distance", "skew"), [(DETECTOR, 0), (DETECTOR, 1), (0, 0), (0, 1)])
def test_what_rtk_itself_projects_and_writes(tmp_path, distance, skew):
    import itk

    geometry, kind = itk.RTK.ThreeDCircularProjectionGeometry.New(), itk.Image[itk.F, 3]
    for angle in 15.0 * np.arange(VIEWS) - 30:
        geometry.AddProjection(SOURCE, distance, angle, 0.6, skew * angle / 90, 7, -5, 0.8 * skew, -0.5 * skew)
    itk.RTK.write_geometry(geometry, str(tmp_path / "g.xml"))
    places = np.stack(np.meshgrid(*[0.1 * np.arange(-40, 41)] * 3, indexing="ij")[::-1], -1)
    density = sum(np.exp(-np.square(places - blob).sum(-1) / 0.4) for blob in RTK_BLOBS) / np.sqrt(0.4 * np.pi)
    volume, views = (itk.image_from_array(a.astype("f4")) for a in (density, np.zeros((VIEWS, ROWS, COLUMNS))))
    volume.SetOrigin([-4.0] * 3), volume.SetSpacing([0.1] * 3)
    views.SetOrigin([-6.0, -6.5, 0]), views.SetSpacing([PITCH, 0.6, 1])
    views.SetDirection(itk.matrix_from_array(turn((0, 0, 1), 9).as_matrix()))
    projector = itk.RTK.JosephForwardProjectionImageFilter[kind, kind].New(Geometry=geometry)
    projector.SetInput(0, views), projector.SetInput(1, volume), projector.Update()
    itk.imwrite(projector.GetOutput(), str(tmp_path / ("p.mha", "p.mhd")[skew]), compression=bool(distance))
    assert misfit(tmp_path) < 0.02


def test_a_matrix_that_rtk_printed_agrees_with_its_parameters(tmp_path):
    """The numbers are those of the example in RTK's manual."""
    view = {"GantryAngle": 271.847274780273, "ProjectionOffsetX": -117.056503295898}
    view |= {"ProjectionOffsetY": -1.01195001602173}
    view["Matrix"] = (
        "-166.5093078829 0 -1531.42837748039 -117056.503295898 -1.01142410874151 -1536 0.0326206557691505 "
        "-1011.95001602173 -0.999480303105996 0 0.0322354417240802 -1000"
    )
    fields = {"SourceToIsocenterDistance": 1000, "SourceToDetectorDistance": 1536, "Projection": view}
    (path := tmp_path / "g.xml").write_text(xml({'RTKThreeDCircularGeometry version="3"': fields}))
    assert np.allclose(rtk_vectors(path, (2, 2))[0, :3], [-999.48, -32.235, 0], atol=0.01)
    refused(rewritten(path, "271.84", "272.84"), "contradicts")


@pytest.mark.parametrize(
    ("write", "old", "new", "cause"),
    [
        (north_star, "<angleStep>15", "<angleStep>fast", "not a number"),
        (north_star, "<number>8", "<number>5", "describes 5 views"),
        (north_star, "<fixturing>", "<Scan Type>VorteX", "circular"),
        (north_star, "<width pixels>28", "<width pixels>56", "20 x 56"),
        (north_star, "<clockwise>", "<sense>", "no <clockwise>"),
        (yxlon, "CircleTrajectory", "HelixTrajectory", "HelixTrajectory"),
        (yxlon, ">None<", ">Horizontal<", "DetectorFlipDirections"),
        (yxlon, "</Scan>", "", "not well-formed"),
        (older_yxlon, "FDD", "FFD", "FDD"),
        (diondo, "<HelixMode>false", "<HelixMode>True", "helical"),
        (diondo, "<Scan>", '<!DOCTYPE s [<!ENTITY a "b">]><Scan>', "entities"),
        (diondo, "SourceObjectDist", "Distance", "is not the XML of"),
        (rtk, "InPlaneAngle", "RadiusCylindricalDetector", "cylindrical"),
        (rtk, "</RTK", "<Projection/></RTK", "describes 9 views"),
        (rtk, 'version="3"', 'version="1"', "version 2 or 3"),
    ],
)
def test_what_cannot_be_represented_is_refused(tmp_path, write, old, new, cause):
    refused(rewritten(write(tmp_path), old, new), cause)


@pytest.mark.parametrize("compressed", [False, True])
def test_a_metaimage_that_is_cut_short_is_refused(tmp_path, compressed):
    path = metaimage(tmp_path / "s.mha", PICTURES, compressed)
    path.write_bytes(path.read_bytes()[:-40])
    refused(path, "cut short")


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


def dataset(**attributes):
    made = pydicom.Dataset()
    for name, value in attributes.items():
        setattr(made, name, [dataset(**value)] if isinstance(value, dict) else value)
    return made


def write_dicom(path, images, frames, **attributes):
    made = dataset(**{"SOPClassUID": "1.2.840.10008.5.1.4.1.1.13.1.5", "SeriesInstanceUID": "1.2.3"} | attributes)
    made.set_pixel_data(np.array(images).squeeze(), "MONOCHROME2", 16)
    made.PerFrameFunctionalGroupsSequence = [dataset(**groups) for groups in frames]
    made.save_as(path, implicit_vr=False, enforce_file_format=True)
    return path


def breast(arm=0.0, follows=0.0, rotation=0, flip="NO", sign=1):
    """The detector's elements are half the size of the pixels, and the whole arm may lean, as for an oblique view."""
    lean, at, base = turn((0, 1, 0), arm), np.array([0, 2, -9.0]), np.array([0, 1, -8.0])
    across, down, corner = np.array([0, -1.0, 0]), np.array([-1.0, 0, 0]), np.array([5.5, 7.5, 0])
    elements = lattice(corner, across * PITCH / 2, down * PITCH / 2, (2 * ROWS + 3, 2 * COLUMNS + 5))[3:, 5:]
    pixels = elements.reshape(ROWS, 2, COLUMNS, 2, 3).mean((1, 3))
    # The support's surface is 2 above the detector, and the breast is 6 thick.
    middle = pixels.mean((0, 1)) + at + (0, 0, 4)
    images, frames = [], []
    for angle in np.linspace(-12, 12, 5):
        source, panel = turn((0, 1, 0), arm + angle).apply((0, 0, 60)), turn((0, 1, 0), arm + follows * angle)
        placed = panel.apply(pixels.reshape(-1, 3)).reshape(pixels.shape) + lean.apply(at)
        image = np.rot90(counts(filmed(source, placed, lean.apply(middle + BLOBS))), -rotation // 90)
        image = image[:, ::-1] if flip == "YES" else image
        images.append(image if sign > 0 else 65535 - image)
        places = {"XRaySourceIsocenterPrimaryAngle": arm + angle, "XRaySourceIsocenterSecondaryAngle": 0}
        for part, primary, place in (("Detector", arm + follows * angle, at), ("BreastSupport", arm, base)):
            places[f"{part}IsocenterPrimaryAngle"] = primary
            places |= {
                f"{part}{x}PositionToIsocenter": value for x, value in zip("XYZ", lean.apply(place), strict=True)
            }
        places |= {"DetectorActiveAreaTLHCPosition": [*corner], "DetectorActiveAreaOrientation": [*across, *down]}
        frames.append({"IsocenterReferenceSystemSequence": places})
    field = {"FieldOfViewOrigin": [3, 5], "FieldOfViewRotation": rotation, "FieldOfViewHorizontalFlip": flip}
    values = {"PixelIntensityRelationship": "LIN", "PixelIntensityRelationshipSign": sign}
    shared = {
        "XRayGeometrySequence": {"DistanceSourceToIsocenter": 60, "DistanceSourceToPatient": 67},
        "FieldOfViewSequence": field,
        "FramePixelDataPropertiesSequence": values | {"ImagerPixelSpacing": [PITCH, PITCH]},
    }
    top = {"SharedFunctionalGroupsSequence": shared, "BodyPartThickness": 6, "DetectorElementSpacing": [0.25, 0.25]}
    return images, frames, top


@pytest.mark.parametrize(
    ("options", "turned"),
    [({}, -90), ({"arm": 45, "rotation": 90, "sign": -1}, 0), ({"arm": -90, "rotation": 270, "flip": "YES"}, 180)],
)
def test_breast_projections(tmp_path, options, turned):
    """The volume is turned so that the images' rows run along −y, and is never mirrored."""
    images, frames, top = breast(**options)
    blobs = turn((0, 0, 1), -turned).apply(BLOBS)
    assert misfit(write_dicom(tmp_path / "IM1", images, frames, **top), blobs) < 1e-3


def test_a_folder_of_single_dicom_frames_from_a_detector_that_turns(tmp_path):
    images, frames, top = breast(follows=0.2)
    for view, (image, groups) in enumerate(zip(images, frames, strict=True)):
        write_dicom(tmp_path / f"{9 - view}.dcm", [image], [groups], InstanceNumber=view, **top)
    assert misfit(tmp_path, turn((0, 0, 1), 90).apply(BLOBS)) < 5e-3
    write_dicom(tmp_path / "other.dcm", images[:1], frames[:1], **top, SeriesInstanceUID="1.2.4")
    refused(tmp_path, "several DICOM series")


def test_dicom_without_a_geometry(tmp_path):
    recording = read_recording(write_dicom(tmp_path / "s.dcm", PICTURES, [], RescaleSlope=2, RescaleIntercept=1))
    assert (recording.data[...] == 2 * PICTURES + 1).all() and recording.angles is None
    assert "does not place" in recording.notes[0]
    refused(write_dicom(tmp_path / "s.dcm", PICTURES, [], Modality="CT"), "reconstructed slices")
    images, frames, top = breast()
    frames[2]["IsocenterReferenceSystemSequence"]["DetectorIsocenterSecondaryAngle"] = 3
    refused(write_dicom(tmp_path / "s.dcm", images, frames, **top), "SecondaryAngle")


def gatan(path, images, tags, third=None):
    count = "Q" if path.suffix == ".dm4" else "I"

    def packed(value):
        if isinstance(value, dict | list):
            entries = value.items() if isinstance(value, dict) else [("", item) for item in value]
            content = struct.pack(f">2x{count}", len(value))
            for name, item in entries:
                body = packed(item)
                content += struct.pack(">BH", 20 if isinstance(item, dict | list) else 21, len(name)) + name.encode()
                content += struct.pack(">Q", len(body)) * (count == "Q") + body
            return content
        value = np.frombuffer(value.encode("utf-16-le"), "<u2") if isinstance(value, str) else np.asarray(value)
        kinds = [20, 4, value.size] if value.ndim else [7 if value.dtype.kind == "f" else 11]
        return b"%%%%" + struct.pack(f">{len(kinds) + 1}{count}", len(kinds), *kinds) + value.tobytes()

    axes = [{"Scale": 2.0, "Units": "nm"}] * 2 + [third or {}]
    data = {"Calibrations": {"Dimension": axes}, "Data": images, "DataType": 10, "Dimensions": [*images.shape[::-1]]}
    root = {"ImageList": [{}, {"ImageData": data, "ImageTags": tags}], "Thumbnails": [{"ImageIndex": 0}]}
    path.write_bytes(struct.pack(f">I{count}I", int(path.suffix[-1]), 0, 1) + packed(root))
    return path


def assert_is_the_series(recording):
    assert recording.is_tilt_series and recording.geometry == {"detector_spacing": pytest.approx(2e-6)}
    assert np.allclose(recording.angles.values, TILTS) and (recording.data[...] == PICTURES[:, ::-1]).all()


@pytest.mark.parametrize("suffix", [".dm3", ".dm4"])
def test_gatan(tmp_path, suffix):
    for view, (image, tilt) in enumerate(zip(PICTURES, TILTS, strict=True)):
        gatan(tmp_path / f"{view}{suffix}", image, {"Microscope Info": {"Stage Position": {"Stage Alpha": tilt}}})
    assert_is_the_series(read_recording(tmp_path))
    listed = {"Label": "Tilt angle (deg)", "Data": {str(view): TILTS[view] for view in (3, 0, 1, 4, 2)}}
    path = gatan(tmp_path / f"all{suffix}", PICTURES, {"Meta Data": {"Dimension info": {"2": listed}}})
    assert_is_the_series(read_recording(path))
    refused(tmp_path, "tilt series of its own")
    stepped = read_recording(gatan(path, PICTURES, {}, {"Origin": 1.0, "Scale": 3.0, "Units": "deg"}))
    assert list(stepped.angles.values) == [-3, 0, 3, 6, 9]
    assert read_recording(gatan(path, PICTURES, {})).angles is None
    refused(gatan(path, PICTURES, {}, {"Units": "eV"}), "spectra")
    path.write_bytes(path.read_bytes()[:-30])
    refused(path, "cut short")


@pytest.mark.skipif(not find_spec("etspy"), reason="the real DigitalMicrograph files come with etspy")
def test_real_gatan_files():
    folder = Path(find_spec("etspy").origin).parent / "tests" / "test_data"
    stack, series = read_recording(folder / "HAADF.dm3"), read_recording(folder / "DM_Series_Test")
    assert stack.data.shape == (91, 64, 64) and list(stack.angles.values) == list(range(-90, 91, 2))
    assert stack.voltage_kv == 300 and stack.geometry["detector_spacing"] == pytest.approx(17.995e-6, rel=1e-4)
    assert len(series.angles.values) == 3


def velox(path, tilts, **detectors):
    with h5py.File(path, "w") as file:
        file["Version"] = ['{"format": "Velox"}']
        for name, images in detectors.items():
            result = {"Detector": name, "PixelSize": {"width": "2e-009", "height": "2e-009"}, "PixelUnitX": "m"}
            texts = (json.dumps({"Stage": {"AlphaTilt": str(np.deg2rad(t))}, "BinaryResult": result}) for t in tilts)
            file[f"Data/Image/0{name}/Data"] = images.transpose(1, 2, 0)
            file[f"Data/Image/0{name}/Metadata"] = np.array([[*t.encode().ljust(300, b"\0")] for t in texts], "u1").T
    return path


def test_velox(tmp_path):
    for view, (image, tilt) in enumerate(zip(PICTURES, TILTS, strict=True)):
        frames = np.array([image - 1, image + 1])
        velox(tmp_path / f"{view}.emd", [tilt, tilt], HAADF=frames, BF=0 * frames)
    refused(tmp_path, "BF, HAADF.*--dataset")
    refused(tmp_path, "only of BF, HAADF", dataset="DF4")
    assert_is_the_series(read_recording(tmp_path, "haadf"))
    assert_is_the_series(read_recording(velox(tmp_path / "all.emd", TILTS, HAADF=PICTURES)))
    assert read_recording(velox(tmp_path / "all.emd", 0 * TILTS, HAADF=PICTURES)).angles is None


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


@pytest.mark.parametrize("write", [north_star, rtk])
def test_they_load(tmp_path, write):
    scan = lti.load(write(tmp_path), mend=False)
    assert isinstance(scan.geometry, lti.ConeBeam) and scan.unit == "mm" and 0.9 < scan.sinogram.max() < 2.5
