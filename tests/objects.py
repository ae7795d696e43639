"""Scans with an exact truth, which never pass through the projector under test."""

from functools import cache

import numpy as np
import torch

import lti
from lti.evaluation import datasets
from lti.phantoms.fixed import draw_ellipses, project_ellipses

ELLIPSES = np.array(
    [
        [1.0, 0.62, 0.75, 0.05, -0.03, 20],
        [0.8, 0.2, 0.12, 0.25, 0.3, 70],
        [-0.7, 0.13, 0.25, -0.2, -0.2, -30],
    ]
)

teaching_scan = cache(datasets.teaching_scan)


def parallel(angles, size=64, **keywords):
    return lti.ParallelBeam(angles, int(1.45 * size), **keywords)


def fan(angles, size=64, **keywords):
    return lti.FanBeam(angles, int(1.6 * size), 1.5, source_origin=2 * size, source_detector=3 * size, **keywords)


def analytic(geometry, size=64, noise=0.0, pixel_size=1.0, table=ELLIPSES):
    """The truth and its scan."""
    sinogram = project_ellipses(table, geometry, size * pixel_size / 2)
    sinogram += noise * sinogram.max() * np.random.default_rng(0).standard_normal(sinogram.shape)
    scan = lti.Scan(sinogram.astype(np.float32), geometry, lti.Grid((size, size), pixel_size))
    return torch.from_numpy(draw_ellipses(table, size)), scan


def error(image, truth):
    image, truth = torch.as_tensor(image), torch.as_tensor(truth)
    return float((image - truth).norm() / truth.norm())
