"""Files as earlier releases wrote them. They are never regenerated: a new format version adds its own."""

import shutil
from pathlib import Path

import h5py
import numpy as np
import pytest
import torch

import lti
from lti.networks.store import read_header
from tests.objects import error

HERE = Path(__file__).parent


def test_a_scan_of_format_1():
    scan = lti.load(HERE / "scan_1.h5")
    assert scan.geometry == lti.FanBeam(np.arange(-40, 41, 8), 41, 0.75, 0.25, source_origin=60, source_detector=90)
    assert (scan.grid, scan.unit) == (lti.Grid((24, 24), 0.5), "mm")
    with h5py.File(HERE / "scan_1.h5") as file:
        assert error(lti.Radon(scan.geometry, scan.grid)(file["truth"][()]), scan.sinogram) < 0.05


def test_a_result_of_format_1():
    result, scan = lti.load_result(HERE / "result_1.h5"), lti.load(HERE / "scan_1.h5")
    assert (result.method, result.settings["solver"], result.wedge) == ("mesh", "tv", scan.geometry.wedge)
    assert result.residual == pytest.approx(error(lti.Radon(scan.geometry, result.grid)(result.image), scan.sinogram))
    assert result.mesh.mesh.areas.sum() == pytest.approx(12**2)


@pytest.mark.parametrize("kind", ["cascade", "lti", "microlocal"])
def test_a_model_of_format_1_gives_what_it_gave(kind):
    scan, model = lti.load(HERE / "scan_1.h5"), HERE / f"{kind}_1.safetensors"
    if kind == "microlocal":
        output = lti.microlocal_steps(scan, model=model).wavefront[0].sum(0)
    else:
        output = lti.reconstruct(scan, kind, model=model).image
    assert error(output, np.load(HERE / "outputs_1.npz")[kind]) < 5e-3


def test_a_training_run_of_format_1_resumes(lti_command, tmp_path):
    shutil.copy(HERE / "last_1.ckpt", tmp_path / "last.ckpt")
    small = ["model.network.widths=[8]", "model.network.depths=[1]", "data.sizes=[16]", "data.validation_batches=1"]
    lti_command("train", "experiment=unet", *small, "trainer.max_steps=3", "resume=true", f"output={tmp_path}")
    assert read_header(tmp_path / "model.safetensors")["steps"] == 3


def test_a_run_of_general_from_the_first_release_resumes_with_its_own_network(lti_command, tmp_path):
    shutil.copytree(HERE / "run_1", tmp_path / "run")
    small = ["model.network.widths=[8]", "model.network.depths=[1]", "data.sizes=[16]", "data.validation_batches=1"]
    for steps in (3, 4):
        again = [f"trainer.max_steps={steps}", "resume=true", f"output={tmp_path / 'run'}"]
        assert lti_command("train", "experiment=general", "data=ellipses", *small, *again).status == 0
        header = read_header(tmp_path / "run" / "model.safetensors")
        assert (header["steps"], header["config"]["volumetric"]) == (steps, False)


def test_a_scan_of_format_2():
    scan = lti.load(HERE / "scan_2.h5", mend=False)
    placed = {"detector_offset": 0.25, "detector_row_offset": -0.5, "detector_roll_deg": 2, "axis_tilt_deg": 30}
    assert scan.geometry == lti.ConeBeam(
        range(0, 360, 15), (4, 6), 0.75, source_origin=60, source_detector=90, **placed
    )
    assert scan.grid == lti.Grid((3, 6, 6), 0.5)
    assert (scan.weights.expand(4, 24, 6) == 0).nonzero().tolist() == [[row, 5, 2] for row in range(4)]


def test_a_result_of_format_2():
    result = lti.load_result(HERE / "result_2.h5")
    assert (result.grid, result.warnings) == (lti.Grid((3, 6, 6), 0.5), ("a doubt",))
    assert result.wedge.describe().startswith("a cone of 30° about z")
    assert (result.image.shape, result.data_residual.shape) == ((3, 6, 6), (4, 24, 6))


def test_a_model_of_format_2_gives_what_it_gave():
    scan = lti.load(HERE / "scan_1.h5")
    stack = lti.Scan(scan.sinogram * torch.tensor([1, 0.5, 0.8])[:, None, None], scan.geometry, scan.grid)
    image = lti.reconstruct(stack, "cascade", model=HERE / "cascade_2.safetensors").image
    assert error(image, np.load(HERE / "outputs_2.npz")["cascade"]) < 5e-3


def test_a_model_of_format_3_gives_what_it_gave():
    result = lti.reconstruct(lti.load(HERE / "scan_1.h5"), "cascade", model=HERE / "cascade_3.safetensors")
    for name, stored in np.load(HERE / "outputs_3.npz").items():
        assert error(getattr(result, name), stored) < 5e-3


@pytest.mark.parametrize("name", ["slice", "stack"])
def test_a_model_of_format_4_gives_what_it_gave(name):
    scan = lti.load(HERE / "scan_1.h5")
    if name == "stack":
        scan = lti.Scan(scan.sinogram * torch.tensor([1, 0.5, 0.8])[:, None, None], scan.geometry, scan.grid)
    image = lti.reconstruct(scan, "cascade", model=HERE / "cascade_4.safetensors", linked=name == "stack").image
    assert error(image, np.load(HERE / "outputs_4.npz")[name]) < 5e-3


def test_a_scan_and_a_result_of_format_3():
    scan, result = lti.load(HERE / "scan_3.h5", mend=False), lti.load_result(HERE / "result_3.h5")
    assert scan.grid == result.grid == lti.Grid((2, 6, 8), 0.9, 2.5)
    assert float(scan.sinogram[3, 2, 4]) == pytest.approx(2 * 2.5, rel=1e-3)
    assert result.image.shape == (2, 6, 8)


def test_a_model_of_format_5_gives_what_it_gave():
    class Pointwise(torch.nn.Conv2d):
        def __init__(self, outputs):
            super().__init__(6, outputs, 1)

        def forward(self, images):
            return 0.1 * super().forward(images)

    model = lti.load_model(HERE / "cascade_5.safetensors", Pointwise)
    result = lti.reconstruct(lti.load(HERE / "scan_1.h5"), "cascade", model=model)
    for name, stored in np.load(HERE / "outputs_5.npz").items():
        assert error(getattr(result, name), stored) < 5e-3


@pytest.mark.parametrize("name", ["slice", "stack"])
def test_a_model_of_format_6_gives_what_it_gave(name):
    scan = lti.load(HERE / "scan_1.h5")
    if name == "stack":
        scan = lti.Scan(scan.sinogram * torch.tensor([1, 0.5, 0.8])[:, None, None], scan.geometry, scan.grid)
    result = lti.reconstruct(scan, "cascade", model=HERE / "cascade_6.safetensors", linked=name == "stack")
    assert error(torch.stack([result.image, result.uncertainty]), np.load(HERE / "outputs_6.npz")[name]) < 5e-3


def test_an_lti_model_of_format_6_gives_what_it_gave():
    result = lti.reconstruct(lti.load(HERE / "scan_1.h5"), "lti", model=HERE / "lti_6.safetensors")
    images = torch.stack([result.image, result.visible, result.uncertainty])
    assert error(images, np.load(HERE / "outputs_lti_6.npz")["slice"]) < 5e-3
