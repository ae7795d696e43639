import csv
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
from omegaconf import OmegaConf

import lti
from lti.core.resources import shipped_folder
from lti.io.clinical import clinical_slices
from lti.networks.selection import method_of
from lti.networks.store import read_header
from lti.phantoms import FAMILIES
from lti.phantoms.scanners import Scanners
from lti.training.data import PhantomData
from lti.training.models import new_model
from lti.training.module import TrainingModule
from tests.objects import analytic, error, parallel

pytestmark = pytest.mark.usefixtures("undiagnosed")

SMALL = ["data.sizes=[32]", "data.batch_size=2", "data.validation_batches=1", "trainer.log_every_n_steps=1"]
TINY = [*SMALL, "experiment=unet", "model.network.widths=[8,8,8,8]", "minutes=null"]
WITH_BLOCKS = ("blocks", "detail", "ct-detail", "general-from-scratch")
EXPERIMENTS = [
    path.stem
    for path in (shipped_folder("configs") / "experiment").glob("*.yaml")
    if "minutes:" in path.read_text("utf-8")
]


@pytest.fixture
def train(lti_command, tmp_path):
    def run(*overrides, output="run"):
        outcome = lti_command("train", f"output={tmp_path / output}", *overrides)
        assert outcome.status == 0, outcome.err
        return tmp_path / output / "model.safetensors"

    return run


def weights(path):
    return torch.cat([parameter.flatten() for parameter in lti.load_model(path).parameters()])


def logged(path, key):
    files = sorted(path.parent.glob("logs/*/metrics.csv"))
    return [float(row[key]) for file in files for row in csv.DictReader(file.read_text().splitlines()) if row.get(key)]


@pytest.mark.parametrize(
    "name",
    [
        pytest.param(name, marks=[pytest.mark.public_data] * (name in ("general", "ct", "lti-anatomy", *WITH_BLOCKS)))
        for name in sorted(set(EXPERIMENTS) - {"finetune"})
    ],
)
def test_every_experiment_exports_a_model_that_runs(train, request, name):
    if request.node.get_closest_marker("public_data"):
        request.getfixturevalue("training_data")
    blocks = ["data.block_sizes=[16]", "data.detail_share=0"] if name in ("general", "ct") else []
    blocks += ["data.block_sizes=[32]"] * (name in WITH_BLOCKS)
    blocks += ["init=null"] * (name == "general")
    path = train(f"experiment={name}", *SMALL, *blocks, "trainer.max_steps=2")
    torch.manual_seed(0)
    config = OmegaConf.load(path.with_name("config.yaml"))
    start = torch.cat([parameter.flatten() for parameter in new_model(config).parameters()])
    assert 0 < error(weights(path).detach(), start.detach()) < 0.05
    truth, scan = analytic(parallel(np.arange(0, 120, 3), 32), 32)
    assert error(lti.reconstruct(scan, method_of(lti.load_model(path)), model=path).image, truth) < 0.6


def test_training_lowers_the_error(train):
    path = train(*TINY, "trainer.max_steps=60", "schedule.learning_rate=0.01", "data.batch_size=4")
    assert logged(path, "val/ratio")[-1] < 0.85


def test_a_seed_fixes_the_run_and_a_sweep_runs_each(train):
    alone = train(*TINY, "trainer.max_steps=2", "seed=0")
    sweep = train("--multirun", *TINY, "trainer.max_steps=2", "seed=0,1", output="sweep").parent
    assert torch.equal(weights(alone), weights(sweep / "0/model.safetensors"))
    assert not torch.equal(weights(alone), weights(sweep / "1/model.safetensors"))


def test_a_run_resumes_and_is_never_overwritten(train, refused):
    path = train(*TINY, "trainer.max_steps=2")
    assert "resume=true" in refused("train", *TINY, "trainer.max_steps=4", f"output={path.parent}")
    train(*TINY, "trainer.max_steps=4", "resume=true")
    whole = train(*TINY, "trainer.max_steps=4", output="whole")
    assert read_header(path)["steps"] == 4
    assert logged(path, "train/loss") == pytest.approx(logged(whole, "train/loss"), abs=1e-3)


def test_the_time_budget_ends_a_run(train):
    assert read_header(train(*TINY, "minutes=0.005"))["minutes"] >= 0.005


def test_wandb_logs_images_offline(train):
    path = train(*TINY, "trainer.max_steps=1", "logger=wandb")
    assert any(path.parent.glob("wandb/offline-run-*/files/media/images/**/*.png"))


def test_fine_tuning_on_a_folder_with_a_scans_geometry(train, lti_command, tmp_path):
    (tmp_path / "images").mkdir()
    for seed in range(4):
        np.save(tmp_path / "images" / f"{seed}.npy", FAMILIES["polygons"](np.random.default_rng(seed), 64))
    lti_command("simulate", "disc", "--size", 48, "--angles", "10:90", "-o", tmp_path / "scan.h5")
    own = [f"data.path={tmp_path / 'images'}", "geometry=scan", f"geometry.scan={tmp_path / 'scan.h5'}"]
    path = train("experiment=finetune", *own, *SMALL, "trainer.max_steps=2")
    tuned, general = lti.load_model(path), lti.load_model("general")
    assert 0 < max((value - general.get_parameter(name)).abs().max() for name, value in tuned.named_parameters()) < 0.01
    assert tuned.block is None  # Volumes must go through the network that was tuned.


def test_two_processes_train_on_different_phantoms(tmp_path):
    spy = tmp_path / "spy.py"
    spy.write_text(
        "import atexit, glob, sys, torch\n"
        "threads = lambda: [open(name).read() for name in glob.glob('/proc/self/task/*/comm')]\n"
        "atexit.register(lambda: print('threads at the end:', threads()))\n"
        "from lti.cli.main import main\n"
        "from lti.training.data import PhantomData\n"
        "example = PhantomData.example\n"
        "def noted(self, split, key):\n"
        "    batch = example(self, split, key)\n"
        "    with open(f'{split}{torch.distributed.get_rank()}.txt', 'a') as file:\n"
        "        print(float(batch.truth.sum()), file=file)\n"
        "    return batch\n"
        "PhantomData.example = noted\n"
        "sys.exit(main())\n"
    )
    overrides = [*TINY, "trainer=ddp", "trainer.accelerator=cpu", "trainer.max_steps=3", "threads=1", "output=run"]
    said = subprocess.check_output([sys.executable, spy, "train", *overrides], cwd=tmp_path, timeout=300, text=True)
    assert said.count("threads at the end") == 2
    assert "gloo" not in said  # Its threads would abort a process that is shutting down, now and then.
    seen = [(tmp_path / f"train{rank}.txt").read_text().split() for rank in (0, 1)]
    assert len({*seen[0], *seen[1]}) == 6
    assert read_header(tmp_path / "run/model.safetensors")["steps"] == 3


@pytest.mark.parametrize(
    ("override", "cause"),
    [
        ("experiment=none", "experiment/none"),
        ("sede=1", "sede"),
        ("seed=1,2", "--multirun"),
        ("experiment=thesis", "lti evaluate"),
        ("seed=-1", "seed"),
        ("experiment=finetune", "data.path"),
        ("+data.families.cats=1", "cats"),
        ("geometry.arc=[90,30]", "geometry.arc"),
        ("minutes=soon", "configuration"),
        ("minutes=null", "never end"),
        ("init=microlocal", "does not fit"),
    ],
)
def test_bad_overrides_get_one_line(refused, tmp_path, override, cause):
    assert cause in refused("train", f"output={tmp_path}", override)


def test_no_seed_trains_on_validation_objects():
    data = PhantomData({"ellipses": 1}, Scanners(), sizes=[16], batch_size=1)
    assert not torch.equal(data.example("train", (0,)).truth, data.example("validation", (0,)).truth)


def test_no_patient_is_in_two_splits(data):
    patients = [set(clinical_slices(split)[1]) for split in ("train", "validation", "test")]
    assert sum(map(len, patients)) == len(set().union(*patients)) == 57


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGINT])
def test_a_signal_saves_the_run(train, lti_command, tmp_path, monkeypatch, number):
    step, handler = TrainingModule.training_step, signal.getsignal(number)

    def signalled(module, *arguments):
        if module.global_step == 1:
            signal.raise_signal(number)
        return step(module, *arguments)

    with monkeypatch.context() as patch:
        patch.setattr(TrainingModule, "training_step", signalled)
        outcome = lti_command("train", f"output={tmp_path / 'run'}", *TINY, "trainer.max_steps=3")
    assert (outcome.status, signal.getsignal(number)) == (128 + number, handler)
    assert "stopped after 2 steps" in outcome.err
    assert read_header(train(*TINY, "trainer.max_steps=3", "resume=true"))["steps"] == 3


@pytest.mark.parametrize("kept", ["last.ckpt", "model.safetensors"])
def test_a_resumed_run_draws_no_batch_again_though_a_step_takes_several(train, monkeypatch, kept):
    keys, example = [], PhantomData.example
    monkeypatch.setattr(PhantomData, "example", lambda data, *key: (keys.append(key), example(data, *key))[1])
    several = [*TINY, "schedule.batches_a_step=2", "+trainer.accumulate_grad_batches=2"]
    path = train(*several, "trainer.max_steps=2")
    path.with_name(({"last.ckpt", "model.safetensors"} - {kept}).pop()).unlink()
    before = len([key for key in keys if key[0] == "train"])
    assert read_header(train(*several, "trainer.max_steps=3", "resume=true"))["steps"] == 3
    drawn = [key for key in keys if key[0] == "train"]
    assert (before, len(drawn), len(set(drawn))) == (8, 12, 12)


def test_one_device_in_a_slurm_job_and_a_resume_with_another_network(train, refused, monkeypatch):
    monkeypatch.setenv("SLURM_NTASKS", "4")
    folder = train(*TINY, "trainer.max_steps=1").parent
    config = (folder / "config.yaml").read_text()
    again = [*TINY, "trainer.max_steps=2", "resume=true", f"output={folder}", "model.network.widths=[8,8,8,16]"]
    assert "widths=[8, 8, 8, 8]" in refused("train", *again)
    assert (folder / "config.yaml").read_text() == config


@pytest.mark.parametrize("experiment", ["finetune", pytest.param("ct", marks=pytest.mark.public_data)])
def test_a_model_of_two_networks_is_fine_tuned_as_any_other(train, tmp_path, experiment):
    start = Path(__file__).parents[1] / "stored" / "cascade_6.safetensors"
    np.save(tmp_path / "images.npy", np.random.default_rng(0).random((4, 32, 32)))
    own = [f"data.path={tmp_path / 'images.npy'}"] if experiment == "finetune" else ["data.block_sizes=[32]"]
    path = train(f"experiment={experiment}", f"init={start}", *own, *SMALL, "trainer.max_steps=2")
    assert lti.load_model(path).config == lti.load_model(start).config
    assert 0 < error(weights(path), weights(start)) < 0.05
