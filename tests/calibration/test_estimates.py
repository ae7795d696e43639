import numpy as np
import pytest
import torch

import lti
from lti.calibration.pose.moments import offset_from_moments
from lti.calibration.rays.rays import Rays
from lti.calibration.rays.rings import SortedStripes
from lti.phantoms.fixed import project_ellipses
from lti.problem.binning import bin_detector, merge_views
from lti.problem.hardening import correct_hardening, fit_hardening
from lti.problem.levels import estimate_levels
from tests.objects import ELLIPSES, analytic, error, fan, parallel

ANGLES = np.arange(120.0)


@pytest.mark.parametrize("noise", [0.003, 0.03])
def test_noise_is_estimated_in_any_order_of_views(noise):
    geometry = parallel(np.random.default_rng(0).permutation(ANGLES), 128)
    peak = float(analytic(geometry, 128)[1].sinogram.max())
    assert estimate_levels(analytic(geometry, 128, noise)[1]).noise == pytest.approx(noise * peak, rel=0.15)


def test_the_attenuation_of_a_disc_is_exact():
    scan = analytic(parallel(ANGLES), table=np.array([[0.37, 0.6, 0.6, 0.1, 0, 0]]))[1]
    assert estimate_levels(scan).attenuation == pytest.approx(0.37, rel=0.01)


def test_binned_data_still_belong_to_their_geometry():
    scan = merge_views(bin_detector(analytic(fan(np.arange(-20, 20, 0.25) % 360, 128), 128)[1], 5), 1.0)
    assert scan.geometry.shape == (40, 40)
    assert error(scan.sinogram, project_ellipses(ELLIPSES, scan.geometry, 64)) < 0.025


def test_counts_become_line_integrals_despite_dead_and_starved_pixels():
    integrals = analytic(parallel(ANGLES))[1].sinogram.numpy()[None] / 30
    flat, dark = np.linspace(900, 1100, 92)[None, None], np.full((1, 1, 92), 50.0)
    counts = dark + (flat - dark) * np.exp(-integrals)

    def line_integrals(values, flats=None, darks=None):
        return lti.calibrate(lti.Scan(values, parallel(ANGLES)), flats=flats, darks=darks, mend=False).sinogram.numpy()

    assert error(line_integrals(counts), integrals) < 0.2
    assert error(line_integrals(integrals + 0.01), integrals + 0.01) == 0
    np.testing.assert_allclose(line_integrals(counts, flat, dark), integrals, atol=1e-6)
    flat[..., 40], counts[..., 40], counts[..., 55], counts[0, 7, 30], counts[0, 9, 50] = 50, 50, 0, 0, -3
    assert np.abs(line_integrals(counts, flat, dark) - integrals).max() < 0.15
    assert np.isfinite(line_integrals(np.minimum(counts, 50), flat, dark)).all()


@pytest.mark.parametrize("beam", [parallel, fan])
@pytest.mark.parametrize("arc", [90, 140, 360])
def test_the_offset_is_found_on_a_limited_arc(beam, arc):
    scan = analytic(beam(np.arange(arc) + 300.0, 128, detector_offset=5.4), 128, noise=0.003)[1]
    assert offset_from_moments(scan.sinogram.double().numpy() + 0.5, scan.geometry).value == pytest.approx(5.4, abs=0.6)


@pytest.mark.parametrize("geometry", [parallel(np.arange(12)), lti.ParallelBeam(ANGLES, 30)], ids=["narrow", "cut-off"])
def test_an_offset_that_the_data_leave_open_is_not_guessed(geometry):
    assert offset_from_moments(analytic(geometry, noise=0.02)[1].sinogram.double().numpy(), geometry).uncertainty > 1


def test_stripes_are_removed():
    clean = analytic(parallel(np.arange(180), 256), 256, noise=0.001)[1].sinogram.numpy()[None]
    striped = clean.copy()
    striped[..., [140, 171, 200, 233]] += 15
    assert error(SortedStripes(np.arange(180)).corrected(Rays(striped)).values, clean) < 0.4 * error(striped, clean)


def test_hardening_is_fitted_and_undone():
    scan = analytic(parallel(ANGLES))[1]
    lengths = scan.sinogram / 30
    measured = -torch.log(0.6 * torch.exp(-1.4 * lengths) + 0.4 * torch.exp(-0.4 * lengths))
    corrected = correct_hardening(lti.Scan(measured, scan.geometry), fit_hardening([measured], [lengths])).sinogram
    assert error(corrected * lengths.norm() / corrected.norm(), lengths) < 0.003
