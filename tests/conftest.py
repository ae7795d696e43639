import gc
import os
from functools import cache
from typing import NamedTuple

import pytest
import torch
from hypothesis import settings

from lti.cli.main import main
from lti.core.plugins import installed
from lti.io.clinical import clinical_slices, data_folder
from lti.io.training_volumes import public_volume
from lti.methods.registry import METHODS
from lti.networks.registry import _NETWORKS

if "LTI_TEST_DEVICE" not in os.environ:
    os.environ["TRITON_INTERPRET"] = "1"  # Triton reads it once, and torch may import Triton in any test.
gc.set_threshold(50_000)  # As the command does: imports leave a million objects for every collection to visit.
settings.register_profile("quick", max_examples=25, deadline=None, derandomize=True, database=None)
settings.load_profile("quick")

_DATA = data_folder().resolve()
_CLINICAL_SLICES, _PUBLIC_VOLUME = cache(clinical_slices), cache(public_volume)


class Outcome(NamedTuple):
    status: int
    out: str
    err: str


@pytest.fixture(autouse=True)
def _seeded_and_restored():
    torch.manual_seed(0)
    threads = torch.get_num_threads()
    yield
    torch.set_num_threads(threads)


@pytest.fixture(autouse=True)
def _registries_restored():
    before = [(known, dict(known)) for known in (METHODS, _NETWORKS)]
    yield
    for known, entries in before:
        known.clear()
        known.update(entries)
    installed.cache_clear()


@pytest.fixture
def undiagnosed(monkeypatch):
    """For tests of other things on sound scans. The diagnosis changes no image, and takes longer than a small run."""
    monkeypatch.setattr("lti.pipeline.examine.diagnose", lambda *_: [])


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    missing = pytest.mark.skipif(not _DATA.is_dir(), reason="the public scans are not in $LTI_DATA or ../shared/data")
    for item in items:
        if "data" in item.fixturenames or item.get_closest_marker("public_data"):
            item.add_marker("public_data")
            item.add_marker(missing)


@pytest.fixture(scope="session")
def data():
    return _DATA


@pytest.fixture
def training_data(data, monkeypatch):
    """The public slices and volumes are decompressed once, and not for each run."""
    monkeypatch.setattr("lti.training.data.clinical_slices", _CLINICAL_SLICES)
    monkeypatch.setattr("lti.training.volume_data.public_volume", _PUBLIC_VOLUME)


@pytest.fixture
def lti_command(capsys):
    def run(*arguments):
        status = main([str(argument) for argument in arguments])
        return Outcome(status, *capsys.readouterr())

    return run


@pytest.fixture
def refused(lti_command):
    """Runs a command that must fail with exit 2 and one line, and returns the line."""

    def run(*arguments):
        status, _, err = lti_command(*arguments)
        assert status == 2
        assert len(err.splitlines()) == 1, err
        return err

    return run
