"""A program that follows the manual of the latest release keeps working. manual.json is what that manual shows."""

import dataclasses
import json
import pkgutil
import shlex
from pathlib import Path

import numpy as np
import pytest
from typer.main import get_command

import lti
from lti.cli.main import app
from lti.methods.registry import METHODS
from tests.objects import analytic, error, parallel

HERE = Path(__file__).parent
MANUAL = json.loads((HERE / "manual.json").read_text("utf-8"))


def test_its_names():
    assert [name for name in MANUAL["names"] if pkgutil.resolve_name(name) is None] == []


@pytest.mark.parametrize("command", MANUAL["flags"])
def test_its_flags(command):
    flags = {flag for each in get_command(app).commands[command].params for flag in each.opts + each.secondary_opts}
    assert set(MANUAL["flags"][command].split()) <= flags


@pytest.mark.parametrize("method", MANUAL["options"])
def test_its_options(method):
    assert set(MANUAL["options"][method].split()) <= {each.name for each in dataclasses.fields(METHODS[method].options)}


@pytest.mark.parametrize("line", MANUAL["commands"])
def test_its_commands(line, lti_command):
    words = shlex.split(line)[1:]
    assert lti_command(*words, "--cfg" if words[0] in ("train", "evaluate") else "--help").status == 0


@pytest.mark.parametrize("index", range(len(MANUAL["examples"])))
def test_its_examples(index, tmp_path, monkeypatch, lti_command):
    monkeypatch.chdir(tmp_path)
    assert lti_command("simulate", "ellipses", "--size", 48, "-o", "scan.h5").status == 0
    exec(MANUAL["examples"][index], {})


def test_the_model_that_was_scored_on_the_helsinki_challenge_gives_the_same_image():
    disc = np.array([[0.03, 0.92, 0.92, 0, 0, 0], [-0.03, 0.3, 0.15, 0.3, 0.2, 30], [-0.03, 0.15, 0.2, -0.3, -0.3, 0]])
    scan = analytic(parallel(np.linspace(-20, 70, 31), 64), 64, noise=0.003, table=disc)[1]
    assert error(lti.reconstruct(scan, "cascade", model="discs").image, np.load(HERE / "discs.npz")["image"]) < 2e-3
