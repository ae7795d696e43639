"""What every linear operator must do."""

import pytest
import torch

import lti
from lti.operators.blur import Blur
from lti.operators.gradient import Gradient
from lti.operators.ramp import ramp_preconditioner

ANGLES = [400.0, -13.0, 45.0, 90.0, 0.0, 171.5]
PARALLEL = lti.ParallelBeam(ANGLES, 7, 1.3, 0.4)
FAN = lti.FanBeam(ANGLES, 9, 2.1, -0.7, source_origin=30, source_detector=50)

OPERATORS = {
    "parallel": lambda shape: lti.Radon(PARALLEL, lti.Grid(shape, 0.9)),
    "fan": lambda shape: lti.Radon(FAN, lti.Grid(shape, 0.9)),
    "parallel-torch": lambda shape: lti.Radon(PARALLEL, lti.Grid(shape, 0.9), backend="torch"),
    "fan-torch": lambda shape: lti.Radon(FAN, lti.Grid(shape, 0.9), backend="torch"),
    "mesh": lambda shape: lti.MeshRadon(PARALLEL, lti.Mesh.uniform(lti.Grid(shape), shape[0] * shape[1])),
    "mesh-fan": lambda shape: lti.MeshRadon(FAN, lti.Mesh.uniform(lti.Grid(shape), 31)),
    "gradient": Gradient,
    "blur": lambda shape: Blur(shape, 1.2),
    "ramp": lambda shape: ramp_preconditioner(PARALLEL, lti.Grid(shape)),
    "shearlet": lti.Shearlet,
    "shearlet-decimated": lambda shape: lti.Shearlet(shape, decimated=True),
    "compact-shearlet": lambda shape: lti.CompactShearlet(shape, (0, 1)),
    "curvelet": lti.Curvelet,
    "curvelet-adapted": lambda shape: lti.Curvelet(shape, wedge=lti.Wedge(((10, 70),))),
    "dtcwt": lambda shape: lti.DTCWT(shape, 2),
}


@pytest.fixture(params=OPERATORS.values(), ids=OPERATORS)
def make(request):
    return request.param


def both_ways(operator):
    return (operator, operator.domain_shape), (operator.adjoint, operator.range_shape)


@pytest.mark.parametrize("shape", [(16, 16), (15, 22), (21, 9)])
@pytest.mark.parametrize(("dtype", "tolerance"), [(torch.float64, 1e-13), (torch.float32, 1e-6)])
def test_the_adjoint_is_the_transpose(make, shape, dtype, tolerance):
    assert lti.dot_test(make(shape), dtype) < tolerance


def test_first_and_second_derivatives(make):
    for apply, shape in both_ways(make((8, 9))):
        x = torch.randn(2, *shape, dtype=torch.float64, requires_grad=True)
        assert torch.autograd.gradcheck(apply, x, fast_mode=True)
        assert torch.autograd.gradgradcheck(lambda x, apply=apply: apply(x) ** 2, x, fast_mode=True)


@pytest.mark.parametrize("batch", [(1,), (3,), (3, 3), (0,)])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_batch_is_its_slices_and_keeps_its_dtype(make, batch, dtype):
    for apply, shape in both_ways(make((13, 10))):
        x = torch.randn(*shape, *batch, dtype=dtype).movedim(tuple(range(len(shape))), tuple(range(-len(shape), 0)))
        before, together = x.clone(), apply(x)
        assert together.dtype == dtype
        assert together.shape[: len(batch)] == batch
        assert torch.equal(x, before)
        for one, mapped in zip(x.flatten(0, len(batch) - 1), together.flatten(0, len(batch) - 1), strict=True):
            torch.testing.assert_close(mapped, apply(one), atol=1e-4, rtol=1e-4)


def test_a_wrong_shape_is_refused(make):
    with pytest.raises(lti.InputError, match="shape"):
        make((8, 9))(torch.zeros(9, 8))


def test_the_dot_test_catches_a_wrong_adjoint():
    class Shift(lti.LinearOperator):
        def _forward(self, batch):
            return batch.roll(1, -1)

        _adjoint = _forward

    assert lti.dot_test(Shift((5,), (5,))) > 0.01
