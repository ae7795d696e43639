"""Projections in DICOM, as breast tomosynthesis stores them."""

import numpy as np
import pydicom
import pytest

from lti.io.readers import read_recording
from tests.io.filming import BLOBS, COLUMNS, PICTURES, PITCH, ROWS, counts, filmed, lattice, misfit, refused, turn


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
