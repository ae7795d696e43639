import numpy as np
import pytest
import torch
from scipy.ndimage import gaussian_filter

import lti
from lti.evaluation.datasets import Setting, cases, simulated_cases
from lti.evaluation.metrics import matthews, trust_scores
from lti.networks.store import build_model
from lti.phantoms.simulate import measure
from lti.pipeline.reconstruct import make_plan
from lti.problem.problem import Problem
from lti.problem.scales import rescaled
from tests.objects import analytic, error, fan, parallel, teaching_scan

pytestmark = pytest.mark.usefixtures("undiagnosed")


@pytest.fixture(scope="module")
def ellipses():
    return simulated_cases(Setting("ellipses"), "test", 3)


def mean_error(cases, method):
    return np.mean([error(lti.reconstruct(case.scan, method).image, case.truth) for case in cases])


def test_lti_beats_shearlet_and_cascade_beats_tv(ellipses):
    assert mean_error(ellipses, "lti") < 0.9 * mean_error(ellipses, "shearlet")
    assert mean_error(ellipses, "cascade") < 0.9 * mean_error(ellipses, "tv")


def test_lti_infers_the_detail_of_a_large_image_and_keeps_its_promise():
    ((scan, truth, *_),) = simulated_cases(Setting("polygons", 256, 100, 0.005, centre=20), "test", 1)
    first, result = (lti.reconstruct(scan, "lti", inpaint=flag) for flag in (False, True))
    assert error(result.visible, first.visible) < 1e-6
    fine = [each - gaussian_filter(each, 1) for each in (first.image.numpy(), result.image.numpy(), truth.numpy())]
    assert error(fine[1], fine[2]) < 0.9 * error(fine[0], fine[2])


@pytest.mark.parametrize("centre", [0, 37])
def test_lti_keeps_the_visible_coefficients_of_its_first_step(centre):
    _, scan = analytic(parallel(centre + np.linspace(-50, 50, 51)), noise=0.01)
    first, result = lti.reconstruct(scan, "lti", inpaint=False).image, lti.reconstruct(scan, "lti")
    frame = lti.Shearlet((64, 64))
    visible = frame.spread(lti.visible_subbands(frame, scan.geometry.wedge))
    assert error(result.visible, frame.adjoint(frame(first) * visible)) < 1e-5
    assert error(result.image, first) > 0.01


@pytest.mark.parametrize(("arc", "most"), [(100, 0.03), (40, 0.1)])
def test_the_visible_coefficients_of_ltis_image_move_a_little(arc, most):
    ((scan, *_),) = simulated_cases(Setting("ellipses", arc=arc), "test", 1)
    first, final = (lti.reconstruct(scan, "lti", inpaint=flag).image for flag in (False, True))
    frame = lti.Shearlet(first.shape)
    visible = lti.visible_subbands(frame, scan.geometry.wedge)
    assert most / 10 < error(frame(final)[visible], frame(first)[visible]) < most


def test_identical_slices_in_different_batches_get_the_same_hardening():
    disc = np.array([[0.03, 0.9, 0.9, 0, 0, 0], [-0.03, 0.3, 0.15, 0.3, 0.2, 30]])
    scan = analytic(parallel(np.arange(-40, 41, 4), 48), 48, noise=0.002, table=disc)[1]
    stack = scan.sinogram * torch.tensor([0.8] + [1.0] * 7 + [0.8])[:, None, None]
    result = lti.reconstruct(lti.Scan(stack, scan.geometry, scan.grid), "cascade", model="discs", iterations=3)
    assert result.settings["hardening"]
    assert error(result.image[8], result.image[0]) < 1e-3


@pytest.mark.parametrize(("unit", "dtype"), [(1, torch.float32), (1e-60, torch.float64), (1e25, torch.float64)])
def test_a_network_takes_float64_data_as_float32_where_that_holds_them(unit, dtype):
    scan = analytic(parallel(np.arange(0, 120, 4), 32), 32, noise=0.01)[1]
    double = scan.with_rays(lambda rays: unit * rays.double())
    plan = make_plan(double, "cascade", None, None, {})
    assert plan.prepared(double.stacked()).sinogram.dtype == dtype
    image = lti.reconstruct(double, "cascade").image
    assert image.dtype == torch.float64
    assert error(image / unit, lti.reconstruct(scan, "cascade").image) < 2e-3


def test_auto_takes_the_options_of_its_models_method():
    scan = analytic(parallel(np.arange(-30, 31, 4), 32), 32, noise=0.01)[1]
    assert lti.reconstruct(scan, model="microlocal", confidence=0.6, iterations=1).settings["confidence"] == 0.6


@pytest.mark.parametrize(("factor", "turn"), [(1, 90), (1, 33), (2.5, -58)])
def test_a_turned_problem_turns_back(factor, turn):
    truth, scan = analytic(fan(np.arange(0, 360, 2), 128), 128)

    def error_when_turned(by):
        view = rescaled(Problem.of(scan, scan.grid), factor, by)
        image = view.to_parent(view.problem.data_steps(view.problem.zeros(), 20)) * view.problem.attenuation
        return error(image[0], truth)

    assert error_when_turned(turn) < 1.1 * error_when_turned(0) < 0.1


def test_nothing_made_up_goes_unmarked(ellipses):
    for scan, truth, *_ in ellipses:
        result = lti.reconstruct(scan, "cascade")
        noise = 0.01 * lti.Radon(scan.geometry, scan.grid)(truth).max()
        assert result.data_residual.square().mean().sqrt() < 1.2 * noise
        scores = trust_scores(result, truth, float(noise))
        assert scores["rank_by_uncertainty"] > max(scores["rank_by_gradient"], scores["rank_by_brightness"])


def test_an_insert_unlike_any_in_training_survives():
    plain = analytic(parallel([0]), 256)[0]
    marked = plain.clone()
    marked[150:174, 140:168] += 0.6 * (torch.arange(28) // 4 % 2 == 0)  # A comb whose teeth face the measured rays.
    geometry, grid = parallel(np.linspace(-50, 50, 101), 128), lti.Grid((128, 128))
    truths, scans = measure(torch.stack([plain, marked]), geometry, grid, 0.005, np.random.default_rng(0))
    found, true = lti.reconstruct(scans, "cascade").image.diff(dim=0), truths.diff(dim=0)
    assert (found * true).sum() / (true * true).sum() > 0.7


def test_auto_takes_tv_in_place_of_a_bad_model(ellipses):
    broken = build_model("cascade", widths=[8, 8, 8, 8])
    torch.nn.init.normal_(broken.unet.head.weight, std=0.2)
    result = lti.reconstruct(ellipses[0].scan, model=broken)
    assert result.method == "tv"
    assert "does not suit" in result.notes[0]


@pytest.mark.parametrize("angles", [range(0, 100, 2), range(0, 180, 2), range(0, 360, 18)], ids=str)
def test_auto_runs_the_default_model_without_a_trial_whatever_is_missing(angles, monkeypatch):
    monkeypatch.delattr("lti.pipeline.choose.withheld_errors")
    truth, scan = analytic(fan(angles), noise=0.02)
    result = lti.reconstruct(scan)
    assert result.method == "cascade"
    assert error(result.image, truth) < error(lti.reconstruct(scan, "tv").image, truth)


@pytest.mark.parametrize(("angles", "size"), [(range(0, 180, 30), 64), (range(10), 64), (range(120), 24)])
def test_auto_takes_tv_for_too_few_views_or_pixels(angles, size):
    assert lti.reconstruct(analytic(parallel(angles, size), size)[1]).method == "tv"


@pytest.mark.parametrize(("method", "model", "least"), [("tv", None, 0.9), ("lti", None, 0.9), ("auto", "discs", 0.98)])
def test_a_real_disc_at_90_degrees(data, method, model, least):
    scan, mask = teaching_scan("ta")
    assert matthews(lti.reconstruct(scan.within(25, 115), method, model=model).segmentation(), mask) > least


@pytest.mark.parametrize("centre", [0, 80])
def test_stages_on_the_scans_own_pixels_lower_the_error(centre):
    ((scan, truth, *_),) = simulated_cases(Setting("shapes", 200, 120, views=60, centre=centre), "test", 1)
    sharp, plain = (lti.reconstruct(scan, "cascade", sharpen=flag).image for flag in (True, False))
    assert error(sharp, truth) < error(plain, truth)


def test_auto_keeps_the_model_for_discs_on_a_narrow_arc_and_does_not_blame_the_angles(data, monkeypatch):
    monkeypatch.undo()  # This test reads the diagnosis.
    plan = make_plan(cases(Setting("teaching", arc=30), "test", 6)[11].scan, "auto", None, "discs", {})
    assert (plan.method, plan.warnings) == ("cascade", ())
