import numpy as np
import pytest
import torch

import lti
from lti.evaluation.datasets import Setting, cases
from lti.methods.lowrank import regression
from lti.phantoms.simulate import measure
from lti.problem.problem import Problem
from lti.solvers.cp_regression import assemble, decompose
from tests.objects import error, parallel

pytestmark = pytest.mark.usefixtures("undiagnosed")


def boxes(slices=()):
    """Rank 2, in two dimensions or in three."""
    fine = torch.zeros(*slices, 64, 64)
    fine[..., 10:40, 8:30] = 1
    (fine[3:] if slices else fine)[..., 30:56, 36:52] += 0.6
    return measure(fine, parallel(np.arange(0, 180, 12), 32), lti.Grid((32, 32)), 0.02, np.random.default_rng(0))


@pytest.mark.parametrize("mix", [1.0, 1.5, 2.0])
@pytest.mark.parametrize("slices", [(), (5,)], ids=["image", "volume"])
def test_the_objective_is_the_posters_and_never_rises(mix, slices):
    scan = boxes(slices).scan
    problem = Problem.of(scan, scan.grid)
    solver = regression(problem, 3.0, mix)
    states = [solver.start(decompose(torch.rand(*slices, 32, 32), 3))]
    for _ in range(10):
        states.append(solver.step(states[-1]))
    values = [
        float((problem.radon(assemble(factors)) - problem.data).square().sum())
        + 3 * sum(float((mix - 1) / 2 * w.square().sum() + (2 - mix) * w.abs().sum()) for w in factors)
        for _, factors, *_ in states
    ]
    assert values == pytest.approx([state.objective for state in states], rel=1e-4)
    assert (np.diff([state.objective for state in states]) <= 0).all()
    assert values[-1] < 0.05 * values[0]


def test_the_rank_is_found_and_beats_least_squares():
    truth, scan = boxes()
    result = lti.reconstruct(scan, "lowrank")
    assert result.settings["rank"] in (2, 3)
    assert torch.linalg.matrix_rank(result.image, rtol=1e-4) <= result.settings["rank"]
    assert error(result.image, truth) < 0.6 * error(lti.reconstruct(scan, "lsqr").image, truth)


def test_three_factors_beat_slice_by_slice_fits():
    truth, scan = boxes((10,))
    together, apart = (lti.reconstruct(scan, "lowrank", rank=2, volume=volume).image for volume in (True, False))
    assert error(together, truth) < error(apart, truth)


def test_three_factors_beat_least_squares_on_a_sparse_cone_scan():
    (case,) = cases(Setting("simple-solids", 24, 360, views=8, scanner="cone"), "test", 1)
    plain = min(error(lti.reconstruct(case.scan, "lsqr", iterations=count).image, case.truth) for count in (5, 10, 30))
    result = lti.reconstruct(case.scan, "lowrank", iterations=15)
    assert error(result.image, case.truth) < 0.8 * plain
    assert torch.linalg.matrix_rank(result.image.flatten(1), rtol=1e-4) <= result.settings["rank"]
