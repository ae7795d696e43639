"""Choosing, filling and sharing GPUs, which are mocked."""

from types import SimpleNamespace

import numpy as np
import pytest
import torch

import lti
from lti.core import memory
from lti.core.devices import chosen_device, device_memory, take_own_gpu
from lti.pipeline.plan import Plan
from lti.pipeline.tiles.job import TileJob
from scripts.benchmarks import __main__ as benchmarks
from scripts.benchmarks import _timing, gpu
from tests.objects import analytic, parallel

SCAN = analytic(parallel(np.linspace(-60, 60, 11), 16), 16)[1]


@pytest.fixture
def gpus(monkeypatch):
    """Installs CUDA GPUs of so many gigabytes, or Apple's. Scans that go there are recorded, and stay on the CPU."""
    moves, move = [], lti.Scan.to

    def install(*gigabytes, apple=0):
        def properties(name):
            return SimpleNamespace(total_memory=1e9 * gigabytes[torch.device(name).index])

        monkeypatch.setattr(torch.cuda, "is_available", lambda: bool(gigabytes))
        monkeypatch.setattr(torch.cuda, "device_count", lambda: len(gigabytes))
        monkeypatch.setattr(torch.cuda, "get_device_properties", properties)
        monkeypatch.setattr(torch.backends.mps, "is_available", lambda: bool(apple))
        monkeypatch.setattr(torch.mps, "recommended_max_memory", lambda: 1e9 * apple)
        return moves

    def to(scan, target):
        assert target != "mps" or scan.sinogram.dtype == torch.float32
        moves.append(target)
        return scan if isinstance(target, str) else move(scan, target)

    monkeypatch.setattr(lti.Scan, "to", to)
    monkeypatch.setattr("lti.pipeline.examine.diagnose", lambda *_: ())  # It would be most of these tests' time.
    return install


@pytest.mark.parametrize(("cuda", "apple", "chosen"), [([8], 8, "cuda"), ([], 8, "mps"), ([], 0, "cpu")])
def test_auto_takes_cuda_then_mps_then_the_cpu(gpus, cuda, apple, chosen):
    gpus(*cuda, apple=apple)
    assert chosen_device("auto") == chosen


def test_a_gpu_is_used_only_when_asked_for(gpus, tmp_path, lti_command):
    moves = gpus(8)
    lti.reconstruct(SCAN, "fbp")
    assert set(moves) == {None}
    lti.reconstruct(SCAN, "fbp", device="auto")
    assert set(moves) == {None, "cuda"}
    np.save(tmp_path / "s.npy", SCAN.sinogram)
    command = ["reconstruct", tmp_path / "s.npy", "--angles", "-60:60", "--method", "fbp", "-o", tmp_path / "out.npy"]
    moves.clear()
    assert "auto took" not in lti_command(*command).err
    assert moves[-1] == "cpu"
    assert "note: --device auto took cuda." in lti_command(*command, "--device", "auto").err
    assert moves[-1] == "cuda"


def test_auto_keeps_float64_off_apples_gpu(gpus):
    gpus(apple=8)
    assert chosen_device("auto", torch.float64) == "cpu"


def test_a_file_of_float64_runs_on_apples_gpu_and_keeps_its_dtype(gpus, tmp_path, lti_command):
    moves = gpus(apple=8)
    np.save(tmp_path / "s.npy", SCAN.sinogram.double())
    flags = ["--angles", "-60:60", "--method", "fbp", "--device", "auto", "-o", tmp_path / "out.npy"]
    assert lti_command("reconstruct", tmp_path / "s.npy", *flags).status == 0
    assert (moves[-1], np.load(tmp_path / "out.npy").dtype) == ("mps", np.float64)


@pytest.mark.parametrize("name", ["nowhere", "cuda:99", "mps"])
def test_a_device_that_is_not_there_is_refused(name, monkeypatch):
    monkeypatch.setattr(torch.backends.mps, "is_available", lambda: False)
    with pytest.raises(lti.InputError, match=f"^cannot use --device {name}: [^\n]+$"):
        lti.reconstruct(SCAN, "fbp", device=name)


@pytest.mark.parametrize(
    ("name", "workers", "gigabytes"),
    [("cuda", 1, 24), ("cuda", 2, 12), ("cuda", 3, 6), ("cuda:0", 3, 8), ("mps", 2, 5), ("cpu", 2, np.inf)],
)
def test_workers_share_a_gpus_memory(gpus, name, workers, gigabytes):
    gpus(24, 12, apple=10)
    assert device_memory(name, workers) == 1e9 * gigabytes


def test_blocks_and_tiles_follow_the_devices_memory(gpus, monkeypatch):
    class Planned(Exception):
        pass

    def stop(work, _):
        raise Planned(work)

    def first_work(scan, megabytes):
        gpus(megabytes / 1e3)
        with pytest.raises(Planned) as stopped:
            lti.reconstruct(scan, "fbp", device="cuda")
        return stopped.value.args[0]

    monkeypatch.setattr(memory, "_IDLE_DEVICE_BYTES", 0)
    monkeypatch.setattr(Plan, "run", stop)
    monkeypatch.setattr(TileJob, "run", stop)
    stack = lti.Scan(SCAN.sinogram.repeat(8, 1, 1), SCAN.geometry, lti.Grid((80, 80), 0.2))
    assert first_work(stack, 1e4).batch_size == 8
    assert first_work(stack, 2).batch_size < 8
    geometry = lti.ConeBeam(range(0, 360, 30), (24, 24), 1.5, source_origin=60, source_detector=90, axis_tilt_deg=30)
    cone = lti.Scan(torch.ones(geometry.shape), geometry, lti.Grid((64, 64, 64), 0.3))
    assert isinstance(first_work(cone, 1e4), Plan)
    assert isinstance(first_work(cone, 2), TileJob)


def test_what_cannot_fit_the_device_ends_in_one_line(gpus, monkeypatch):
    def exhaust(*_):
        raise torch.OutOfMemoryError("CUDA out of memory.")

    gpus(2)
    with pytest.raises(lti.InputError, match=r"the device has room for 0\.7: --bin"):
        lti.reconstruct(SCAN, "tv", lti.Grid((3000, 3000), 0.005), device="cuda")
    monkeypatch.setattr(Plan, "run", exhaust)
    with pytest.raises(lti.InputError, match="--device cuda ran out of memory"):
        lti.reconstruct(SCAN, "fbp", device="cuda")


def test_local_workers_take_the_gpus_in_turn(gpus, monkeypatch, tmp_path, lti_command):
    from distributed import LocalCluster, get_worker

    from lti.volume import cluster

    def in_threads(**settings):
        return LocalCluster(**settings, processes=False, protocol="tcp")

    def submit(client, *task, **settings):
        return original(client, *task, **settings, workers=[next(turns)])

    gpus(8, 8)
    found, original, turns = {}, cluster.Client.submit, iter(range(3))
    monkeypatch.setattr(cluster, "LocalCluster", in_threads)
    monkeypatch.setattr(cluster.Client, "submit", submit)
    monkeypatch.setattr(torch.cuda, "set_device", lambda index: found.update({get_worker().name: index}))
    np.save(tmp_path / "s.npy", SCAN.sinogram.repeat(24, 1, 1))
    flags = ["--angles", "-60:60", "--axes", "slice,angle,detector", "--method", "fbp", "--device", "cuda"]
    assert lti_command("reconstruct", tmp_path / "s.npy", *flags, "--workers", 3, "-o", tmp_path / "o.npy").status == 0
    assert found == {0: 0, 1: 1, 2: 0}


def test_a_gpu_that_is_named_is_kept(gpus, monkeypatch):
    gpus(8, 8)
    monkeypatch.setattr(torch.cuda, "set_device", (taken := []).append)
    take_own_gpu("cuda:1", 0)
    assert taken == []


def test_the_benchmark_runs_on_the_device_and_waits_for_it(gpus, monkeypatch, capsys):
    moves, waits = gpus(), []
    monkeypatch.setattr(torch.accelerator, "synchronize", waits.append)
    for name, value in {"_IMAGE_SIDE": 12, "_VOLUME_SIDE": 8, "_ANGLES": range(0, 90, 15), "_METHODS": ["fbp"]}.items():
        monkeypatch.setattr(gpu, name, value)
    benchmarks.main(["gpu", "--device", "cpu:0"])
    rows = [line.split("|") for line in capsys.readouterr().out.splitlines() if line.startswith("| cone")]
    assert [float(row[-2]) < 1e-5 for row in rows] == [True] * 3
    assert "cpu:0" in moves
    waits.clear()
    _timing.fastest(lambda: waits.append("work"), repeats=1, device="cuda")
    assert waits[-3:] == ["cuda", "work", "cuda"]


@pytest.mark.parametrize(("device", "message"), [("cuda", "startup takes no --device"), ("nowhere", "cannot use")])
def test_the_benchmark_refuses_what_it_cannot_measure(gpus, device, message):
    gpus(8)
    with pytest.raises(SystemExit, match=message):
        benchmarks.main(["startup", "--device", device])
