"""Any experiment goes with any data, model and geometry."""

from pathlib import Path

import numpy as np
import pytest
import torch

from lti.core.configuration import compose_runs
from lti.core.resources import shipped_folder
from lti.training import run

SCAN = Path(__file__).parents[1] / "stored" / "scan_1.h5"


def files_of(group):
    return sorted((shipped_folder("configs") / group).glob("*.yaml"))


@pytest.mark.parametrize("experiment", [path.stem for path in files_of("experiment") if "minutes:" in path.read_text()])
def test_every_experiment_is_built_with_every_data_model_and_geometry(experiment, training_data, tmp_path, monkeypatch):
    monkeypatch.setattr(torch.nn.init, "kaiming_uniform_", lambda weight, **_: weight)  # No network runs here.
    np.save(images := tmp_path / "images.npy", np.random.default_rng(0).random((4, 16, 16)))
    needs = {"data=own": [f"data.path={images}"], "geometry=scan": [f"geometry.scan={SCAN}"]}
    for group in ("data", "model", "geometry"):
        for choice in (f"{group}={path.stem}" for path in files_of(group)):
            if choice in ("model=own", "model=inherited"):  # They need a network to be named.
                continue
            own = needs["data=own"] * (experiment == "finetune" and group != "data")
            ((_, config),) = compose_runs("train", [f"experiment={experiment}", choice, *needs.get(choice, []), *own])
            stream, module = run.training_objects(config)
            if group == "model":
                assert module.model.kind == {"lti": "lti", "mic": "microlocal"}.get(choice[6:9], "cascade")
            elif choice == "data=ellipses":
                assert stream.shares == {"ellipses": 1}


def test_an_experiment_with_a_network_of_other_widths_starts_from_random_weights():
    ((_, config),) = compose_runs("train", ["experiment=general", "model.network.widths=[8,8,8,8]"])
    assert config.init is None
