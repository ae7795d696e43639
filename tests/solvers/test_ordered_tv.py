from dataclasses import replace

import numpy as np
import pytest
import torch

import lti
from lti.methods.tv import minimise_tv, rough_tv, tv_solver
from lti.operators.base import largest_eigenvalue
from lti.phantoms.ellipsoids import project_ellipsoids, random_ellipsoids
from lti.problem.problem import Problem
from lti.problem.subsets import Subsets
from tests.objects import error

CONE = lti.ConeBeam(np.linspace(-45, 45, 28), (14, 22), 2, source_origin=60, source_detector=120)
VOLUMES = {
    "cone": (CONE, lti.Grid((14, 20, 20))),
    "plate": (lti.VectorGeometry.laminography(np.arange(0, 360, 12), (14, 22), tilt_deg=35), lti.Grid((12, 24, 24))),
}


def problem_of(geometry, grid, radius=6):
    values = project_ellipsoids(random_ellipsoids(radius, seed=1), geometry)
    noise = np.random.default_rng(0).normal(0, 0.01 * values.max(), values.shape)
    return Problem.of(lti.Scan((values + noise).astype("f4"), geometry), grid)


@pytest.mark.parametrize("in_3d", [False, True])
@pytest.mark.parametrize("known", ["nothing", "support", "pedestal", "signed"])
def test_the_compiled_steps_are_those_of_plain_pdhg(in_3d, known):
    generator = torch.Generator().manual_seed(0)
    geometry, grid = lti.ParallelBeam(np.arange(-50, 50, 9), 15), lti.Grid((9, 13))
    problem = Problem.of(lti.Scan(torch.rand(3, *geometry.shape, generator=generator) - 0.2, geometry), grid)
    changes = {
        "support": {"support": (torch.rand(problem.shape, generator=generator) > 0.2).float(), "is_cut": True},
        "pedestal": {"pedestal": torch.tensor([0.1, 0.2, 0.3])[:, None, None]},
        "signed": {"nonnegative": False},
    }
    problem, weight = replace(problem, **changes.get(known, {})), torch.tensor([0.2, 0.5, 1])[:, None, None]
    plain = tv_solver(problem, weight, for_detail=True, in_3d=in_3d, free_edge=True)
    expected = plain.run(plain.start(problem.zeros()), 12).x
    image, history = minimise_tv(problem, weight, 12, 0, in_3d, problem.zeros())
    torch.testing.assert_close(image, expected, atol=1e-4, rtol=1e-4)
    assert history == pytest.approx(plain.history, abs=1e-4)


@pytest.mark.parametrize("kind", VOLUMES)
def test_subsets_reach_the_minimum_of_all_views_and_stay_there(kind):
    problem = problem_of(*VOLUMES[kind])
    assert sorted(np.concatenate([part.geometry.angles_deg for part in Subsets(problem).parts])) == pytest.approx(
        sorted(problem.geometry.angles_deg)
    )
    assert error(rough_tv(problem, 8, Subsets(problem)), rough_tv(problem, 8)) < 0.02


def test_the_norm_of_a_small_copy_gives_a_safe_step():
    geometry = lti.ConeBeam(CONE.angles_deg, (40, 66), 2, source_origin=180, source_detector=360)
    problem = problem_of(geometry, lti.Grid((40, 60, 60)), 18)
    weights = torch.ones_like(problem.data)
    weights[:, ::3, 20:32] = 0
    for each in (problem, replace(problem, ray_weights=weights)):
        assert 0.7 < largest_eigenvalue(lambda x, p=each: p.descent(x) - p.descent(0 * x), each.zeros(), 8) < 1.05
