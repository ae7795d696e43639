"""The cascade of two networks: its inputs, its reach, its growth from earlier models, and its file."""

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import lti
from lti.core.configuration import compose_runs
from lti.networks.cascade import Question
from lti.networks.losses import interval_loss
from lti.networks.store import build_model, grown_from, load_model, read_header, save_model
from lti.networks.unet import Context
from lti.training.models import new_model
from tests.objects import analytic, error, parallel

pytestmark = pytest.mark.usefixtures("undiagnosed")

SMALL = {"widths": [8, 8], "depths": [1, 3], "detail_widths": [8], "detail_depths": [1], "schedule": {"stages": 2}}


@torch.no_grad()
def small_model():
    """With every weight in use, as after training. Double precision keeps the CPU from bfloat16."""
    torch.manual_seed(0)
    model = build_model("cascade", **SMALL)
    for weights in model.parameters():
        weights += 0.1 * torch.randn_like(weights)
    return model.requires_grad_(False).double()


def question(slices=3, side=16, linked=True, is_detail=False, dtype=torch.float64, **context):
    images, planes = torch.rand(3, slices, side, side, dtype=dtype), torch.rand(1, 2, side, side, dtype=dtype)
    conditions = torch.rand(slices, 9, dtype=dtype)
    return Question(*images, conditions[:, :4], 1, Context(planes, conditions[:, 4:], linked, is_detail, **context))


@given(
    st.lists(st.tuples(st.integers(1, 5), st.sampled_from([15, 16]), st.booleans()), min_size=1, max_size=4),
    st.booleans(),
)
def test_questions_that_pass_together_get_the_answers_that_they_get_alone(kinds, is_detail):
    model, questions = small_model(), [question(*kind, is_detail) for kind in kinds]
    for together, each in zip(model.together(questions, [1] * len(kinds), (20, 16, 16)), questions, strict=True):
        torch.testing.assert_close(together, model(each))


def test_the_objects_of_one_question_are_not_linked_to_each_other():
    model, asked = small_model(), question(6)
    changed = asked._replace(previous=asked.previous.index_fill(0, torch.tensor(2), 0))
    first, second = (model.together([each], [2], (8, 32, 32))[0].image for each in (asked, changed))
    assert [not one.equal(other) for one, other in zip(first, second, strict=True)] == [True] * 3 + [False] * 3


@pytest.mark.parametrize("linked", [True, False])
def test_a_slice_reaches_six_slices_along_the_axis_only_if_they_are_linked(linked):
    model, asked = small_model(), question(9, linked=linked)
    changed = asked._replace(previous=asked.previous.index_fill(0, torch.tensor(0), 0))
    assert (not model(changed).image[6].equal(model(asked).image[6])) == linked


@pytest.mark.parametrize("is_detail", [True, False])
def test_both_networks_read_a_reference(is_detail):
    model, asked = small_model(), question(is_detail=is_detail)
    references = torch.rand(2, 3, 2, 16, 16).double()
    first, second = (model(asked._replace(context=asked.context._replace(reference=each))) for each in references)
    assert error(first.image, second.image) > 1e-3


def test_a_detail_stage_keeps_the_doubt_of_the_coarser_image():
    model, doubt = small_model(), torch.full((3, 16, 16), 5.0).double()
    assert model(question(is_detail=True, doubt=doubt)).log_error.min() >= 5 + model.log_carried


@pytest.mark.parametrize("draw", [torch.randn, lambda *shape: torch.randn(*shape) ** 3, torch.rand])
def test_the_interval_loss_is_least_where_the_interval_holds_nine_in_ten(draw):
    truth, errors = torch.ones(1, 100, 100), 0.1 * draw(1, 100, 100)
    sizes = torch.linspace(-5, 0, 501)
    best = sizes[np.argmin([interval_loss(size.expand_as(truth), truth + errors, truth) for size in sizes])]
    assert float((errors.abs() < best.exp() * np.log(10)).float().mean()) == pytest.approx(0.9, abs=0.015)


@torch.no_grad()
def test_a_model_that_grows_gives_what_it_gave():
    old = lti.load_model("discs")
    new, asked = grown_from(old, kind="cascade", schedule={}), question(side=32, dtype=torch.float32)
    assert error(new(asked).image, old(asked._replace(context=None)).image) < 1e-3
    larger = grown_from(start := small_model().float(), widths=[12, 16], depths=[2, 3])
    assert error(larger(asked).image, start(asked).image) < 1e-3


def test_its_file_holds_its_schedule_and_the_recipes_is_under_14_mb(tmp_path):
    model, scan = small_model().half().float(), analytic(parallel(range(-50, 51, 5), 32), 32, noise=0.01)[1]
    save_model(model, path := tmp_path / "small.safetensors")
    assert (read_header(path)["format_version"], load_model(path).schedule.stages) == (6, 2)
    assert error(*(lti.reconstruct(scan, "cascade", model=each).image for each in (path, model))) < 1e-3
    ((_, config),) = compose_runs("train", ["experiment=general-from-scratch"])
    save_model(new_model(config), path := tmp_path / "whole.safetensors")
    assert path.stat().st_size < 14e6
