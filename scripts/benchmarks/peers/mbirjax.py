"""mbirjax's model-based reconstruction of a circular cone beam, with its qGGMRF prior."""

import mbirjax
import numpy as np

from lti.core.cone_beam import ConeBeam
from lti.core.scan import Scan
from scripts.benchmarks.peers import Attempt, Attempts

_ITERATIONS = (15, 45)
"""The first is its default."""


def mbir(scan: Scan, side: int, sharpness: float) -> Attempts:
    geometry, grid = scan.geometry, scan.default_grid()
    assert isinstance(geometry, ConeBeam)
    sinogram = scan.sinogram.numpy().swapaxes(0, 1)
    model = mbirjax.ConeBeamModel(
        sinogram.shape, np.deg2rad(geometry.angles_deg), geometry.source_detector, geometry.source_origin
    )
    model.set_params(
        delta_det_channel=geometry.detector_spacing,
        delta_det_row=geometry.detector_spacing,
        det_channel_offset=-geometry.detector_offset,
        delta_voxel=grid.pixel_size,
        recon_shape=(side, side, grid.shape[0]),
        sharpness=sharpness,
        q=1.01,  # The nearest to TV, which does best across a missing wedge.
        positivity_flag=True,
        verbose=0,
    )
    np.random.seed(0)
    volume, done = None, 0
    for budget in _ITERATIONS:
        quiet = {"logfile_path": None, "print_logs": False, "stop_threshold_change_pct": 0.0}
        volume, _ = model.recon(sinogram, init_recon=volume, max_iterations=budget, first_iteration=done, **quiet)
        done = budget
        yield Attempt(budget, np.asarray(volume).transpose(2, 0, 1))
