import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.ndimage import gaussian_filter
from skimage import morphology as peer

from lti.operators import morphology


@pytest.mark.parametrize("name", ["dilation", "erosion", "opening"])
@given(st.floats(0, 180), st.integers(1, 5), st.booleans())
def test_lines_act_as_in_scikit_image(name, direction, half_length, is_binary):
    element, footprint = morphology.line(direction, half_length), np.zeros((11, 11), bool)
    footprint[tuple(np.array(element).T + 5)] = True
    images = torch.rand(2, 17, 23)
    images = images > 0.3 if is_binary else images
    for image, result in zip(images, getattr(morphology, name)(images, element), strict=True):
        np.testing.assert_array_equal(result, getattr(peer, name)(image.numpy(), footprint, mode="ignore"))


def test_a_line_points_where_it_says():
    assert list(morphology.line(45, 1.5)) == [(1, -1), (0, 0), (-1, 1)]


@given(st.integers(0, 1000))
def test_the_skeleton_is_that_of_scikit_image(seed):
    masks = gaussian_filter(np.random.default_rng(seed).normal(size=(2, 30, 41)), (0, 2, 2)) > 0
    np.testing.assert_array_equal(morphology.skeleton(torch.from_numpy(masks)), [peer.thin(mask) for mask in masks])
