"""A 3D geometry from a file's fields and the user's flags."""

from pathlib import Path
from typing import Any

import numpy as np

from lti.core.cone_beam import ConeBeam
from lti.core.errors import InputError
from lti.core.geometry3d import Geometry3D
from lti.core.vector_geometry import VectorGeometry
from lti.io.load_options import GEOMETRY_KEYS, TILT_KEYS, LoadOptions
from lti.io.vectors import is_marked_parallel, read_vectors

_USUAL_TILT_DEG = 35.0
"""Where the search for a laminography's tilt starts."""
_NEGLIGIBLE_SHIFT = 0.05
"""Pixels. A roll that moves none further is dropped, as an upright detector is projected more quickly."""


def given_vectors(options: LoadOptions, from_file: dict[str, Any]) -> np.ndarray | None:
    """[view, 12], from ``--vectors`` or from the scan's own file."""
    vectors = from_file.get("vectors") if options.vectors is None else options.vectors
    if vectors is None:
        return None
    if said := options.given("angles", "center", *GEOMETRY_KEYS[1:], *TILT_KEYS):
        raise InputError(f"the vectors give the whole geometry: leave out --{next(iter(said)).replace('_', '-')}")
    if options.geometry == "fan":
        raise InputError("the vectors (--vectors) are those of --geometry cone or parallel, not fan")
    if isinstance(vectors, str | Path):
        vectors = read_vectors(Path(vectors))
    return VectorGeometry(vectors, (1, 1), _beam(options, from_file)).vectors


def geometry_3d(
    options: LoadOptions, angles_deg: Any, detector_shape: tuple[int, int], from_file: dict[str, Any]
) -> Geometry3D | None:
    """None if the detector's rows are slices of their own."""
    if (vectors := given_vectors(options, from_file)) is not None:
        return VectorGeometry(vectors, detector_shape, _beam(options, from_file))
    known, is_tilted = {**from_file, **options.given("geometry", *TILT_KEYS)}, bool(options.given(*TILT_KEYS))
    if options.axis_tilt == "auto":
        known, is_tilted = known | {"axis_tilt": known.get("axis_tilt") or _USUAL_TILT_DEG}, True
    if is_tilted and options.geometry == "fan":
        raise InputError("a fan has no tilt, roll or row offset: use --geometry cone")
    if not is_tilted and (known.get("geometry") != "cone" or (detector_shape[0] == 1 and options.geometry is None)):
        return None
    plane = options.build_geometry(angles_deg, detector_shape[1], from_file)
    is_cone = plane.kind == "fan"
    cone = ConeBeam(
        angles_deg,
        detector_shape,
        plane.detector_spacing,
        source_origin=getattr(plane, "source_origin", 1.0),
        source_detector=getattr(plane, "source_detector", 1.0),
        detector_offset=plane.detector_offset,
        detector_row_offset=known.get("detector_row_offset", 0.0),
        detector_roll_deg=known.get("detector_roll", 0.0),
        axis_tilt_deg=known.get("axis_tilt", 0.0),
        detector_row_spacing=None if options.detector_spacing else known.get("detector_row_spacing"),
    )
    if abs(np.deg2rad(cone.detector_roll_deg)) * max(detector_shape) / 2 < _NEGLIGIBLE_SHIFT:
        cone = cone.replace(detector_roll_deg=0.0)
    if is_cone:
        return cone
    return VectorGeometry(np.hstack([cone.central_rays, cone.vectors[:, 3:]]), detector_shape, "parallel")


def _beam(options: LoadOptions, from_file: dict[str, Any]) -> str:
    if options.geometry or options.vectors is None:
        return options.geometry or from_file["geometry"]
    return "parallel" if is_marked_parallel(options.vectors) else "cone"
