"""The cascade on volumes: linked slices, blocks, levels, adaptation and intervals."""

import itertools
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
import torch

import lti
from lti.evaluation.datasets import Setting, simulated_cases, teaching_scan
from lti.evaluation.metrics import matthews, trust_scores
from lti.io.hdf5 import save_scan
from lti.methods.cascade import adaptation
from lti.networks.cascade import Question
from lti.networks.store import build_model, grown_from
from lti.networks.unet import Context
from lti.phantoms.simulate import measure
from lti.phantoms.solids import SOLIDS
from lti.phantoms.space import lattice
from lti.pipeline.neighbours import is_volume
from lti.problem.binning import bin_detector
from lti.problem.pedestal import without_pedestal
from lti.problem.problem import Problem
from lti.problem.source import InMemory
from tests.objects import error, parallel

pytestmark = pytest.mark.usefixtures("undiagnosed")


def solid_scan(name, slices, size, noise, seed=3, views=31):
    """A cylinder of that material. Seeds of one word are outside every training stream."""
    rng, points = np.random.default_rng(seed), lattice((slices, 2 * size, 2 * size), 0.5, 1.0)
    fine = SOLIDS[name](rng, points) * (points[..., :2].norm(dim=-1) < 0.47 * size)
    return measure(fine, parallel(np.linspace(-60, 60, views), size), lti.Grid((size, size)), noise, rng)


def test_a_model_that_grows_links_starts_as_it_was():
    old = lti.load_model("discs")
    images, conditions = [torch.rand(3, 32, 32) for _ in range(3)], torch.rand(3, 4)
    context = Context(torch.rand(1, 2, 32, 32), torch.rand(3, 4), True)
    with torch.no_grad():
        grown = grown_from(old, volumetric=True)(Question(*images, conditions, 0, context))
    torch.testing.assert_close(grown.image, old(Question(*images, conditions, 0)).image, atol=1e-4, rtol=1e-4)


@pytest.mark.parametrize("name", SOLIDS)
@pytest.mark.parametrize("noise", [0.005, 0.05])
def test_a_volume_is_told_from_its_shuffled_slices(name, noise):
    scan = solid_scan(name, 8, 48, noise)[1]
    assert is_volume(InMemory(scan))
    others = [solid_scan(name, 1, 48, noise, seed)[1].sinogram[0] for seed in range(4, 10)]
    assert not is_volume(InMemory(replace(scan, sinogram=torch.stack(others))))


@pytest.mark.parametrize("family", ["ellipses", "discs", "holes"])
@pytest.mark.parametrize("count", [2, 3, 7])
def test_a_batch_of_one_family_is_no_volume(family, count):
    cases = simulated_cases(Setting(family, 48, views=30), "test", count)
    batch = replace(cases[0].scan, sinogram=torch.stack([case.scan.sinogram for case in cases]))
    assert not is_volume(InMemory(batch))


@pytest.fixture(scope="module")
def tall():
    """More slices than one block holds."""
    truth, scan = solid_scan("grains", 44, 40, 0.02)
    return truth, scan, lti.reconstruct(scan, "cascade", fast=True)


def test_neighbours_lower_the_error_and_the_jitter(tall):
    truth, scan, linked = tall
    alone = lti.reconstruct(scan, "cascade", fast=True, linked=False).image
    assert linked.settings["linked"]
    assert error(linked.image, truth) < 0.95 * error(alone, truth)
    assert (linked.image - truth).diff(dim=0).norm() < 0.92 * (alone - truth).diff(dim=0).norm()


def test_a_part_of_a_volume_agrees_with_the_whole_across_a_seam(tall, tmp_path, lti_command):
    _, scan, whole = tall
    save_scan(scan, tmp_path / "scan.h5")
    flags = ["--method", "cascade", "--set", "fast=true", "--no-mend", "--slices", "29:35", "-o", tmp_path / "part.npy"]
    assert lti_command("reconstruct", tmp_path / "scan.h5", *flags).status == 0
    part = np.load(tmp_path / "part.npy")
    assert max(error(*pair) for pair in zip(part, whole.image[29:35], strict=True)) < 0.01


def test_unrelated_slices_come_out_as_they_do_alone():
    settings = [Setting(family, 48, noise=noise, views=30) for family, noise in (("holes", 0.03), ("shapes", 0.003))]
    scans = [case.scan for setting in settings for case in simulated_cases(setting, "test", 2)]
    scans[0] = replace(scans[0], sinogram=20 * scans[0].sinogram)
    together = lti.reconstruct(replace(scans[0], sinogram=torch.stack([s.sinogram for s in scans])), "cascade").image
    for image, scan in zip(together, scans, strict=True):
        assert error(image, lti.reconstruct(scan, "cascade").image) < 0.03


def test_the_interval_holds_the_truth_about_as_often_as_it_says(tall):
    truth, _, result = tall
    assert 0.8 < trust_scores(result, truth, 1.0)["in_90%_interval"] < 0.97
    narrow, wide = result.interval(0.5), result.interval(0.99)
    assert (wide[0] < narrow[0]).all()
    with pytest.raises(lti.InputError, match="between 0 and 1"):
        result.interval(90)


@pytest.mark.parametrize("noise", [0.005, 0.03])
@pytest.mark.parametrize("name", ["discs", "untrained", "untrained volumetric"])
def test_a_wrong_model_costs_little_more_than_tv(name, noise):
    model = name if name == "discs" else build_model("cascade", widths=[8, 8], depths=[1, 1], volumetric=" " in name)
    ((scan, truth, *_),) = simulated_cases(Setting("ellipses", 64, 100, noise, 51), "test", 1)
    assert error(lti.reconstruct(scan, model=model).image, truth) <= 1.25 * error(
        lti.reconstruct(scan, "tv").image, truth
    )


@pytest.mark.parametrize("family", ["ellipses", "textures"])
def test_a_model_that_fails_only_on_fine_noisy_pixels_is_refused(family):
    model = build_model("cascade", widths=[8, 8], depths=[1, 1], volumetric=True, detail_network=True, resolution=48)
    ((scan, truth, *_),) = simulated_cases(Setting(family, 112, 120, 0.03, 61), "test", 1)
    limit = 1.25 * error(lti.reconstruct(scan, "tv").image, truth)
    assert error(lti.reconstruct(scan, "cascade", model=model).image, truth) > limit
    assert error(lti.reconstruct(scan, model=model).image, truth) <= limit


def test_auto_keeps_its_model_at_30_degrees_and_beats_tv():
    for scan, truth, *_ in simulated_cases(Setting("shapes", 96, 30, 0.01), "test", 3):
        result = lti.reconstruct(scan)
        assert result.method == "cascade"
        assert error(result.image, truth) < error(lti.reconstruct(scan, "tv").image, truth)


def test_auto_keeps_its_model_on_a_real_disc_at_30_degrees(data):
    full, mask = teaching_scan("ta")
    scan, grid = bin_detector(full.within(0, 30), 4), lti.Grid((128, 128), 4 * full.default_grid().pixel_size)
    assert matthews(lti.reconstruct(scan, grid=grid).segmentation(), mask[2::4, 2::4]) > 0.8  # TV has under 0.7.


def test_an_adapted_model_is_kept_only_if_it_predicts_withheld_views_better(tall, tmp_path, monkeypatch):
    scan, poor = tall[1].with_rays(lambda rays: rays[:24]), lti.load_model("general")
    poor.block.head.bias[:4] -= 0.5  # A fault that a few steps correct.
    steps = itertools.count()
    monkeypatch.setattr(adaptation, "time", SimpleNamespace(monotonic=lambda: 4.0 * next(steps)))
    result = lti.reconstruct(scan, "cascade", model=poor, adapt=1, fast=True)
    assert "kept the adapted model" in " ".join(result.notes)
    lti.save_model(result.model, tmp_path / "mine.safetensors")
    again = lti.reconstruct(scan, "cascade", model=tmp_path / "mine.safetensors", fast=True)
    assert error(again.image, result.image) < 1e-4
    before = lti.reconstruct(scan, "cascade", model=poor, fast=True).image
    assert error(result.image, tall[0][:24]) < error(before, tall[0][:24])

    monkeypatch.setattr(adaptation, "_LEARNING_RATE", 0.3)
    ruined = lti.reconstruct(scan, "cascade", model=poor, adapt=0.2, fast=True)
    assert ruined.model is None
    torch.testing.assert_close(ruined.image, before)


@pytest.mark.parametrize("radius", [0.95, 3])
def test_only_an_object_that_reaches_the_detectors_ends_has_a_pedestal(radius):
    geometry, grid = lti.ParallelBeam(np.linspace(-50, 50, 21), 24 if radius > 1 else 48), lti.Grid((32, 32))
    fine = grid.refined(2)
    image = torch.from_numpy(np.hypot(*fine.coordinates()) < 16 * radius).float()
    problem = Problem.of(lti.Scan(lti.Radon(geometry, fine)(image)[None], geometry), grid)
    assert (without_pedestal(problem) is problem) == (radius < 1)
