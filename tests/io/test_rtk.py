"""RTK's geometry files and MetaImages."""

import os
import zlib
from importlib.util import find_spec

import numpy as np
import pytest

import lti
from lti.io.readers import read_recording
from lti.io.readers.rtk import rtk_vectors
from tests.io.filming import (
    BLOBS,
    COLUMNS,
    DETECTOR,
    PICTURES,
    PITCH,
    ROWS,
    SOURCE,
    VIEWS,
    centred,
    filmed,
    lattice,
    misfit,
    refused,
    rewritten,
    turn,
    xml,
)
from tests.objects import error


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
    ("old", "new", "cause"),
    [
        ("InPlaneAngle", "RadiusCylindricalDetector", "cylindrical"),
        ("</RTK", "<Projection/></RTK", "describes 9 views"),
        ('version="3"', 'version="1"', "version 2 or 3"),
    ],
)
def test_what_cannot_be_represented_is_refused(tmp_path, old, new, cause):
    refused(rewritten(rtk(tmp_path), old, new), cause)


@pytest.mark.parametrize("compressed", [False, True])
def test_a_metaimage_that_is_cut_short_is_refused(tmp_path, compressed):
    path = metaimage(tmp_path / "s.mha", PICTURES, compressed)
    path.write_bytes(path.read_bytes()[:-40])
    refused(path, "cut short")


def test_it_loads(tmp_path):
    scan = lti.load(rtk(tmp_path), mend=False)
    assert isinstance(scan.geometry, lti.ConeBeam) and scan.unit == "mm" and 0.9 < scan.sinogram.max() < 2.5
