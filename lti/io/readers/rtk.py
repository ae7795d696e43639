"""RTK's geometry XML, beside projections in MetaImage files, as RTK's page on its geometry defines it.

RTK turns about y, and its source is on +z at a gantry angle of 0. Its (x, y, z) are this package's (x, z, −y), so both
are right-handed, and a gantry angle is this package's angle.

``LTI_TEST_RTK=1 pytest tests/io/test_rtk.py`` compares this reader with the projector of itk-rtk.
"""

from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike
from scipy.spatial.transform import Rotation

from lti.core.errors import InputError
from lti.io.readers.instruments import files_beside, kind_of_description
from lti.io.readers.metaimage import MetaImage
from lti.io.readers.placement import set_orbit, set_vectors
from lti.io.readers.xml_fields import number_in, read_xml
from lti.io.recording import PROJECTIONS, Recording

_ANGLES = ("gantryangle", "outofplaneangle", "inplaneangle")
_SOURCE = ("sourceoffsetx", "sourceoffsety", "sourcetoisocenterdistance")
_DETECTOR = ("projectionoffsetx", "projectionoffsety", "sourcetodetectordistance")
_TO_OUR_AXES = np.array([[1, 0, 0], [0, 0, -1], [0, 1, 0]])
_MOST_MATRIX_ERROR = 1e-3
"""RTK's own reader refuses more."""
_UNCOLLIMATED_MM = 1e6


class RtkGeometry:
    """Each view's source and detector, in RTK's axes turned with that view."""

    def __init__(self, path: Path) -> None:
        self.path, root = path, read_xml(path).element
        if root.tag != "rtkthreedcirculargeometry" or root.get("version", "").strip() not in ("2", "3"):
            raise InputError(f"{path} is not an RTK geometry of version 2 or 3")
        self.is_collimated = False
        # A value holds from where it stands until the next one of its name.
        current, matrices = dict.fromkeys((*_ANGLES, *_SOURCE, *_DETECTOR), 0.0), {}
        views: list[list[float]] = []
        for child in root:
            for field in child if child.tag == "projection" else [child]:
                name, text = "gantryangle" if field.tag == "angle" else field.tag, field.text or ""
                if name in current:
                    current[name] = number_in(path, name, text)
                elif name == "matrix":
                    matrices[len(views)] = [number_in(path, "Matrix", word) for word in text.split()]
                elif name == "radiuscylindricaldetector" and number_in(path, name, text):
                    raise InputError(f"{path} describes a cylindrical detector, and only flat ones are read")
                elif name.startswith("collimation") and "e+308" not in text:
                    self.is_collimated |= abs(number_in(path, name, text)) < _UNCOLLIMATED_MM
            views += [list(current.values())] * (child.tag == "projection")
        if not views:
            raise InputError(f"{path} describes no projection")
        angles, self.sources, self.detectors = np.split(np.array(views), 3, axis=1)
        if 0 < np.count_nonzero(self.detectors[:, 2]) < len(views):
            raise InputError(f"{path} mixes parallel and cone-beam views")
        self.beam = "cone" if self.detectors[0, 2] else "parallel"
        self.turns = Rotation.from_euler("YXZ", angles, degrees=True).as_matrix()
        for view, matrix in matrices.items():
            if len(matrix) != 12 or np.abs(self._matrix(view).ravel() - matrix).max() > _MOST_MATRIX_ERROR:
                raise InputError(f"{path}: the matrix of projection {view + 1} contradicts its parameters")

    def vectors(self, centre: np.ndarray, steps: np.ndarray) -> np.ndarray:
        """``centre`` is the image's middle in RTK's (u, v). ``steps`` lead to its next column and to its next row."""
        local = np.zeros((len(self.turns), 4, 3))
        local[:, 0] = self.sources if self.beam == "cone" else (0, 0, -1)
        local[:, 1, :2] = self.detectors[:, :2] + centre
        local[:, 1, 2] = (self.sources[:, 2] - self.detectors[:, 2]) * (self.beam == "cone")
        local[:, 2:, :2] = steps
        return (local @ (_TO_OUR_AXES @ self.turns).swapaxes(1, 2)).reshape(-1, 12)

    def _matrix(self, view: int) -> np.ndarray:
        """From a point in space to (u, v), in homogeneous coordinates."""
        turn, source, (*offset, distance) = self.turns[view].T, self.sources[view], self.detectors[view]
        if self.beam == "parallel":
            return np.r_[np.c_[turn[:2], np.negative(offset)], [[0, 0, 0, 1]]]
        camera = np.c_[-distance * np.eye(3, 2), np.r_[source[:2] - offset, 1]]
        return camera @ np.c_[turn, -source]


def rtk_vectors(
    path: str | Path, detector_shape: tuple[int, int], spacing: ArrayLike = 1.0, origin: ArrayLike | None = None
) -> np.ndarray:
    """The vectors of an RTK geometry file, for projections whose rows and columns are in ITK's order.

    Parameters
    ----------
    path : str or Path
    detector_shape : (int, int)
        Rows and columns.
    spacing : float or (float, float)
        Between columns and between rows, as in ITK.
    origin : (float, float), optional
        RTK's (u, v) of the first pixel's centre, as in ITK. By default the image is centred on (0, 0).

    Returns
    -------
    ndarray, shape (views, 12)
        For ``VectorGeometry``. ``RtkGeometry(path).beam`` says whether they are those of a cone or a parallel beam.

    Raises
    ------
    InputError
        If the file is no RTK geometry, contradicts itself, or describes a cylindrical detector.
    """
    steps = np.diag(np.broadcast_to(np.asarray(spacing, float), 2))
    centre = np.zeros(2) if origin is None else _centre(np.asarray(origin, float), steps, detector_shape)
    return RtkGeometry(Path(path)).vectors(centre, steps)


def read_rtk(path: Path) -> Recording:
    """Given the geometry, with the one stack beside it that has as many images as it has views."""
    geometry = RtkGeometry(path)
    images = (MetaImage.open(file) for file in files_beside(path.parent, ".mha", ".mhd"))
    fitting = [image for image in images if image.shape[:-2] == (len(geometry.turns),)]
    if len(fitting) != 1:
        count, names = len(geometry.turns), ", ".join(image.path.name for image in fitting[:4])
        if fitting:
            raise InputError(f"several files beside {path} hold {count} images ({names}): give that of the projections")
        raise InputError(f"{path} describes {count} views, and no .mha or .mhd file beside it holds as many images")
    return _recording(fitting[0], geometry)


def read_metaimage(path: Path) -> Recording:
    """Given the projections, with the one geometry beside them that fits, or as a plain array if there is none."""
    image = MetaImage.open(path)
    beside = [RtkGeometry(file) for file in files_beside(path.parent, ".xml") if kind_of_description(file) == "rtk"]
    fitting = [geometry for geometry in beside if image.shape[:-2] == (len(geometry.turns),)]
    fitting = [geometry for geometry in fitting if geometry.path.stem == path.stem] or fitting
    if len(fitting) > 1:
        names = ", ".join(geometry.path.name for geometry in fitting[:4])
        raise InputError(f"several geometries beside {path} fit it ({names}): give one of them")
    if fitting:
        return _recording(image, fitting[0])
    recording = Recording("MetaImage", image.array(), usual_axes=PROJECTIONS, linked=[image.data_file])
    recording.notes += [f"did not use {other.path.name}, which has {len(other.turns)} views" for other in beside]
    if (image.spacing != 1).any():
        recording.set_spacing(float(image.spacing[0]))
    if len(image.shape) == 3 and not np.isclose(*image.spacing[:2]):
        recording.note_unapplied("spacing of the rows", float(image.spacing[1]))
    if (image.directions != np.eye(len(image.shape))).any():
        recording.note_unapplied("TransformMatrix")
    return recording


def _recording(image: MetaImage, geometry: RtkGeometry) -> Recording:
    linked = [geometry.path, image.path, image.data_file]
    recording = Recording(f"RTK, {image.path.name} by {geometry.path.name}", image.array(), PROJECTIONS, linked=linked)
    steps = image.spacing[:2, None] * image.directions[:2, :2]
    if not np.linalg.det(steps) or image.directions[:2, 2].any() or image.directions[2, :2].any():
        raise InputError(f"the spacing and TransformMatrix of {image.path} do not lay its images on the detector")
    centre = _centre(image.origin[:2], steps, image.shape[1:])
    # RTK's v runs upwards, and this package's rows downwards.
    if flips := [axis for axis, is_reversed in ((-2, steps[1, 1] > 0), (-1, steps[0, 0] < 0)) if is_reversed]:
        recording.flip(*flips)
        steps[[-1 - axis for axis in flips]] *= -1
    if geometry.beam == "cone":
        set_orbit(recording, geometry.vectors(centre, steps), str(geometry.path))
    else:
        set_vectors(recording, geometry.vectors(centre, steps), "parallel")
    if geometry.is_collimated:
        recording.note_unapplied("collimation")
    return recording


def _centre(origin: np.ndarray, steps: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    return origin + (np.array(shape[::-1]) - 1) / 2 @ steps
