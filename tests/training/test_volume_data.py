"""The batches of a volumetric cascade, and which of its networks each trains."""

import random

import numpy as np
import pytest
import torch
from scipy.ndimage import gaussian_filter

import lti
from lti.methods.cascade.replay import ReplayBuffer, begun
from lti.networks.cascade import Question
from lti.networks.store import build_model, grown_from, load_model, save_model
from lti.networks.unet import Context
from lti.phantoms import family
from lti.phantoms.parts import parts, with_inserts
from lti.phantoms.pictures import _spliced
from lti.phantoms.references import reference_for
from lti.phantoms.residual_faults import with_residual_faults
from lti.phantoms.scanners import Scanners
from lti.phantoms.space import lattice
from lti.phantoms.specimens import extruded
from lti.training.cascade_module import CascadeModule
from lti.training.module import Budget
from lti.training.volume_data import VolumeData
from tests.objects import analytic, error, parallel

pytestmark = pytest.mark.usefixtures("undiagnosed")


def stream(**shares):
    scanners = Scanners(view_step=(3, 4), noise=(1e-4, 1e-4), reaches=(1.0, 1.43))
    plain = {"heavy_noise_share": 0, "signed_share": 0, "sizes": [32], "block_sizes": [32], "batch_size": 4}
    return VolumeData({"shapes": 1}, scanners, {"grains": 1}, **plain | shares)


def test_an_extruded_slice_is_itself_in_the_middle_and_changes_along_the_axis():
    image = torch.from_numpy(family("shapes")(np.random.default_rng(0), 64)).float()
    volume = extruded(np.random.default_rng(1), image, lattice((9, 64, 64), 0.5, 1))
    assert error(volume[4], image) < 1e-4
    assert 1e-3 < error(volume[5], image) < error(volume[8], image)


def test_narrow_arcs_come_as_often_as_asked():
    scanners, rng = Scanners(arc=(28, 165), common_share=1, narrow_share=0.25), np.random.default_rng(0)
    arcs = np.array([np.ptp(scanners.geometry(rng, 32).angles_deg) for _ in range(400)])
    assert np.mean(arcs <= 60) == pytest.approx(0.25, abs=0.06)
    assert arcs.min() >= 28


def small_model(**config):
    torch.manual_seed(0)
    model = build_model("cascade", widths=[8, 8], depths=[1, 1], volumetric=True, **config)
    torch.nn.init.normal_(model.unet.head.weight, std=0.02)
    return model


@pytest.mark.parametrize("kind", [{"turned_share": 1, "sheet_share": 0}, {"block_share": 1, "sheet_share": 1}])
def test_a_lessons_truth_explains_its_data_from_within_its_support(kind, monkeypatch):
    monkeypatch.setattr("lti.training.volume_data._NOISIEST_SHEET", 0.01)
    for index in range(6):
        truth, problem, *_ = stream(detail_share=0.5, **kind).example("train", (index,))
        assert error(problem.radon(truth), problem.data) < 0.1  # At 32², pixels alone miss by 5%.
        assert error(problem.inside_support(truth), truth) < 0.1


@pytest.mark.parametrize(
    ("networks", "detail_share", "unlinked_share"),
    [({"unet"}, 0, 1), ({"block"}, 0, 0), ({"block", "detail"}, 1, 0), ({"unet", "detail"}, 1, 1)],
)
def test_a_batch_trains_the_networks_on_its_way_and_leaves_the_others(networks, detail_share, unlinked_share):
    model = grown_from(small_model(), detail_network=True, block_network=True)
    batch = stream(detail_share=detail_share, block_share=1, unlinked_share=unlinked_share).example("train", (0,))
    replay = ReplayBuffer(model, 0, 0, random.Random(0))
    replay.loss(lambda: begun(model.config, batch)).backward()
    while replay.pool:
        replay.loss(None).backward()
    assert {name.split(".")[0] for name, weight in model.named_parameters() if weight.grad is not None} == networks


@torch.no_grad()
@pytest.mark.parametrize("is_detail", [False, True])
def test_new_networks_change_nothing_and_survive_half_precision(tmp_path, is_detail):
    old = small_model()
    save_model(grown_from(old, detail_network=True, block_network=True).half(), tmp_path / "half.safetensors")
    context = Context(torch.rand(1, 2, 16, 16), torch.rand(3, 4), True, is_detail)
    question = Question(*torch.rand(3, 3, 16, 16), torch.rand(3, 4), 0, context)
    assert error(load_model(tmp_path / "half.safetensors")(question).image, old(question).image) < 1e-3


def test_a_spliced_picture_keeps_its_outline_and_takes_patches_from_another():
    radii = np.hypot(*np.ogrid[-32:32, -32:32])
    image, donor = (np.float32(value) * (radii < radius) for value, radius in ((1, 24), (2, 30)))
    spliced = np.stack([_spliced(np.random.default_rng(seed), image, donor) for seed in range(8)])
    assert (spliced == image)[:, radii >= 24].all()
    assert 0.2 < np.mean(spliced[:, radii < 18] > 1.5) < 0.8


@pytest.mark.parametrize("index", range(3))
def test_a_3d_scanners_truth_explains_its_data(index, monkeypatch):
    monkeypatch.setattr("lti.training.volume_data._NOISIEST_SHEET", 0.01)
    truth, problem, *_ = stream(detail_share=0, block_share=1, scanner3d_share=1).example("train", (index,))
    assert problem.geometry.couples_rows
    assert error(problem.radon(truth), problem.data) < 0.1


def test_residual_faults_are_mild():
    clean = stream(block_share=1, sheet_share=0).example("train", (0,))[1].data
    errors = [error(with_residual_faults(clean, 0 * clean, np.random.default_rng(k)), clean) for k in range(20)]
    assert 0.005 < max(errors) < 0.15


@pytest.mark.parametrize("share", ["insert_share", "clean_share", "counted_share", "gap_share", "reference_share"])
def test_each_share_changes_the_batches_and_the_truth_still_explains_them(share):
    plain, changed = (stream(block_share=1, sheet_share=0, detail_share=0, **{share: value}) for value in (0, 1))
    for index in range(3):
        before, (truth, problem, *_, reference, _) = (
            plain.example("train", (index,)),
            changed.example("train", (index,)),
        )
        assert float(problem.residual(truth).mean()) < 0.15 * float(problem.data.square().mean().sqrt())
        assert (reference is not None) == (share == "reference_share")
        is_same = problem.data.equal(before.problem.data) and problem.ray_weights is None
        assert is_same == (share == "reference_share")


def test_machined_parts_have_flat_walls_and_inserts_reach_a_hundredfold():
    points, rngs = lattice((4, 96, 96), 0.5, 1), [np.random.default_rng(seed) for seed in range(40)]
    solids = [parts(rng, points) for rng in rngs]
    assert all(solid.min() >= 0 and solid.isfinite().all() for solid in solids)
    slopes = [torch.complex(*torch.gradient(gaussian(solid[2]))) for solid in solids if solid[2].any()]
    # The edges of a rectangle agree on four times their angle, and those of a blob or a disc do not.
    squareness = [
        float(((slope**4 / slope.abs().clamp_min(1e-9) ** 3).sum() / slope.abs().sum()).abs()) for slope in slopes
    ]
    assert np.mean(np.array(squareness) > 0.4) > 0.3
    peaks = [float(with_inserts(rng, torch.ones(4, 96, 96), points).max()) for rng in rngs]
    assert 50 < max(peaks) <= 101


def gaussian(image):
    return torch.from_numpy(gaussian_filter(image.numpy(), 1.5))


def test_references_range_from_nearly_right_to_plainly_wrong():
    truth = stream(block_share=1, sheet_share=0, detail_share=0).example("train", (0,)).truth
    errors = np.array([error(reference_for(np.random.default_rng(seed), truth), truth) for seed in range(60)])
    assert errors.min() < 0.1
    assert np.quantile(errors, 0.95) > 0.5


def test_complete_scans_come_as_often_as_asked():
    scanners, rng = Scanners(arc=(15, 165), complete_share=0.3), np.random.default_rng(0)
    arcs = np.array([np.ptp(scanners.geometry(rng, 64).angles_deg) for _ in range(400)])
    assert np.mean(arcs > 165) == pytest.approx(0.3, abs=0.07)
    assert arcs.max() > 340


def test_a_tuned_model_says_that_its_intervals_are_borrowed(tmp_path):
    save_model(CascadeModule(load_model("general"), Budget()).model, path := tmp_path / "tuned.safetensors")
    scan = analytic(parallel(range(-60, 61, 6), 16), 16)[1]
    assert lti.reconstruct(scan, "cascade", model=path, fast=True).settings["intervals"] == "borrowed"
    assert "intervals" not in lti.reconstruct(scan, "cascade", fast=True).settings


@pytest.mark.parametrize(("block_share", "slices"), [(0, 4), (1, 6)])
def test_a_gpus_batches_are_larger_and_validations_stay(block_share, slices):
    data = stream(block_share=block_share, block_depth=6, unlinked_share=0, detail_share=0)
    assert len(data.enlarged(3).example("train", (0,)).truth) == 3 * slices
    assert len(data.example("validation", (0,)).truth) == slices


def test_uncorrected_hardening_shortens_long_paths_most():
    paths, rng = torch.linspace(0, 2, 11)[None], np.random.default_rng(0)
    kept = torch.cat([Scanners(flaws=0, hardening=0.3).flawed(paths, rng)[:, 1:] / paths[:, 1:] for _ in range(50)])
    assert (kept.diff() < 0).all()
    assert 0.7 <= kept.min() < 0.73
