"""scikit-image, which has only a parallel beam."""

import numpy as np
from scipy import ndimage
from skimage.transform import iradon, iradon_sart

from lti.core.scan import Scan
from scripts.benchmarks.peers import Attempt, Attempts


def fbp(scan: Scan, side: int, filter_name: str) -> Attempts:
    image = iradon(_columns(scan), scan.geometry.angles_deg, side, filter_name, circle=False)
    yield Attempt(None, image.clip(0) * min(scan.geometry.wedge.measured_deg / 180, 1))


def sart(scan: Scan, side: int, relaxation: float) -> Attempts:
    columns, image = _columns(scan), None
    margin = (len(columns) - side) // 2
    for sweep in range(1, 7):
        image = iradon_sart(columns, scan.geometry.angles_deg, image, clip=(0, np.inf), relaxation=relaxation)
        if sweep in (2, 6):
            yield Attempt(sweep, image[margin : margin + side, margin : margin + side])


def _columns(scan: Scan) -> np.ndarray:
    """For even sizes scikit-image's axis lies half a pixel right of the middle and below it, so each view is moved."""
    angles = np.deg2rad(scan.geometry.angles_deg)
    shifts = (1 - np.cos(angles) + np.sin(angles)) / 2
    return np.stack([ndimage.shift(*pair) for pair in zip(scan.sinogram.double().numpy(), shifts, strict=True)], 1)
