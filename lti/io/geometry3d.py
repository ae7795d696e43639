"""A 3D geometry from a file's fields and the user's flags."""

from pathlib import Path
from typing import Any

import numpy as np

from lti.core.cone_beam import ConeBeam
from lti.core.errors import InputError
from lti.core.geometry3d import Geometry3D
from lti.core.vector_geometry import VectorGeometry
from lti.io.load_options import GEOMETRY_KEYS, TILT_KEYS, LoadOptions
from lti.io.matrices import are_matrices, are_vectors, beam_of, read_matrices, vectors_of
from lti.io.vectors import is_marked_parallel, read_vectors

_USUAL_TILT_DEG = 35.0
"""Where the search for a laminography's tilt starts."""
_NEGLIGIBLE_SHIFT = 0.05
"""Pixels. A roll that moves none further is dropped, as an upright detector is projected more quickly."""


def given_vectors(
    options: LoadOptions, from_file: dict[str, Any], detector_shape: tuple[int, int] = (1, 1)
) -> VectorGeometry | None:
    """From ``--vectors``, ``--matrices`` or the scan's own file."""
    vectors = from_file.get("vectors") if options.vectors is None else options.vectors
    if vectors is None and options.matrices is None:
        return None
    name = "vectors" if options.matrices is None else "matrices"
    if said := options.given("angles", "center", *GEOMETRY_KEYS[1:], *TILT_KEYS):
        raise InputError(f"the {name} give the whole geometry: leave out --{next(iter(said)).replace('_', '-')}")
    if options.geometry == "fan":
        raise InputError(f"the {name} (--{name}) are those of --geometry cone or parallel, not fan")
    if options.matrices is not None:
        matrices = read_matrices(options.matrices)
        return VectorGeometry(vectors_of(matrices, detector_shape), detector_shape, beam_of(matrices))
    values = np.asarray(read_vectors(Path(vectors)) if isinstance(vectors, str | Path) else vectors)
    if are_matrices(values) and not are_vectors(values):
        raise InputError("these look like 3x4 projection matrices, and not like vectors: give them as --matrices")
    return VectorGeometry(values, detector_shape, _beam(options, from_file))


def geometry_3d(
    options: LoadOptions, angles_deg: Any, detector_shape: tuple[int, int], from_file: dict[str, Any]
) -> Geometry3D | None:
    """None if the detector's rows are slices of their own."""
    if (given := given_vectors(options, from_file, detector_shape)) is not None:
        return given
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
