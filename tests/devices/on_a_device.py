"""A device beside the CPU. It is the stand-in, for which test_stand_in.py starts a process, or a real one:

LTI_TEST_DEVICE=cuda python -m pytest tests/devices/on_a_device.py
"""

import os
import pickle
from contextlib import nullcontext
from itertools import cycle

import lightning
import numpy as np
import pytest
import torch
from torch.nn.functional import adaptive_avg_pool2d

import lti
from lti.core.configuration import compose_runs
from lti.methods.registry import METHODS
from lti.networks.store import grown_from
from lti.phantoms.ellipsoids import Ellipsoid, project_ellipsoids
from lti.pipeline.reconstruct import make_plan
from lti.training.run import training_objects
from lti.training.workers import on_device
from tests.objects import analytic, error, fan, parallel
from tests.operators.test_contract import OPERATORS

if not (REAL := os.environ.get("LTI_TEST_DEVICE")):
    from tests.devices.stand_in import stand_in, waits

pytestmark = pytest.mark.usefixtures("undiagnosed")
needs_the_stand_in = pytest.mark.skipif(bool(REAL), reason="only the stand-in can tell")

ARC = np.arange(-50.0, 51, 10)
SLICE = analytic(parallel(ARC, 32), 32, noise=0.01)[1]
SOLIDS = [Ellipsoid(0.02, (1, 0, 0), (11, 9, 4)), Ellipsoid(0.05, (3, 2, 1), (3, 2, 2))]
NEAR = {"source_origin": 100, "source_detector": 200}


def volume_scan(geometry):
    return lti.Scan(project_ellipsoids(SOLIDS, geometry), geometry, lti.Grid((8, 32, 32)))


SCANS = {
    "fan": lambda: analytic(fan(ARC, 32), 32, noise=0.01)[1],
    "with detail": lambda: analytic(parallel(ARC + 20, 170), 170, noise=0.01)[1],
    "stack": lambda: lti.Scan(SLICE.sinogram.repeat(6, 1, 1), SLICE.geometry, SLICE.grid),
    "cone": lambda: volume_scan(lti.ConeBeam(ARC, (12, 32), 2, **NEAR)),
    "laminography": lambda: volume_scan(lti.VectorGeometry.laminography(range(0, 360, 40), (24, 32), tilt_deg=35)),
}


def in_use():
    return nullcontext(torch.device(REAL)) if REAL else stand_in()


@pytest.fixture
def device():
    with in_use() as found:
        yield found


@needs_the_stand_in
@pytest.mark.parametrize(
    ("misuse", "message"),
    [
        (lambda x: x + torch.ones(5), "two devices"),
        (lambda x: x.numpy(), "numpy"),
        (lambda x: x.double(), "float64"),
        (lambda x: torch.linalg.eigvals(x.expand(5, 5)), "MPS lacks"),
        (lambda x: adaptive_avg_pool2d(x.expand(1, 5, 5), (2, 2)), "sizes that divide"),
        (pickle.dumps, "pickled"),
    ],
)
def test_the_stand_in_is_strict(device, misuse, message):
    with pytest.raises((RuntimeError, TypeError), match=message):
        misuse(torch.ones(5, device=device))


@needs_the_stand_in
def test_the_stand_in_notices_each_wait(device):
    values = torch.ones(5, device=device)
    waits.clear()
    values[torch.arange(2, device=device)] * 2
    assert not waits
    bool(values.sum()), values.cpu(), values[values > 0], torch.ones(2).to(device), values.new_tensor([1, 2])
    assert len(waits) == 5


@pytest.mark.parametrize("name", [name for name in OPERATORS if not name.endswith("triton")])
def test_every_operator_and_its_adjoint_give_the_cpus_values(name):
    operator = OPERATORS[name]((15, 22))
    for apply, shape in ((operator, operator.domain_shape), (operator.adjoint, operator.range_shape)):
        expected = apply(x := torch.randn(2, *shape))
        with in_use() as device:
            assert error(apply(x.to(device)).cpu(), expected) < 1e-3


def assert_same_as_on_the_cpu(scan, method, tolerance, **options):
    expected = lti.reconstruct(scan, method, **options)
    with in_use() as device:
        result = lti.reconstruct(scan, method, device=str(device), **options)
    assert result.image.device.type == "cpu"
    assert error(result.image, expected.image) < tolerance
    if expected.uncertainty is not None:
        assert error(result.uncertainty, expected.uncertainty) < 5 * tolerance


@pytest.mark.parametrize("method", sorted(METHODS.keys() - {"auto", "plug-and-play"}))
def test_every_method_gives_the_cpus_image(method):
    assert_same_as_on_the_cpu(SLICE, method, 0.05, iterations=2, **{"rank": 2} if method == "lowrank" else {})


@pytest.mark.parametrize("name", SCANS)
def test_auto_gives_the_cpus_image_in_every_geometry(name):
    assert_same_as_on_the_cpu(SCANS[name](), "auto", 0.05, iterations=2)


@pytest.mark.parametrize("name", ["with detail", "stack"])
def test_a_model_of_two_networks_gives_the_cpus_image(name):
    model = grown_from(lti.load_model("general"), kind="cascade", schedule={"stages": 1})
    assert_same_as_on_the_cpu(SCANS[name](), "cascade", 0.05, model=model)


@needs_the_stand_in
@pytest.mark.parametrize("method", ["auto", "lti", "unet", "microlocal", "tv", "mesh"])
def test_a_task_for_a_worker_holds_nothing_on_the_planners_device(device, method):
    plan = make_plan(SLICE, method, None, None, {"iterations": 1}, device=str(device))
    sent = pickle.loads(pickle.dumps(plan.for_block(plan.blocks[0])))
    assert (sent.device, sent.method) == (str(device), plan.method)


@pytest.mark.parametrize("experiment", ["general-from-scratch", "discs", "lti", "unet", "microlocal"])
def test_a_training_step_never_waits_for_the_device(device, experiment):
    small = ["data.sizes=[32]", "data.batch_size=2", "++data.families.ct=0"]
    if experiment == "general-from-scratch":
        small += ["data.solids.volumes=0", "data.solids.whole=0", "data.block_sizes=[32]", "data.block_depth=4"]
        small += ["+model.module.gpu_slices=8"]
    ((_, config),) = compose_runs("train", [f"experiment={experiment}", *small])
    data, module = training_objects(config)
    module.to(device).trainer = lightning.Trainer(accelerator="cpu", logger=False, max_steps=3)
    optimizer = module.configure_optimizers()
    batches = cycle([data.prepared("train", 0, 0, number) for number in range(12)])
    earlier = 0 if REAL else len(waits)
    for _ in range(3):
        loss = module.step_loss(lambda device: on_device(next(batches), device))
        loss.backward()
        optimizer.step()
    assert REAL or not waits[earlier:], set(waits[earlier:])
    assert loss.device.type == device.type
    assert loss.isfinite()
