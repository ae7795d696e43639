"""The unit of a user's vectors, and where the volume lies among them. Their origin need not be in the object."""

import math

import numpy as np

from lti.core.errors import InputError
from lti.core.geometry3d import Geometry3D
from lti.core.vector_geometry import VectorGeometry, moved
from lti.io.load_options import LoadOptions
from lti.pipeline.messages import Messages

_OFF_CENTRE = 0.25
"""Of the detector's extent. Less is an offset of the detector, and leaves the origin where it is."""
_LEAST_CROSSING = 0.2
"""Rays that cross at smaller angles, as in a short sweep, say nothing of the depth."""
_SAME_LENGTH = 0.01
_MOST_MAGNIFICATION = 20
"""A file may state its pixel at the sample, or before binning. One that differs more has another unit."""


def in_the_files_unit(geometry: VectorGeometry, pixel_mm: float | None, messages: Messages) -> VectorGeometry:
    """Vectors may count in pixels, or in a unit such as ångströms, where the file states its pixel in millimetres."""
    step = geometry.detector_spacing
    if pixel_mm is None or min(abs(own / pixel_mm - 1) for own in (step, geometry.axis_spacing)) < _SAME_LENGTH:
        return geometry
    factor, sizes = pixel_mm / step, f"the vectors' pixel is {step:.4g} wide, and the file's {pixel_mm:.4g} mm"
    if min(abs(step - 1), abs(10 ** round(math.log10(factor)) / factor - 1)) < _SAME_LENGTH:
        messages.note(f"{sizes}, so the vectors were scaled to that. Lengths are in mm.")
        return VectorGeometry(geometry.vectors * _lengths(geometry, factor), geometry.detector_shape, geometry.beam)
    if not 1 / _MOST_MAGNIFICATION < factor < _MOST_MAGNIFICATION:
        raise InputError(f"{sizes}: give --vectors in mm, or in pixels")
    messages.note(f"{sizes}. The vectors were taken to be in mm, and the file's pixel is not applied.")
    return geometry


def _lengths(geometry: VectorGeometry, factor: float) -> np.ndarray:
    """A factor for each of a view's 12 numbers. A parallel beam's first three are a direction."""
    return np.repeat([factor if geometry.beam == "cone" else 1, factor, factor, factor], 3)


def placed(geometry: VectorGeometry, options: LoadOptions, messages: Messages) -> VectorGeometry:
    """The volume is centred on the origin, which is moved to the rays only if the user chose no size."""
    middle = _middle_of_the_rays(geometry)
    place = "({:z.4g}, {:z.4g}, {:z.4g})".format(*middle)
    if options.size is None:
        if not middle.any():
            return geometry
        messages.note(f"the volume is centred on {place}, where the rays meet. With --size it is on (0, 0, 0).")
        return moved(geometry, origin=middle)
    lengths = np.array(options.grid(geometry.default_grid()).lengths[::-1])
    depth = lengths[np.abs(geometry.central_rays.mean(0)).argmax()]
    is_on_the_detector = _height_over_a_fixed_detector(geometry) < _OFF_CENTRE * depth / 2
    if is_on_the_detector or (np.abs(middle) > _OFF_CENTRE * lengths).any():
        where = "that lies on the detector or behind it" if is_on_the_detector else f"the rays meet at {place}"
        messages.warn(
            f"the object may lie outside the volume, which is centred on the vectors' origin: {where}. "
            "Move the origin of the vectors into the object, or leave out --size."
        )
    return geometry


def _middle_of_the_rays(geometry: Geometry3D) -> np.ndarray:
    """The point (x, y, z) nearest the rays to the detector's centre. A coordinate that is about right is 0."""
    first, centres = geometry.frames[:2]
    rays = centres - first if geometry.beam == "cone" else first
    rays = rays / np.linalg.norm(rays, axis=1, keepdims=True)
    across = np.eye(3) - rays[:, :, None] * rays[:, None]
    middle = np.linalg.lstsq(across.mean(0), (across @ centres[..., None]).mean(0)[:, 0], _LEAST_CROSSING)[0]
    rows, columns = np.array(geometry.detector_shape) * (geometry.row_pitch, geometry.axis_spacing)
    extents = np.where(np.arange(3) == np.abs(geometry.frames[3]).mean(0).argmax(), rows, columns)
    return np.where(np.abs(middle) > _OFF_CENTRE * extents, middle, 0.0)


def _height_over_a_fixed_detector(geometry: Geometry3D) -> float:
    """Of the origin, towards the source. Infinite unless a source moves over a detector that stays where it is."""
    sources, centres, across, down = geometry.frames
    if geometry.beam != "cone" or np.ptp(geometry.vectors[:, 3:], axis=0).max() > geometry.detector_spacing:
        return np.inf
    normal = np.cross(across[0], down[0])
    return float(-centres[0] @ normal / np.linalg.norm(normal) * np.sign((sources[0] - centres[0]) @ normal))
