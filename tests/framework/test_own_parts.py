"""Methods and networks from other packages."""

import csv
import json
import subprocess
import sys
from dataclasses import dataclass, field, make_dataclass
from pathlib import Path
from typing import Literal

import numpy as np
import pytest
import torch
from safetensors.torch import load_file, save_file

import lti
from lti.core import plugins
from lti.io.hdf5 import save_scan
from lti.networks import registry as networks
from lti.networks.store import build_model, read_header
from lti.phantoms.ellipsoids import draw_ellipsoids, project_ellipsoids, random_ellipsoids
from tests.objects import analytic, error, parallel

pytestmark = pytest.mark.usefixtures("undiagnosed")

PACKAGE = Path(__file__).parents[2] / "examples/package"
TRUTH, SCAN = analytic(parallel(np.arange(-60, 61, 4), 32), 32, 0.005)


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    folder = tmp_path_factory.mktemp("site")
    offline = ["--no-deps", "--no-build-isolation", "--no-index", "--disable-pip-version-check"]
    subprocess.run([sys.executable, "-m", "pip", "install", "-q", *offline, "--target", folder, PACKAGE], check=True)
    return folder


@pytest.fixture
def installed(site, monkeypatch):
    monkeypatch.syspath_prepend(site)
    plugins.installed.cache_clear()


def test_a_package_trains_its_network_on_volumes_and_reconstructs_a_cone_scan(installed, lti_command, tmp_path):
    grid, model = lti.Grid((16, 32, 32)), tmp_path / "run/model.safetensors"
    (tmp_path / "volumes").mkdir()
    for seed in range(4):
        np.save(tmp_path / f"volumes/{seed}.npy", draw_ellipsoids(random_ellipsoids(14, seed=seed), grid))
    cone = lti.ConeBeam(np.linspace(-50, 50, 26), (20, 36), 1.5, source_origin=100, source_detector=150)
    shapes = random_ellipsoids(14, seed=9)
    data = project_ellipsoids(shapes, cone)
    data += 0.01 * data.max() * np.random.default_rng(0).standard_normal(data.shape, np.float32)
    save_scan(lti.Scan(data, cone, grid), scan := tmp_path / "scan.h5")

    own = ["model=own", "model.network._target_=lti_example.Dilated", "+model.network.width=8"]
    where = [f"data.path={tmp_path / 'volumes'}", "geometry=scan", f"geometry.scan={scan}", f"output={model.parent}"]
    short = ["trainer.max_steps=40", "schedule.learning_rate=0.01", "data.validation_batches=2", "data.batch_size=4"]
    short += ["model.module.pool_size=4", "model.cascade.stages=3", "model.cascade.data_steps=3"]
    trained = lti_command("train", "experiment=finetune", *own, *where, *short)
    assert trained.status == 0, trained.err
    assert lti.load_model(model).own.head.weight.abs().max() > 0  # It began at zero.

    networks._NETWORKS.clear()  # From here on, only the entry point knows the class.
    flags = ["--method", "cascade", "--model", model, "-o", tmp_path / "x.h5", "--report", tmp_path / "x.html"]
    assert lti_command("reconstruct", scan, *flags).status == 0
    result, truth = lti.load_result(tmp_path / "x.h5"), draw_ellipsoids(shapes, grid)
    assert error(result.image, truth) < 0.5 * error(lti.reconstruct(lti.load(scan), "fbp").image, truth)
    assert result.uncertainty is not None

    methods = f"methods=[fbp,landweber,'cascade@{model}']"
    sizes = ["datasets=[ellipses]", "sizes=[32]", "arcs=[120]", "count=1", "reference=false"]
    assert lti_command("evaluate", methods, *sizes, f"output={tmp_path}").status == 0
    scores = {row["method"]: float(row["l2"]) for row in csv.DictReader((tmp_path / "scores.csv").open())}
    assert max(scores["landweber"], scores["cascade@model.safetensors"]) < 0.7 * scores["fbp"]


def test_an_installed_method_is_listed_and_takes_its_options(installed, lti_command, refused, tmp_path):
    assert "relaxation=1" in lti_command("methods").out.split("landweber")[1]
    save_scan(SCAN, scan := tmp_path / "scan.h5")
    command = ["reconstruct", scan, "--method", "landweber", "-o", tmp_path / "x.h5", "--report", tmp_path / "x.html"]
    assert lti_command(*command, "--set", "iterations=60", "--set", "relaxation=1.5").status == 0
    result = lti.load_result(tmp_path / "x.h5")
    assert (result.method, result.settings) == ("landweber", {"iterations": 60, "relaxation": 1.5})
    assert error(result.image, TRUTH) < 0.25
    assert "iterations, relaxation" in refused(*command, "--set", "weight=1")


def test_a_method_that_a_script_registers_runs_on_workers(lti_command, tmp_path):
    @dataclass
    class Gain:
        gain: float = 1.0
        sides: list[int] = field(default_factory=list)

    lti.register_method("smear", lambda s, g, o: o.gain * lti.Radon(s.geometry, g).adjoint(s.sinogram), Gain)
    stack = lti.Scan(SCAN.sinogram * torch.linspace(1, 2, 16)[:, None, None], SCAN.geometry, SCAN.grid)
    save_scan(stack, scan := tmp_path / "scan.h5")
    flags = ["--method", "smear", "--set", "gain=2", "--no-mend", "--workers", 1, "-o", tmp_path / "x.npy"]
    assert lti_command("reconstruct", scan, *flags).status == 0
    assert error(np.load(tmp_path / "x.npy"), 2 * lti.Radon(SCAN.geometry, SCAN.grid).adjoint(stack.sinogram)) < 1e-5


def test_a_broken_package_stops_only_its_own_method(tmp_path, monkeypatch, lti_command):
    (info := tmp_path / "broken-1.dist-info").mkdir()
    (info / "METADATA").write_text("Name: broken\nVersion: 1\n")
    (info / "entry_points.txt").write_text("[lti.methods]\nlost = no_such_module:run\ntv = math:hypot\n")
    monkeypatch.syspath_prepend(tmp_path)
    plugins.installed.cache_clear()
    with pytest.raises(lti.InputError, match=r"lost failed to load.*no_such_module"):
        lti.reconstruct(SCAN, "lost")
    assert "tv is one of lti's own" in lti_command("methods").err
    assert error(lti.reconstruct(SCAN, "tv", iterations=40).image, TRUTH) < 0.2


@pytest.mark.parametrize(
    ("answer", "cause"),
    [(None, "returned nothing"), (np.ones((31, 32)), "shape"), (np.full((32, 32), np.nan), "NaN")],
)
def test_a_methods_bad_answer_is_refused(answer, cause):
    lti.register_method("bad", lambda *_: answer)
    with pytest.raises(lti.InputError, match=cause):
        lti.reconstruct(SCAN, "bad")


@dataclass
class Needy:
    size: int


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (("tv", lambda *_: 0), "lti's own"),
        (("a@b", lambda *_: 0), "letters"),
        (("mine", lambda scan: 0), "scan, grid, options"),
        (("mine", lambda *_: 0, dict), "dataclass"),
        (("mine", lambda *_: 0, Needy), "needs a default"),
    ],
)
def test_bad_registrations_are_refused(arguments, cause):
    with pytest.raises(lti.InputError, match=cause):
        lti.register_method(*arguments)


class Pointwise(torch.nn.Conv2d):
    def __init__(self, outputs=1):
        super().__init__(6, outputs, 1)
        self.register_buffer("unstored", torch.ones(1), persistent=False)

    def forward(self, images):
        return 0.1 * self.unstored * super().forward(images)


def test_a_model_file_imports_nothing(tmp_path, monkeypatch):
    model = build_model("cascade", builder=Pointwise, network="trap.Network", stages=2)
    lti.save_model(model, path := tmp_path / "own.safetensors")
    (tmp_path / "trap.py").write_text("raise SystemExit('imported')")
    monkeypatch.syspath_prepend(tmp_path)
    with pytest.raises(lti.InputError, match=r"'trap.Network' is not registered"):
        lti.load_model(path)
    images = [lti.reconstruct(SCAN, "cascade", model=each).image for each in (model, lti.load_model(path, Pointwise))]
    assert torch.equal(*images)

    header = read_header(path)
    header["config"]["arguments"] = {"outputs": 2}
    save_file(load_file(path), path, {"lti": json.dumps(header)})
    with pytest.raises(lti.InputError, match="class has changed"):
        lti.load_model(path, Pointwise)


def test_the_command_imports_a_network_only_when_told_to(tmp_path, monkeypatch, lti_command, refused):
    (tmp_path / "loose.py").write_text("import torch\nclass Net(torch.nn.Conv2d): ...")
    monkeypatch.syspath_prepend(tmp_path)
    arguments = {"in_channels": 6, "out_channels": 1, "kernel_size": 1}
    model = build_model("cascade", builder=torch.nn.Conv2d, network="loose.Net", arguments=arguments, stages=2)
    lti.save_model(model, path := tmp_path / "own.safetensors")
    save_scan(SCAN, scan := tmp_path / "scan.h5")
    command = ["reconstruct", scan, "--no-mend", "--method", "cascade", "--model", path, "-o", tmp_path / "x.npy"]
    assert "--network" in refused(*command)
    assert "cannot import" in refused(*command, "--network", "loose.Lost")
    assert lti_command(*command, "--network", "loose.Net").status == 0


def test_a_network_with_the_wrong_output_is_told_the_right_one():
    model = build_model("cascade", builder=Pointwise, network="mine", arguments={"outputs": 3})
    with pytest.raises(lti.InputError, match=r"must return a tensor of shape \(1, 1, 32, 32\)"):
        lti.reconstruct(SCAN, "cascade", model=model)


def test_auto_checks_an_own_network_as_it_does_ours():
    model = build_model("cascade", builder=Pointwise, network="mine", stages=2)
    torch.nn.init.constant_(model.own.bias, 3000.0)
    result = lti.reconstruct(SCAN, model=model)
    assert result.method == "tv"
    assert any("does not suit this scan" in note for note in result.notes)


@pytest.mark.parametrize(
    ("hint", "given", "value"),
    [
        (list[int], "1,2", [1, 2]),
        (tuple, "1,2.5", (1, 2.5)),
        (tuple[int, float], (1, 0.5), (1, 0.5)),
        (float | str, "auto", "auto"),
        (float | None, "auto", None),
        (Literal[1, 2], "2", 2),
        (Path, "a/b", Path("a/b")),
    ],
)
def test_options_of_any_type_arrive_as_that_type(hint, given, value):
    seen, options = [], make_dataclass("Mine", [("item", hint, None)], slots=True)
    lti.register_method("mine", lambda scan, grid, options: seen.append(options.item) or TRUTH, options)
    lti.reconstruct(SCAN, "mine", item=given)
    assert seen == [value]


def test_a_run_that_goes_on_keeps_its_own_networks_settings_and_imports_nothing(installed, lti_command, tmp_path):
    small = ["data.sizes=[16]", "data.batch_size=1", "data.validation_batches=1", "model=own"]
    small += ["model.network._target_=lti_example.Dilated"]
    first, own = tmp_path / "first", ["+model.network.depth=1", "model.cascade.stages=2"]
    runs = [
        [*own, "trainer.max_steps=1", f"output={first}"],
        ["trainer.max_steps=2", "resume=true", f"output={first}"],
        ["trainer.max_steps=1", f"init={first}/model.safetensors", f"output={tmp_path}/second"],
    ]
    for overrides in runs:
        assert lti_command("train", *small, *overrides).status == 0
        config = read_header(Path(overrides[-1].removeprefix("output="), "model.safetensors"))["config"]
        assert (config["arguments"], config["stages"]) == ({"depth": 1}, 2)
    (first / "config.yaml").write_text((first / "config.yaml").read_text().replace("lti_example.Dilated", "math.hypot"))
    assert "'math.hypot' is not registered" in lti_command("train", "model=cascade", *runs[1]).err
