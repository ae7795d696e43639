"""What keeps a GPU busy: passes of few shapes, and batches that are used again while the cores make new ones."""

import random
import threading
from collections import Counter
from itertools import count

import pytest
import torch

from lti.methods.cascade.replay import ReplayBuffer, begun
from lti.networks.store import build_model
from lti.phantoms.scanners import Scanners
from lti.training.full_passes import loss_of_full_passes
from lti.training.volume_data import VolumeData
from lti.training.workers import echoed
from tests.networks.test_two_networks import SMALL


@pytest.fixture(scope="module")
def batches():
    sizes = {"sizes": [24, 40], "block_sizes": [32], "batch_size": 2, "block_depth": 3}
    data = VolumeData({"ellipses": 1}, Scanners(), {"grains": 1}, detail_share=0, sheet_share=0, **sizes).enlarged(2)
    return [begun(build_model("cascade", **SMALL).config, data.example("train", (k,))) for k in range(8)]


def test_every_batch_gets_all_its_stages_in_passes_of_few_shapes(batches):
    model, frames, stages, numbers = build_model("cascade", **SMALL), [], Counter(), count()
    replay = ReplayBuffer(model, 6, 1.0, random.Random(0))
    model.shapes.register_forward_pre_hook(lambda _, inputs: frames.append(inputs[0].shape))
    losses = replay.losses

    def counted(taken, frame):
        stages.update(batch.stage.done for batch in taken)
        return losses(taken, frame)

    replay.losses = counted
    loss_of_full_passes(replay, lambda: batches[next(numbers) % len(batches)], 12, 12).backward()
    assert len(frames) == 12
    assert set(frames) == {(12, 12, 32, 32), (12, 12, 64, 64)}
    assert stages.total() >= 2 * 12
    waiting = Counter(batch.stage.done for batch in replay.pool)
    assert (stages[0] + waiting[0], stages[1] + waiting[1]) == (next(numbers), stages[0])
    assert model.shapes.head.weight.grad.any()


def test_a_batch_is_echoed_only_while_no_new_one_is_ready_and_only_so_often():
    numbers, permits = count(), threading.Semaphore(3)

    def slow(_device):
        assert permits.acquire(timeout=60)
        return next(numbers)

    draw, drawn = echoed(slow, 2), []
    while 2 not in drawn:
        drawn.append(draw(torch.device("cpu")))
    assert {draw(torch.device("cpu")) for _ in range(2)} <= {0, 1, 2}
    permits.release(100)
    drawn += [draw(torch.device("cpu")) for _ in range(28)]
    assert set(drawn) == set(range(max(drawn) + 1))
    assert max(drawn) >= 9
