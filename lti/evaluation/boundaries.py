"""How close a curve lies to an object's true boundary, and the curves that plain images give."""

import itertools
from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
import torch
from scipy.ndimage import distance_transform_edt
from skimage.feature import canny

from lti.core.curves import normals_deg
from lti.core.wedge import Wedge
from lti.operators.morphology import skeleton
from lti.phantoms.features import edge_band

TOLERANCE_PIXELS = 2.0


def outline(image: np.ndarray) -> np.ndarray:
    """Where each feature falls to half its local height."""
    return skeleton(torch.from_numpy(edge_band(image.clip(0)))).numpy()


def boundary_scores(found: np.ndarray, truth: np.ndarray, wedge: Wedge) -> dict[str, float]:
    """F1 within 2 pixels of the outline of ``truth``. A found pixel is in the stretch of the nearest true one."""
    true = outline(truth)
    distance, nearest = distance_transform_edt(~true, return_indices=True)
    is_right = distance <= TOLERANCE_PIXELS
    is_found = (distance_transform_edt(~found) <= TOLERANCE_PIXELS) & found.any()
    visible = wedge.contains(normals_deg(truth))[tuple(nearest)]

    def f1(where: np.ndarray | bool) -> float:
        precision, recall = (
            hit[mask & where].mean() if (mask & where).any() else 0.0
            for hit, mask in ((is_right, found), (is_found, true))
        )
        return float(2 * precision * recall / (precision + recall or 1))

    return {"f1": f1(True), "f1_visible": f1(visible), "f1_invisible": f1(~visible)}


def tuned_canny(
    images: Sequence[np.ndarray], truths: Sequence[np.ndarray], wedge: Wedge
) -> Callable[[np.ndarray], np.ndarray]:
    """Canny's detector with the width and thresholds that score best on these validation images."""

    def edges(sigma: float, high: float, image: np.ndarray) -> np.ndarray:
        return canny(image / image.max(), sigma, high / 2, high)

    def score(detector: Callable[[np.ndarray], np.ndarray]) -> float:
        return sum(boundary_scores(detector(x), truth, wedge)["f1"] for x, truth in zip(images, truths, strict=True))

    return max((partial(edges, *pair) for pair in itertools.product((1, 2, 3), (0.05, 0.1, 0.2, 0.3, 0.5))), key=score)
