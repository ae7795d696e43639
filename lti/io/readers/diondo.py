"""Diondo folders, with the signs of TIGRE's MATLAB loader.

The images are stored from the top row down, as seen from the source, and this package's angles fall from view to view.

TIGRE's Python loader has the other row on top, and a step that differs by one view. Here the step is 360° over
ProjectionCountPer360deg.
"""

from pathlib import Path

from lti.core.errors import InputError
from lti.io.readers.raw_frames import folder_named, stepped_projections
from lti.io.readers.xml_fields import read_xml
from lti.io.recording import Recording


def read_diondo(path: Path) -> Recording:
    fields = read_xml(path)
    for name, kind in (("HelixMode", "a helical scan"), ("Laminography", "a laminography")):
        if (stated := fields.text(f"ScanParameter/{name}")).lower() not in ("", "false", "0"):
            raise InputError(
                f"{path} has {name} = {stated[:30]!r}: that is {kind}, and only Diondo's circular scans are read"
            )
    recon, stage = fields.group("Recon"), fields.group("Geometrie")
    count, shape = (
        recon.positive("ProjectionCount"),
        (recon.positive("ProjectionDimY"), recon.positive("ProjectionDimX")),
    )
    a_turn = recon.positive("ProjectionCountPer360deg") if recon.text("ProjectionCountPer360deg") else None
    folder = folder_named(path, "Projection")
    recording = stepped_projections("Diondo", path, folder, shape, count, 0, -360 / (a_turn or count))
    if a_turn is None:
        recording.notes.append(f"the views of {path.name} were taken to span one whole turn: --angles gives others")
    width, height = recon.positive("ProjectionPixelSizeX"), recon.positive("ProjectionPixelSizeY")
    source, detector = stage.positive("SourceObjectDist"), stage.positive("SourceDetectorDist")
    recording.set_cone(source, detector, width, detector_row_spacing=0 if height == width else height)
    # TIGRE's two loaders disagree on the unit of the first, and neither reads the second.
    for name, flag in (("ProjectionCenterOffsetX", "--center"), ("ProjectionCenterOffsetY", "--detector-row-offset")):
        if offset := recon.number(name, 0):
            recording.note_unapplied(name, offset, flag)
    return recording
