import sys

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import lti
from lti.operators.frames.shearlet import ShearletPyramid
from tests.objects import error

TIGHT = {
    "shearlet": lti.Shearlet,
    "shearlet-decimated": lambda shape: lti.Shearlet(shape, decimated=True),
    "curvelet": lti.Curvelet,
}
FRAMES = {**TIGHT, "compact-shearlet": lti.CompactShearlet, "dtcwt": lti.DTCWT}


def band_energies(frame, image):
    squares = frame(image) ** 2
    return torch.stack([(squares * frame.spread(row)).sum() for row in torch.eye(len(frame.subbands))])


def bump(shape):
    x, y = lti.Grid(shape).coordinates()
    return x, y, np.exp(-(x**2 + y**2) / (2 * 12**2))


@pytest.mark.parametrize("shape", [(50, 50), (63, 65), (96, 130)])
@pytest.mark.parametrize("make", FRAMES.values(), ids=FRAMES)
def test_a_frame_inverts(make, shape):
    frame, images = make(shape), torch.randn(2, 3, *shape)
    assert error(frame.inverse(frame(images)), images) < 1e-5


@pytest.mark.parametrize("make", TIGHT.values(), ids=TIGHT)
@given(st.tuples(st.integers(1, 70), st.integers(1, 70)))
def test_tight_frames_keep_energy_at_any_shape(make, shape):
    image = torch.randn(shape, dtype=torch.float64)
    assert float(make(shape)(image).norm()) == pytest.approx(float(image.norm()), rel=1e-10)


@pytest.mark.parametrize("make", FRAMES.values(), ids=FRAMES)
def test_a_straight_edge_lands_in_the_subband_that_claims_it(make):
    frame = make((96, 130))
    x, y, window = bump((96, 130))
    scale = frame.scales - 1
    bands = [index for index, band in enumerate(frame.subbands) if band.scale == scale]
    for index in bands:
        normal = np.deg2rad(frame.subbands[index].orientation_deg)
        edge = torch.from_numpy(np.tanh(x * np.cos(normal) + y * np.sin(normal)) * window).float()
        assert bands[band_energies(frame, edge)[bands].argmax()] == index


@pytest.mark.parametrize("make", FRAMES.values(), ids=FRAMES)
@pytest.mark.parametrize("centre", [0, 55])
def test_invisible_atoms_project_to_nearly_nothing(make, centre):
    frame, geometry = make((96, 96)), lti.ParallelBeam(centre + np.linspace(-25, 25, 26), 140)
    radon, visible = lti.Radon(geometry, lti.Grid((96, 96))), lti.visible_subbands(frame, geometry.wedge)
    spot = torch.zeros(96, 96)
    spot[48, 48] = 1
    seen = {}
    for index, band in enumerate(frame.subbands):
        if band.scale == frame.scales - 1:
            atom = frame.keep(spot, torch.arange(len(frame.subbands)) == index)
            seen[abs((band.orientation_deg - centre + 90) % 180 - 90), bool(visible[index])] = radon(
                atom / atom.norm()
            ).norm()
    assert not max(seen)[1]
    assert min(seen)[1]
    assert seen[max(seen)] < 0.1 * seen[min(seen)]


@pytest.mark.parametrize("make", FRAMES.values(), ids=FRAMES)
def test_keeping_subbands_is_masking_coefficients(make):
    frame, image = make((40, 33)), torch.randn(40, 33)
    visible = lti.visible_subbands(frame, lti.Wedge(((10, 70),)))
    assert error(frame.keep(image, visible), frame.inverse(frame(image) * frame.spread(visible))) < 1e-5


def test_compact_shearlets_are_compact_and_counted_as_in_the_thesis():
    assert len(lti.CompactShearlet((16, 16), (2, 1)).subbands) == 25
    spot = torch.zeros(160, 160).double()
    spot[80, 80] = 1
    atoms = lti.CompactShearlet((160, 160), (0,))(spot)
    atoms[:, 30:-29, 30:-29] = 0
    assert atoms.abs().max() < 1e-14


def test_adapted_curvelets_are_half_the_frame_and_lose_nothing_that_was_measured():
    whole, adapted = lti.Curvelet((256, 256)), lti.Curvelet((256, 256), wedge=lti.Wedge(((45, 135),)))
    assert 0.5 < adapted.range_shape[0] / whole.range_shape[0] < 0.56
    x, y, window = bump((256, 256))
    image = torch.from_numpy(window * np.cos(0.3 * x + 0.9 * y)).float()
    assert error(adapted.inverse(adapted(image)), image) < 1e-4


def test_the_wavelet_adapter_leaves_no_trace():
    lti.DTCWT((20, 20), 1)(torch.zeros(20, 20).double())
    assert torch.get_default_dtype() == torch.float32
    assert "pkg_resources" not in sys.modules or hasattr(sys.modules["pkg_resources"], "__file__")


@pytest.mark.parametrize("shape", [(32, 48), (8, 776)], ids=["dense", "sparse"])
def test_the_wavelet_adapter_computes_the_librarys_transform(shape):
    from lti.operators.frames.dtcwt import _modules

    frame, images = lti.DTCWT(shape, 3), torch.randn(2, *shape).double()
    low, highs = _modules(3, torch.float64, images.device)[0](images[:, None])
    torch.testing.assert_close(frame.pyramid(frame(images)), (low[:, 0], [high[:, 0] for high in highs]))
    assert lti.dot_test(frame) < 1e-13


@pytest.mark.parametrize(("shape", "resolutions"), [((48, 80), 4), ((16, 16), 4), ((4, 6), 1)])
def test_a_shearlet_pyramid_loses_nothing_and_moves_with_the_image(shape, resolutions):
    frame, images, step = ShearletPyramid(shape, resolutions), torch.rand(2, *shape), 2**resolutions
    planes = frame.planes(images)
    torch.testing.assert_close(frame.images(planes), images)
    for number, (plane, moved) in enumerate(zip(planes, frame.planes(images.roll(step, -1)), strict=True), 1):
        torch.testing.assert_close(plane.roll(step >> number, -1), moved)
