"""North Star Imaging's ``.nsipro`` projects, with the signs of mbirjax's reader.

The project places the source, the detector and the axis in space. Once corrected as it says, the images are as seen
from the source, and a clockwise stage makes this package's angles rise.
"""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from scipy.spatial.transform import Rotation

from lti.core.errors import InputError
from lti.io.lazy import reading, spooled
from lti.io.readers.images import image_array
from lti.io.readers.instruments import files_beside
from lti.io.readers.placement import set_orbit
from lti.io.readers.raw_frames import numbered_views, recording_of
from lti.io.readers.xml_fields import number_in
from lti.io.recording import PROJECTIONS, Frames, Recording
from lti.io.text import read_lines

_PATH_NAME = "(helical|helix|spiral|vortex|mosaix)"
_OTHER_PATHS = re.compile(
    rf"<[^>]*(type|mode|trajectory)>.*{_PATH_NAME}|(<comments>)?[^<]*{_PATH_NAME}[^<]* scan completed", re.IGNORECASE
)
"""Older projects name the kind of scan only in a comment."""
_IMAGE_CENTRE = re.compile(r"Image center[^(]*\(\s*(-?[\d.]+),\s*(-?[\d.]+)\s*\)\s*\[mm\]")
_MOST_REPORT_CHANGE = 0.05
"""As a share of the detector's width. The report refines the project's value, so a larger change is something else."""


@dataclass
class _Project:
    """It looks like XML, but only sections are closed: a value runs from its tag to the end of the line."""

    path: Path
    lines: list[str]

    def values(self, section: str, name: str) -> list[str]:
        folded = [line.lower() for line in self.lines]
        ends = [f"<{section.lower()}>", f"</{section.lower()}>"]
        start, stop = (folded.index(end) if end in folded else 0 for end in ends)
        lines = self.lines[start:stop] if ends[0] in folded else []
        matches = (re.fullmatch(rf"<{name}>(.*?)(</{name}>)?", line, re.IGNORECASE) for line in lines)
        return [match[1].strip() for match in matches if match]

    def text(self, section: str, name: str) -> str:
        if not (values := self.values(section, name)):
            raise InputError(f"{self.path} has no <{name}> in its section <{section}>")
        return values[0]

    def numbers(self, section: str, name: str, count: int = 1) -> np.ndarray:
        if len(words := self.text(section, name).split()) != count:
            raise InputError(f"{self.path} has {len(words)} numbers in <{name}>, and needs {count}")
        return np.array([number_in(self.path, name, word) for word in words])

    def is_set(self, section: str, name: str) -> bool:
        if (word := self.text(section, name).lower()) not in ("true", "false"):
            raise InputError(f"{self.path} has {name} = {word[:30]!r}, which is neither True nor False")
        return word == "true"

    def direction(self, name: str) -> np.ndarray:
        if not (vector := self.numbers("Result", name, 3)).any():
            raise InputError(f"{self.path} has no direction in <{name}>: calibrate its geometry first")
        return vector / np.linalg.norm(vector)


def read_north_star(path: Path) -> Recording:
    project = _Project(path, [line.strip("\ufeff \t") for line in read_lines(path)])
    if line := next(filter(_OTHER_PATHS.match, project.lines), None):
        raise InputError(f"{path} has {line[:50]!r}, and only North Star's circular scans are read")
    if project.values("VorteX", "Pitch") and project.numbers("VorteX", "Pitch")[0]:
        raise InputError(f"{path} has the <Pitch> of a helical VorteX scan, and only circular scans are read")
    rows, columns = (int(project.numbers("Detector", f"{side} pixels")[0]) for side in ("height", "width"))
    flips = [axis for axis, name in ((-2, "flipV"), (-1, "flipH")) if project.is_set("Correction", name)]
    turns, rest = divmod(int(project.numbers("Correction", "rotate")[0]) % 360, 90)
    border, pitch = (
        int(project.numbers("Radiograph", "crop", 4).max()),
        project.numbers("Object Radiograph", "pitch", 2),
    )
    if rest or not 0 <= 2 * border < min(rows, columns) or pitch.min() <= 0 or (turns % 2 and np.ptp(pitch)):
        raise InputError(f"the rotate, crop and pitch of {path} do not fit images of {rows} x {columns}")

    def corrected(files: list[Path]) -> Iterator[np.ndarray]:
        for file in files:
            with reading(file):
                image = image_array(file, is_alone=True)[...]
            if image.shape != (rows, columns):
                raise InputError(f"{path} describes images of {rows} x {columns}, but {file.name} has {image.shape}")
            image = np.rot90(np.flip(image, tuple(flips)), -turns)
            yield image[border : len(image) - border, border : image.shape[1] - border]

    count = int(project.numbers("Object Radiograph", "number")[0])
    views = numbered_views(path, files_beside(_radiographs(path), ".tif", ".tiff"), count)
    recording = recording_of("North Star", path, views, count, spooled(corrected(list(views.values()))))
    for role, name in (("flats", "gain0.tif"), ("darks", "offset.tif")):
        if files := _corrections(path, name):
            setattr(recording, role, Frames(spooled(corrected(files)), PROJECTIONS))
            recording.linked += files
    if turns % 2:
        recording.notes.append(f"the images were turned by {90 * turns}° as {path.name} says, and --flats is not")
    else:
        recording.flips = tuple({*flips} ^ {-2, -1} if turns else flips)
    if any(path.parent.glob("*/*.defect")):
        recording.note_unapplied("list of defective pixels")

    step = project.numbers("Object Radiograph", "angleStep")[0] * (
        1 if project.is_set("Processed", "clockwise") else -1
    )
    first = _first_view(project, recording, border, pitch)
    turning = Rotation.from_euler("z", step * np.array(list(views))[:, None], degrees=True).as_matrix()
    set_orbit(recording, (first @ turning.swapaxes(1, 2)).reshape(-1, 12), str(path))
    return recording


def _radiographs(path: Path) -> Path:
    folders = [f for f in sorted(path.parent.iterdir()) if f.name.lower().startswith("radiographs") and f.is_dir()]
    folders = [folder for folder in folders if folder.name.lower().endswith(path.stem.lower())] or folders
    if len(folders) != 1:
        raise InputError(f"{path} needs one folder named like Radiographs beside it, and has {len(folders)}")
    return folders[0]


def _corrections(path: Path, name: str) -> list[Path]:
    files = [file for file in sorted(path.parent.glob("*/*")) if file.name.lower() == name]
    if len(files) > 1:
        raise InputError(f"both {files[0]} and {files[1]} could belong to {path.name}: move one away")
    return files


def _first_view(project: _Project, recording: Recording, border: int, pitch: np.ndarray) -> np.ndarray:
    """The source, the detector's centre and its two steps, in this package's axes."""
    source, corner = (project.numbers("Result", name, 3) for name in ("source", "reference"))
    normal, across, axis = (project.direction(name) for name in ("normal", "horizontal", "axis"))
    down = np.cross(normal, across)
    if abs(normal @ across) > 0.01 or abs(axis @ down) < 0.1 or normal @ source >= 0:
        raise InputError(f"the source, normal, horizontal and axis of {project.path} do not describe a scan")
    steps = pitch[:, None] * np.array([across, down])
    sizes = np.array(recording.data.shape[:0:-1]) + 2 * border
    corner[:2] = _reported_corner(project.path, recording, corner[:2], sizes[0] * pitch[0])
    up = -axis * np.sign(axis @ down)
    # The origin is where the ray that is normal to the detector comes nearest to the axis.
    origin = up * np.linalg.lstsq(np.c_[up, -normal], source)[0][0]
    forward = origin - source - up * (up @ (origin - source))
    forward /= np.linalg.norm(forward)
    view = np.array([source - origin, corner + (sizes - 1) / 2 @ steps - origin, *steps])
    return view @ np.array([np.cross(forward, up), forward, up]).T


def _reported_corner(path: Path, recording: Recording, corner: np.ndarray, width: float) -> np.ndarray:
    """The geometry report has the place of the first pixel more accurately than the project."""
    reports = [file for file in files_beside(path.parent, ".rtf") if file.name.lower().startswith("geometry")]
    match = _IMAGE_CENTRE.search(" ".join(read_lines(reports[0]))) if len(reports) == 1 else None
    reported = np.array(match.groups(), float) if match else None
    if reported is not None and np.abs(reported - corner).max() < _MOST_REPORT_CHANGE * width:
        recording.notes.append(f"took the detector's position from {reports[0].name}")
        return reported
    if reports:
        recording.notes.append(f"did not use {reports[0].name}, which has no one image centre that fits the project")
    return corner
