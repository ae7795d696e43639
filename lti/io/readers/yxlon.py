"""YXLON folders, with the signs of TIGRE's MATLAB loader.

The images are stored from the top row down, as seen from the source, and this package's angles fall from view to view.
"""

from pathlib import Path

from lti.core.errors import InputError
from lti.io.readers.raw_frames import folder_named, stepped_projections
from lti.io.readers.xml_fields import number_in, read_xml
from lti.io.recording import Recording
from lti.io.text import plain, read_lines

_FOLDERS = ("Projections", "Projektionen")


def read_yxlon(path: Path) -> Recording:
    return _by_xml(path) if path.suffix.lower() == ".xml" else _by_text(path)


def _by_xml(path: Path) -> Recording:
    scan = read_xml(path).group(".//ConeBeamScanParameter")
    orbit = scan.group("ScanTrajectory")
    if (kind := orbit.element.get("type", "").rpartition(":")[2]).lower() != "circletrajectory":
        raise InputError(f"{path} has the trajectory {kind[:30]!r}, and only a CircleTrajectory is read")
    for name, usual in (("DetectorOrientation", "original"), ("DetectorFlipDirections", "none")):
        if scan.text(name).lower() not in ("", usual):
            raise InputError(f"{path} has {name} = {scan.text(name)[:30]!r}, and how that lays the images is not known")
    count, unit = orbit.positive("NumberOfProjections"), orbit.positive("PixelPitch")
    shape = scan.positive("ProjectionSize/Height"), scan.positive("ProjectionSize/Width")
    first, step = -orbit.number("StartAngle", 0), -orbit.number("Rotation") / count
    recording = stepped_projections("YXLON", path, folder_named(path, *_FOLDERS), shape, count, first, step)
    width, height = scan.positive("PixelSize/Width"), scan.positive("PixelSize/Height")
    recording.set_cone(
        unit * orbit.positive("Fod"),
        unit * orbit.positive("Fdd"),
        width,
        detector_row_spacing=0 if height == width else height,
        detector_offset=-unit * scan.number("DejustmentParameter/HorizontalDetectorOffset", 0),
        detector_row_offset=unit * scan.number("DejustmentParameter/VerticalDetectorOffset", 0),
    )
    if centre := orbit.number("YoCenter", 0):
        recording.note_unapplied("YoCenter", centre, "--center")
    for name in ("DetectorTiltA", "DetectorTiltB", "DetectorTiltC"):
        if tilt := scan.number(f"DejustmentParameter/{name}", 0):
            recording.note_unapplied(name, tilt)
    return recording


def _by_text(path: Path) -> Recording:
    """Older scanners write a value, a tab and the value's name on each line."""
    lines = [cells for line in read_lines(path) if len(cells := [c for c in plain(line).split("\t") if c.strip()]) > 1]

    def number(name: str, default: float | None = None) -> float:
        texts = [cells[0].strip('\ufeff" ') for cells in lines if cells[-1].strip('" ').lower() == name.lower()]
        values = {number_in(path, name, text) for text in texts}
        if len(values) > 1 or (value := next(iter(values), default)) is None or (default != 0 and value <= 0):
            raise InputError(f"{path} needs one positive value for {name!r}")
        return value

    count, side = number("CT: Number of Projections"), number("Number of Detector Elements")
    recording = stepped_projections("YXLON", path, folder_named(path, *_FOLDERS), (side, side), count, 0, -360 / count)
    recording.set_cone(number("FOD [mm]"), number("FDD [mm]"), number("2D-Pixel Size [mm]") * number("Pixelbinning", 1))
    recording.notes.append(f"the views of {path.name} were taken to span one whole turn: --angles gives others")
    if centre := number("Center Offset [mm]", 0):
        recording.note_unapplied("Center Offset", centre, "--center")
    return recording
