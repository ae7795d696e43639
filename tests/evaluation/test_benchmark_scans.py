"""The scans that the benchmarks of CAD parts and of published scores are made of."""

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial import ConvexHull

from scripts.benchmarks.parts import part_case
from scripts.benchmarks.published import published_scan
from scripts.benchmarks.simulators.surfaces import filled


@given(st.integers(0, 999))
def test_a_filled_surface_holds_the_voxels_behind_all_its_faces(seed):
    hull = ConvexHull(np.random.default_rng(seed).uniform(-3, 22, (12, 3)))
    triangles = hull.points[hull.simplices]
    normals = np.cross(triangles[:, 1] - triangles[:, 0], triangles[:, 2] - triangles[:, 0])
    is_inward = (normals * hull.equations[:, :3]).sum(1) < 0
    triangles[is_inward] = triangles[is_inward, ::-1]
    heights = (np.moveaxis(np.indices((20, 18, 19)), 0, -1) @ hull.equations[:, :3].T + hull.equations[:, 3]).max(-1)
    assert (filled(triangles, (20, 18, 19)) == (heights < 0))[np.abs(heights) > 0.01].all()


def test_the_published_scan_has_the_papers_lengths_and_noise():
    radii = np.linalg.norm(np.indices((32, 32, 32)) - 15.5, axis=0) / 16
    view = published_scan(torch.from_numpy(radii < 0.5).float(), 25).sinogram[:, 0]
    assert float(view.max()) == pytest.approx(1, abs=0.05)
    shadow = 2 * 7 * np.tan(np.arcsin(0.5 / 5))
    assert float((view[32] > 0.05).sum()) * 4 / 64 == pytest.approx(shadow, abs=0.1)
    assert float(view[:10].square().mean().sqrt()) == pytest.approx((1e-5 / 2) ** 0.5, rel=0.2)  # Half are cut to 0.


def test_a_cad_part_lies_whole_in_its_grid_and_on_the_detector(data):
    case = part_case(data / "parts" / "angle_block.stl", 60)
    assert case.truth.sum() == case.truth[1:-1, 1:-1, 1:-1].sum() > 1e4
    assert case.scan.sinogram[[0, -1]].max() < 6 * case.noise
