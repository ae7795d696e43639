import numba
import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import lti
from lti.operators.radon.pixel_driven import smear
from lti.operators.ramp import RowFilter
from scripts.benchmarks.peers.astra import AstraProjector
from tests.objects import analytic, error, fan, parallel

ANGLES = [0, 90, 45, 17.3, 200, -61, 395, 133]


@pytest.mark.parametrize("beam", [parallel, fan])
def test_it_agrees_with_exact_ellipse_projections(beam):
    truth, scan = analytic(beam(ANGLES, 256, detector_offset=3.3), 256, pixel_size=0.8)
    assert error(lti.Radon(scan.geometry, scan.grid)(truth), scan.sinogram) < 0.005


@pytest.mark.parametrize("beam", [parallel, fan])
def test_it_agrees_with_astra(beam):
    truth, scan = analytic(beam(ANGLES, 128, detector_offset=-2.5), 128)
    image, grid = truth[10:-9].contiguous(), lti.Grid((109, 128), 0.9)
    with AstraProjector(scan.geometry, grid) as peer:
        assert error(lti.Radon(scan.geometry, grid)(image), peer.forward(image.numpy())) < 0.01


def test_the_conventions():
    image = torch.zeros(5, 5)
    image[0, 3] = 1  # x = 1, y = 2
    sinogram = lti.Radon(lti.ParallelBeam([0, 90, 180], 5), lti.Grid((5, 5)))(image)
    assert sinogram.argmax(1).tolist() == [3, 4, 1]


@given(
    st.lists(st.floats(-800, 800) | st.sampled_from([0, 45, 90, 135]), min_size=1, max_size=5),
    st.tuples(st.integers(1, 40), st.integers(1, 40)),
    st.integers(1, 30),
    st.floats(0.3, 2),
    st.booleans(),
    st.sampled_from([1, 3, 9, 17]),
)
def test_the_back_ends_agree(angles, shape, bins, spacing, is_fan, slices):
    distances = {"source_origin": 45, "source_detector": 60} if is_fan else {}
    geometry = (lti.FanBeam if is_fan else lti.ParallelBeam)(angles, bins, spacing, 0.1 * spacing, **distances)
    grid = lti.Grid(shape, 1.2)
    compiled, plain = lti.Radon(geometry, grid), lti.Radon(geometry, grid, backend="torch")
    x, y = torch.rand(slices, *shape).double(), torch.rand(slices, *geometry.shape).double()
    torch.testing.assert_close(compiled(x), plain(x))
    torch.testing.assert_close(compiled.adjoint(y), plain.adjoint(y))
    torch.testing.assert_close(smear(y, geometry, grid), smear(y, geometry, grid, compiled=False))


@pytest.mark.skipif(numba.config.NUMBA_NUM_THREADS < 2, reason="needs two cores")
def test_it_follows_torch_threads(monkeypatch):
    from lti.operators.radon import kernels

    radon, image = lti.Radon(parallel(ANGLES), lti.Grid((64, 64))), torch.rand(64, 64)
    torch.set_num_threads(2)
    threaded = radon.adjoint(radon(image))
    assert numba.get_num_threads() == torch.get_num_threads() == 2
    torch.set_num_threads(1)
    monkeypatch.delattr(kernels, "project_in_threads")
    monkeypatch.delattr(kernels, "backproject_in_threads")
    np.testing.assert_allclose(radon.adjoint(radon(image)), threaded, rtol=1e-5)


@pytest.mark.parametrize(("bins", "responses"), [(20, 1), (20, 5), (80, 5)])
def test_short_rows_and_long_ones_are_filtered_by_the_same_convolution(bins, responses):
    rng = np.random.default_rng(0)
    rows, response = rng.random((3, 5, bins)), rng.random((responses, bins + 1))
    expected = np.fft.irfft(np.fft.rfft(rows, 2 * bins) * response)[..., :bins]
    assert error(RowFilter((5, bins), torch.from_numpy(response))(torch.from_numpy(rows)), expected) < 1e-6
