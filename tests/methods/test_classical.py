import h5py
import numpy as np
import pytest
import torch
from skimage.transform import iradon

import lti
from lti.methods.tv import automatic_weight, tv_solver
from lti.problem.problem import Problem
from tests.objects import analytic, error, fan, parallel

pytestmark = pytest.mark.usefixtures("undiagnosed")

UNEVEN = np.concatenate([np.arange(0, 60, 0.4), np.arange(60, 180, 2.0), np.arange(400, 420, 1.1)])


@pytest.mark.parametrize(
    "geometry",
    [
        parallel(np.arange(180), 128),
        parallel(np.arange(360), 128, detector_offset=4.3),
        parallel(np.random.default_rng(0).permutation(UNEVEN), 128),
        fan(np.arange(360), 128, detector_offset=-3),
        fan(np.arange(-30, 200), 128),
    ],
    ids=["half-turn", "full-turn", "uneven", "fan", "short-fan"],
)
@pytest.mark.parametrize(("size", "pixel_size"), [(128, 1.0), (50, 2.5)])
def test_fbp_of_complete_data_has_true_attenuation(geometry, size, pixel_size):
    truth, scan = analytic(geometry, size, pixel_size=pixel_size)
    image = lti.reconstruct(scan, "fbp").image
    assert error(image, truth) < 0.07
    assert image[truth == 1].mean() == pytest.approx(1, abs=0.01)


def test_fbp_agrees_with_scikit_image():
    _, scan = analytic(lti.ParallelBeam(np.arange(180), 93), 65)
    peer = iradon(scan.sinogram.numpy().T, scan.geometry.angles_deg, 65, circle=False)
    assert error(lti.reconstruct(scan, "fbp", weight=0).image, peer) < 0.01


def test_an_object_wider_than_the_detector_leaves_no_bright_rim():
    truth, scan = analytic(lti.ParallelBeam(np.arange(180), 48), 96, noise=0.003)
    result = lti.reconstruct(lti.Scan(scan.sinogram, scan.geometry), "tv")
    assert "wider" in result.notes[0]
    assert error(result.image[8:-8, 8:-8], truth[32:-32, 32:-32]) < 0.15


def test_an_object_that_fills_its_grid_is_not_widened():
    grid, geometry = lti.Grid((48, 48)), lti.ParallelBeam(np.arange(-60, 61, 2), 48)
    sinogram = lti.Radon(geometry, grid.refined(2))(analytic(geometry, 96)[0] + 0.5)
    assert not lti.reconstruct(lti.Scan(sinogram, geometry), "tv", iterations=1).notes


def test_a_coarse_start_serves_a_large_image():
    truth, scan = analytic(parallel(np.linspace(-60, 60, 40), 200), 200, noise=0.003)
    assert error(lti.reconstruct(scan, "tv", iterations=15).image, truth) < 0.13


def test_a_long_run_of_tv_leaves_no_denormal_numbers():
    _, scan = analytic(parallel(np.arange(-60, 61, 6), 32), 32, noise=0.01)
    problem = Problem.of(scan, scan.grid)
    solver = tv_solver(problem, automatic_weight(problem))
    relaxed = solver.run(solver.start(problem.zeros() + 1), 600).relaxed
    assert relaxed[relaxed != 0].abs().min() > torch.finfo(torch.float32).tiny


@pytest.mark.parametrize("method", ["curvelet", "curvelet-adapted"])
def test_curvelets_fit_the_manuals_first_scan(method, lti_command, tmp_path):
    lti_command("simulate", "shapes", "--size", 128, "--angles", "-50:50", "-o", tmp_path / "scan.h5")
    result = lti.reconstruct(lti.load(tmp_path / "scan.h5"), method)
    assert (result.warnings, bool(result.image.min() >= 0)) == ((), True)
    with h5py.File(tmp_path / "scan.h5") as file:
        assert error(result.image, file["truth"][()]) < 0.26
