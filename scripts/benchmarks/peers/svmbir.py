"""svmbir's model-based reconstruction, with its qGGMRF prior."""

import tempfile
from pathlib import Path

import numpy as np
import svmbir

from lti.core.geometry import FanBeam
from lti.core.scan import Scan
from scripts.benchmarks.peers import Attempt, Attempts

_MATRICES = Path(tempfile.gettempdir()) / "lti-svmbir"
"""svmbir keeps each system matrix on disk."""


def mbir(scan: Scan, side: int, sharpness: float) -> Attempts:
    geometry, turn_deg, beam = scan.geometry, 270, {}
    if isinstance(geometry, FanBeam):
        turn_deg = 90
        beam = {
            "geometry": "fan-flat",
            "dist_source_detector": geometry.source_detector,
            "magnification": geometry.magnification,
        }
    images = svmbir.recon(
        scan.sinogram.numpy()[:, None],
        np.deg2rad(turn_deg - geometry.angles_deg),
        num_rows=side,
        num_cols=side,
        roi_radius=0.71 * side,
        delta_channel=geometry.detector_spacing,
        delta_pixel=1.0,
        sharpness=sharpness,
        p=1.0,  # The nearest to TV. It beats the default of 1.2 across a missing wedge.
        max_iterations=200,
        svmbir_lib_path=str(_MATRICES),
        verbose=0,
        **beam,
    )
    yield Attempt(None, images[0])
