import numpy as np
import pytest
import torch

import lti
from lti.phantoms import FAMILIES
from lti.phantoms.fixed import draw_ellipses
from lti.phantoms.pictures import Pictures
from lti.phantoms.simulate import measure
from tests.objects import ELLIPSES, analytic, error, parallel


@pytest.mark.parametrize("name", FAMILIES)
@pytest.mark.parametrize("seed", range(3))
def test_a_seed_is_one_object_at_any_size(name, seed):
    small, large = (FAMILIES[name](np.random.default_rng(seed), size) for size in (128, 256))
    assert small.min() >= 0
    assert 0.5 < small.max() < 1.01
    assert np.corrcoef(small.ravel(), large.reshape(128, 2, 128, 2).mean((1, 3)).ravel())[0, 1] > 0.9


def test_measurement_is_accurate_without_the_inverse_crime():
    geometry, grid = parallel(np.arange(0, 120, 4)), lti.Grid((64, 64))
    fine, exact = torch.from_numpy(draw_ellipses(ELLIPSES, 128)), analytic(geometry)[1].sinogram
    truth, clean = measure(fine, geometry, grid, 0.0, np.random.default_rng(0))
    assert error(clean.sinogram, exact) < 0.02
    assert error(lti.Radon(geometry, grid)(truth), clean.sinogram) > 1e-3
    noisy = measure(fine, geometry, grid, 0.02, np.random.default_rng(0)).scan
    assert float((noisy.sinogram - clean.sinogram).std() / exact.max()) == pytest.approx(0.02, rel=0.05)


def test_pictures_turn_clockwise_as_the_canonical_frame_does():
    image = draw_ellipses(ELLIPSES, 32)
    turned = Pictures([image], turn_deg=90).draw(0, np.random.default_rng(0), 32)
    np.testing.assert_allclose(turned, np.rot90(image, -1), atol=1e-4)
