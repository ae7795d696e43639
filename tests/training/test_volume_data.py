"""The lessons of a volumetric cascade, and which of its networks each trains."""

import random

import pytest
import torch

from lti.methods.cascade.practice import Practice
from lti.networks.store import build_model, grown_from, load_model, save_model
from lti.networks.unet import Context
from lti.phantoms.scanners import Scanners
from lti.training.volume_data import VolumeData
from tests.objects import error


def stream(**shares):
    scanners = Scanners(view_step=(3, 4), noise=(1e-4, 1e-4), reaches=(1.0, 1.43))
    plain = {"heavy_noise_share": 0, "signed_share": 0, "sizes": [32], "block_sizes": [32], "batch_size": 4}
    return VolumeData({"shapes": 1}, scanners, {"grains": 1}, **plain | shares)


def small_model(**config):
    torch.manual_seed(0)
    model = build_model("cascade", widths=[8, 8], depths=[1, 1], volumetric=True, **config)
    torch.nn.init.normal_(model.unet.head.weight, std=0.02)
    return model


@pytest.mark.parametrize("kind", [{"turned_share": 1, "sheet_share": 0}, {"block_share": 1, "sheet_share": 1}])
def test_a_lessons_truth_explains_its_data_from_within_its_support(kind):
    for index in range(6):
        truth, problem, *_ = stream(detail_share=0.5, **kind).example("train", (index,))
        assert error(problem.radon(truth), problem.data) < 0.1  # At 32², pixels alone miss by 5%.
        assert error(problem.inside_support(truth), truth) < 0.1


@pytest.mark.parametrize("detail_share", [0, 1])
def test_a_lesson_trains_one_network_and_leaves_the_other(detail_share):
    model = grown_from(small_model(), detail_network=True)
    lesson = stream(detail_share=detail_share).example("train", (0,))
    Practice(model, 1, 0, random.Random(0)).loss(lambda: lesson).backward()
    trained = {name.split(".")[0] for name, weight in model.named_parameters() if weight.grad is not None}
    assert trained == {"detail" if detail_share else "unet"}


@torch.no_grad()
def test_a_new_detail_network_changes_nothing_and_survives_half_precision(tmp_path):
    old = small_model()
    save_model(grown_from(old, detail_network=True).half(), tmp_path / "half.safetensors")
    context = Context(torch.rand(1, 2, 16, 16), torch.rand(3, 4), True, is_detail=True)
    inputs = (*torch.rand(3, 3, 16, 16), torch.rand(3, 4), 0, context)
    assert error(load_model(tmp_path / "half.safetensors")(*inputs).image, old(*inputs).image) < 1e-3
