import numpy as np
import pytest
import torch
from PIL import Image

import lti
from lti.core.curves import enclosed, measured_stretches
from lti.evaluation.boundaries import boundary_scores, outline
from lti.networks.microlocal import carried_over
from lti.operators.frames.dtcwt import ORIENTATIONS_DEG
from lti.phantoms.ellipsoids import Ellipsoid, draw_ellipsoids, project_ellipsoids
from lti.phantoms.features import wavefront_set
from lti.phantoms.fixed import draw_ellipses
from lti.report.overlay import INFERRED, MEASURED
from tests.objects import analytic, fan, parallel

pytestmark = pytest.mark.usefixtures("undiagnosed")

FEATURES = np.array([[1.0, 0.42, 0.25, -0.35, 0.35, 30], [0.7, 0.2, 0.25, 0.4, -0.3, 0]])
DISC = draw_ellipses(np.array([[1, 0.3, 0.3, 0, 0, 0]]), 128)


@pytest.mark.parametrize(("beam", "centre", "size"), [(parallel, 0, 128), (fan, 125, 100)])
def test_the_boundary_beats_the_outline_of_the_image_under_it(beam, centre, size):
    truth, scan = analytic(beam(centre + np.linspace(-18, 18, 37), size), size, 0.01, table=FEATURES)
    result = lti.reconstruct(scan, "microlocal")
    curves = (result.boundary.numpy(), outline(result.image.numpy()))
    learned, plain = (boundary_scores(curve, truth.numpy(), result.wedge)["f1"] for curve in curves)
    assert learned > max(plain, 0.85)


def test_dilation_carries_a_circles_visible_edges_onto_its_next_stretches():
    true = torch.from_numpy(wavefront_set(DISC[None], ORIENTATIONS_DEG))
    visible = torch.tensor([normal in (15, 165) for normal in ORIENTATIONS_DEG])
    guess = carried_over(true & visible[:, None, None], visible)
    assert (guess & true)[:, ~visible].sum() > 0.7 * true[:, ~visible].sum()
    assert guess.float().mean() < 0.15


def test_a_curve_with_a_gap_is_closed_and_its_stretches_are_told_apart():
    curve, (x, y) = outline(DISC), lti.Grid((128, 128)).coordinates()
    measured = measured_stretches(curve, lti.Wedge(((-30, 30),)))
    assert measured[curve & (np.abs(y) < 6)].all()
    assert not measured[curve & (np.abs(y) > 13)].any()
    assert (enclosed(curve & ~((y > 0) & (np.abs(x) < 3))) != (DISC > 0.5)).sum() < 0.1 * DISC.sum()


def test_the_pictures_of_a_stack_and_of_the_steps(lti_command, tmp_path):
    _, scan = analytic(parallel(np.linspace(-30, 30, 31)), noise=0.01, table=FEATURES)
    np.save(tmp_path / "s.npy", np.stack([scan.sinogram] * 4))
    flags = ["--angles", "-30:30", "--method", "microlocal", "--boundary", tmp_path / "b.png", "--set", "iterations=5"]
    assert lti_command("reconstruct", tmp_path / "s.npy", "-o", tmp_path / "r.h5", *flags).status == 0
    assert lti.load_result(tmp_path / "r.h5").segmentation().any(-1).any(-1).all()
    with Image.open(tmp_path / "b.png") as picture:
        assert {MEASURED, INFERRED} <= {colour for _, colour in picture.getcolors(1000)}
        assert picture.width > 3 * 92
    steps = lti.microlocal_steps(scan)
    lti.save_steps_sheet(steps, tmp_path / "steps.png")
    assert steps.moduli.shape == steps.guess.shape == (1, 6, 64, 64)
    assert not (steps.boundary & ~steps.support).any()
    assert (tmp_path / "steps.png").exists()


SOURCE = {"source_origin": 256, "source_detector": 512}
VOLUME_SCANNERS = {
    "cone": lti.ConeBeam(np.arange(10, 51, 2), (32, 64), 2, **SOURCE),
    "tomosynthesis": lti.VectorGeometry.tomosynthesis(np.arange(-20, 21, 2), (64, 64), 2, **SOURCE),
    "laminography": lti.VectorGeometry.laminography(range(0, 360, 15), (64, 64), tilt_deg=25),
}


@pytest.mark.parametrize("name", VOLUME_SCANNERS)
def test_two_ellipsoids_are_segmented_in_a_volume(name):
    solids = [Ellipsoid(1, (-12, -9, 2), (11, 8, 9)), Ellipsoid(0.8, (11, 10, -3), (9, 12, 8))]
    grid, data = lti.Grid((32, 56, 64)), project_ellipsoids(solids, VOLUME_SCANNERS[name])
    data += 0.01 * data.max() * np.random.default_rng(0).standard_normal(data.shape, np.float32)
    result = lti.reconstruct(lti.Scan(data, VOLUME_SCANNERS[name], grid), "microlocal", iterations=2)
    found, inside = result.segmentation().numpy(), draw_ellipsoids(solids, grid) > 0.4
    assert 2 * (found & inside).sum() / (found.sum() + inside.sum()) > 0.9
    with pytest.raises(lti.InputError, match="single slices"):
        lti.microlocal_steps(lti.Scan(data, VOLUME_SCANNERS[name], grid))
